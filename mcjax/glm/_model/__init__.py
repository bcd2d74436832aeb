"""The one posterior behind every regression, whether it came from a formula or from a matrix.

A `likelihood` takes linear `predictor`s, each of coefficients and terms, and any constant
parameters. `density` adds the priors to it, and `regression` is the `Target`.
"""
