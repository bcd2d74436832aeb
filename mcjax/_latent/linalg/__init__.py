"""Sparse factorisations of a batch of matrices that share one pattern."""
