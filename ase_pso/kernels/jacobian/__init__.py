"""The Jacobian of a fit, and its normal equations, for a batch of candidates."""
