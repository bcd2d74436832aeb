"""Judging fitted models: leave-one-out cross-validation, and comparison by it or by evidence."""
