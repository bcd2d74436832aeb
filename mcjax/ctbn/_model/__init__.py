"""Networks, their rates and their paths."""
