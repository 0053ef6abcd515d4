"""The entries of LAMMPS's ``sw``, ``tersoff`` and ``vashishta`` files.

A style is recognised by the formulas of the angular terms, not by the name of the potential. Pair
terms that are not the style's own are left to tables.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

from ase_pso.errors import InputError
from ase_pso.io.lammps.angular import (
    LAMMPS_COULOMB,
    SW_COLUMNS,
    TERSOFF_COLUMNS,
    VASHISHTA_COLUMNS,
    ZBL_COLUMNS,
    sw_of_file,
    tersoff_of_file,
    vashishta_of_file,
)
from ase_pso.models.covalent import stillinger_weber, tersoff, vashishta
from ase_pso.models.naming import ordered_suffix, suffix
from ase_pso.potential.model import Model
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import BondOrder, Term
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import SumList
from ase_pso.units import COULOMB

Key = tuple[str, ...]
Entry = dict[str, float]


class Native(NamedTuple):
    """A file for one of LAMMPS's angular pair styles, and the terms that it represents."""

    style: str
    text: str
    terms: list[Term]  # those of the potential that the file stands for


class _Values:
    """The parameters of a potential, by their stems and their elements."""

    def __init__(self, potential: Potential) -> None:
        self.symbols, self.terms = potential.species, potential.terms
        self._values = potential.values

    def of(self, stems: str, *labels: str, ordered: bool = False) -> Entry:
        ending = (ordered_suffix if ordered else suffix)(self.symbols, *labels)
        return {stem: self._values[stem + ending] for stem in stems.split()}

    def shared(self, stems: str) -> Entry:
        return {stem: self._values[stem] for stem in stems.split()}


def _sw(values: _Values, i: str, j: str, k: str) -> Entry:
    pair = values.of("epsilon sigma a gamma A B p q", i, j)
    angle = values.of("lam cos_theta0", i, *sorted((j, k)), ordered=True)
    # Our angle takes the ε of its centre, and LAMMPS's that of the entry.
    strength = angle["lam"] * values.of("epsilon", i, i)["epsilon"]
    if not pair["epsilon"]:
        pair |= {"epsilon": 1.0, "A": 0.0}
    entry = pair | angle | {"lam": strength / pair["epsilon"], "tol": 0.0}
    return {name: entry[name] for name in SW_COLUMNS.split()}


def _sw_with_tolerance(values: _Values, i: str, j: str, k: str) -> Entry:
    return _sw(values, i, j, k) | values.of("tol", i, j)


def _tersoff(values: _Values, i: str, j: str, k: str) -> Entry:
    entry = {"m": 3.0, "gamma": 1.0} | values.of("lambda3 c d h n beta", i)
    entry |= values.of("lambda1 lambda2 A B", i, j) | values.of("R D", i, k)
    return {name: entry[name] for name in TERSOFF_COLUMNS.split()}


def _tersoff_by_triplet(values: _Values, i: str, j: str, k: str) -> Entry:
    """A potential that was read from such a file has parameters for each triplet."""
    bonds = [
        t for t in values.terms if isinstance(t, BondOrder) and t.species == (i, j) and k in t.zetas
    ]
    if not bonds:
        raise KeyError(i)
    is_cubed = "**3," in bonds[0].zetas[k].replace(" ", "")
    entry = {"m": 3.0 if is_cubed else 1.0, "n": 1.0, "beta": 0.0}
    entry |= values.of("gamma lambda3 c d h R D", i, j, k, ordered=True)
    entry |= values.of("A lambda1", i, j) | values.of("B lambda2", i, j, ordered=True)
    if "zeta" in bonds[0].formula:
        entry |= values.of("n beta", i, j, ordered=True)
    return {name: entry[name] for name in TERSOFF_COLUMNS.split()}


def _tersoff_zbl(values: _Values, i: str, j: str, k: str) -> Entry:
    return _tersoff_by_triplet(values, i, j, k) | values.of(ZBL_COLUMNS, i, j)


def _vashishta(values: _Values, i: str, j: str, k: str) -> Entry:
    scale = (COULOMB / LAMMPS_COULOMB) ** 0.5
    entry = values.of("H eta D W gamma r3", i, j) | values.shared("lambda1 lambda4 rc")
    entry |= values.of("B C cos_theta0", i, *sorted((j, k)), ordered=True)
    entry |= {"Zi": scale * values.of("Z", i)["Z"], "Zj": scale * values.of("Z", j)["Z"]}
    return {name: entry[name] for name in VASHISHTA_COLUMNS.split()}


def _vashishta_by_pair(values: _Values, i: str, j: str, k: str) -> Entry:
    """A potential that was read from such a file has no parameters for the terms that it lacks."""
    entry = dict.fromkeys(VASHISHTA_COLUMNS.split(), 0.0)
    entry |= values.of("H eta Zi Zj lambda1 D lambda4 W rc", i, j)
    for stems, labels in (("gamma r3", (i, j)), ("B C cos_theta0", (i, *sorted((j, k))))):
        with suppress(KeyError):
            entry |= values.of(stems, *labels, ordered=True)
    return entry


class _Style(NamedTuple):
    """An angular pair style of LAMMPS, with what is needed to write its file and read it back."""

    name: str
    entry: Callable[[_Values, str, str, str], Entry]
    model: Callable[[Sequence[str], str], Model]  # from the elements and the text of the file
    amplitudes: str  # which are zero where a table takes the place of the pair
    signed: str  # LAMMPS refuses a negative value in any other column


_STYLES = (
    _Style("sw", _sw, lambda symbols, _: stillinger_weber(symbols), "A", "cos_theta0"),
    _Style("tersoff", _tersoff, lambda symbols, _: tersoff(symbols), "A", "h lambda3"),
    _Style(
        "tersoff",
        _tersoff_by_triplet,
        lambda _, text: tersoff_of_file(text, None),
        "A",
        "h lambda3",
    ),
    _Style(
        "vashishta",
        _vashishta,
        lambda symbols, _: vashishta(symbols),
        "H Zi Zj D W",
        "Zi Zj cos_theta0",
    ),
    # These take only what was read from such a file.
    _Style("sw", _sw_with_tolerance, lambda _, text: sw_of_file(text, None), "A", "cos_theta0"),
    _Style(
        "tersoff/zbl",
        _tersoff_zbl,
        lambda _, text: tersoff_of_file(text, None, zbl=True),
        "",
        "h lambda3",
    ),
    _Style(
        "vashishta",
        _vashishta_by_pair,
        lambda _, text: vashishta_of_file(text, None),
        "H Zi Zj D W",
        "Zi Zj cos_theta0",
    ),
)


def _signature(term: Term) -> tuple[object, ...]:
    def end(function: Function) -> object:
        return function.cutoff and (function.cutoff.radius, function.cutoff.style)

    return term.kind, *((f.labels, str(f.formula), end(f)) for f in term.functions())


def _text(entries: Mapping[Key, Entry]) -> str:
    columns = next(iter(entries.values()))
    rows = (
        " ".join([*key, *(f"{x:.17g}" for x in entry.values())]) for key, entry in entries.items()
    )
    return "\n".join([f"# element1 element2 element3 {' '.join(columns)}", *rows]) + "\n"


def _angular(terms: Iterable[Term]) -> list[tuple[object, ...]]:
    return sorted((_signature(term) for term in terms if SumList([term]).angular), key=repr)


def _refuse_negatives(style: _Style, entries: Mapping[Key, Entry]) -> None:
    for key, entry in entries.items():
        for name, value in entry.items():
            if value < 0 and name not in style.signed.split():
                raise InputError(
                    f"LAMMPS's {style.name} refuses a negative {name}, and that of "
                    f"{' '.join(key)} is {value:.4g}; refit with a bound at zero"
                )


def native_style(potential: Potential) -> Native | None:
    """Return the file for the three-body and bond-order terms, if a style has their formulas."""
    angular: list[Term] = [term for term in potential.terms if SumList([term]).angular]
    if not angular:
        return None
    values, symbols = _Values(potential), potential.species
    for style in _STYLES:
        try:
            entries = {key: style.entry(values, *key) for key in product(symbols, repeat=3)}
        except KeyError:
            continue
        model = style.model(symbols, _text(entries))
        if _angular(model.terms) != _angular(angular):
            continue
        exported = list(angular)
        for pair in (term for term in model.terms if SumList([term]).of_pairs):
            same = [term for term in potential.terms if _signature(term) == _signature(pair)]
            exported += same[:1]
            if not same and not style.amplitudes:
                raise InputError(f"LAMMPS's {style.name} cannot do without its own pair terms")
            for key, entry in entries.items():
                if not same and sorted(key[:2]) == sorted(pair.functions()[0].labels):
                    entry |= dict.fromkeys(style.amplitudes.split(), 0.0)
        _refuse_negatives(style, entries)
        return Native(style.name, _text(entries), exported)
    return None
