"""Standard errors, bootstrap ensembles and cross-validation."""
