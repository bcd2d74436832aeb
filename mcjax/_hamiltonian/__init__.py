"""Hamiltonian moves, chains of them, and the evidence from their draws."""
