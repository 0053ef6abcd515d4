"""Point charges, and the lattice sum that their Coulomb energy becomes in a periodic cell."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ase_pso.errors import InputError, located, positive
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.terms.cutoff import Cutoff
from ase_pso.potential.terms.function import BONDED, Function
from ase_pso.potential.terms.term import Sums, Term, rewritten
from ase_pso.units import COULOMB

# The default gives Madelung energies to 10⁻⁶. A liquid needs less, for its errors are at random.
ACCURACY, LIQUID_ACCURACY, RADIUS = 1e-7, 1e-6, 10.0
DENSITY = 0.12  # charges in one Å³, for which the accuracy is estimated
_REAL_SPACE = Formula("c*(1/r - table(r))")


@dataclass(frozen=True)
class Ewald(Term):
    """Fixed point charges: an Ewald sum in a crystal or a slab, and plain Coulomb in a cluster.

    The charges within one Molecule do not act on each other, and nor do those up to three bonds
    apart in any other molecule. A cell with a net charge gets a uniform background, and a warning.

    Args:
        charges: In e, by element, atom type or virtual site, as numbers or formulas of parameters.
        accuracy: The RMS error of a force, as a share of the force between two typical charges
            that are 1 Å apart.
        cutoff: Where the sum in real space ends, in Å. It changes the speed, and not the result.

    Example:
        >>> from ase.build import bulk
        >>> from ase_pso import Ewald, Model
        >>> calculator = Model([Ewald({"Na": 1, "Cl": -1})], []).calculator()
        >>> energy = calculator.get_potential_energy(bulk("NaCl", "rocksalt", a=2.0 * 2.82))
        >>> round(-energy * 2.82 / 14.399645, 5)  # the Madelung constant
        1.74756
    """

    kind = "ewald"
    charges: Mapping[str, str | float]
    accuracy: float = ACCURACY
    cutoff: float = RADIUS

    def __post_init__(self) -> None:
        is_mapping = isinstance(self.charges, Mapping) and self.charges
        if not is_mapping or not all(isinstance(s, str) and s.isidentifier() for s in self.charges):
            raise InputError("charges must be given by species, such as {'Na': 'q', 'Cl': '-q'}")
        object.__setattr__(self, "charges", dict(self.charges))
        object.__setattr__(self, "accuracy", positive(self.accuracy, "the accuracy"))
        object.__setattr__(self, "cutoff", positive(self.cutoff, "the cutoff"))
        if not 1e-12 <= self.accuracy <= 1e-2:
            raise InputError(f"the accuracy must be from 1e-12 to 0.01, not {self.accuracy:g}")
        if self.cutoff < 3:
            raise InputError("the cutoff of an Ewald sum must be at least 3 Å")
        for label, charge in self.charges.items():
            with located(f"the charge of {label}"):
                if "r" in Formula(charge).names:
                    raise InputError("a fixed charge cannot depend on r")

    def add_to(self, sums: Sums) -> None:
        sums.point_charges(self)

    def pair_functions(self) -> list[Function]:
        """Return Coulomb's law for each two species."""
        law, functions = Formula(f"{COULOMB!r}*a*b/r"), []
        for a, b in combinations_with_replacement(sorted(self.charges), 2):
            formula = law.substitute({"a": Formula(self.charges[a]), "b": Formula(self.charges[b])})
            functions.append(Function(f"{a}–{b} charges", formula, ("r",), (a, b), is_energy=True))
        return functions

    def with_cutoff(self, change: object) -> Term:
        return self  # Coulomb's law has no end

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Ewald":
        charges = {sites.get(s, s): rewritten(q, parameters) for s, q in self.charges.items()}
        return replace(self, charges=charges)

    def joined(self, other: "Ewald") -> "Ewald":
        """Return one term with the charges of both, which then all act on each other."""
        for label in sorted(self.charges.keys() & other.charges.keys()):
            raise InputError(f"both parts give {label} a charge; tell them apart by atom types")
        accuracy, cutoff = min(self.accuracy, other.accuracy), max(self.cutoff, other.cutoff)
        return Ewald({**self.charges, **other.charges}, accuracy, cutoff)


def coulomb_factor(function: Function) -> Formula | None:
    """Return c if a function is a pair energy that is written as c/r and has no cutoff."""
    tree = function.formula.tree
    is_pair = function.is_energy and function.variables == ("r",) and function.cutoff is None
    is_pair = is_pair and not function.is_valence
    if not (is_pair and isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Div)):
        return None
    factor, is_bond = Formula(tree.left), function.labels[1].startswith(BONDED)
    is_coulomb = ast.unparse(tree.right) == "r" and "r" not in factor.names
    return factor if is_coulomb and not is_bond else None


@dataclass(frozen=True)
class LatticeSum(Term):
    """All the Coulomb terms of a potential, in a periodic cell. It is never stored.

    Ewald's method splits 1/r into erfc(αr)/r, which is summed over neighbours, and a smooth rest,
    which is summed over wave vectors.

    Attributes:
        factors: The c of c/r, for each two species.
    """

    factors: Mapping[tuple[str, ...], Formula]
    accuracy: float
    cutoff: float

    @property
    def decay(self) -> float:
        """α times the cutoff, by the estimate of Kolafa and Perram, Mol. Simul. 9, 351 (1992).

        The error in real space and that in reciprocal space each get half of the variance.
        """
        return math.sqrt(math.log(2 * math.sqrt(2 * DENSITY / self.cutoff) / self.accuracy))

    @property
    def alpha(self) -> float:
        return self.decay / self.cutoff

    def smooth_part(self, r: np.ndarray) -> np.ndarray:
        """Return erf(αr)/r."""
        from scipy.special import erf

        r = np.maximum(r, 1e-9)
        return np.asarray(erf(self.alpha * r) / r)

    @cached_property
    def real_space(self) -> Function:
        """The part that is summed over neighbours, for a factor c."""
        points = 500 if self.accuracy >= 1e-8 else 4000
        step = self.cutoff / points
        table = Table(step, tuple(self.smooth_part(step * np.arange(points + 4)).tolist()))
        cutoff = Cutoff(self.cutoff, "truncate")
        return Function("charges", _REAL_SPACE, ("r",), (), cutoff, True, table)

    def pair_functions(self) -> list[Function]:
        return [
            self.real_space._replace(formula=_REAL_SPACE.substitute({"c": c}), labels=labels)
            for labels, c in self.factors.items()
        ]

    def add_to(self, sums: Sums) -> None:
        sums.lattice_sum(self)

    def with_cutoff(self, change: object) -> Term:
        return self

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> Term:
        raise TypeError("potentials are added before their charges become a lattice sum")


LatticeSum.kind = Ewald.kind  # for messages; in the class it would be entered as a kind of its own
