"""The export of a potential together with a structure, for OpenMM, GROMACS and LAMMPS."""
