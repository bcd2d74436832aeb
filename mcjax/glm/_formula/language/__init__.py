"""The language of formulas: its grammar, its algebra of terms, and its functions."""
