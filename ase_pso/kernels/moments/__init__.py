"""Kernels for angular terms that are evaluated from moments of the neighbour density."""
