"""An embedded-atom potential whose functions are splines."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ase_pso.errors import InputError, finite, whole
from ase_pso.models.charges import required_radius
from ase_pso.models.naming import Species, bond_length, copies, elements, suffix, suffixed
from ase_pso.models.pairs import POSITIVE
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, Embedding, Pair, Term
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


def _bump(centre: float, width: float) -> str:
    """Return a uniform cubic B-spline, which is zero two widths from its centre."""
    t = f"abs((r - {centre:.6g})/{width:.6g})"
    return f"(max(2 - {t}, 0)**3 - 4*max(1 - {t}, 0)**3)/6"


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
    symbols, radius = elements(species), required_radius(cutoff)
    if not 4 <= whole(knots, "knots") <= 40 or finite(smoothing, "smoothing") < 0:
        raise InputError("a spline needs 4 to 40 knots, and a smoothing that is not negative")
    terms: list[Term] = []
    parameters: list[Parameter] = []
    penalties: list[str] = []
    for pair in combinations_with_replacement(symbols, 2):
        bond, e = bond_length(*pair), suffix(symbols, *pair)
        if radius < 1.3 * bond:
            raise InputError(f"a cutoff of {radius:g} Å is too short for a bond of {bond:.2f} Å")
        centres, width = np.linspace(0.7 * bond, radius, knots, endpoint=False, retstep=True)
        names = [f"c{k}{e}" for k in range(knots)]
        bumps = [f"{name}*{_bump(x, width)}" for name, x in zip(names, centres, strict=True)]
        terms.append(Pair(pair, " + ".join([f"W{e}*{zbl_formula(*pair)}", *bumps]), cutoff))
        parameters.append(Parameter(f"W{e}", range=(0.1, 1), bounds=(0.1, 2)))
        parameters += [Parameter(name, unit="eV", range=(-2, 2)) for name in names]
        penalties += [
            f"{a} - 2*{b} + {c}" for a, b, c in zip(names, names[1:], names[2:], strict=False)
        ]
    shape = [
        Parameter("beta", range=(1, 8), bounds=(0, 14)),
        *(Parameter(f"d{k}", range=(-3, 3), bounds=(-50, 50)) for k in range(2)),
    ]
    densities = {}
    for symbol in symbols:
        x, e = f"r/{bond_length(symbol, symbol):.6g}", suffix(symbols, symbol)
        formula = f"exp(beta*(1 - {x}) + d0*max({x} - 1, 0)**3 + d1*max({x} - 1.4, 0)**3)/12"
        densities[symbol] = suffixed(formula, shape, e)
        parameters += copies(shape, e)
        penalties += [f"0.03*d{k}{e}" for k in range(2)]
    for symbol in symbols:
        e = suffix(symbols, symbol)
        formula = " + ".join(f"{name}{e}*{basis}" for name, (basis, _) in _EMBEDDING.items())
        terms.append(Embedding(symbol, formula, densities, cutoff))
        for name, (_, bounds) in _EMBEDDING.items():
            parameters.append(Parameter(name + e, unit="eV", range=(-5, 5), bounds=bounds))
            penalties.append(f"{0.01 if name == 'A' else 0.1}*{name}{e}")
    model = Model(terms, parameters, name="spline-eam")
    penalties = [f"{smoothing!r}*({penalty})" for penalty in penalties] if smoothing else []
    return model.with_penalties(*penalties).with_parameters(**values)
