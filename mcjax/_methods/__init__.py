"""The algorithms, as pure functions of arrays that run under `jit` and `vmap`."""
