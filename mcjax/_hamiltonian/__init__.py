"""Hamiltonian moves, and the route of `infer` that runs chains of them."""
