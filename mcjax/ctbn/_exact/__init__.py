"""Exact inference and likelihoods, on the joint state space."""
