"""The preparation of an energy landscape from the user's Atoms, with all checks of the input."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed
from ase.calculators.singlepoint import SinglePointCalculator

from ase_pso.arrays import Bools, Ints
from ase_pso.calculators.calculator import PotentialCalculator
from ase_pso.errors import InputError, whole
from ase_pso.hopping.bonding import Bonding, molecular_bonds
from ase_pso.hopping.crystal import Crystal
from ase_pso.hopping.geometry import Geometry
from ase_pso.hopping.landscape import CalculatorLandscape, CompiledLandscape, Landscape
from ase_pso.hopping.slabs import adsorbates, filled_cell, join_across_vacuum
from ase_pso.hopping.supported import Supported
from ase_pso.models.monomers import MAX_ATOMS
from ase_pso.potential.terms.collection import Terms
from ase_pso.structure.connectivity import Connectivity
from ase_pso.structure.neighbor_list import periodic_cell
from ase_pso.structure.rigid_bodies import (
    MOLECULE_KEY,
    Bodies,
    constrained_molecules,
    fixed_atoms,
    fixes_atoms,
    give_shape,
)
from ase_pso.structure.topology import Topology, checked_groups, refuse_atom_types


def prepare(
    atoms: Atoms,
    rigid: Iterable[Iterable[int]] | None,
    tolerance: float,
    *,
    allow: Collection[str] = ("bonds",),
    mobile: Iterable[int] | None = None,
    pressure: float | None = None,
) -> tuple[Landscape, Atoms]:
    """Return the landscape, and a copy of the atoms in which like molecules have one shape.

    Args:
        allow: The changes that a flexible molecule may undergo. With "bonds", only a force field
            has molecules.
        mobile: The atoms that hop, on a support or in a fixed cell.
        pressure: In eV/Å³, for a variable cell.
    """
    if not isinstance(atoms, Atoms):
        raise InputError(f"expected Atoms, not {atoms!r:.60}")
    if not 1 <= len(atoms) <= MAX_ATOMS:
        raise InputError(f"a search must have 1 to {MAX_ATOMS} atoms, not {len(atoms)}")
    periodic_cell(atoms)  # refuses positions that are not finite
    calculator = atoms.calc
    if calculator is None or isinstance(calculator, SinglePointCalculator):
        raise InputError("the atoms have no calculator; set atoms.calc")
    is_fixed, loose = fixed_atoms(atoms), atoms.copy()
    loose.set_constraint([c for c in atoms.constraints if not fixes_atoms(c)])
    if is_fixed.all():
        raise InputError("every atom is fixed, so there is nothing to search")
    if atoms.pbc.any() and pressure is None and not is_fixed.any() and not filled_cell(atoms).any():
        raise InputError("the atoms are a cluster in a periodic box; set pbc to False")

    named = checked_groups(() if rigid is None else rigid, len(atoms))
    start = atoms.copy()
    start.calc = calculator
    if rigid is not None:
        start.set_constraint([c for c in start.constraints if not hasattr(c, "is_restored")])
    if rigid is None and MOLECULE_KEY in atoms.arrays:
        label_n = atoms.arrays[MOLECULE_KEY]
        named = [np.flatnonzero(label_n == label).tolist() for label in set(label_n.tolist()) - {0}]
    flexible: list[list[int]] = []
    bond_b2: Ints | None = None
    ours = type(calculator) is PotentialCalculator
    if ours:
        refuse_atom_types(calculator.terms, "a search")
        topology = Topology.of(calculator.terms, atoms)
        members = topology.members
        if atoms.pbc.any():
            start.positions = topology.positions if len(topology.bonds) else start.positions
            with suppress(CalculationFailed):  # what is wrong with the input should be said now
                calculator.quiet().calculate(start)
        if calculator.terms.has_valence:
            bond_b2 = topology.connectivity.bonds
        _require_terms(calculator.terms, topology)
        for molecule in calculator.terms.molecules:
            rows = members[molecule.formula].tolist()
            (flexible if calculator.terms.bends(molecule) else named).extend(rows)
            if molecule.shape is not None:
                give_shape(start.positions, members[molecule.formula], *molecule.shape)
    molecules: list[set[int]] = []
    for molecule in sorted(map(set, named + constrained_molecules(loose)), key=len, reverse=True):
        touched = [other for other in molecules if other & molecule]
        if not touched:
            molecules.append(molecule)
        elif not molecule <= touched[0]:
            raise InputError(
                f"the rigid molecules {sorted(molecule)} and {sorted(touched[0])} overlap"
            )

    if atoms.pbc.any() and pressure is None:
        join_across_vacuum(start)
    bodies = Bodies(atoms, sorted(map(sorted, molecules)))
    if molecules and is_fixed[np.concatenate(bodies.molecules)].any():
        raise InputError("an atom of a rigid molecule is fixed; drop one of the two constraints")
    _make_whole(start, [(min(molecule), n) for molecule in molecules for n in molecule])
    start.positions = bodies.made_alike(start.positions)
    label_n = np.where(bodies.body_n < len(molecules), bodies.body_n + 1, 0)
    start.arrays.pop(MOLECULE_KEY, None)
    if molecules:
        start.set_array(MOLECULE_KEY, label_n)
    is_mobile = _mobile_atoms(start, is_fixed, mobile, pressure)
    is_taken = (label_n > 0) | np.isin(np.arange(len(atoms)), [n for row in flexible for n in row])
    if bond_b2 is not None:
        bond_b2 = bond_b2[(label_n[bond_b2] == 0).all(axis=1)]
    elif "bonds" not in allow:
        # An adsorbate may be bonded to a support of non-metals, which is no part of it.
        bond_b2 = molecular_bonds(start, ~is_taken if is_mobile is None else ~is_taken & is_mobile)
    bonding = None
    if bond_b2 is not None and len(bond_b2):
        _make_whole(start, bond_b2.tolist())
        bonding = Bonding(start, bond_b2, allow)
        flexible += bonding.molecules
    flexible = [row for row in flexible if not label_n[row].any()]
    parts = Bodies(atoms, sorted(map(sorted, [*molecules, *flexible]))) if flexible else bodies
    if bonding is not None:
        parts.rotors = [rotor for rotor in bonding.rotors if not is_fixed[rotor.atoms].any()]
        parts.invertible = [
            row
            for row in bonding.invertible
            if not is_fixed[bonding.graph.owners == bonding.graph.owners[row[0]]].any()
        ]

    geometry: Geometry
    if pressure is not None:
        _require_crystal(atoms, is_fixed, bodies)
        geometry = Crystal(bodies, parts, bonding, start, pressure)
    elif atoms.pbc.any() or is_fixed.any():
        geometry = Supported(bodies, parts, bonding, start, is_fixed, is_mobile)
    else:
        geometry = Geometry(bodies, parts, bonding)
    if ours and geometry.is_free_cluster:
        return CompiledLandscape(bodies, start, calculator, geometry), start
    return CalculatorLandscape(bodies, start, tolerance, geometry), start


def _make_whole(atoms: Atoms, bonds: Sequence[Sequence[int]]) -> None:
    """Move atoms by whole cells, so that no molecule lies across the edge of the cell."""
    if atoms.pbc.any() and len(bonds):
        cell, wrap_n3 = periodic_cell(atoms), np.zeros((len(atoms), 3))
        Connectivity(atoms.numbers, np.array(bonds)).make_whole(atoms.positions, cell, wrap_n3)
        atoms.positions += wrap_n3 @ cell


def _mobile_atoms(
    atoms: Atoms, is_fixed: Bools, mobile: Iterable[int] | None, pressure: float | None
) -> Bools | None:
    """Tell which atoms hop, or return None if no free atom is set apart from the others."""
    is_supported = pressure is None and (atoms.pbc.any() or is_fixed.any())
    if mobile is None:
        is_mobile = adsorbates(atoms, is_fixed) if is_supported else np.zeros_like(is_fixed)
        return is_mobile if is_mobile.any() else None
    if not is_supported:
        raise InputError("mobile atoms can be chosen only beside fixed atoms or in a fixed cell")
    if not isinstance(mobile, Iterable):
        raise InputError(
            f"the mobile atoms must be a list of indices or a mask, not {mobile!r:.40}"
        )
    mobile = list(mobile)
    if mobile and all(isinstance(n, bool | np.bool_) for n in mobile):
        if len(mobile) != len(atoms):
            raise InputError(f"the mask of mobile atoms must have {len(atoms)} entries")
        mobile = np.flatnonzero(mobile).tolist()
    indices = [whole(n, "a mobile atom", least=0, most=len(atoms) - 1) for n in mobile]
    if not indices:
        raise InputError("the list of mobile atoms is empty")
    if is_fixed[indices].any():
        raise InputError(f"atom {indices[is_fixed[indices].argmax()]} is both mobile and fixed")
    return np.isin(np.arange(len(atoms)), indices)


def _require_crystal(atoms: Atoms, is_fixed: Bools, bodies: Bodies) -> None:
    if not atoms.pbc.all():
        raise InputError("a pressure needs a structure that is periodic in all three directions")
    if is_fixed.any() or bodies.molecules:
        what = "fixed atoms" if is_fixed.any() else "rigid molecules"
        raise InputError(f"a variable cell cannot have {what}; search without a pressure")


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
