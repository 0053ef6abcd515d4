"""The ASE calculator of a potential, and the way that other calculators are called."""
