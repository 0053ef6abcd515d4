"""The fit of the many-body model: linear least squares, with a search for all that is not linear."""
