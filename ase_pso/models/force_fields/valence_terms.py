"""The bonds, angles, torsions and impropers of a force field, with their priors.

The cross terms are those of the class II force fields; see Maple et al., J. Comput. Chem. 15, 162
(1994). They are measured from the mean geometry of the data, which stands in them as numbers.
"""

import math
from collections.abc import Iterator, Mapping

from ase_pso.models.force_fields import estimates
from ase_pso.models.force_fields.geometry import Geometry, Key, forwards
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Angle, Bond, Improper, Term, Torsion

_SOFTEST = 0.1  # the least force constant, as a share of the expected one
_ETHANE = 0.125  # eV, the barrier of a single bond
_DOUBLE_BOND = 2.4  # eV, the barrier for each unit of bond order beyond the first


def expected(
    name: str,
    centre: float,
    width: float,
    unit: str,
    bounds: tuple[float | None, float | None] = (None, None),
) -> Parameter:
    """Return a parameter that starts at the centre of its prior."""
    centre, width, low, high = (x and float(f"{x:.6g}") for x in (centre, width, *bounds))  # type: ignore[assignment]
    return Parameter(name, centre, unit=unit, bounds=(low, high), prior=(centre, width))


class ValenceTerms:
    """The terms along the bonds for some types of chain.

    Args:
        numbers: The atomic number of each type.
    """

    def __init__(self, geometry: Geometry, numbers: Mapping[str, int], cross_terms: bool) -> None:
        self._geometry, self._numbers, self._crossed = geometry, numbers, cross_terms
        self.parameters: list[Parameter] = []
        self.terms: list[Term] = [
            *map(self._bond, geometry.bonds),
            *map(self._angle, geometry.angles),
            *(term for key in sorted(geometry.torsions) for term in self._torsion(key)),
            *map(self._improper, sorted(geometry.impropers)),
        ]

    def _new(self, stem: str, key: Key, *prior: float, unit: str, **bounds: float) -> str:
        """Add a parameter, and return its name."""
        name, (centre, width) = "_".join((stem, *key)), prior
        self.parameters.append(
            expected(name, centre, width, unit, (bounds.get("low"), bounds.get("high")))
        )
        return name

    def _elements(self, key: Key) -> tuple[int, ...]:
        return tuple(self._numbers[name] for name in key)

    def _stretch(self, variable: str, key: Key) -> str:
        return f"({variable} - {self._geometry.bonds[forwards(key)]!r})"

    def _bend(self, variable: str, key: Key) -> str:
        return f"({variable} - {self._geometry.angles[forwards(key)]!r})"

    def _bond(self, key: Key) -> Term:
        length = self._geometry.bonds[key]
        guess = estimates.stretching_constant(self._elements(key), length)
        k = self._new("k", key, guess, guess / 2, unit="eV/Å²", low=_SOFTEST * guess)
        r0 = self._new("r0", key, length, 0.03, unit="Å", low=length - 0.2, high=length + 0.2)
        formula = f"{k}/2*(r - {r0})**2"
        if self._crossed:
            # Morse's potential to the fourth order, which is convex whatever a is.
            a = self._new("a", key, 2.0, 0.5, unit="1/Å", low=0.0, high=4.0)
            formula += f"*(1 - {a}*(r - {r0}) + 7*({a}*(r - {r0}))**2/12)"
        return Bond((key[0], key[1]), formula)

    def _angle(self, key: Key) -> Term:
        angle = self._geometry.angles[key]
        guess = estimates.bending_constant(self._elements(key), angle == math.pi)
        k = self._new("k", key, guess, guess / 2, unit="eV/rad²", low=_SOFTEST * guess)
        d = "(theta - pi)"
        if angle < math.pi:
            reach = {"low": angle - 0.35, "high": min(angle + 0.35, 3.0)}
            d = f"(theta - {self._new('theta0', key, angle, 0.06, unit='rad', **reach)})"
        formula = f"{k}/2*{d}**2"
        if not self._crossed:
            return Angle(key, formula)
        first, second = self._stretch("r1", key[:2]), self._stretch("r2", key[1:])
        if angle < math.pi:
            a = self._new("a", key, 0.3, 0.4, unit="1/rad", low=-2.0, high=2.0)
            b = self._new("b", key, 0.1, 0.3, unit="1/rad²", low=0.0)
            formula += f"*(1 - {a}*{d} + ({a}**2/2 + {b})*{d}**2)"  # which is convex too
            stretches = {"kra": f"({first} + {second})"}
            if key[0] != key[2]:
                stretches = {"kra1": first, "kra2": second}
            for stem, stretch in stretches.items():
                name = self._new(stem, key, 0.0, 1.5, unit="eV/(Å·rad)")
                formula += f" + {name}*{stretch}*{self._bend('theta', key)}"
        return Angle(
            key, f"{formula} + {self._new('krr', key, 0, 2, unit='eV/Å²')}*{first}*{second}"
        )

    def _torsion(self, key: Key) -> Iterator[Term]:
        sharing, middle = self._geometry.torsions[key], self._geometry.bonds[forwards(key[1:3])]
        order = estimates.bond_order(self._elements(key[1:3]), middle) if sharing <= 4 else 1.0
        twofold = _DOUBLE_BOND * min(order - 1, 1.0) / sharing
        priors = [(0, 0.1), (twofold, 0.1 + twofold / 2), (_ETHANE / 9 * (sharing in (3, 9)), 0.03)]
        series = [
            f"{self._new(f'V{n}', key, *prior, unit='eV')}/2*(1 {'-+'[n % 2]} cos({n}*phi))"
            for n, prior in enumerate([*priors, (0, 0.015)], start=1)
        ]
        yield Torsion(key, " + ".join(series).replace("(1*phi)", "(phi)"))
        if self._crossed:
            yield Torsion(key, " + ".join(self._couplings(key)))

    def _couplings(self, key: Key) -> Iterator[str]:
        """Yield the couplings of a dihedral with its central bond and its two angles."""
        first, second = self._bend("theta1", key[:3]), self._bend("theta2", key[1:])
        factors = {"krt": (self._stretch("r2", key[1:3]), 0.3, "eV/Å")}
        if key == key[::-1]:
            factors["kat"] = f"({first} + {second})", 0.08, "eV/rad"
        else:
            factors |= {"kat1": (first, 0.08, "eV/rad"), "kat2": (second, 0.08, "eV/rad")}
        for stem, (factor, width, unit) in factors.items():
            series = [
                f"{self._new(f'{stem}_{n}', key, 0, width / n, unit=unit)}*{cosine}"
                for n, cosine in enumerate(("cos(phi)", "cos(2*phi)", "cos(3*phi)"), start=1)
            ]
            yield f"{factor}*({' + '.join(series)})"
        yield f"{self._new('kaat', key, 0, 0.5, unit='eV/rad²')}*{first}*{second}*cos(phi)"
        ends = f"{self._stretch('r1', key[:2])}*{self._stretch('r3', key[2:])}"
        yield f"{self._new('krr', key, 0, 1.0, unit='eV/Å²')}*{ends}"

    def _improper(self, key: Key) -> Term:
        if self._geometry.impropers[key]:
            name = self._new("Vi", key, 0.15, 0.3, unit="eV", low=0.0)
        else:  # the angles of a pyramid hold it, and this corrects the barrier to its inversion
            name = self._new("Vi", key, 0.0, 0.1, unit="eV")
        return Improper(key, f"{name}/2*(1 - cos(2*phi))")
