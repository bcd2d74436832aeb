import functools
import json
import socket
import subprocess
import sys

import jax
import mesh_worker
import numpy as np
import pytest

import mcjax


def run_workers(*argument_lists):
    workers = [
        subprocess.Popen([sys.executable, mesh_worker.__file__, *arguments], stdout=subprocess.PIPE)
        for arguments in argument_lists
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@functools.cache
def on_one_device():
    """In a fresh process too: in this one, earlier tests can change the ninth digit."""
    return run_workers(["1"])[0]


def assert_same_as_on_one_device(*argument_lists):
    for results in run_workers(*argument_lists):
        for name, value in results.items():
            np.testing.assert_allclose(
                value, on_one_device()[name], rtol=1e-9, atol=1e-12, err_msg=name
            )


@pytest.mark.slow
def test_several_devices_give_the_result_of_one():
    assert_same_as_on_one_device(["4"])


@pytest.mark.slow
def test_a_mesh_may_also_be_set_for_the_whole_program(monkeypatch):
    on_one_device()
    monkeypatch.setenv("SET_MESH", "1")
    assert_same_as_on_one_device(["2"])


@pytest.mark.slow
def test_two_processes_give_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    assert_same_as_on_one_device(["1", "0", port], ["1", "1", port])


def test_a_list_of_devices_is_no_mesh():
    with pytest.raises(TypeError, match="make_mesh"):
        mcjax.infer(jax.random.key(0), mcjax.Target(lambda x: -(x**2), 0.0), mesh=jax.devices())
