"""Results as files, and as ArviZ's data."""
