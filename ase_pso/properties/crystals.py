"""The properties of a crystal at 0 K, from any ASE calculator."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, build, units
from ase.calculators.calculator import CalculationFailed
from ase.eos import EquationOfState
from ase.optimize import LBFGS
from ase.parallel import DummyMPI
from ase.phonons import Phonons
from scipy.optimize import minimize, minimize_scalar

from ase_pso.arrays import Floats
from ase_pso.hopping.minimum import HBAR, THZ
from ase_pso.properties.dimers import main_well
from ase_pso.properties.elasticity import elastic_column
from ase_pso.structure.neighbor_list import lengths

# The lattice constant over the nearest-neighbour distance.
ELEMENTAL = {"fcc": 2**0.5, "bcc": 2 / 3**0.5, "hcp": 1.0, "diamond": 4 / 3**0.5}
BINARY = {"rocksalt": 2.0, "cesiumchloride": 2 / 3**0.5, "zincblende": 4 / 3**0.5}
FACES = {
    "fcc": ("111", "100", "110"),
    "bcc": ("110", "100"),
    "hcp": ("0001",),
    "diamond": ("111", "100"),
}
_IDEAL_RATIO = (8 / 3) ** 0.5  # c/a of close-packed spheres
_STRAIN = 5e-4


class Scan(NamedTuple):
    """A scan of the energy per atom against the nearest-neighbour distance."""

    r: Floats
    energy: Floats


def energy_of(atoms: Atoms, calculator: Any) -> float:
    try:
        return float(calculator.get_potential_energy(atoms))
    except CalculationFailed:
        return -np.inf


def lattice(formula: str, phase: str, a: float, ratio: float = _IDEAL_RATIO) -> Atoms:
    atoms = build.bulk(formula, phase, a=a, covera=ratio if phase == "hcp" else None)
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)


def scanned(formula: str, phase: str, calculator: Any, bond: float, shares: Floats) -> Scan:
    cells = (lattice(formula, phase, (ELEMENTAL | BINARY)[phase] * bond * s) for s in shares)
    return Scan(
        bond * shares, np.array([energy_of(cell, calculator) / len(cell) for cell in cells])
    )


class Crystal:
    """A crystal structure at its equilibrium geometry under a calculator.

    Attributes:
        a, ratio: The lattice constant, and for hcp c/a.
        energy: Of an atom.
    """

    def __init__(self, formula: str, phase: str, calculator: Any, a: float, ratio: float) -> None:
        self.formula, self.phase, self.calculator = formula, phase, calculator
        self.a, self.ratio = a, ratio
        self.atoms = lattice(formula, phase, a, ratio)
        self.energy = energy_of(self.atoms, calculator) / len(self.atoms)

    @classmethod
    def at_rest(
        cls, formula: str, phase: str, calculator: Any, scan: Scan, bond: float
    ) -> "Crystal | None":
        """Return the crystal at the bottom of the main well of a scan; None if it has no well."""
        well = main_well(*scan, bond)
        if well is None:
            return None
        ends = (ELEMENTAL | BINARY)[phase] * scan.r[[well - 1, well + 1]]

        def energy(a: float, ratio: float = _IDEAL_RATIO) -> float:
            return energy_of(lattice(formula, phase, a, ratio), calculator)

        a, ratio = minimize_scalar(energy, bounds=ends, options={"xatol": 1e-7}).x, _IDEAL_RATIO
        if phase == "hcp":
            bounds, options = [(0.85 * a, 1.15 * a), (1.35, 2.0)], {"ftol": 1e-13, "gtol": 1e-6}
            a, ratio = minimize(lambda x: energy(*x), [a, ratio], bounds=bounds, options=options).x
        return cls(formula, phase, calculator, float(a), float(ratio))

    def _relaxed(self, atoms: Atoms) -> Atoms | None:
        """Return the atoms at rest in their cell, or None if they do not come to rest nearby."""
        atoms.calc, before = self.calculator, atoms.get_positions()
        try:
            converged = LBFGS(atoms, logfile=None, maxstep=0.05 * self.a).run(1e-3, steps=300)
        except CalculationFailed:
            return None
        return atoms if converged and abs(atoms.positions - before).max() < 0.4 * self.a else None

    def equation_of_state(self) -> tuple[Floats, Floats, float]:
        """Return volumes, energies, and B′ of a cubic in 1/a through those near the minimum."""
        scales = np.linspace(0.9, 1.1, 21)
        cells = [lattice(self.formula, self.phase, s * self.a, self.ratio) for s in scales]
        volumes = np.array([atoms.cell.volume / len(atoms) for atoms in cells])
        energies = np.array([energy_of(atoms, self.calculator) / len(atoms) for atoms in cells])
        form = EquationOfState(volumes[7:14], energies[7:14] - self.energy, "sj")
        try:
            t = form.fit(warn=False)[0] ** (-1 / 3)
        except ValueError:
            return volumes, energies, np.nan
        return volumes, energies, float(3 + t * form.fit0.deriv(3)(t) / form.fit0.deriv(2)(t) / 3)

    def elastic_constants(self) -> Floats | None:
        """Return the 6 × 6 matrix in GPa, with the atoms relaxed inside the cell."""

        def results(atoms: Atoms) -> dict[str, Any]:
            atoms.calc = self.calculator
            return {"forces": atoms.get_forces(), "stress": atoms.get_stress()}

        columns = np.zeros((6, 6))
        for k in (0, 2, 3, 5) if self.phase == "hcp" else (0, 3):
            try:
                columns[k], is_stable = elastic_column(self.atoms, results, k, _STRAIN)
            except CalculationFailed:
                return None
            if not is_stable:
                return None
        (c11, c12, c13), c44 = columns[0, :3], columns[3, 3]
        c33, c66 = (columns[2, 2], columns[5, 5]) if self.phase == "hcp" else (c11, c44)
        matrix = np.diag([0, 0, 0, c44, c44, c66])
        matrix[:3, :3] = [[c11, c12, c13], [c12, c11, c13], [c13, c13, c33]]
        return matrix

    def frequencies(self) -> Floats:
        """Return those of a grid of wave vectors but Γ, in THz; an imaginary one is negative.

        The grid is that of the supercell, where the range of the forces does no harm.
        """
        size = 6 if len(self.atoms) == 1 else 4
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            # ASE warns of images within the range of the forces, which this grid does not feel.
            warnings.simplefilter("ignore", FutureWarning)
            name = str(Path(folder, "phonons"))
            phonons = Phonons(
                self.atoms,
                self.calculator,
                supercell=(size,) * 3,
                name=name,
                delta=1e-3,
                comm=DummyMPI(),
            )
            phonons.run()
            phonons.read(acoustic=False, symmetrize=0)
        grid = np.indices((size,) * 3).reshape(3, -1).T[1:] / size
        return np.asarray(phonons.band_structure(grid, verbose=False) / (HBAR * THZ))

    def vacancy(self) -> float | None:
        """Return the formation energy, relaxed, among about 250 atoms."""
        atoms = self.atoms.repeat(6 if len(self.atoms) == 1 else 5)
        towards = -atoms.get_distances(0, range(1, len(atoms)), mic=True, vector=True)
        del atoms[0]
        # In a covalent crystal the neighbours gain only once they have come far enough to bond.
        r, drawn = lengths(towards), atoms.copy()
        drawn.positions += 0.22 * towards * (r < 1.1 * r.min())[:, None]
        return self._excess([atoms, drawn] if self.phase == "diamond" else [atoms])

    def _excess(self, structures: list[Atoms]) -> float | None:
        """Return the least energy that any of them has, relaxed, beyond that of the crystal."""
        relaxed = filter(None, map(self._relaxed, structures))
        return min(
            (
                structure.get_potential_energy() - len(structure) * self.energy
                for structure in relaxed
            ),
            default=None,
        )

    def surfaces(self) -> Iterator[tuple[str, float | None]]:
        """Yield the energy in J/m² of each low face, relaxed but not reconstructed."""
        for face in FACES.get(self.phase, ()):
            c = {"c": self.ratio * self.a} if self.phase == "hcp" else {}
            make_slab = getattr(build, self.phase + face)
            slab = make_slab(self.formula, (1, 1, 20), a=self.a, vacuum=15, **c)
            slab = Atoms(slab.numbers, slab.positions, cell=slab.cell, pbc=True)
            cuts = [slab]
            if self.phase == "diamond":  # which can also be cut one layer further in
                cuts.append(slab[slab.positions[:, 2].argsort()[1:-1]])
            excess, area = self._excess(cuts), slab.cell.area(2)
            yield face, None if excess is None else excess / (2 * area) / (units.J / units.m**2)
