"""The internal coordinates of chains of bonded atoms: their lengths, angles and dihedrals."""

import numpy as np

from ase_pso.arrays import Floats, Ints


def internal_coordinates(x_n3: Floats, chain_tk: Ints) -> dict[str, Floats]:
    """Return the coordinates of chains of two, three or four atoms, as their formulas name them."""
    bond_kt3 = np.diff(x_n3[chain_tk.T], axis=0)
    r_kt = np.linalg.norm(bond_kt3, axis=2)
    if len(r_kt) == 1:
        return {"r": r_kt[0]}
    cosine_kt = -(bond_kt3[:-1] * bond_kt3[1:]).sum(axis=2) / (r_kt[:-1] * r_kt[1:])
    theta_kt, lengths = (
        np.arccos(cosine_kt.clip(-1, 1)),
        dict(zip(("r1", "r2", "r3"), r_kt, strict=False)),
    )
    if len(r_kt) == 2:
        return lengths | {"theta": theta_kt[0]}
    first, second = np.cross(bond_kt3[:-1], bond_kt3[1:])
    phi = np.arctan2(r_kt[1] * (bond_kt3[0] * second).sum(axis=1), (first * second).sum(axis=1))
    return lengths | {"theta1": theta_kt[0], "theta2": theta_kt[1], "phi": phi}
