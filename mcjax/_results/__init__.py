"""What methods return: estimates and weighted draws, each with its verdict."""
