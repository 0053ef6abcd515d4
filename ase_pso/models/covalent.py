"""Potentials that depend on bond angles, for covalent solids and their compounds."""

from itertools import combinations_with_replacement, product
from typing import Any

from ase_pso.errors import InputError
from ase_pso.models.charges import neutral_charges, required_radius
from ase_pso.models.naming import (
    Species,
    bond_length,
    copies,
    elements,
    ends_at,
    ordered_suffix,
    suffix,
    suffixed,
)
from ase_pso.models.pairs import POSITIVE, well_depth
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import BondOrder, Cutoff, Pair, Term, ThreeBody
from ase_pso.potential.terms.term import rewritten
from ase_pso.units import COULOMB

_COSINE = Parameter("cos_theta0", range=(-1, 0.2), bounds=(-1, 1))


def _fading(decay: str, end: str, r: str) -> str:
    """Return exp(decay/(r − end)) in a form that is zero, with all its derivatives, beyond."""
    return f"exp(-{decay}/max({end} - {r}, 1e-9))"


def _triplets(symbols: list[str]) -> list[tuple[str, str, str]]:
    return [(i, j, k) for i in symbols for j, k in combinations_with_replacement(symbols, 2)]


def stillinger_weber(
    species: Species, *, extended: bool = False, cutoff: Cutoff | float | None = None, **values: Any
) -> Model:
    """Stillinger–Weber, with the names of LAMMPS's ``sw``; λ is ``lam``.

    Data determine only ε·A and ε·λ, so ε is fixed, at the 2.1683 eV of the published silicon. q is
    fixed at 0. The range a·σ is fitted, and ``cutoff`` is the most that it may become.
    Real data may pull σ far beyond any bond, so it stays below 1.7 usual bond lengths, or 4 Å.

    ``extended`` frees the C in exp(C·σ/(r − a·σ)) and the α in (α + λ(cos θ − cos θ₀)²), as
    JavaGenes does. σ is then redundant, and is fixed at the usual bond length over 2^(1/6).
    """
    if not isinstance(extended, bool):
        raise InputError(f"extended must be true or false, not {extended!r}")
    symbols = elements(species)
    terms: list[Term] = []
    parameters: list[Parameter] = []
    for pair in combinations_with_replacement(symbols, 2):
        most = max(round(1.7 * bond_length(*pair), 1), 4.0)
        sigma = Parameter("sigma", unit="Å", range=("0.7*r0", "1.4*r0"), bounds=(0.1, most))
        templates = [
            Parameter("epsilon", 2.1683, unit="eV", bounds=POSITIVE, fixed=True),
            sigma.updated(round(bond_length(*pair) / 2 ** (1 / 6), 4)) if extended else sigma,
            Parameter("a", range=(1.3, 2.2), bounds=(0.5, 10)),
            Parameter("A", range=(0, "100*e0"), bounds=POSITIVE),
            Parameter("B", range=(0, 3), bounds=POSITIVE),
            Parameter("p", range=(1, 8), bounds=(0.1, 24)),
            Parameter("q", 0, range=(-2, 3), bounds=(-12, 24), fixed=True),
            Parameter("gamma", range=(0.3, 2.5), bounds=(0.01, 20)),
        ]
        if extended:
            templates.append(Parameter("C", range=(0.3, 3), bounds=(0.01, 20)))
        fading = _fading("C*sigma" if extended else "sigma", "a*sigma", "r")
        formula = f"epsilon*A*(B*(sigma/r)**p - (sigma/r)**q)*{fading}"
        e = suffix(symbols, *pair)
        terms.append(Pair(pair, suffixed(formula, templates, e), ends_at(f"a{e}*sigma{e}")))
        parameters += copies(templates, e)
    for i, j, k in _triplets(symbols):
        templates = [Parameter("lam", range=(0, "300*e0"), bounds=POSITIVE), _COSINE]
        bend = "lam*(cos_theta - cos_theta0)**2"
        if extended:
            templates.append(Parameter("alpha", range=("-30*e0", "30*e0")))
            bend = f"alpha + {bend}"
        ends = {r: suffix(symbols, i, other) for r, other in (("r1", j), ("r2", k))}
        fading = "*".join(
            _fading(f"gamma{e}*sigma{e}", f"a{e}*sigma{e}", r) for r, e in ends.items()
        )
        bend = suffixed(bend, templates, ordered_suffix(symbols, i, j, k))
        formula = f"epsilon{suffix(symbols, i, i)}*({bend})*{fading}"
        terms.append(
            ThreeBody((i, j, k), formula, ends_at(*(f"a{e}*sigma{e}" for e in ends.values())))
        )
        parameters += copies(templates, ordered_suffix(symbols, i, j, k))
    model = Model(terms, parameters, name="stillinger-weber")
    return model.with_cutoff(cutoff).with_parameters(**values)


def tersoff_fading(r: str, ending: str) -> str:
    """Return Tersoff's ½ − ½·sin(π/2·(r − R)/D), written so that it cannot round below zero."""
    return f"sin(pi/4*min(max((R{ending} + D{ending} - {r})/D{ending}, 0), 2))**2"


def tersoff_angle(e: str, m: int = 3) -> str:
    """Return g(θ)·exp((λ₃(r₁ − r₂))ᵐ), for the parameters that end in ``e``."""
    # Tersoff's c²/d² − c²/(d² + u²), without the difference of two large numbers.
    g = f"(1 + (c{e}/d{e})**2*(cos_theta - h{e})**2/(d{e}**2 + (cos_theta - h{e})**2))"
    return f"{g}*exp(min((lambda3{e}*(r1 - r2))**{m}, 69))"


def tersoff(species: Species, *, cutoff: Cutoff | float | None = None, **values: Any) -> Model:
    """Tersoff's bond order, with the names of LAMMPS's ``tersoff``.

    A, B, λ₁, λ₂, R and D belong to a pair, and the rest to the atom at the angle. Its m = 3 and
    γ = 1 are built in. The range R + D is fitted, and ``cutoff`` is the most that it may
    become.
    """
    symbols = elements(species)
    per_pair = [
        Parameter("A", unit="eV", range=("10*e0", "1e5*e0"), bounds=POSITIVE, log=True),
        Parameter("B", unit="eV", range=("10*e0", "1e4*e0"), bounds=POSITIVE, log=True),
        Parameter("lambda1", unit="1/Å", range=("4.5/r0", "9/r0"), bounds=(0.1, 20)),
        Parameter("lambda2", unit="1/Å", range=("2/r0", "4.5/r0"), bounds=(0.1, 20)),
        Parameter("R", unit="Å", range=("1.2*r0", "1.6*r0"), bounds=(0.3, None)),
        Parameter("D", unit="Å", range=("0.05*r0", "0.3*r0"), bounds=(0.05, None)),
    ]
    per_atom = [
        Parameter("beta", range=(0.05, 1), bounds=(1e-9, 100), log=True),
        Parameter("n", range=(0.6, 3), bounds=(0.5, 30), log=True),
        Parameter("c", range=(0.5, 10), bounds=(1e-3, 1e6), log=True),
        Parameter("d", range=(0.5, 5), bounds=(0.05, 100), log=True),
        Parameter("h", range=(-0.8, 0.1), bounds=(-2, 2)),
        Parameter("lambda3", unit="1/Å", range=("1/r0", "4/r0"), bounds=(0, 5)),
    ]

    terms: list[Term] = []
    parameters: list[Parameter] = []
    for pair in combinations_with_replacement(symbols, 2):
        e = suffix(symbols, *pair)
        terms.append(
            Pair(pair, f"A{e}*exp(-lambda1{e}*r)*{tersoff_fading('r', e)}", ends_at(f"R{e} + D{e}"))
        )
        parameters += copies(per_pair, e)
    for i, j in product(symbols, repeat=2):
        centre_suffix, e = suffix(symbols, i), suffix(symbols, i, j)
        angle = tersoff_angle(centre_suffix)
        ends = {k: suffix(symbols, i, k) for k in symbols}
        zetas = {k: f"{tersoff_fading('r2', other)}*{angle}" for k, other in ends.items()}
        order = suffixed("(1 + (beta*zeta)**n)**(-0.5/n)", per_atom, centre_suffix)
        formula = f"-0.5*B{e}*exp(-lambda2{e}*r)*{tersoff_fading('r', e)}*{order}"
        terms.append(
            BondOrder((i, j), formula, zetas, ends_at(*(f"R{e} + D{e}" for e in ends.values())))
        )
    for symbol in symbols:
        parameters += copies(per_atom, suffix(symbols, symbol))
    return Model(terms, parameters, name="tersoff").with_cutoff(cutoff).with_parameters(**values)


def vashishta_pair(charges: str) -> str:
    """Return the pair term, shifted in energy and force, for a product of charges in eV·Å."""
    # Each part, and its logarithmic slope at the cutoff with the sign turned.
    parts = {
        "H*{r}**(-eta)": "eta/rc",
        f"{charges}*exp(-{{r}}/lambda1)/{{r}}": "(1/lambda1 + 1/rc)",
        "-D*exp(-{r}/lambda4)/{r}**4": "(1/lambda4 + 4/rc)",
        "-W/{r}**6": "6/rc",
    }
    return " + ".join(
        f"{term.format(r='r')} - {term.format(r='rc')}*(1 - (r - rc)*{slope})"
        for term, slope in parts.items()
    )


def vashishta_angle(
    species: tuple[str, str, str], ending: str, first: str, second: str
) -> ThreeBody:
    """Return the angular term, given how the parameters of the angle and of its two bonds end."""
    bend = "B*(cos_theta - cos_theta0)**2/(1 + C*(cos_theta - cos_theta0)**2)"
    bend = rewritten(bend, {stem: stem + ending for stem in ("B", "C", "cos_theta0")})
    fading = [_fading(f"gamma{e}", f"r3{e}", r) for r, e in (("r1", first), ("r2", second))]
    return ThreeBody(species, "*".join([bend, *fading]), ends_at(f"r3{first}", f"r3{second}"))


def vashishta(species: Species, *, cutoff: Cutoff | float = 6.0, **values: Any) -> Model:
    """Vashishta's form for compounds such as SiO₂ and SiC, as LAMMPS's ``vashishta`` has it.

    Give the species as the compound's formula, which the charges Z keep neutral. Pairs have their
    energy and force shifted to zero at ``rc``, the cutoff. Angles end at ``r3``.
    """
    symbols = elements(species)
    terms: list[Term] = []
    parameters = [
        *neutral_charges(species, "Z"),
        Parameter("lambda1", 5.0, unit="Å", range=(2, 10), bounds=(0.1, None), fixed=True),
        Parameter("lambda4", 3.0, unit="Å", range=(1, 6), bounds=(0.1, None), fixed=True),
        Parameter("rc", 6.0, unit="Å", fixed=True),
    ]
    for pair in combinations_with_replacement(symbols, 2):
        templates = [
            Parameter("H", unit="eV·Å^η", range=("e0", "e0*(2*r0)**9"), bounds=POSITIVE, log=True),
            Parameter("eta", range=(6, 12), bounds=(4.5, 20)),
            Parameter("D", unit="eV·Å⁴", range=(0, "100*e0*r0**4"), bounds=POSITIVE),
            Parameter("W", unit="eV·Å⁶", range=(0, "100*e0*r0**6"), bounds=POSITIVE),
            Parameter("gamma", unit="Å", range=("0.2*r0", "r0"), bounds=(0.05, 20)),
            Parameter("r3", unit="Å", range=("1.3*r0", "1.8*r0"), bounds=(0.1, None)),
        ]
        first, second = (suffix(symbols, symbol) for symbol in pair)
        formula = vashishta_pair(f"{COULOMB!r}*Z{first}*Z{second}")
        e = suffix(symbols, *pair)
        terms.append(Pair(pair, suffixed(formula, templates, e), ends_at("rc")))
        parameters += copies(templates, e)
    for i, j, k in _triplets(symbols):
        templates = [
            well_depth("B").updated({"range": ("0.1*e0", "300*e0")}),
            _COSINE,
            Parameter("C", 0, range=(0, 10), bounds=POSITIVE, fixed=True),
        ]
        arms = suffix(symbols, i, j), suffix(symbols, i, k)
        terms.append(vashishta_angle((i, j, k), ordered_suffix(symbols, i, j, k), *arms))
        parameters += copies(templates, ordered_suffix(symbols, i, j, k))
    model = Model(terms, parameters, name="vashishta")
    return model.with_parameters(**{"rc": required_radius(cutoff)} | values)
