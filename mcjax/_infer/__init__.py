"""`infer` as a list of routes, and `infer_many`."""
