"""The non-bonded term of a force field: Lennard-Jones and Coulomb, with exclusions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, finite, located, positive
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.terms.cutoff import Cutoff
from ase_pso.potential.terms.ewald import LIQUID_ACCURACY, RADIUS, LatticeSum
from ase_pso.potential.terms.function import EVERY, Function
from ase_pso.potential.terms.term import Sums, Term, rewritten

TAPER = 1.0  # Å
SHORTEST_CUTOFF = 6.0  # Å, within which any two atoms that are three bonds apart lie
_COLUMNS = ("charge", "sigma", "epsilon")


@dataclass(frozen=True)
class NonBonded(Term):
    """Lennard-Jones and Coulomb energies between all atoms that are more than two bonds apart.

    Unlike types mix by the rule of Lorentz and Berthelot. A cluster has no cutoff. In a periodic
    cell the charges have an Ewald sum, and Lennard-Jones is tapered off over the last 1 Å.

    Args:
        types: For each atom type, its charge in e, σ in Å and ε in eV, as numbers or formulas of
            parameters.
        scale_14: The factors of Coulomb and of Lennard-Jones for atoms three bonds apart.
        cutoff, accuracy: In a periodic cell; see Ewald.
    """

    kind = "non-bonded"

    types: Mapping[str, tuple[str | float, ...]]
    scale_14: tuple[float, float] = (0.5, 0.5)
    cutoff: float = RADIUS
    accuracy: float = LIQUID_ACCURACY

    def __post_init__(self) -> None:
        rows = self.types.values() if isinstance(self.types, Mapping) else ()
        if not rows or not all(isinstance(row, tuple | list) and len(row) == 3 for row in rows):
            raise InputError(
                "types must give a charge, σ and ε each, as in {'O': ['q', 3.2, 0.01]}"
            )
        object.__setattr__(self, "types", {name: tuple(row) for name, row in self.types.items()})
        if not isinstance(self.scale_14, tuple | list) or len(self.scale_14) != 2:
            raise InputError("scale_14 must be two factors, for Coulomb and for Lennard-Jones")
        factors = tuple(finite(factor, "a factor of scale_14") for factor in self.scale_14)
        if not all(0 <= factor <= 1 for factor in factors):
            raise InputError("the factors of scale_14 must be from 0 to 1")
        object.__setattr__(self, "scale_14", factors)
        object.__setattr__(self, "cutoff", positive(self.cutoff, "the cutoff"))
        if self.cutoff < SHORTEST_CUTOFF:
            raise InputError(f"the cutoff of a force field must be at least {SHORTEST_CUTOFF:g} Å")
        if not 1e-9 <= positive(self.accuracy, "the accuracy") <= 1e-2:
            raise InputError(f"the accuracy must be from 1e-9 to 0.01, not {self.accuracy:g}")
        self.functions()

    def add_to(self, sums: Sums) -> None:
        sums.non_bonded(self)

    def functions(self) -> list[Function]:
        return [
            Function(f"{column} of {name}", Formula(formula), (), (name,))
            for name, row in self.types.items()
            for column, formula in zip(_COLUMNS, row, strict=True)
        ]

    def table(self, values: Mapping[str, float]) -> Floats:
        """Return a row of the charge, σ and ε for each type."""
        return np.reshape([function.formula(values) for function in self.functions()], (-1, 3))

    def check_values(self, values: Mapping[str, float]) -> None:
        for name, (_, sigma, epsilon) in zip(self.types, self.table(values), strict=True):
            if not (sigma >= 0 and epsilon >= 0):
                raise InputError(f"σ and ε of {name} must not be negative")

    @property
    def lattice(self) -> LatticeSum | None:
        """The lattice sum of its charges. Only a PeriodicNonBonded has one."""
        return None

    def groups(self) -> dict[tuple[str, str], float]:
        return {(EVERY, EVERY): np.inf if self.lattice is None else self.cutoff}

    def with_cutoff(self, change: Callable[[Term, Cutoff | None], Cutoff | None]) -> Term:
        new = change(self, Cutoff(self.cutoff)) or Cutoff(self.cutoff)  # a cluster has none anyway
        return replace(self, cutoff=plain_radius(new))

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "NonBonded":
        types = {
            name: tuple(rewritten(formula, parameters) for formula in row)
            for name, row in self.types.items()
        }
        return replace(self, types=types)


class PeriodicNonBonded(NonBonded):
    """The non-bonded term as it acts in a periodic cell."""

    @property
    def lattice(self) -> LatticeSum:
        return LatticeSum({}, self.accuracy, self.cutoff)


def plain_radius(cutoff: Cutoff) -> float:
    with located("the cutoff of a force field"):
        if isinstance(cutoff.radius, str) or cutoff != Cutoff(cutoff.radius):
            raise InputError("it is always tapered over 1 Å, so give only its radius")
    return cutoff.radius
