"""Foundations: arrays, constraints, targets and their evaluation."""
