"""Newton's method, the Laplace fit and the search for modes."""
