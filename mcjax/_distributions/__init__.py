"""Distributions, and the adapter that makes anyone's distribution serve as a proposal."""
