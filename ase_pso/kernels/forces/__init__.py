"""The energy, forces, stress and Hessian of one structure."""
