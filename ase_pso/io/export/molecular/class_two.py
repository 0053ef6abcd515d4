"""The valence terms of a system as the coefficients of LAMMPS's harmonic and class II styles.

LAMMPS measures a cross term from the rest values of its own bond and angle. What that leaves over
is linear in a bond, and joins the polynomial of that bond, so the energy stays the same.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ase_pso.arrays import Floats, Ints
from ase_pso.io.export.molecular import native
from ase_pso.io.export.molecular.system import MolecularSystem
from ase_pso.potential.terms.valence import Valence
from ase_pso.structure.internal import internal_coordinates

_FORM = "of the class II form"


class Entry(NamedTuple):
    """A bond, angle or dihedral with its style and its lines of coefficients, in eV and degrees."""

    atoms: tuple[int, ...]
    style: str
    lines: tuple[tuple[object, ...], ...]


def _about_its_minimum(coefficient_k: Sequence[float], usual: float) -> tuple[float, ...] | None:
    """Return x₀ and the factors of (x − x₀)² to (x − x₀)⁴, for a polynomial in x − usual."""
    quartic = Polynomial(coefficient_k)
    if not any(coefficient_k[1:]):
        return usual, 0.0, 0.0, 0.0
    roots = [z.real for z in map(complex, quartic.deriv().trim().roots()) if abs(z.imag) < 1e-9]
    if not roots:
        return None
    shift = min(roots, key=abs)
    moved = np.append(quartic(Polynomial([shift, 1])).coef, np.zeros(4))
    return usual + shift, *moved[2:5].tolist()


class ClassTwo:
    """The bonds, angles and dihedrals of a system."""

    def __init__(self, system: MolecularSystem) -> None:
        self._system = system
        # Each bond's polynomial, in the distance from a length that is usual for its types.
        self._bonds = {frozenset(pair): np.zeros(5) for pair in system.topology.bonds.tolist()}
        by_types: dict[tuple[str, ...], list[float]] = {}
        r_b = internal_coordinates(system.positions, system.topology.bonds)["r"]
        for pair, r in zip(self._bonds, r_b.tolist(), strict=True):
            by_types.setdefault(self._types(pair), []).append(r)
        self._usual = {types: round(float(np.mean(r)), 2) for types, r in by_types.items()}
        self._usual |= {
            self._types(frozenset((i, j))): r
            for i, j, r in system.constraints
            if frozenset((i, j)) in self._bonds
        }
        self.angles, self.dihedrals = list[Entry](), list[Entry]()
        for valence, chains in system.valence_sums:
            for alike in self._by_types(chains):
                add = {"bond": self._add_bond, "angle": self._add_angle}.get(
                    valence.kind, self._add_torsion
                )
                add(valence, alike)
        self.angles += self._of_rigid_molecules()
        self.bonds = list(self._finished_bonds())

    def _types(self, pair: frozenset[int]) -> tuple[str, ...]:
        return tuple(sorted(self._system.labels[n] for n in pair))

    def _by_types(self, chains: Ints) -> list[Ints]:
        label_t = np.array(self._system.labels)[chains]
        kind_t = np.unique(label_t, axis=0, return_inverse=True)[1].ravel()
        return [chains[kind_t == kind] for kind in range(kind_t.max() + 1)]

    def _length(self, chains: Ints, k: int) -> float:
        return self._usual[self._types(frozenset(chains[0, k : k + 2].tolist()))]

    def _mean_angle(self, chains: Ints, name: str) -> float:
        degrees = np.degrees(internal_coordinates(self._system.positions, chains)[name].mean())
        return float(np.radians(np.rint(degrees)))

    def _expansion(self, valence: Valence, basis: native.Basis) -> list[float]:
        if (found := native.expansion([valence.function], self._system.values, basis)) is None:
            raise native.refusal(self._system, valence, _FORM)
        return list(found.tolist())

    def _add_to_bonds(self, chains: Ints, k: int, coefficient_k: Sequence[float]) -> None:
        for pair in chains[:, k : k + 2].tolist():
            self._bonds[frozenset(pair)][: len(coefficient_k)] += coefficient_k

    def _add_bond(self, valence: Valence, chains: Ints) -> None:
        usual = self._length(chains, 0)
        found = self._expansion(valence, lambda at: [(at["r"] - usual) ** n for n in range(5)])
        self._add_to_bonds(chains, 0, found)

    def _add_angle(self, valence: Valence, chains: Ints) -> None:
        r1, r2 = self._length(chains, 0), self._length(chains, 1)
        usual = self._mean_angle(chains, "theta")

        def basis(at: native.Coordinates) -> list[Floats]:
            d1, d2, bend = at["r1"] - r1, at["r2"] - r2, at["theta"] - usual
            return [*(bend**n for n in range(5)), d1 * d2, d1 * bend, d2 * bend, d1, d2]

        *quartic, both, first, second, only_first, only_second = self._expansion(valence, basis)
        if (rest := _about_its_minimum(quartic, usual)) is None:
            raise native.refusal(self._system, valence, _FORM)
        angle, *factors = rest
        for k, (coupling, linear) in enumerate(((first, only_first), (second, only_second))):
            self._add_to_bonds(chains, k, [0.0, linear + coupling * (angle - usual)])
        lines: tuple[tuple[object, ...], ...] = (
            (float(np.degrees(angle)), *factors),
            ("bb", both, r1, r2),
            ("ba", first, second, r1, r2),
        )
        style = "class2"
        if not any([*factors[1:], both, first, second]):
            style, lines = "harmonic", ((factors[0], float(np.degrees(angle))),)
        self.angles += [Entry(tuple(chain), style, lines) for chain in chains.tolist()]

    def _add_torsion(self, valence: Valence, chains: Ints) -> None:
        if (series := native.periodic(valence, self._system.values)) is None:
            if valence.kind == "improper":
                raise native.refusal(self._system, valence, "a Fourier series in its dihedral")
            series = self._add_couplings(valence, chains)
        if series:
            numbers = [x for n, phase, k in series for x in (k, n, float(np.degrees(phase)))]
            lines = ((len(series), *numbers),)
            self.dihedrals += [Entry(tuple(chain), "fourier", lines) for chain in chains.tolist()]

    def _add_couplings(self, valence: Valence, chains: Ints) -> list[tuple[int, float, float]]:
        """Add the cross terms of a torsion, and return the Fourier series that is left."""
        r1, r2, r3 = (self._length(chains, k) for k in range(3))
        theta1, theta2 = (self._mean_angle(chains, name) for name in ("theta1", "theta2"))
        usual = {"r2": r2, "r1": r1, "r3": r3, "theta1": theta1, "theta2": theta2}

        def basis(at: native.Coordinates) -> list[Floats]:
            d, phi = {name: at[name] - value for name, value in usual.items()}, at["phi"]
            coupled = [d[name] * np.cos(n * phi) for name in usual for n in (1, 2, 3)]
            twofold = [d["theta1"] * d["theta2"] * np.cos(phi), d["r1"] * d["r3"]]
            return [*coupled, *twofold, d["r1"], d["r2"], d["r3"], phi**0, *native.waves(phi)]

        found, angles = self._expansion(valence, basis), np.degrees([theta1, theta2]).tolist()
        for k in range(3):
            self._add_to_bonds(chains, k, [0.0, found[17 + k]])
        lines = (
            (0.0,) * 6,
            ("mbt", *found[:3], r2),
            ("ebt", *found[3:9], r1, r3),
            ("at", *found[9:15], *angles),
            ("aat", found[15], *angles),
            ("bb13", found[16], r1, r3),
        )
        self.dihedrals += [Entry(tuple(chain), "class2", lines) for chain in chains.tolist()]
        return native.cosines(np.array(found[21:]))

    def _of_rigid_molecules(self) -> Iterator[Entry]:
        """Yield angles without energy, from which ``fix shake`` takes their sizes."""
        length_of = {(i, j): r for i, j, r in self._system.constraints}
        for centre, *ligands in self._system.topology.rigid_groups:
            if len(ligands) > 2:
                raise self._system.refuse_for("a rigid molecule of more than three atoms")
            if len(ligands) == 2:
                sine = length_of[ligands[0], ligands[1]] / (2 * length_of[centre, ligands[0]])
                line = 0.0, float(np.degrees(2 * np.arcsin(sine)))
                yield Entry((ligands[0], centre, ligands[1]), "harmonic", (line,))

    def _finished_bonds(self) -> Iterator[Entry]:
        known: dict[tuple[float, ...], tuple[float, ...] | None] = {}
        for pair, coefficient_k in self._bonds.items():
            if (
                key := (self._usual[self._types(pair)], *coefficient_k.round(11).tolist())
            ) not in known:
                known[key] = _about_its_minimum(key[1:], key[0])
            if (rest := known[key]) is None:
                raise self._system.refuse_for(
                    f"the {'–'.join(self._types(pair))} bond, which has no rest length"
                )
            style, line = ("class2", rest) if any(rest[2:]) else ("harmonic", (rest[1], rest[0]))
            yield Entry(tuple(sorted(pair)), style, (line,))
