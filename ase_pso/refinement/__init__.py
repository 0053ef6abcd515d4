"""Refinement of a potential against the radial distribution and pressure of a liquid."""
