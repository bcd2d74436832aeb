"""Factors: their labels and levels, and the columns that code them."""
