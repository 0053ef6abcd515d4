"""The preparation of an energy landscape from the user's Atoms, with all checks of the input."""

import warnings
from collections import Counter
from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_pso.arrays import Floats, Ints
from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.errors import InputError, SearchWarning
from ase_pso.hopping.landscape import CalculatorLandscape, CompiledLandscape, Landscape
from ase_pso.models.monomers import MAX_ATOMS
from ase_pso.potential.terms.collection import Terms
from ase_pso.structure.neighbor_list import lengths, periodic_cell
from ase_pso.structure.rigid_bodies import MOLECULE_KEY, Bodies, constrained_molecules
from ase_pso.structure.topology import Topology, checked_groups


def prepare(
    atoms: Atoms, rigid: Iterable[Iterable[int]] | None, tolerance: float
) -> tuple[Landscape, Atoms]:
    """Return the landscape, and a copy of the atoms in which like molecules have one shape."""
    if not isinstance(atoms, Atoms):
        raise InputError(f"expected Atoms, not {atoms!r:.60}")
    if not 1 <= len(atoms) <= MAX_ATOMS:
        raise InputError(f"a cluster must have 1 to {MAX_ATOMS} atoms, not {len(atoms)}")
    if atoms.pbc.any():
        raise InputError("the search is for clusters, but the atoms are periodic; set pbc to False")
    periodic_cell(atoms)  # refuses positions that are not finite
    calculator = atoms.calc
    if calculator is None or isinstance(calculator, SinglePointCalculator):
        raise InputError("the atoms have no calculator; set atoms.calc")

    named = checked_groups(() if rigid is None else rigid, len(atoms))
    start = atoms.copy()
    start.calc = calculator
    if rigid is not None:
        start.set_constraint([c for c in start.constraints if not hasattr(c, "is_restored")])
    if rigid is None and MOLECULE_KEY in atoms.arrays:
        label_n = atoms.arrays[MOLECULE_KEY]
        named = [np.flatnonzero(label_n == label).tolist() for label in set(label_n.tolist()) - {0}]
    flexible: list[list[int]] = []
    ours = type(calculator) is PotentialCalculator
    if ours:
        refuse_atom_types(calculator.terms, "a search")
        topology = Topology.of(calculator.terms, atoms)
        members = topology.members
        if calculator.terms.has_valence:
            flexible = topology.molecules
        _require_terms(calculator.terms, topology)
        for molecule in calculator.terms.molecules:
            rows = members[molecule.formula].tolist()
            (flexible if calculator.terms.bends(molecule) else named).extend(rows)
            if molecule.shape is not None:
                give_shape(start.positions, members[molecule.formula], *molecule.shape)
    molecules: list[set[int]] = []
    for molecule in sorted(map(set, named + constrained_molecules(atoms)), key=len, reverse=True):
        touched = [other for other in molecules if other & molecule]
        if not touched:
            molecules.append(molecule)
        elif not molecule <= touched[0]:
            raise InputError(
                f"the rigid molecules {sorted(molecule)} and {sorted(touched[0])} overlap"
            )

    bodies = Bodies(atoms, sorted(map(sorted, molecules)))
    start.positions = bodies.made_alike(start.positions)
    label_n = np.where(bodies.body_n < len(molecules), bodies.body_n + 1, 0)
    start.arrays.pop(MOLECULE_KEY, None)
    if molecules:
        start.set_array(MOLECULE_KEY, label_n)
    landscape: Landscape
    if ours:
        landscape = CompiledLandscape(bodies, start, calculator)
    else:
        landscape = CalculatorLandscape(bodies, start, tolerance)
    if whole := [
        row for row in flexible if not any(rigid_row & set(row) for rigid_row in molecules)
    ]:
        landscape.parts = Bodies(atoms, sorted(map(sorted, [*molecules, *whole])))
        if calculator.terms.has_valence:
            loose = {n for row in whole for n in row}
            rotors = topology.connectivity.rotors(start.positions)
            landscape.parts.rotors = [rotor for rotor in rotors if rotor.ends[0] in loose]
    return landscape, start


def refuse_atom_types(terms: Terms, purpose: str) -> None:
    """Refuse types that only an array tells apart, where structures are built or compared."""
    if terms.sums.atom_types:
        raise InputError(
            f"{purpose} cannot take an AtomType, such as {terms.sums.atom_types[0].name}; "
            "only the types of a Molecule"
        )


def _require_terms(terms: Terms, topology: Topology) -> None:
    """Refuse atoms and molecules of the cluster that would pass through each other."""
    if terms.has_valence:
        if (
            np.ptp(topology.owners)
            and not any(f.neighbors for f in terms.functions)
            and not terms.non_bonded
        ):
            raise InputError("the potential has no term between molecules")
        return
    is_loose = np.bincount(topology.owners)[topology.owners] == 1
    counts = Counter(np.array(topology.types)[is_loose].tolist())
    labels = {name: {name} for name in counts}
    for molecule in terms.molecules:
        if count := len(topology.members[molecule.formula]):
            counts[molecule.formula], labels[molecule.formula] = count, molecule.labels()
    for a, b in combinations_with_replacement(sorted(counts), 2):
        if not terms.acts_between(labels[a], labels[b]) and (a != b or counts[a] > 1):
            hint = "; add one, as in potential + models.tip4p()" if a == b == "OH2" else ""
            raise InputError(f"the potential has no term between {a} and {b}{hint}")


def give_shape(x_n3: Floats, members: Ints, bond: float, angle: float, warn: bool = True) -> None:
    """Set the bonds and the angle of each AX₂, and keep its centre, plane and bisector."""
    centre_m13, half = x_n3[members[:, :1]], np.radians(angle) / 2
    first, second = np.moveaxis(x_n3[members[:, 1:]] - centre_m13, 1, 0)
    first, second = first / lengths(first)[:, None], second / lengths(second)[:, None]
    along, across = first + second, first - second
    along *= bond * np.cos(half) / np.maximum(lengths(along), 1e-12)[:, None]
    across *= bond * np.sin(half) / lengths(across)[:, None]
    shaped = centre_m13 + np.stack([along + across, along - across], axis=1)
    change = np.linalg.norm(shaped - x_n3[members[:, 1:]], axis=2).max(initial=0.0)
    x_n3[members[:, 1:]] = shaped
    if warn and change > 0.001:
        warnings.warn(
            f"the potential is for molecules of {bond:g} Å and {angle:g}°, so they were given that "
            f"shape, which moved atoms by up to {change:.3f} Å",
            SearchWarning,
            stacklevel=4,
        )
