"""From a formula and a table to a `Target`.

`syntax` splits the formula, `columns` reads the table, and `expressions` computes each variable.
`design` makes matrices and codes of them, for which `priors` and `density` give the posterior.
formulaic expands terms and codes contrasts, but sees only placeholders such as `v0`: it would run
a user's text as Python, and drop rows in silence.
"""
