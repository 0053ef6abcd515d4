"""A structure under a potential, in the terms that every MD code has: particles, bonds, pairs."""

import re
import warnings
from collections.abc import Mapping
from functools import cached_property
from itertools import combinations
from typing import NoReturn

import numpy as np
from ase import Atoms
from ase.cell import Cell

from ase_pso.arrays import Floats, Ints
from ase_pso.calculators.evaluators.grids import heights
from ase_pso.errors import CoverageWarning, InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Angle, Bond, NonBonded
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.terms.ewald import LatticeSum, coulomb_factor
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.nonbonded import SHORTEST_CUTOFF
from ase_pso.potential.terms.term import Sums
from ase_pso.potential.terms.valence import Valence, valence
from ase_pso.structure.neighbor_list import periodic_cell
from ase_pso.structure.rigid_bodies import give_shape
from ase_pso.structure.topology import Topology
from ase_pso.units import COULOMB
from ase_pso.version import __version__

CLUSTER_REACH = 30.0  # Å beyond a cluster's own size, for the codes that must have a cutoff


def in_standard_form(atoms: Atoms) -> Atoms:
    """Return a copy whose cell is a reduced triangular matrix, which may turn the structure."""
    if not isinstance(atoms, Atoms) or not len(atoms):
        raise InputError(f"expected Atoms, not {atoms!r:.60}")
    periodic_cell(atoms)  # refuses positions that are not finite
    atoms = atoms.copy()
    atoms.set_constraint()
    if not atoms.pbc.any():
        atoms.cell = np.zeros(3)
        return atoms
    if not atoms.pbc.all():
        raise InputError("it is periodic in some directions only; give it vacuum, and all three")
    cell = atoms.cell.array
    if abs(np.triu(cell, 1)).max() > 1e-10 or (cell.diagonal() <= 0).any():
        standard, rotation = Cell(cell * np.sign(np.linalg.det(cell))).standard_form()
        cell, atoms.positions = standard[:], atoms.positions @ rotation.T
    cell = np.tril(cell)
    for row, column in ((2, 1), (2, 0), (1, 0)):
        cell[row] -= np.rint(cell[row, column] / cell[column, column]) * cell[column]
    atoms.cell = cell
    return atoms


class MolecularSystem(Sums):
    """The particles of a structure, and the sums of a potential that act on them.

    The particles are the atoms in their order, and then the virtual sites.

    Attributes:
        structure: The atoms, with whole molecules.
        labels: The atom type or the site's name, for each particle.
        sites: For each virtual site, the atoms that place it and its distance from the first.
        valence_sums: Each with the chains that it acts on.
        pair_functions: All pair energies but Coulomb's law and those of a non-bonded term.
        factors: The c of c/r between two labels, unless a non-bonded term has the charges.
        lattice: The Ewald sum, if there is one.
    """

    def __init__(self, potential: Potential, atoms: Atoms, program: str, warn: bool = True) -> None:
        self.potential, self.program, self.values = potential, program, potential.values
        self.structure = atoms = in_standard_form(atoms)
        self.is_periodic = bool(atoms.pbc.all())
        terms = potential.terms.at(self.values)
        self.terms: Terms = terms.in_a_cell(self.values) if self.is_periodic else terms
        self.valence_sums: list[tuple[Valence, Ints]] = []
        self.pair_functions: list[Function] = []
        self.factors: dict[tuple[str, ...], float] = {}
        self.lattice: LatticeSum | None = None
        self.topology = topology = Topology.of(self.terms, atoms)
        atoms.positions, self.labels = topology.positions, topology.types
        for molecule in self.terms.molecules:
            if molecule.shape is not None and not self.terms.bends(molecule):
                rows = topology.members[molecule.formula]
                give_shape(atoms.positions, rows, *molecule.shape, warn=warn)
        self.sites: list[tuple[list[int], float]] = []
        for name, rows in topology.virtual_sites.items():
            distance = float(Formula(self.terms.hosts[name].sites[name])(self.values))
            self.sites += [(row, distance) for row in rows.tolist()]
            self.labels += [name] * len(rows)
        for term in self.terms:
            if isinstance(term, Bond | Angle):  # also those of a Molecule
                labels = term.chain if isinstance(term, Angle) else term.species
                self.valence(valence(term.kind, labels, str(term.formula)))
            else:
                self.add([term])
        if warn and self.lattice is not None:
            self._warn_if_charged()

    def _warn_if_charged(self) -> None:
        square = sum(sign * sum(q[s] for s in self.labels) ** 2 for sign, q in self.charge_sets)
        if abs(square) > 1e-6:
            message = (
                f"the cell has a net charge of size {abs(square) ** 0.5:.3g} e, which "
                f"{self.program} makes up for with a uniform background"
            )
            warnings.warn(message, CoverageWarning, stacklevel=5)

    def atoms(self, energy: Function) -> None:
        """A constant gives no force."""

    def pairs(self, energy: Function) -> None:
        if not set(energy.labels) <= set(self.labels):
            return
        if (factor := coulomb_factor(energy)) is not None:
            self._add_factor(energy.labels, factor)
        elif self.is_periodic and energy.cutoff is None:
            raise InputError(f"the {energy.title} has no cutoff; give one with --cutoff")
        else:
            self.pair_functions.append(energy)

    def _add_factor(self, labels: tuple[str, ...], factor: Formula) -> None:
        key = tuple(sorted(labels))
        self.factors[key] = self.factors.get(key, 0.0) + float(factor(self.values))

    def lattice_sum(self, term: LatticeSum) -> None:
        self.lattice = term
        for labels, factor in term.factors.items():
            if set(labels) <= set(self.labels):
                self._add_factor(labels, factor)

    def valence(self, valence: Valence) -> None:
        chains = self.topology.connectivity.chains(valence)[:, : len(valence.labels)]
        if valence.kind != "molecule" and len(chains):
            self.valence_sums.append((valence, chains))

    def non_bonded(self, term: NonBonded) -> None:
        self.lattice = term.lattice

    def refuse(self) -> NoReturn:
        raise self.refuse_for(f"a term of the kind {self._kind}", self._elsewhere)

    @property
    def _elsewhere(self) -> str:
        has_molecules = self.terms.molecules or self.terms.has_valence
        return "run it in ASE" if has_molecules else "export --to lammps"

    def refuse_for(self, what: str, remedy: str = "export --to openmm") -> InputError:
        return InputError(f"{self.program} cannot express {what}; {remedy}")

    @property
    def title(self) -> str:
        """A line for the top of a file. Nothing that a program would expand may be in it."""
        name = re.sub(r"[^A-Za-z0-9 +_.-]", "_", self.potential.name)[:80]
        return f"{name} for {self.structure.get_chemical_formula()}, from ase-pso {__version__}"

    @cached_property
    def positions(self) -> Floats:
        """Those of all particles."""
        x_n3, places = self.structure.positions, []
        for (centre, *ligands), distance in self.sites:
            arm = x_n3[ligands].mean(axis=0) - x_n3[centre]
            places.append(x_n3[centre] + distance * arm / np.linalg.norm(arm))
        return np.vstack([x_n3, *places])

    @cached_property
    def molecules(self) -> list[list[int]]:
        """The particles of each molecule or lone atom, in the order of any template."""
        members = self.topology.connectivity.members | self.topology.members
        by_owner = {n: [n] for n in np.unique(self.topology.owners).tolist()}
        known = [row for rows in members.values() for row in rows.tolist()]
        for row in known or self.topology.molecules:
            by_owner[int(self.topology.owners[row[0]])] = list(row)
        for k, (row, _) in enumerate(self.sites, start=len(self.structure)):
            by_owner[int(self.topology.owners[row[0]])].append(k)
        return list(by_owner.values())

    def molecule_of(self, particle: int) -> list[int]:
        return self._molecule_n[particle]

    @cached_property
    def _molecule_n(self) -> dict[int, list[int]]:
        return {n: molecule for molecule in self.molecules for n in molecule}

    def name_of(self, molecule: list[int]) -> str:
        """Return the name of its template, or else its formula."""
        atoms = Atoms(self.structure.numbers[[n for n in molecule if n < len(self.structure)]])
        return self._names.get(molecule[0]) or str(atoms.get_chemical_formula())

    @cached_property
    def _names(self) -> dict[int, str]:
        members = self.topology.connectivity.members
        return {n: name for name, rows in members.items() for n in rows[:, 0].tolist()}

    @cached_property
    def exclusions(self) -> list[tuple[int, int]]:
        """The pairs of particles that feel no pair energy. The 1–4 pairs are not among them."""
        if self.terms.has_valence:
            return list(map(tuple, self.topology.connectivity.exclusions.tolist()))
        return [pair for molecule in self.molecules for pair in combinations(molecule, 2)]

    @property
    def pairs_14(self) -> list[tuple[int, int]]:
        rows = self.topology.connectivity.pairs_14.tolist() if self.terms.has_valence else []
        return list(map(tuple, rows))

    @property
    def scale_14(self) -> tuple[float, float]:
        """The factors of Coulomb and of Lennard-Jones."""
        return self.terms.non_bonded.scale_14 if self.terms.non_bonded else (0.0, 0.0)

    @cached_property
    def constraints(self) -> list[tuple[int, int, float]]:
        """The distances that hold the rigid molecules. Those of one kind have their mean shape."""
        constraints, x_n3 = [], self.structure.positions
        for molecule in (m for m in self.terms.molecules if not self.terms.bends(m)):
            rows = self.topology.members[molecule.formula]
            pairs = [(0, k) for k in range(1, 1 + molecule.count)]
            pairs += [(j, k) for j in (1, 2) for k in range(j + 1, 1 + molecule.count)]
            r_p = np.array(
                [np.linalg.norm(x_n3[rows[:, j]] - x_n3[rows[:, k]], axis=1) for j, k in pairs]
            )
            if not len(rows):
                continue
            if molecule.count == 2:
                r_p[:2] = r_p[:2].mean()
                if r_p[2].mean() > 1.999 * r_p[0, 0]:
                    raise InputError(
                        f"constraints cannot hold the linear molecule {molecule.formula}"
                    )
            for (j, k), r in zip(pairs, r_p.mean(axis=1).tolist(), strict=True):
                constraints += [(row[j], row[k], r) for row in rows.tolist()]
        return constraints

    @cached_property
    def charge_sets(self) -> list[tuple[float, dict[str, float]]]:
        """Charges by label, each set with the sign of its energy. Ordinary charges are one set.

        There are more where an ion sees other charges on a molecule than its neighbours do.
        """
        labels = sorted(set(self.labels))
        if self.terms.non_bonded or (self.terms.ewald and not self._has_other_charges):
            given = self.terms.fixed_charges
            return [(1.0, {s: float(Formula(given.get(s, 0))(self.values)) for s in labels})]
        factor_ll = [[self.factors.get(tuple(sorted((a, b))), 0.0) for a in labels] for b in labels]
        sizes, vectors = np.linalg.eigh(np.array(factor_ll) / COULOMB)
        sets = []
        for size, vector in zip(sizes[::-1], vectors.T[::-1], strict=True):
            if abs(size) > 1e-13 * abs(sizes).max():
                sign = self._sign_of(dict(zip(labels, vector, strict=True)))
                q_l = (sign * np.sqrt(abs(size)) * vector).round(14).tolist()
                sets.append((float(np.sign(size)), dict(zip(labels, q_l, strict=True))))
        return sets

    @property
    def _has_other_charges(self) -> bool:
        others = (term for term in self.terms if term is not self.terms.ewald)
        return any(coulomb_factor(f) for term in others for f in term.functions())

    def _sign_of(self, charges: Mapping[str, float]) -> float:
        """Only products of charges are known, so the sign follows a stated one, or hydrogen."""
        stated = self.potential.terms.fixed_charges
        agreement = sum(
            q * float(Formula(stated.get(s, 0))(self.values)) for s, q in charges.items()
        )
        of_hydrogen = sum(q for s, q in charges.items() if self.terms.types.get(s) == "H")
        return float(np.sign(agreement or of_hydrogen or 1.0))

    def plain_charges(self) -> dict[str, float]:
        """Return the charge of each label, for a code that has only one set."""
        if len(self.charge_sets) > 1 or any(sign < 0 for sign, _ in self.charge_sets):
            raise self.refuse_for("Coulomb terms that are not products of one set of charges")
        return self.charge_sets[0][1] if self.charge_sets else dict.fromkeys(self.labels, 0.0)

    @property
    def cutoff(self) -> float:
        """The distance beyond which only the lattice sum acts; a cluster has no such pair."""
        if not self.is_periodic:
            return float(np.ceil(np.linalg.norm(np.ptp(self.positions, axis=0))) + CLUSTER_REACH)
        reaches = [f.cutoff.reach for f in self.pair_functions if f.cutoff]
        reaches += [self.terms.non_bonded.cutoff] if self.terms.non_bonded else []
        return max(reaches, default=self.lattice.cutoff if self.lattice else 5.0)

    def require_room(self, margin: float = 0.0) -> None:
        """Refuse a cell in which a particle could feel two images of another."""
        needed = 2 * (self.cutoff + margin)
        if self.is_periodic and (least := heights(self.structure.cell.array).min()) < needed:
            raise InputError(
                f"{self.program} needs a cell of at least {needed:g} Å for the cutoff of "
                f"{self.cutoff:g} Å, but this one is {least:.4g} Å wide; repeat it"
                + (", or give a shorter --cutoff" if self.cutoff > SHORTEST_CUTOFF else "")
            )
