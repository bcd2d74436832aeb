"""Numerical inversion of a one-dimensional density: find its mass, integrate, interpolate."""
