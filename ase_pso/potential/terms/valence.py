"""Valence sums: formulas of the bond lengths, angles and dihedrals along a chain of atoms."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ase_pso.errors import InputError
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.function import Function

# The coordinates that the kernels give a formula. Their number tells them apart.
NOTHING = ()
LENGTH = ("r",)
ANGLE = ("r1", "r2", "cos_theta")
DIHEDRAL = ("phi",)
CHAIN = ("phi", "r1", "r2", "r3", "theta1", "theta2")
# Just short of ±1, so that a straight angle has finite derivatives.
THETA = Formula("acos(0.99999999999999*cos_theta)")

# What becomes of the coordinates when the same atoms are listed in another order.
_REVERSED = {
    "angle": {"r1": "r2", "r2": "r1"},
    "torsion": {"r1": "r3", "r3": "r1", "theta1": "theta2", "theta2": "theta1"},
    "improper": {"phi": "-phi"},
}


class Valence(NamedTuple):
    """A sum of one formula over the bonds, angles, torsions, impropers or molecules of one type.

    Attributes:
        kind: "bond", "angle", "torsion", "improper" or "molecule".
        labels: The atom types or elements along the chain. An improper has its centre first, and
            a molecule only its name.
    """

    kind: str
    labels: tuple[str, ...]
    function: Function


def chain_labels(species: Any, counts: tuple[int, ...], what: str) -> tuple[str, ...]:
    """Return the atom types or elements of a term. Only a whole potential can check them."""
    labels = tuple(species) if isinstance(species, tuple | list) else ()
    if len(labels) not in counts or not all(
        isinstance(s, str) and s.isidentifier() for s in labels
    ):
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{what} needs {wanted} atom types or elements, not {species!r:.60}")
    return labels


def _symmetrised(formula: Formula, changes: Mapping[str, str]) -> Formula:
    """Return the mean of a formula and its changed form, unless the two are the same function."""
    if changes.keys().isdisjoint(formula.names):
        return formula
    other = formula.substitute({name: Formula(new) for name, new in changes.items()})
    rng = np.random.default_rng(0)
    trial = {name: rng.uniform(0.1, 0.9, 8) for name in sorted({*formula.names, *other.names})}
    if np.allclose(formula(trial), other(trial), rtol=1e-12, atol=0):
        return formula
    return Formula("a/2 + b/2").substitute({"a": formula, "b": other})


@lru_cache(maxsize=8192)
def valence(kind: str, labels: tuple[str, ...], text: str) -> Valence:
    """Return the sum of a term. The order in which like atoms are listed does not change it."""
    written = Formula(text)
    if written.has_table:
        raise InputError(f"the formula of a {kind} cannot call table()")
    if kind == "improper" or labels == labels[::-1]:
        written = _symmetrised(written, _REVERSED.get(kind, {}))
    formula, constants = written.with_named_numbers()
    variables: tuple[str, ...] = {"molecule": NOTHING, "bond": LENGTH, "angle": ANGLE}.get(
        kind, DIHEDRAL
    )
    if kind == "angle":
        formula = formula.substitute({"theta": THETA})
    elif kind == "torsion" and not set(CHAIN[1:]).isdisjoint(formula.names):
        variables = CHAIN
    elif kind == "improper":  # it is listed once for each of its three dihedrals
        formula = Formula("f/3").substitute({"f": formula})
    function = Function(
        f"{'–'.join(labels)} {kind}",
        formula,
        variables,
        () if kind == "molecule" else labels,
        is_energy=True,
        constants=constants,
        is_valence=True,
    )
    return Valence(kind, labels, function)
