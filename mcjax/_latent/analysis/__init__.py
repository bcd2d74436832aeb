"""What is learned before any fit: which coordinates are latent, and which of them meet."""
