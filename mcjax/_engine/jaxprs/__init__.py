"""Readers of traced functions. `primitives` lists every name that they rely on."""
