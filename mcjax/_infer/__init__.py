"""`infer` as a plan and its execution, and `infer_many`."""
