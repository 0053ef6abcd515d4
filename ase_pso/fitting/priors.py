"""The weight that the priors of parameters have beside the data of a fit.

The loss is a mean over the data, so in Bayes's rule a prior counts as much as the loss that a good
fit leaves, divided by the number of independent data.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.fitting.frame_sets import Part
from ase_pso.fitting.space import Space
from ase_pso.potential.model import Model
from ase_pso.potential.terms.collection import Terms

# What a good force field misses by: in eV for a whole frame, in eV/Å, and in GPa.
_MISFIT = {"energy": 0.01, "forces": 0.1, "stress": 0.1}
# Its errors are those of its form, and do not average out as noise does. So the data count as no
# more than so many independent ones for each parameter.
_MOST_DATA = 20
# Lone molecules would bend the charges and radii to mend what the valence terms lack, and spoil the
# liquid. There those priors keep this share of the loss, however many frames there are.
_FIRM = 0.02


def is_near_its_solution(model: Model) -> bool:
    """Tell whether a model is a force field, whose priors are a start that needs no search."""
    return bool(model.terms.templates) and any(p.prior for p in model.parameters.values())


def without_priors(model: Model, names: Iterable[str]) -> Model:
    """Take away the priors that the user replaces, and keep the ranges that they gave."""
    settings: dict[str, Any] = {}
    for name in names:
        if (prior := model.parameters[name].prior) is not None:
            ends = model.parameters[name].range or (prior[0] - prior[1], prior[0] + prior[1])
            settings[name] = {"prior": None, "range": ends}
    return model.with_parameters(**settings) if settings else model


def prior_weights(
    terms: Terms, space: Space, parts: Sequence[Part], monomers: Sequence[str]
) -> Floats | float:
    """Return what each variable adds to the loss at one standard deviation of its prior."""
    if not space.has_priors:
        return 1.0
    misfit, count = 0.0, 0
    for part in parts:
        atoms = np.mean([len(reference.atoms) for reference in part.references])
        for name, scale in part.scales.items():
            size = _MISFIT[name] / atoms if name == "energy" else _MISFIT[name]
            is_relative = name in part.loss.relative_targets
            misfit += part.weight * (0.1 / scale if is_relative else size / scale) ** 2
            count += sum(len(reference.results.get(name, ())) for reference in part.references)
    weight_v = np.full(len(space.names), misfit / min(count, _MOST_DATA * len(space.names)))
    if terms.non_bonded is not None and monomers:
        in_contact = {n for t in terms.templates if t.name not in monomers for n in t.types}
        names: dict[bool, set[str]] = {True: set(), False: set()}
        for function in terms.non_bonded.functions():
            formula = function.formula.substitute(space.parameters.ties)
            names[function.labels[0] in in_contact] |= set(formula.names)
        is_firm_v = np.isin(space.names, sorted(names[False] - names[True]))
        weight_v[is_firm_v] = weight_v[is_firm_v].clip(_FIRM * misfit)
    return weight_v
