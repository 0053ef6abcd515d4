"""Compute the demo's I⁻(H₂O) interaction energies with PySCF.

    pip install ".[pyscf]"
    python scripts/make_iodide_water.py OUTPUT_FOLDER

The level is B97-1/def2-TZVPD, with the def2 core potential on iodine, density fitting and no
counterpoise correction. Water is rigid. The eight scans follow Figures 4 and 7 of Bhandari et al.,
J. Chem. Theory Comput. 14, 1321 (2018). A point takes a few seconds; a run that was stopped goes
on from the frames that are already in the folder.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import read, write
from ase.units import Hartree
from numpy.typing import NDArray

Vector = NDArray[np.float64]

R_OH = 0.964
HALF_ANGLE = np.radians(104.4 / 2)
# Oxygen sits at the origin, and the bisector points along z, towards the hydrogens.
X, Y, Z = np.eye(3)
BOND_1 = np.sin(HALF_ANGLE) * X + np.cos(HALF_ANGLE) * Z
BOND_2 = -np.sin(HALF_ANGLE) * X + np.cos(HALF_ANGLE) * Z
WATER = np.array([np.zeros(3), R_OH * BOND_1, R_OH * BOND_2])


def line(origin: Vector, direction: Vector, first: float) -> list[Vector]:
    """Return 20 points on a ray: close together on the wall, far apart in the tail."""
    offsets = np.concatenate([[0.0], np.geomspace(0.1, 3.0, 14), [4.2, 6.0, 9.0, 13.0, 20.0]])
    return [origin + (first + offset) * direction for offset in offsets]


def scans() -> Iterator[tuple[str, Vector]]:
    """Yield the name of the scan and the position of the ion."""
    oxygen, middle_1 = WATER[0], WATER[1] / 2
    curves = {
        "a": line(oxygen, BOND_1, 2.85),
        "b": line(middle_1, -BOND_2, 2.6),
        "c": line(oxygen, -Z, 2.9),
        "d": line(oxygen, Z, 2.75),
        "e": line(WATER.mean(axis=0), Y, 2.8),
        "f": [3.6 * (np.cos(t) * Z + np.sin(t) * X) for t in np.radians(np.arange(0, 160, 8))],
        "g": line(middle_1, Y, 2.8),
        "h": line(oxygen, X, 2.8),
    }
    for name, points in curves.items():
        for point in points:
            yield name, point


def random_orientations(count: int, seed: int) -> Iterator[tuple[str, Vector]]:
    """Yield ions in uniformly random directions, with r(O–I) log-uniform from 2.9 to 7 Å."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        direction = rng.normal(size=3)
        distance = np.exp(rng.uniform(np.log(2.9), np.log(7.0)))
        yield "random", distance * direction / np.linalg.norm(direction)


def total_energy(atoms: Atoms) -> float:
    """Return the DFT energy in eV. Iodine, where present, is the anion."""
    from pyscf import dft, gto

    has_ion = "I" in atoms.symbols
    molecule = gto.M(
        atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
        basis="def2-tzvpd",
        ecp={"I": "def2-tzvpd"} if has_ion else {},
        charge=-1 if has_ion else 0,
        verbose=0,
    )
    scf = dft.RKS(molecule, xc="B97-1").density_fit()
    energy = scf.kernel()
    if not scf.converged:
        raise RuntimeError(f"the SCF did not converge at {atoms.positions.tolist()}")
    return float(energy * Hartree)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    apart = total_energy(Atoms("OH2", WATER)) + total_energy(Atoms("I"))
    sets = {
        "scans": scans(),
        "test": random_orientations(60, seed=1),
        "random": random_orientations(80, seed=2),
    }
    for name, points in sets.items():
        path = folder / f"iodide_water_{name}.xyz"
        done = len(read(path, ":")) if path.exists() else 0
        for curve, ion in list(points)[done:]:
            atoms = Atoms("OH2I", [*WATER, ion], info={"curve": curve})
            atoms.calc = SinglePointCalculator(atoms, energy=round(total_energy(atoms) - apart, 7))
            write(path, atoms, append=True)
            print(name, curve, atoms.get_potential_energy(), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
