"""The long-range part of a lattice sum."""
