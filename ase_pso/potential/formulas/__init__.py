"""Formulas: from text to derivatives to compiled code."""
