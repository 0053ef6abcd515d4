"""Structures: their topology, neighbour lists, rigid bodies and symmetry."""
