"""The recognition of formulas as the forms that MD codes have built in.

A formula is fitted to the form at random coordinates. It is that form if nothing is left over, so
the way in which it was written does not matter.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.errors import InputError
from ase_pso.io.export.molecular.system import MolecularSystem
from ase_pso.potential.terms import Cutoff
from ase_pso.potential.terms.function import Function
from ase_pso.potential.terms.nonbonded import TAPER
from ase_pso.potential.terms.valence import Valence

Coordinates = Mapping[str, Floats]
Basis = Callable[[Coordinates], Sequence[Floats]]
HARMONICS = range(1, 7)
_SAMPLES = 120
_RANGES = dict.fromkeys(("r", "r1", "r2", "r3"), (0.9, 2.6)) | {"phi": (-np.pi, np.pi)}
_RANGES |= dict.fromkeys(("theta", "theta1", "theta2"), (1.0, 3.0))
_PIECEWISE = re.compile(r"\b(step|min|max|abs|table)\(")  # which a sample could miss


def expansion(
    functions: Sequence[Function], values: Mapping[str, float], basis: Basis
) -> Floats | None:
    """Return the coefficients of a sum of functions in this basis, or None if it has none."""
    if any(_PIECEWISE.search(str(function.formula)) for function in functions):
        return None
    rng = np.random.default_rng(0)
    at = {name: rng.uniform(*ends, _SAMPLES) for name, ends in _RANGES.items()}
    at["cos_theta"] = np.cos(at["theta"])
    y_s = sum((f.formula({**values, **f.constants, **at}) for f in functions), np.zeros(_SAMPLES))
    if not np.isfinite(y_s).all():
        return None
    design_sk = np.column_stack(np.broadcast_arrays(y_s, *basis(at))[1:])
    coefficient_k = np.linalg.lstsq(design_sk, y_s, rcond=None)[0]
    noise = 1e-10 * abs(y_s).max()
    if abs(design_sk @ coefficient_k - y_s).max() > noise:
        return None
    return np.where(abs(coefficient_k * design_sk).max(axis=0) > 0.1 * noise, coefficient_k, 0.0)


def harmonic(valence: Valence, values: Mapping[str, float]) -> tuple[float, float] | None:
    """Return x₀ and k if a bond or an angle is ½k(x − x₀)² and a constant."""
    name = "r" if valence.kind == "bond" else "theta"
    found = expansion([valence.function], values, lambda at: [at[name] ** n for n in range(3)])
    if found is None or found[2] <= 0:
        return None
    rest = float(-found[1] / (2 * found[2]))
    if rest < 0 or (name == "theta" and rest > np.pi + 1e-9):
        return None
    return min(rest, np.pi) if name == "theta" else rest, float(2 * found[2])


def waves(phi: Floats) -> list[Floats]:
    return [wave(n * phi) for n in HARMONICS for wave in (np.cos, np.sin)]


def cosines(coefficient_k: Floats) -> list[tuple[int, float, float]]:
    """Return n, δ and k of each k·(1 + cos(nφ − δ)), given the coefficients of ``waves``."""
    pairs = zip(HARMONICS, coefficient_k.reshape(-1, 2).tolist(), strict=True)
    return [(n, float(np.arctan2(b, a)), float(np.hypot(a, b))) for n, (a, b) in pairs if a or b]


def periodic(
    valence: Valence, values: Mapping[str, float]
) -> list[tuple[int, float, float]] | None:
    """Return the ``cosines`` of a torsion that is a Fourier series in its dihedral alone."""
    found = expansion([valence.function], values, lambda at: [at["phi"] ** 0, *waves(at["phi"])])
    return None if found is None else cosines(found[1:])


class LennardJones(NamedTuple):
    """The σ and ε of each two labels, and the way in which they all end."""

    pairs: dict[tuple[str, str], tuple[float, float]]
    cutoff: Cutoff | None

    def is_mixed(self, a: str, b: str) -> bool:
        """Tell whether an unlike pair follows the rule of Lorentz and Berthelot."""
        (sigma_a, epsilon_a), (sigma_b, epsilon_b) = self.pairs[a, a], self.pairs[b, b]
        sigma, epsilon = self.pairs[a, b]
        is_as_deep = np.isclose(epsilon, np.sqrt(epsilon_a * epsilon_b), 1e-10, 0)
        return bool(is_as_deep and (not epsilon or np.isclose(2 * sigma, sigma_a + sigma_b, 1e-10)))


def of_non_bonded(system: MolecularSystem) -> LennardJones:
    """Return the Lennard-Jones of a non-bonded term; without one, all are zero."""
    labels, term = sorted(set(system.labels)), system.terms.non_bonded
    own = dict.fromkeys(labels, (1.0, 0.0))
    if term is not None:
        own = dict(zip(term.types, term.table(system.values)[:, 1:].tolist(), strict=True))
    pairs = {
        (a, b): ((own[a][0] + own[b][0]) / 2, float(np.sqrt(own[a][1] * own[b][1])))
        for a, b in combinations_with_replacement(labels, 2)
    }
    is_cut = term is not None and system.is_periodic
    return LennardJones(pairs, Cutoff(system.cutoff, width=TAPER) if is_cut else None)


def lennard_jones(system: MolecularSystem) -> LennardJones:
    """Return all pair energies but Coulomb's as Lennard-Jones, or refuse one that is not."""
    found, functions = of_non_bonded(system), system.pair_functions
    if not functions:
        return found
    if system.terms.non_bonded is not None:
        raise system.refuse_for(f"the {functions[0].title} beside the non-bonded term")
    for a, b in found.pairs:
        if own := [f for f in functions if sorted(f.labels) == [a, b]]:
            powers = expansion(own, system.values, lambda at: [at["r"] ** -12, -(at["r"] ** -6)])
            if powers is None or (powers.any() and not (powers > 0).all()):
                raise system.refuse_for(f"the {own[0].title}, which is not Lennard-Jones")
            if powers.any():
                wall, tail = powers.tolist()
                found.pairs[a, b] = (wall / tail) ** (1 / 6), tail**2 / (4 * wall)
    if len({function.cutoff for function in functions}) > 1:
        raise system.refuse_for("pairs with different cutoffs", "give all the same with --cutoff")
    return found._replace(cutoff=functions[0].cutoff)


def refusal(system: MolecularSystem, valence: Valence, form: str) -> InputError:
    """Return the error for a valence sum of another form, with the option that would do."""
    remedy = "export --to openmm"
    if system.terms.templates and system.program == "GROMACS":
        remedy = "fit with --option cross_terms=false, or export --to openmm or --to lammps"
    return system.refuse_for(f"the {valence.function.title}, which is not {form}", remedy)
