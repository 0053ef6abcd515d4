"""The export of potentials to the file formats of other programs."""
