"""Embedded-atom tables: LAMMPS's ``eam`` (funcfl), ``eam/alloy`` (setfl), ``eam/fs``, ``adp``.

A fit can scale each table: pairs by A, embeddings by B, densities by C, and the dipole and
quadrupole weights of ``adp`` by U and W.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement, product

import numpy as np
from ase.data import chemical_symbols

from ase_pso.errors import InputError, located
from ase_pso.io.lammps.labels import Species, chosen_labels, near
from ase_pso.io.text import count_of, is_number, number, worded_lines
from ase_pso.models.naming import suffix
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, Embedding, Multipole, Pair, Term

_HARTREE_BOHR = 27.2 * 0.529  # eV·Å, as the funcfl format rounds it


class _Tables:
    """The numbers of a file from its line "Nrho drho Nr dr cutoff" on."""

    def __init__(self, lines: Iterator[tuple[int, list[str]]]) -> None:
        self.lines = lines
        line, words = next(lines, (0, []))
        with located(f"line {line}" if line else "the header"):
            if len(words) < 5:
                raise InputError("expected Nrho drho Nr dr cutoff")
            self.densities, self.distances = (
                count_of(w, "a number of points") for w in words[0:3:2]
            )
            self.drho, _, self.dr, self.cutoff = map(number, words[1:5])

    def values(self, size: int, is_last: bool = False) -> list[float]:
        values: list[float] = []
        while len(values) < size:
            line, words = next(self.lines, (0, []))
            if not words:
                raise InputError(
                    f"the file is cut off after {len(values)} of a table's {size} values"
                )
            with located(f"line {line}"):
                values += map(number, words)
                if len(values) > size and not is_last:
                    raise InputError("a table ends in the middle of this line")
        # A function that diverges at zero is written as inf or nan there, where no atom comes.
        if size > 2 and not math.isfinite(values[0]):
            values[0] = 2 * values[1] - values[2]
        return values[:size]

    def of_density(self) -> Table:
        return Table(self.drho, tuple(self.values(self.densities)))

    def of_distance(self, is_last: bool = False) -> Table:
        return Table(self.dr, tuple(self.values(self.distances, is_last)))

    def finish(self, hint: str) -> None:
        """Pass over a few spare values, as LAMMPS does, but not over whole tables."""
        rest = [(line, word) for line, words in self.lines for word in words if is_number(word)]
        if len(rest) >= self.distances:
            raise InputError(f"line {rest[0][0]}: more tables follow the last one; {hint}")


def _lines(text: str, comments: int) -> Iterator[tuple[int, list[str]]]:
    body = "".join(text.split("\n", comments)[comments:])
    return ((line + comments, words) for line, words in worded_lines(body, "#"))


def read_funcfl(text: str, species: Species) -> Model:
    """Read the file of one element, whose pair term is given as an effective charge Z(r)."""
    lines = _lines(text, 1)
    line, words = next(lines, (2, [""]))
    if not is_number(words[0]) or line > 3 or len(words) < 2 or not is_number(words[1]):
        return read_setfl(text, species)  # which is often named .eam too
    atomic_number = int(words[0]) if words[0].isdecimal() and len(words[0]) < 4 else 0
    if not 0 < atomic_number < len(chemical_symbols):
        raise InputError(f"line {line}: {words[0][:20]!r} is not an atomic number")
    (symbol,) = chosen_labels([chemical_symbols[atomic_number]], species)
    tables = _Tables(lines)
    embedding, charge = tables.values(tables.densities), tables.values(tables.distances)
    density = tables.values(tables.distances, is_last=True)
    tables.finish("is this eam/alloy?")
    # LAMMPS does not use the last value of these tables.
    pair = Table(tables.dr, tuple(_HARTREE_BOHR * np.square(charge[:-1])))
    return _model(
        "eam",
        tables.cutoff,
        {symbol: Table(tables.drho, tuple(embedding[:-1]))},
        {(symbol, symbol): Table(tables.dr, tuple(density[:-1]))},
        {(symbol, symbol): pair},
    )


def read_setfl(text: str, species: Species, by_pair: bool = False, angular: bool = False) -> Model:
    """Read eam/alloy; eam/fs, whose densities go ``by_pair``; or adp, which is ``angular``."""
    lines = _lines(text, 3)
    line, (count, *offered) = next(lines, (4, [""]))
    with located(f"line {line}"):
        if count_of(count, "three lines of comment, and a number of elements") != len(offered):
            raise InputError("the number of elements is not that of their names")
    tables, embeddings, densities = _Tables(lines), {}, {}
    for label in offered:
        next(lines, None)  # its number, mass and lattice
        embeddings[label] = tables.of_density()
        # An element lists the density that it gives to each of the others.
        given = [tables.of_distance() for _ in (offered if by_pair else [label])]
        for k, centre in enumerate(offered):
            densities[centre, label] = given[k * by_pair]
    # r·φ, and for adp u and w.
    pairs, *weights = by_kind = [dict[tuple[str, str], Table]() for _ in range(1 + 2 * angular)]
    for kind, (k, a) in product(by_kind, enumerate(offered)):
        for b in offered[: k + 1]:
            is_last = kind is by_kind[-1] and a == b == offered[-1]
            kind[a, b] = kind[b, a] = tables.of_distance(is_last)
    tables.finish("is the header right?" if by_pair or angular else "is this eam/fs or adp?")
    labels = chosen_labels(offered, species)
    both = {(a, b): (labels[a], labels[b]) for a in labels for b in labels}
    model = _model(
        "adp" if angular else "eam-fs" if by_pair else "eam-alloy",
        tables.cutoff,
        {symbol: embeddings[label] for symbol, label in labels.items()},
        {pair: densities[key] for pair, key in both.items()},
        {pair: pairs[key] for pair, key in both.items()},
    )
    symbols, terms = list(labels), list(model.terms)
    scales: dict[str, Parameter] = {}
    for (degree, by_labels), centre in product(enumerate(weights, start=1), symbols):
        names = {other: "UW"[degree - 1] + suffix(symbols, centre, other) for other in symbols}
        formulas = {other: f"{name}*table(r)" for other, name in names.items()}
        own = {other: by_labels[both[centre, other]] for other in symbols}
        terms.append(Multipole(centre, degree, formulas, Cutoff(tables.cutoff, "truncate"), own))
        scales |= {name: near(name, 1.0) for name in names.values()}
    return Model(terms, [*model.parameters.values(), *scales.values()], name=model.name)


def _model(
    name: str,
    radius: float,
    embeddings: Mapping[str, Table],
    densities: Mapping[tuple[str, str], Table],
    pairs: Mapping[tuple[str, str], Table],
) -> Model:
    """Join F by element, ψ by (centre, neighbour) and r·φ by pair."""
    symbols, cutoff = list(embeddings), Cutoff(radius, "truncate")
    terms: list[Term] = []
    scales = []
    for pair in combinations_with_replacement(symbols, 2):
        scales.append("A" + suffix(symbols, *pair))
        terms.append(Pair(pair, f"{scales[-1]}*table(r)/r", cutoff, pairs[pair]))
    formulas = {other: f"C{suffix(symbols, other)}*table(r)" for other in symbols}
    for symbol in symbols:
        scales += [stem + suffix(symbols, symbol) for stem in "BC"]
        tables = {other: densities[symbol, other] for other in symbols}
        embedding = f"{scales[-2]}*table(rho)"
        terms.append(Embedding(symbol, embedding, formulas, cutoff, embeddings[symbol], tables))
    return Model(terms, [near(scale, 1.0) for scale in scales], name=name)
