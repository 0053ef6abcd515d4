"""The optimizers of a fit: particle swarms, a genetic algorithm and Levenberg–Marquardt."""
