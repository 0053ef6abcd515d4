"""Fixed charges for LAMMPS, and its styles that hold a pair potential and the charges in one."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

from ase_pso.models.naming import suffix
from ase_pso.models.pairs import born_mayer_huggins, buckingham, lennard_jones
from ase_pso.potential.terms.collection import group_of
from ase_pso.potential.terms.function import Function

# Each style with our model of its form, and the parameters in the order of its columns.
STYLES = {
    "buck/coul/long": (buckingham, ("A", "b", "C")),
    "born/coul/long": (born_mayer_huggins, ("A", "b", "sigma", "C", "D")),
    "lj/cut/coul/long": (lennard_jones, ("epsilon", "sigma")),
}


def ionic_style(
    pairs: Sequence[Function], symbols: Sequence[str], values: Mapping[str, float]
) -> tuple[str, list[Function], list[tuple[str, str]]]:
    """Return the style that sums the charges in real space, the pairs it takes, and their lines.

    Pairs are recognised by their formulas. LAMMPS cannot taper them, and shifts all or none.
    """
    groups = list(combinations_with_replacement(symbols, 2))
    for name, (model, columns) in STYLES.items():
        formulas = {f.labels: str(f.formula) for f in model(symbols).terms.functions}
        same = {
            group_of(f.labels): f for f in pairs if str(f.formula) == formulas[group_of(f.labels)]
        }
        ends = {function.cutoff and function.cutoff.style for function in same.values()}
        if len(same) == len(groups) and ends in ({"shift"}, {"truncate"}):
            lines = []
            for group in groups:
                cutoff = same[group].cutoff
                assert cutoff is not None
                numbers = [values[column + suffix(symbols, *group)] for column in columns]
                types = " ".join(str(1 + symbols.index(symbol)) for symbol in group)
                lines.append((types, " ".join(f"{x:.15g}" for x in (*numbers, cutoff.reach))))
            return name, list(same.values()), lines
    return "coul/long", [], [("* *", "")]
