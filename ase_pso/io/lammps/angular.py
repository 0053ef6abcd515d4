"""LAMMPS's files with an entry for each triplet: ``sw``, ``tersoff`` and ``vashishta``."""

import math
from dataclasses import replace
from itertools import combinations_with_replacement, product

from ase_pso.errors import InputError, located
from ase_pso.io.lammps.labels import Species, chosen_labels, near
from ase_pso.io.text import number, worded_lines
from ase_pso.models.covalent import (
    stillinger_weber,
    tersoff_angle,
    tersoff_fading,
    vashishta_angle,
    vashishta_pair,
)
from ase_pso.models.naming import ends_at, ordered_suffix, suffix
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import BondOrder, Pair, Term, ThreeBody
from ase_pso.potential.terms.term import rewritten

Entries = dict[tuple[str, ...], dict[str, float]]
SW_COLUMNS = "epsilon sigma a lam gamma cos_theta0 A B p q tol"
TERSOFF_COLUMNS = "m gamma lambda3 c d h n beta lambda2 B R D lambda1 A"
ZBL_COLUMNS = "Zi Zj ZBLcut ZBLexpscale"
VASHISHTA_COLUMNS = "H eta Zi Zj lambda1 D lambda4 W rc B gamma r3 C cos_theta0"
LAMMPS_COULOMB = 14.399645  # eV·Å/e² in metal units
# tersoff/zbl has constants of its own, with fewer digits than those of pair_style zbl.
_ZBL_SCREENING = ((0.1818, 3.2), (0.5099, 0.9423), (0.2802, 0.4029), (0.02817, 0.2016))
_ZBL_COULOMB, _ZBL_LENGTH = 1 / (4 * math.pi * 0.00552635), 0.8854 * 0.529


def _entries(text: str, columns: str, species: Species) -> tuple[list[str], Entries]:
    """Read entries of three labels and some numbers, each over any number of lines."""
    names = columns.split()
    words = [(line, word) for line, row in worded_lines(text, "#") for word in row]
    by_label: Entries = {}
    for start in range(0, len(words), 3 + len(names)):
        entry = words[start : start + 3 + len(names)]
        with located(f"line {entry[0][0]}"):
            key = tuple(word.capitalize() if word.isalpha() else word for _, word in entry[:3])
            if len(entry) < 3 + len(names) or key in by_label or not key[0][0].isalpha():
                raise InputError(f"expected three elements, once, and then {columns}")
            by_label[key] = dict(zip(names, (number(word) for _, word in entry[3:]), strict=True))
    labels = chosen_labels(
        (label for key in by_label for label in key),
        species,
        lambda choice: all(key in by_label for key in product(choice, repeat=3)),
    )
    entries: Entries = {}
    for triplet in product(labels, repeat=3):
        key = tuple(labels[symbol] for symbol in triplet)
        if key not in by_label:
            raise InputError(f"the entry {' '.join(key)} is missing")
        entries[triplet] = by_label[key]
    return list(labels), entries


def _same(first: float, second: float, what: str) -> float:
    if not math.isclose(first, second, rel_tol=1e-4):
        raise InputError(f"{what} differ ({first:g}, {second:g}), so the atoms' order would matter")
    return first


def _same_both_ways(entries: Entries, i: str, j: str, name: str) -> float:
    both = entries[i, j, j][name], entries[j, i, i][name]
    return _same(*both, f"{name} of {i} {j} {j} and {j} {i} {i}")


def sw_of_file(text: str, species: Species) -> Model:
    symbols, entries = _entries(text, SW_COLUMNS, species)
    values = {}
    for i, j in combinations_with_replacement(symbols, 2):
        for name in ("epsilon", "sigma", "a", "gamma", "A", "B", "p", "q"):
            values[name + suffix(symbols, i, j)] = _same_both_ways(entries, i, j, name)
    for i, (j, k) in product(symbols, combinations_with_replacement(symbols, 2)):
        entry, other = entries[i, j, k], entries[i, k, j]
        ending = ordered_suffix(symbols, i, j, k)
        strength = _same(
            entry["lam"] * entry["epsilon"],
            other["lam"] * other["epsilon"],
            f"λε of {i} {j} {k} and {i} {k} {j}",
        )
        epsilon = entries[i, i, i]["epsilon"]
        if strength and not epsilon:
            raise InputError(f"an angle at {i} needs an ε of {i} {i} {i} that is not zero")
        values[f"lam{ending}"] = strength / epsilon if strength else 0.0
        if strength:
            _same(
                entry["cos_theta0"], other["cos_theta0"], f"cos θ₀ of {i} {j} {k} and {i} {k} {j}"
            )
        values[f"cos_theta0{ending}"] = entry["cos_theta0"]
    model = stillinger_weber(symbols)
    model = model.starting_from(model.with_parameters(**values).potential())
    pairs = combinations_with_replacement(symbols, 2)
    tolerances = {(i, j): _same_both_ways(entries, i, j, "tol") for i, j in pairs}
    return _with_tolerances(model, tolerances) if any(tolerances.values()) else model


def _with_tolerances(model: Model, tolerances: dict[tuple[str, str], float]) -> Model:
    """End the terms where their exponential falls below ``tol``, as LAMMPS does to save time."""
    ends, parameters = {}, list(model.parameters.values())
    for (i, j), tolerance in tolerances.items():
        e = suffix(model.species, i, j)
        parameters.append(Parameter(f"tol{e}", tolerance, fixed=True))
        shortened = f" + min(gamma{e}, 1)*sigma{e}/log(min(tol{e}, 0.01))" if tolerance > 0 else ""
        ends[i, j] = ends[j, i] = f"a{e}*sigma{e}{shortened}"
    terms: list[Term] = []
    for term in model.terms:
        if isinstance(term, ThreeBody):
            first, second = (ends[term.species[0], other] for other in term.species[1:])
            formula = f"{term.formula}*step({first} - r1)*step({second} - r2)"
            terms.append(replace(term, formula=formula, cutoff=ends_at(first, second)))
        elif isinstance(term, Pair):
            terms.append(replace(term, cutoff=ends_at(ends[term.species])))
    return Model(terms, parameters, name=model.name)


def _zbl_pair(e: str) -> str:
    length = f"({_ZBL_LENGTH!r}/(Zi{e}**0.23 + Zj{e}**0.23))"
    screening = " + ".join(f"{c}*exp(-{d}*r/{length})" for c, d in _ZBL_SCREENING)
    return f"{_ZBL_COULOMB!r}*Zi{e}*Zj{e}/r*({screening})"


def tersoff_of_file(text: str, species: Species, zbl: bool = False) -> Model:
    """A file has more freedom than ``models.tersoff``: each triplet has its own parameters.

    With ``zbl``, a Fermi function leads over to the ZBL repulsion at short distances.
    """
    columns = f"{TERSOFF_COLUMNS} {ZBL_COLUMNS}" if zbl else TERSOFF_COLUMNS
    symbols, entries = _entries(text, columns, species)
    parameters: dict[str, Parameter] = {}

    def ending(key: tuple[str, ...], names: str) -> str:
        name_suffix = ordered_suffix(symbols, *key)
        for name in names.split():
            value = entries[key if len(key) == 3 else (*key, key[1])][name]
            parameters[name + name_suffix] = near(
                name + name_suffix, value, name == "gamma" or name[0] == "Z"
            )
        return name_suffix

    def fading(r: str, name_suffix: str) -> str:
        return (
            tersoff_fading(r, name_suffix)
            if parameters[f"D{name_suffix}"].value
            else f"step(R{name_suffix} - {r})"
        )

    terms: list[Term] = []
    for i, j in product(symbols, repeat=2):
        if i <= j:
            for name in ("A", "lambda1", "R", "D", *ZBL_COLUMNS.split()[2:] * zbl):
                _same_both_ways(entries, i, j, name)
        e, cut = ending((i, j), "B lambda2 beta n"), ending((i, j, j), "R D")
        pair = suffix(symbols, i, j)
        fermi = f"(1 + exp(-ZBLexpscale{pair}*(r - ZBLcut{pair})))" if zbl else ""
        if i <= j:
            formula = f"A{ending((i, j), 'A lambda1')}*exp(-lambda1{e}*r)*{fading('r', cut)}"
            if zbl:
                core = _zbl_pair(ending((i, j), ZBL_COLUMNS))
                formula = f"{formula}/{fermi} + (1 - 1/{fermi})*{core}"
            terms.append(Pair((i, j), formula, ends_at(f"R{cut} + D{cut}")))
        zetas, radii = {}, []
        for k in symbols:
            t, m = ending((i, j, k), "gamma lambda3 c d h R D"), entries[i, j, k]["m"]
            if m not in (1, 3):
                raise InputError(f"m of {i} {j} {k} must be 1 or 3, not {m:g}")
            zetas[k] = f"{fading('r2', t)}*gamma{t}*{tersoff_angle(t, int(m))}"
            radii.append(f"R{t} + D{t}")
        order = f"(1 + (beta{e}*zeta)**n{e})**(-0.5/n{e})" if entries[i, j, j]["beta"] else "1"
        if order == "1":
            del parameters[f"beta{e}"], parameters[f"n{e}"]
        formula = f"-0.5*B{e}*exp(-lambda2{e}*r)*{fading('r', cut)}*{order}"
        formula += f"/{fermi}" if zbl else ""
        terms.append(BondOrder((i, j), formula, zetas, ends_at(*radii)))
    return Model(terms, parameters.values(), name="tersoff-zbl" if zbl else "tersoff")


def vashishta_of_file(text: str, species: Species) -> Model:
    """A file has more freedom than ``models.vashishta``: charges and screening go by pair."""
    symbols, entries = _entries(text, VASHISHTA_COLUMNS, species)
    parameters: dict[str, Parameter] = {}

    def named(entry: dict[str, float], stems: str, ending: str) -> dict[str, str]:
        for stem in stems.split():
            is_fixed = stem in ("Zi", "Zj", "lambda1", "lambda4", "rc")
            # LAMMPS takes a screening length of zero for no screening.
            value = entry[stem] or (1e30 if stem.startswith("lambda") else 0.0)
            parameters[stem + ending] = near(stem + ending, value, is_fixed)
        return {stem: stem + ending for stem in stems.split()}

    terms: list[Term] = []
    for i, j in combinations_with_replacement(symbols, 2):
        for name in ("H", "eta", "lambda1", "D", "lambda4", "W", "rc"):
            _same_both_ways(entries, i, j, name)
        first, second = (entries[key]["Zi"] * entries[key]["Zj"] for key in ((i, j, j), (j, i, i)))
        _same(first, second, f"the charges of {i} {j} {j} and {j} {i} {i}")
        if entries[i, j, j]["rc"] > 0:
            stems = "H eta Zi Zj lambda1 D lambda4 W rc"
            names = named(entries[i, j, j], stems, suffix(symbols, i, j))
            formula = rewritten(vashishta_pair(f"{LAMMPS_COULOMB!r}*Zi*Zj"), names)
            terms.append(Pair((i, j), formula, ends_at(names["rc"])))
    for i, (j, k) in product(symbols, combinations_with_replacement(symbols, 2)):
        entry, what = entries[i, j, k], f"of {i} {j} {k} and {i} {k} {j}"
        strength = _same(entry["B"], entries[i, k, j]["B"], f"B {what}")
        if strength and all(entries[i, other, other]["r3"] > 0 for other in (j, k)):
            for name in ("C", "cos_theta0"):
                _same(entry[name], entries[i, k, j][name], f"{name} {what}")
            ending = ordered_suffix(symbols, i, j, k)
            named(entry, "B C cos_theta0", ending)
            bond_suffixes = [ordered_suffix(symbols, i, other) for other in (j, k)]
            for other, bond_suffix in zip((j, k), bond_suffixes, strict=True):
                named(entries[i, other, other], "gamma r3", bond_suffix)
            terms.append(vashishta_angle((i, j, k), ending, *bond_suffixes))
    return Model(terms, parameters.values(), name="vashishta")
