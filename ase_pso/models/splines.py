"""Embedded-atom potentials whose functions are splines, without and with angular terms."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ase_pso.errors import InputError, finite, whole
from ase_pso.models.charges import required_radius
from ase_pso.models.naming import Species, bond_length, copies, elements, suffix, suffixed
from ase_pso.models.pairs import POSITIVE
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import AngularEmbedding, Cutoff, Embedding, Multipole, Pair, Term
from ase_pso.potential.zbl import zbl_formula

# F has these basis functions. Each is zero at ρ = 0 and flat at ρ = 1, which fixes the gauge, and
# those that last to high densities can only rise there.
_EMBEDDING = {
    "A": ("(rho/2 - sqrt(rho))", POSITIVE),
    "Q": ("(rho**2 - 2*rho)", POSITIVE),
    **{
        f"g{k}": (f"(max({x} - rho, 0)**3 - {x}**3)", (None, None))
        for k, x in enumerate((0.7, 1.0))
    },
    **{f"f{k}": (f"max(rho - {x}, 0)**3", POSITIVE) for k, x in enumerate((1.0, 1.3))},
}
_ANGULAR_EMBEDDING = ("rho", *(f"sqrt((rho - {x})**2 + 0.25)" for x in (0, 0.6, 1.2)))
_ANGLE = ("1", "cos_theta", "cos_theta**2", "cos_theta**3")
_ANGLE += ("max(cos_theta - 1/3, 0)**3", "max(-cos_theta - 1/3, 0)**3")  # type: ignore[assignment]


def _bump(centre: float, width: float) -> str:
    """Return a uniform cubic B-spline, which is zero two widths from its centre."""
    t = f"abs((r - {centre:.6g})/{width:.6g})"
    return f"(max(2 - {t}, 0)**3 - 4*max(1 - {t}, 0)**3)/6"


class _Curves:
    """The terms of a spline model so far, starting with its pair terms and its densities."""

    def __init__(self, species: Species, knots: int, smoothing: float, cutoff: Cutoff | float):
        self.symbols = symbols = elements(species)
        self.radius = radius = required_radius(cutoff)
        if not 4 <= whole(knots, "knots") <= 40 or finite(smoothing, "smoothing") < 0:
            raise InputError("a spline needs 4 to 40 knots, and a smoothing that is not negative")
        self._smoothing, self._cutoff = smoothing, cutoff
        self.terms: list[Term] = []
        self.parameters: list[Parameter] = []
        self.penalties: list[str] = []
        for pair in combinations_with_replacement(symbols, 2):
            bond, e = bond_length(*pair), suffix(symbols, *pair)
            if radius < 1.3 * bond:
                raise InputError(
                    f"a cutoff of {radius:g} Å is too short for a bond of {bond:.2f} Å"
                )
            centres, width = np.linspace(0.7 * bond, radius, knots, endpoint=False, retstep=True)
            names = [f"c{k}{e}" for k in range(knots)]
            bumps = [f"{name}*{_bump(x, width)}" for name, x in zip(names, centres, strict=True)]
            self.terms.append(
                Pair(pair, " + ".join([f"W{e}*{zbl_formula(*pair)}", *bumps]), cutoff)
            )
            self.parameters.append(Parameter(f"W{e}", range=(0.1, 1), bounds=(0.1, 2)))
            self.parameters += [Parameter(name, unit="eV", range=(-2, 2)) for name in names]
            self.penalties += [
                f"{a} - 2*{b} + {c}" for a, b, c in zip(names, names[1:], names[2:], strict=False)
            ]
        shape = [
            Parameter("beta", range=(1, 8), bounds=(0, 14)),
            *(Parameter(f"d{k}", range=(-3, 3), bounds=(-50, 50)) for k in range(2)),
        ]
        self.densities = {}
        for symbol in symbols:
            x, e = f"r/{bond_length(symbol, symbol):.6g}", suffix(symbols, symbol)
            formula = f"exp(beta*(1 - {x}) + d0*max({x} - 1, 0)**3 + d1*max({x} - 1.4, 0)**3)/12"
            self.densities[symbol] = suffixed(formula, shape, e)
            self.parameters += copies(shape, e)
            self.penalties += [f"0.03*d{k}{e}" for k in range(2)]

    def add(
        self, stem: str, ending: str, ends: tuple[float, float], penalty: float, **more: Any
    ) -> str:
        """Add a parameter that a penalty draws towards zero, and return its name."""
        self.parameters.append(Parameter(stem + ending, range=ends, **more))
        self.penalties.append(f"{penalty}*{stem}{ending}")
        return stem + ending

    def add_embeddings(self) -> None:
        for symbol in self.symbols:
            e, summands = suffix(self.symbols, symbol), []
            for stem, (basis, bounds) in _EMBEDDING.items():
                name = self.add(
                    stem, e, (-5, 5), 0.01 if stem == "A" else 0.1, unit="eV", bounds=bounds
                )
                summands.append(f"{name}*{basis}")
            self.terms.append(Embedding(symbol, " + ".join(summands), self.densities, self._cutoff))

    def model(self, name: str, values: dict[str, Any]) -> Model:
        penalties = [f"{self._smoothing!r}*({text})" for text in self.penalties if self._smoothing]
        model = Model(self.terms, self.parameters, name=name)
        return model.with_penalties(*penalties).with_parameters(**values)


def spline_eam(
    species: Species,
    *,
    knots: int = 12,
    smoothing: float = 0.3,
    cutoff: Cutoff | float = 6.0,
    **values: Any,
) -> Model:
    """A flexible EAM: Eᵢ = ½ Σⱼ φ(r) + F(Σⱼ ψ(r)).

    φ is ``knots`` cubic B-splines, from 0.7 of the usual bond length to the cutoff, on top of a ZBL
    wall that takes over below them. ψ is an exponential with two cubic corrections; it is 1/12 at
    the bond length, so ρ is near 1 in a close-packed crystal. F is √ρ, ρ² and four cubic pieces.

    The loss gains (``smoothing`` × each second difference of φ's coefficients in eV)², and a like
    term for each piece of F and ψ. That decides the curves where the data do not.
    """
    curves = _Curves(species, knots, smoothing, cutoff)
    curves.add_embeddings()
    return curves.model("spline-eam", values)


def adp(
    species: Species,
    *,
    knots: int = 12,
    smoothing: float = 0.3,
    cutoff: Cutoff | float = 6.0,
    **values: Any,
) -> Model:
    """The angular-dependent potential: ``spline_eam``, with a dipole and a quadrupole at each atom.

    Their weights u(r) and w(r) belong to a pair of elements, as in LAMMPS. Each is a parabola in
    the distance, times an exponential that has fallen to a twentieth at twice the bond length.
    """
    curves = _Curves(species, knots, smoothing, cutoff)
    curves.add_embeddings()
    symbols = curves.symbols
    for degree, stem in ((1, "u"), (2, "w")):
        weights: dict[str, dict[str, str]] = {symbol: {} for symbol in symbols}
        for a, b in combinations_with_replacement(symbols, 2):
            bond, e = bond_length(a, b), suffix(symbols, a, b)
            x = f"(r/{bond:.6g} - 1)"
            # The sign of a weight is free, and the squares are energies.
            c0, c1, c2 = (
                curves.add(f"{stem}{k}", e, (-(k > 0) * 3, 0.6 + 2.4 * (k > 0)), 0.03)
                for k in range(3)
            )
            formula = f"({c0} + {x}*({c1} + {c2}*{x}))*exp(-3*{x})/{bond**degree:.6g}"
            weights[a][b] = weights[b][a] = formula
        curves.terms += [Multipole(symbol, degree, weights[symbol], cutoff) for symbol in symbols]
    return curves.model("adp", values)


def spline_meam(
    species: Species,
    *,
    knots: int = 12,
    smoothing: float = 0.3,
    cutoff: Cutoff | float = 6.0,
    **values: Any,
) -> Model:
    """MEAM with splines: Eᵢ = ½ Σⱼ φ(r) + U(Σⱼ ψ(r) + Σⱼ<ₖ f(rᵢⱼ)·f(rᵢₖ)·g(cos θ)).

    φ and ψ are those of ``spline_eam``. f is an exponential with a cubic correction, and is 1 at
    the bond length. g is a cubic spline with knots at ±1/3. U is a line and three hyperbolas, so it
    is straight far from the data. ψ and f end at 1.7 bond lengths, or else at the cutoff. Three
    or more elements share one g, because LAMMPS would mix up theirs.
    """
    curves = _Curves(species, knots, smoothing, cutoff)
    symbols, radial, angles = curves.symbols, {}, {}
    for symbol in symbols:
        x, e = f"r/{bond_length(symbol, symbol):.6g}", suffix(symbols, symbol)
        decay = curves.add("gamma", e, (1, 7), 0.003, bounds=(0, 14))
        bend = curves.add("h", e, (-10, 3), 0.003, bounds=(-100, 50))
        radial[symbol] = f"exp({decay}*(1 - {x}) + {bend}*max({x} - 1, 0)**3)"
    names: list[str] = []
    for pair in combinations_with_replacement(symbols, 2):
        if len(symbols) < 3 or not names:
            e = suffix(symbols, *pair) if len(symbols) < 3 else ""
            names = [curves.add(f"g{k}", e, (-1, 1), 0.01) for k in range(len(_ANGLE))]
        angles["-".join(pair)] = f"({' + '.join(map('{}*{}'.format, names, _ANGLE))})/12"
    bond = max(bond_length(symbol, symbol) for symbol in symbols)
    near = Cutoff(min(curves.radius, round(1.7 * bond, 2)))
    for symbol in symbols:
        e = suffix(symbols, symbol)
        names = [
            curves.add(f"U{k}", e, (-5, 5), 0.03, unit="eV") for k in range(len(_ANGULAR_EMBEDDING))
        ]
        formula = " + ".join(map("{}*{}".format, names, _ANGULAR_EMBEDDING))
        curves.terms.append(
            AngularEmbedding(symbol, formula, curves.densities, radial, angles, near)
        )
    return curves.model("spline-meam", values)
