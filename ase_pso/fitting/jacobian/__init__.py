"""The residuals of a fit, and their derivatives by the parameters."""
