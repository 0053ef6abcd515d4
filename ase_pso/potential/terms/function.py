"""One formula of a term, with the atoms that it acts on and the way that it ends."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ase_pso.errors import InputError, located, unknown
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table, Tables
from ase_pso.potential.terms.cutoff import Cutoff, cut

# In front of an atom type, this stands for the atoms of that type that are bonded to the centre.
# It sorts after every letter.
BONDED = "~"
# This label stands for every atom, whatever its type.
EVERY = "*"


class Function(NamedTuple):
    """One formula of a term.

    Attributes:
        variables: The coordinates that it sees; none for a formula of parameters alone.
        labels: The atom types or virtual sites that it acts on, the centre first.
        is_energy: Whether its values add straight to the energy.
        is_angular: Whether it belongs to a sum over triplets, which needs a full neighbour list.
        constants: Numbers that the formula has as names, so that it is compiled only once.
        fades_both: Whether the cutoff acts on both distances of a triplet that is no energy.
        is_valence: Whether it acts along bonds, and so needs no neighbour list.
        support: A distance within the cutoff beyond which it is zero, if one is known.
    """

    title: str
    formula: Formula
    variables: tuple[str, ...]
    labels: tuple[str, ...]
    cutoff: Cutoff | None = None
    is_energy: bool = False
    table: Table | Tables | None = None
    is_angular: bool = False
    constants: Mapping[str, float] = {}
    fades_both: bool = False
    is_valence: bool = False
    support: float = float("inf")

    @property
    def text(self) -> str:
        """The formula for a reader. That of a valence sum gets back the numbers that it had."""
        if not self.is_valence:
            return str(self.formula)
        numbers = {name: Formula(value) for name, value in self.constants.items()}
        text = str(self.formula.substitute(numbers))
        return text.replace("acos(0.99999999999999 * cos_theta)", "theta")

    @property
    def data(self) -> list[float]:
        """The numbers that the compiled formula reads after the parameters."""
        return [] if self.table is None else self.table.packed.tolist()

    @property
    def neighbors(self) -> list[tuple[str, str]]:
        """The centre with each of its neighbours: the pairs of labels whose distances it needs."""
        return [(self.labels[0], other) for other in self.labels[1:] if not self.is_valence]

    @property
    def sees_an_angle(self) -> bool:
        return "cos_theta" in self.variables

    def with_end(self, formula: Formula | None = None) -> tuple[Formula, dict[str, float]]:
        """Return its formula, or one in its place, as the cutoff ends it, and all constants."""
        formula = formula or self.formula
        if self.is_angular and self.cutoff and self.cutoff.style == "truncate":
            # The kernels stop at the cutoff, and more terms then share a compiled formula.
            return formula, dict(self.constants)
        distances = self.variables[:1]
        if self.is_angular and self.sees_an_angle:
            # In ζ only the other neighbour fades out. The bond itself does so in F.
            distances = ("r1", "r2") if self.is_energy or self.fades_both else ("r2",)
        formula, constants = cut(formula, self.cutoff, distances)
        return formula, {**self.constants, **constants}

    def check_names(self, parameters: Collection[str], with_cutoff: bool = True) -> None:
        variables = {*self.variables, "theta"} if "r1" in self.variables else set(self.variables)
        names = [n for n in self.formula.names if n not in variables and n not in self.constants]
        names += self.radius.names if self.radius and with_cutoff else ()
        with located(self.title):
            if self.formula.has_table and self.table is None:
                raise InputError("the formula calls table(), but the term has no table")
            if clashing := variables & set(parameters):
                raise InputError(
                    f"{min(clashing)} is a variable here, so no parameter can have that name"
                )
            for name in names:
                if name not in parameters:
                    raise unknown("parameter", name, [*parameters, *sorted(variables)])

    @property
    def radius(self) -> Formula | None:
        """The radius of its cutoff, if that is a formula."""
        radius = self.cutoff and self.cutoff.radius
        return Formula(radius) if isinstance(radius, str) else None
