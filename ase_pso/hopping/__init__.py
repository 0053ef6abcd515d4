"""Basin-hopping search for the minima of a cluster, which are ranked by free energy."""
