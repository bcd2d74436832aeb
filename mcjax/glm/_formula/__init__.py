"""From a formula and a table to a `Target`.

`language` parses the text, expands its terms as R does, and computes each variable from the
`columns` of the table. `factors` finds the levels of those that have any, and chooses each term's
columns, which `design` makes. `priors` and `density` give the posterior, and `description` says
what it all means.
"""
