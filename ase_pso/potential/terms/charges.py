"""Charge equilibration, in which the atomic charges respond to their surroundings."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np
from ase.data import atomic_numbers

from ase_pso.errors import InputError, positive
from ase_pso.potential.formulas.formula import Formula
from ase_pso.potential.formulas.tables import Table
from ase_pso.potential.terms.ewald import RADIUS, Ewald, LatticeSum
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.term import Sums, Term, check_elements, rewritten
from ase_pso.units import COULOMB

_POINTS = 4096
# J is a point charge's beyond its table.
_SHIELDED = Formula("table(min(r, last))*last/max(r, last)")
_POINT = Formula(f"{COULOMB!r}/r")
_TAPERED = Formula("J*s**4*(35 + s*(-84 + s*(70 - 20*s)))").substitute(
    {"s": Formula("max(1 - r/end, 0)")}
)


@dataclass(frozen=True)
class ChargeEquilibration(Term):
    """Charges that minimise E = Σ χᵢqᵢ + ½ Σᵢⱼ qᵢqⱼJᵢⱼ(r), while each Molecule stays neutral.

    This is the model of Dubois, Bourasseau and Maillet, Mol. Phys. 105, 125 (2007). J is the
    Coulomb integral of two Slater densities (rⁿ⁻¹·exp(−ζr))², where n is the element's period. An
    atom's hardness is its own J(0).

    Args:
        electronegativities: χ in eV by element, as numbers or formulas of parameters. Only the
            differences within a molecule count.
        exponents: ζ in 1/Å, likewise. A fit needs them fixed.
        cutoff: Between molecules, J is multiplied by 1 − 35t⁴ + 84t⁵ − 70t⁶ + 20t⁷, with t the
            distance over this radius. With None all pairs count, which rules out periodic cells.
        shielded: If false, molecules see each other as point charges, whose solve can diverge.
        accuracy: If given, nothing is tapered: J acts at any distance, and a periodic cell has an
            Ewald sum of this accuracy. ``cutoff`` is then where its real space ends.

    Example:
        >>> from ase import Atoms
        >>> from ase_pso import ChargeEquilibration, Model, Molecule
        >>> charges = ChargeEquilibration({"H": 4.5, "F": 10.9}, {"H": 2.0, "F": 1.7})
        >>> calculator = Model([Molecule("F", "H", 1), charges], []).calculator()
        >>> q = calculator.get_charges(Atoms("HF", [(0, 0, 0), (0, 0, 0.92)]))
        >>> bool(q[0] > 0), bool(abs(q.sum()) < 1e-9)
        (True, True)
    """

    kind = "charge-equilibration"
    electronegativities: Mapping[str, str | float]
    exponents: Mapping[str, str | float]
    cutoff: float | None = 10.0
    shielded: bool = True
    accuracy: float | None = None

    def __post_init__(self) -> None:
        for name in ("electronegativities", "exponents"):
            if not isinstance(given := getattr(self, name), Mapping) or not given:
                raise InputError(f"{name} must be given by element, such as {{'H': 'a', 'F': 4.3}}")
            check_elements(given)
            object.__setattr__(self, name, dict(given))
        for symbol in self.electronegativities.keys() ^ self.exponents.keys():
            raise InputError(f"{symbol} needs both an electronegativity and an exponent")
        if not isinstance(self.shielded, bool):
            raise InputError("shielded must be true or false")
        if self.cutoff is not None:
            radius = None if self.cutoff == "none" else positive(self.cutoff, "the cutoff")
            object.__setattr__(self, "cutoff", radius)
        if self.accuracy is not None:
            Ewald({"H": 0}, self.accuracy, self.cutoff or RADIUS)  # which checks both
        self.functions()

    def add_to(self, sums: Sums) -> None:
        sums.charges(self)

    def with_cutoff(self, change: object) -> Term:
        return self  # its taper is part of the model

    def functions(self) -> list[Function]:
        kinds = {"electronegativity": self.electronegativities, "Slater exponent": self.exponents}
        return [
            Function(f"{symbol} {name}", Formula(formula), (), (symbol,))
            for name, formulas in kinds.items()
            for symbol, formula in formulas.items()
        ]

    def groups(self) -> dict[tuple[str, str], float]:
        pairs = combinations_with_replacement(sorted(self.exponents), 2)
        return dict.fromkeys(pairs, self.taper or float("inf"))

    @property
    def taper(self) -> float | None:
        """The distance at which J has been tapered to zero, if it is."""
        return self.cutoff if self.accuracy is None else None

    @property
    def lattice(self) -> LatticeSum | None:
        """The lattice sum that completes J. Only a PeriodicEquilibration has one."""
        return None

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> Term:
        chi, zeta = (
            {symbol: rewritten(formula, parameters) for symbol, formula in formulas.items()}
            for formulas in (self.electronegativities, self.exponents)
        )
        return replace(self, electronegativities=chi, exponents=zeta)

    def coupling(
        self, pair: tuple[str, str], values: Mapping[str, float], within: bool
    ) -> tuple[Function, dict[str, float]]:
        """Return J for two elements, within one molecule or between two, and its constants."""
        shells = [
            (period(s), positive(float(Formula(self.exponents[s])(values)), f"the exponent of {s}"))
            for s in sorted(pair)
        ]
        table = coulomb_integral(*shells)
        formula = _SHIELDED if within or self.shielded else _POINT
        if self.taper is not None and not within:
            formula = _TAPERED.substitute({"J": formula})
        constants = {"last": table.step * (len(table.values) - 1), "end": self.cutoff or 0.0}
        return Function("Coulomb integral", formula, ("r",), pair, table=table), constants


class PeriodicEquilibration(ChargeEquilibration):
    """A charge equilibration in a periodic cell, whose J lacks the smooth part of Ewald's split."""

    @cached_property
    def lattice(self) -> LatticeSum:
        assert self.accuracy is not None
        factors = dict.fromkeys(super().groups(), Formula(COULOMB))
        return LatticeSum(factors, self.accuracy, self.cutoff or RADIUS)  # type: ignore[arg-type]

    def groups(self) -> dict[tuple[str, str], float]:
        return dict.fromkeys(super().groups(), self.lattice.cutoff)

    def coupling(
        self, pair: tuple[str, str], values: Mapping[str, float], within: bool
    ) -> tuple[Function, dict[str, float]]:
        function, constants = super().coupling(pair, values, within)
        if within:
            return function, constants
        if not self.shielded:
            return self.lattice.real_space, {"c": COULOMB}
        r = np.arange(_POINTS + 4) * (step := self.lattice.cutoff / _POINTS)
        whole = function.formula({"r": r, "table": function.table, **constants})
        table = Table(step, tuple((whole - COULOMB * self.lattice.smooth_part(r)).tolist()))
        return self.lattice.real_space._replace(formula=Formula("table(r)"), table=table), {}


def period(symbol: str) -> int:
    return 1 + bisect.bisect_left((2, 10, 18, 36, 54, 86), atomic_numbers[symbol])


@lru_cache(maxsize=64)
def coulomb_integral(first: tuple[int, float], second: tuple[int, float]) -> Table:
    """Return J(r) in eV for two densities, each given by n and ζ, out to where they have parted.

    J = (2/π)∫ ρ̂₁(k)·ρ̂₂(k)·sin(kr)/(kr) dk is a sine transform of a smooth function. Unlike the
    closed form, it has no special case where the exponents are equal, or nearly so.
    """
    step = max((14 + 2 * n) / zeta for n, zeta in (first, second)) / _POINTS
    k = np.pi / (2 * _POINTS * step) * np.arange(1, 2 * _POINTS)
    product = np.ones(len(k))
    for n, zeta in (first, second):
        angle = np.arctan2(k, 2 * zeta)
        product *= np.cos(angle) ** (2 * n) * np.sin(2 * n * angle) * zeta / (n * k)
    r = step * np.arange(1, _POINTS)
    sines = -np.fft.rfft(np.append(0.0, product / k), 4 * _POINTS).imag[1:_POINTS]
    sums = 0.5 + np.append(product.sum(), sines / r)
    return Table(step, tuple((2 / np.pi * k[0] * COULOMB * sums).tolist()))
