"""A force field on the neighbour lists of one structure."""
