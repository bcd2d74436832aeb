"""The marginal of a hierarchical model's globals, as an `Objective`.

Write θ for the few global coordinates and u for the many latent ones. Given θ, u is close to
Gaussian even where the joint density is a funnel with no mode. So θ alone is searched and sampled,
u is drawn from its conditional Laplace fit, and weights correct the rest.

| Step | Modules |
|---|---|
| Which coordinates are latent, and their Hessian | `analysis`, with `linalg` to factorise it |
| The compiled density | `kernels`, called through `batches` |
| The fit of u given θ | `fits` |
| Laplace's marginal of θ, and its derivatives | `surface`, `gradient` |
| Weights for u | `corrections`, chosen by `tuning` for an `estimator` |
| The objective | `marginal` |

Arrays hold a batch of draws on their *last* axis, where it makes sparse operations vector ones.
The white coordinates ε are those in which the conditional fit is standard normal.
"""
