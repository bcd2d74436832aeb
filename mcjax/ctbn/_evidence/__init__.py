"""What is known about a path, from the user's form to arrays."""
