"""Counting what JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, *_, **__):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
