"""Files: reference data, jobs, and potentials for other programs."""
