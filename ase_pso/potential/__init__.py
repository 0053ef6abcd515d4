"""Potentials and models, and the terms, formulas and parameters that they are made of."""
