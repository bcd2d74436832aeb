"""Mixed models from formulas, against the point estimates of R's glmmTMB and lme4."""
