"""The fit of the many-body model, which is linear but for a few settings and weights."""
