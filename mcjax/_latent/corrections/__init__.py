"""Weights that turn a Gaussian fit of the latents into an unbiased estimate of their integral."""
