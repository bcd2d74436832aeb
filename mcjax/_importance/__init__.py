"""Importance sampling, and the proposals that it adapts and tunes."""
