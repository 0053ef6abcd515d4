"""Readers for the potential files of LAMMPS."""
