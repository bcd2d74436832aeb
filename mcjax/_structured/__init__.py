"""Objectives for a model that declares its structure, so that nothing is probed or traced.

Its log-density is a sum over rows, each a function of a few linear predictors η = Z·u, plus
Gaussian priors on u and any priors on the globals θ. The Hessian in u is then Zᵀ·W·Z plus the
priors' precision, where W holds the rows' second derivatives.

| Part | Module |
|---|---|
| What a model declares | `declaration` |
| The rows: merged, and cut into tiles | `tiles` |
| A pass over them, in NumPy or compiled | `passes` |
| Whatever is quadratic in u | `forms`, `cross_products` |
| Priors that only JAX can evaluate | `foreign` |
| Their sum, as `_latent` takes it | `batches` |
| The objectives | `objectives` |
"""
