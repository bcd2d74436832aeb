"""Rejection sampling with a bound, and a proposal, that the library finds."""
