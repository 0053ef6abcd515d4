"""Evaluators, which apply a force field to the neighbour lists of one structure."""
