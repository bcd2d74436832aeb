"""From formulas and a table to a `Target`.

`language` parses the text, expands its terms as R does, and computes each variable from the
`columns` of the table. `factors` finds the levels of those that have any, and chooses each term's
columns, which `design` makes. A `side` joins them to the `terms` that have effects, in one linear
predictor. `responses` reads the left of the formula, and `parameters` gathers the leaves and their
priors. A `specification` puts all of those together, and `description` says what it means.
"""
