"""Analyses from R's packages, each as a formula: against R's own fits, and against NUTS."""
