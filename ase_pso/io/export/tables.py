"""The files of LAMMPS's ``table``, ``eam/alloy``, ``eam/fs`` and ``adp``."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations_with_replacement, product

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.io.export.tabulating import greatest_density, inner_distance, is_smooth, tabulated
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.collection import Group, group_of
from ase_pso.potential.terms.function import Function

POINTS, _DENSITY_POINTS = 10_000, 50_000
Layer = dict[Group, list[Function]]


def reach_of(functions: Sequence[Function]) -> float:
    return max(function.cutoff.reach for function in functions if function.cutoff)


def pair_layers(functions: Sequence[Function], values: Mapping[str, float]) -> list[Layer]:
    """Sum the terms of each pair, but give its own table to one that would leave a kink in it."""
    layers: list[Layer] = []
    for function in sorted(functions, key=lambda f: -reach_of([f])):
        group = group_of(function.labels)
        for layer in layers:
            occupants = layer.get(group)
            if (
                not occupants
                or reach_of(occupants) == reach_of([function])
                or is_smooth(function, values)
            ):
                break
        else:
            layers.append(layer := {})
        layer.setdefault(group, []).append(function)
    return layers


def pair_table(name: str, functions: Sequence[Function], potential: Potential, end: float) -> str:
    r = np.linspace(inner_distance(potential), end, POINTS)
    tables = (tabulated(function, potential.values, r) for function in functions)
    energy, slope = sum(tables, np.zeros((2, POINTS)))
    rows = (
        f"{k} {x:.15g} {e + 0.0:.15g} {0.0 - s:.15g}"
        for k, (x, e, s) in enumerate(zip(r, energy, slope, strict=True), 1)
    )
    return "\n".join(["", name, f"N {POINTS} R {r[0]:.15g} {end:.15g}", "", *rows]) + "\n"


def _five_a_line(values: Floats) -> Iterator[str]:
    return (" ".join(f"{x:.15g}" for x in values[k : k + 5]) for k in range(0, len(values), 5))


class Eam:
    """An embedded-atom table: an embedding for each element, and the pair terms within its cutoff.

    It takes the multipoles too, and has the style ``adp``, if its densities allow that.

    Attributes:
        pairs: Those that it has taken.
        greatest: The density up to which F is tabulated. Beyond, LAMMPS continues it straight.
    """

    def __init__(
        self,
        potential: Potential,
        embeddings: Sequence[tuple[Function, Sequence[Function]]],
        pairs: Sequence[Function],
        multipoles: Sequence[tuple[int, Sequence[Function]]] = (),
    ) -> None:
        self._potential, values = potential, potential.values
        self._embeddings = {energy.labels[0]: energy for energy, _ in embeddings}
        densities = [function for _, functions in embeddings for function in functions]
        weights = [function for _, functions in multipoles for function in functions]
        self.end = reach_of([*densities, *weights])
        self.greatest = greatest_density(potential, densities) if densities else 1.0
        if all(is_smooth(function, values) for function in [*densities, *weights]):
            self.end = reach_of([*densities, *weights, *pairs])

        def fits(function: Function) -> bool:
            reach = reach_of([function])
            return reach == self.end or (reach < self.end and is_smooth(function, values))

        self.pairs = list(filter(fits, pairs))
        self._r = np.linspace(0, self.end, POINTS)
        self._densities = {function.labels: self._sum([function]) for function in densities}
        for function in [*densities, *weights]:
            if not fits(function):
                raise InputError(
                    f"LAMMPS's eam has one cutoff, but the {function.title} stops abruptly "
                    "before it"
                )
        for function in densities:
            near = self._r > 2.4 * inner_distance(potential)
            if self._densities[function.labels][near].min() < -1e-6 * self.greatest:
                raise InputError(
                    f"LAMMPS's eam has no negative densities, but the {function.title} has"
                )
        symbols = potential.species
        shared = all(
            np.array_equal(self._density(centre, other), self._density(symbols[0], other))
            for centre in symbols
            for other in symbols
        )
        self.style = ("adp" if multipoles else "eam/alloy") if shared else "eam/fs"
        self._weights = self._by_pair(multipoles) if self.style == "adp" else {}

    def _by_pair(
        self, multipoles: Sequence[tuple[int, Sequence[Function]]]
    ) -> dict[tuple[int, Group], Floats]:
        """Return u and w by degree and pair. LAMMPS has the same for both atoms of a pair."""
        tables: dict[tuple[int, tuple[str, ...]], Floats] = {}
        for degree, functions in multipoles:
            if any(key[0] == degree and key[1][0] == functions[0].labels[0] for key in tables):
                raise InputError("LAMMPS's adp has one dipole and one quadrupole for each element")
            tables |= {(degree, f.labels): self._sum([f]) for f in functions}
        for (degree, (a, b)), table in tables.items():
            if not np.array_equal(table, tables.get((degree, (b, a)), np.zeros(POINTS))):
                raise InputError(
                    f"LAMMPS's adp needs the same weight of {b} at {a} as of {a} at {b}"
                )
        return {(degree, group_of(labels)): table for (degree, labels), table in tables.items()}

    def _sum(self, functions: Sequence[Function]) -> Floats:
        """Continue the functions as straight lines below the inner distance, where they diverge."""
        inner, total = inner_distance(self._potential), np.zeros(POINTS)
        for function in functions:
            value, slope = tabulated(function, self._potential.values, np.maximum(self._r, inner))
            total += value + slope * np.minimum(self._r - inner, 0)
        return total

    def _density(self, centre: str, other: str) -> Floats:
        return self._densities.get((centre, other), np.zeros(POINTS))

    def text(self, header: str) -> str:
        symbols, rho = self._potential.species, np.linspace(0, self.greatest, _DENSITY_POINTS)
        lines = [header, f"# pair_style {self.style}", "#", " ".join([str(len(symbols)), *symbols])]
        lines.append(f"{len(rho)} {rho[1]:.17g} {POINTS} {self._r[1]:.17g} {self.end:.17g}")
        for symbol in symbols:
            number, embedding = atomic_numbers[symbol], self._embeddings.get(symbol)
            lines.append(f"{number} {atomic_masses[number]:.6g} 0.0 none")
            energy = tabulated(embedding, self._potential.values, rho)[0] if embedding else 0 * rho
            lines += _five_a_line(energy)
            # An element lists what it gives to each of the others.
            for centre in symbols if self.style == "eam/fs" else symbols[:1]:
                lines += _five_a_line(self._density(centre, symbol))
        groups = sorted(combinations_with_replacement(symbols, 2), key=lambda pair: pair[::-1])
        for pair in groups:
            functions = [function for function in self.pairs if group_of(function.labels) == pair]
            lines += _five_a_line(self._r * self._sum(functions))
        for key in product((1, 2), groups) if self.style == "adp" else ():
            lines += _five_a_line(self._weights.get(key, np.zeros(POINTS)))
        return "\n".join(lines) + "\n"
