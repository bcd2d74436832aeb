"""Hierarchical and latent models: accuracy, speed against NUTS, calibration and scale."""
