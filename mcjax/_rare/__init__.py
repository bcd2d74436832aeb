"""Probabilities of rare events. `driver` tells the story; each other module is one step of it.

Three coordinate systems appear: `x` is a user's draw, `z` its flat unconstrained vector, and
`u` the image of `z` in a frame where the distribution is close to standard normal.
"""
