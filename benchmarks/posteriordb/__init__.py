"""`infer` on the reference posteriors of posteriordb (Magnusson et al., 2025)."""
