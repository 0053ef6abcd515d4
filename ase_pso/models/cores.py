"""The ZBL repulsion as a core for any model."""

from dataclasses import replace
from itertools import combinations_with_replacement

from ase.data import atomic_numbers, covalent_radii

from ase_pso.errors import InputError, positive
from ase_pso.potential.model import Model, require_model
from ase_pso.potential.terms import AngularEmbedding, Cutoff, Embedding, Pair, PairBasis, Term
from ase_pso.potential.terms.collection import Terms
from ase_pso.potential.zbl import zbl_formula


def with_zbl(model: Model, inner: float | None = None, outer: float | None = None) -> Model:
    """Return the model with a ZBL core: whole below ``inner``, and gone beyond ``outer`` (Å).

    In between, the model's pair terms and densities fade in as the core fades out, so none of their
    holes is left. Angular terms are bounded, and stay.
    The defaults are 0.35 and 0.7 of the sum of the covalent radii.
    """
    terms = require_model(model).terms
    if "zbl" in model.name.split(" + ") or terms.many_body:
        raise InputError(f"{model.name} has a core already")

    def span(first: str, second: str) -> tuple[float, float]:
        bond = sum(covalent_radii[atomic_numbers[symbol]] for symbol in (first, second))
        high = positive(round(0.7 * bond, 3) if outer is None else outer, "outer")
        low = positive(high / 2 if inner is None else inner, "inner")
        if low >= high:
            raise InputError(f"the core must end ({high:g} Å) after it starts to fade ({low:g} Å)")
        return low, high

    def faded(formula: str, first: str, second: str, inwards: bool = True) -> str:
        low, high = span(first, second)
        distance = f"r - {low!r}" if inwards else f"{high!r} - r"
        t = f"min(max(({distance})/{high - low!r}, 0), 1)"
        return f"({formula})*{t}**3*(10 + {t}*(6*{t} - 15))"

    if terms.has_types:
        raise InputError("a ZBL core is by element, and cannot be added to terms with atom types")
    changed: list[Term] = []
    for term in terms:
        if isinstance(term, PairBasis) and terms.hosts.keys().isdisjoint(term.species):
            term = replace(term, basis=faded(term.basis, *term.species))
        elif isinstance(term, Pair) and not terms.hosts.keys() & set(term.species):
            term = replace(term, formula=faded(term.formula, *term.species))
        elif isinstance(term, Embedding):
            densities = {s: faded(psi, term.species, s) for s, psi in term.densities.items()}
            term = replace(term, densities=densities)
        elif isinstance(term, AngularEmbedding):
            densities, radial = (
                {s: faded(formula, term.species, s) for s, formula in formulas.items()}
                for formulas in (term.densities, term.radial)
            )
            term = replace(term, densities=densities, radial=radial)
        changed.append(term)
    for pair in combinations_with_replacement(terms.species, 2):
        if pair in terms.reach:
            # It fades by its own formula, so that a later change of cutoff leaves it alone.
            core = faded(zbl_formula(*pair), *pair, inwards=False)
            changed.append(Pair(pair, core, Cutoff(span(*pair)[1], "truncate")))
    return model._with(terms=Terms(changed), name=f"{model.name} + zbl")
