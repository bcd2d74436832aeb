"""What every route of `infer` is given, and what it hands back."""
