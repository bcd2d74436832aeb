"""Gaussian fits of the latents given the globals: by Newton's method, and by shortcuts."""
