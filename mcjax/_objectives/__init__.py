"""The densities that `infer` samples. The third kind, a marginal, is in `_latent`."""
