"""What users hand in: targets, constraints and tables, and a target's derivatives."""
