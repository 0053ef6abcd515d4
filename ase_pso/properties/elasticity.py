"""The response of a crystal's stress to a strain, for a fit's targets and for validation alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_strain

from ase_pso.arrays import Floats
from ase_pso.units import GPA

# It gives the "stress" and the "forces" of a structure.
Results = Callable[[Atoms], dict[str, Any]]


class ElasticColumn(NamedTuple):
    """One column of the elastic tensor in GPa, and whether the atoms in the cell stay in place."""

    constants: Floats
    is_stable: bool


def elastic_column(crystal: Atoms, results: Results, voigt: int, step: float) -> ElasticColumn:
    """Return the six constants C[:, voigt], with the atoms relaxed inside the strained cell.

    In the cubic and hexagonal structures that we build, symmetry lets the atoms give way only along
    the forces that the strain makes. One Newton step along those forces is therefore exact.
    """

    def slopes(strain_33: Any, shift_n3: Any) -> dict[str, Floats]:
        ends = []
        for h in (step, -step):
            atoms, matrix = crystal.copy(), np.eye(3) + h * strain_33
            atoms.cell = crystal.cell @ matrix
            atoms.positions = crystal.positions @ matrix + h * shift_n3
            ends.append(results(atoms))
        return {name: (ends[0][name] - ends[1][name]) / (2 * step) for name in ("stress", "forces")}

    strain_33 = voigt_6_to_full_3x3_strain(np.eye(6)[voigt]) - np.eye(3)
    clamped = slopes(strain_33, 0.0)
    force_n3 = clamped["forces"] - clamped["forces"].mean(axis=0)
    if abs(force_n3).max() < 1e-6:
        return ElasticColumn(clamped["stress"] / GPA, True)
    along_n3 = force_n3 / np.linalg.norm(force_n3)
    stiffness = -(slopes(0.0, along_n3)["forces"] * along_n3).sum()
    return ElasticColumn(slopes(strain_33, force_n3 / stiffness)["stress"] / GPA, stiffness > 0)
