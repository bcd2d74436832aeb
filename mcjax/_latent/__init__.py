"""Hierarchical and latent models: integrate out the effects, and correct by importance weights.

Write θ for the few global parameters and u for the many latent ones. Given θ, u is close to
Gaussian even where the joint density is a funnel with no mode. So a proposal is adapted for θ
alone, u is drawn from its conditional Laplace fit, and weights correct the rest.

| Step | Modules |
|---|---|
| Which leaves are latent | `roles`, on the jaxpr that `graph` flattens |
| The Hessian | `terms`, `sparsity`, `elements` and `elimination`, gathered by `structure` |
| The fit of u given θ | `conditional`, with the compiled `kernels` and `factor` |
| The modes of θ | `modes`, on `marginal` |
| Weights for u | `corrections`, on `blocks` and `shapes`, chosen by `effort` |
| Draws of θ | `outer`, for `sampler` and for `stochastic` |

Arrays hold a batch of draws on their *last* axis, where it makes sparse operations vector ones.
The white coordinates ε are those in which the conditional fit is standard normal.
"""
