"""Reading the potential files of LAMMPS."""
