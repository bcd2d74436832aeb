"""Models from public examples, through NumPyro's potential, against NUTS."""
