"""Molecular dynamics of our potentials in compiled code, for averages and their derivatives."""
