"""Formulas, which are parsed from text, differentiated symbolically and compiled."""
