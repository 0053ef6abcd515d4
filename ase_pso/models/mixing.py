"""Mixing rules, which tie the parameters of unlike pairs to those of like ones."""

from itertools import combinations

from ase_pso.errors import InputError, unknown
from ase_pso.potential.model import Model, require_model

RULES = ("arithmetic", "geometric")


def mixed(model: Model, rule: str = "arithmetic") -> Model:
    """Tie each free parameter such as ``sigma_Ar_Kr`` to ``sigma_Ar_Ar`` and ``sigma_Kr_Kr``.

    Energies take the geometric mean. With "arithmetic", the rule of Lorentz and Berthelot, lengths
    and exponents take the arithmetic mean; with "geometric", lengths are geometric too.
    """
    if rule not in RULES:
        raise unknown("mixing rule", rule, RULES)
    parameters, ties = require_model(model).parameters, {}
    for first, second in combinations(model.species, 2):
        for name, parameter in parameters.items():
            stem = name.removesuffix(f"_{first}_{second}")
            a, b = f"{stem}_{first}_{first}", f"{stem}_{second}_{second}"
            is_triplet = stem.rpartition("_")[2] in model.species and "_" in stem
            if stem != name and parameter.free and a in parameters and not is_triplet:
                is_energy = parameter.unit.startswith("eV") and parameter.lower >= 0
                geometric = is_energy or (rule == "geometric" and parameter.unit == "Å")
                ties[name] = f"sqrt({a}*{b})" if geometric else f"({a} + {b})/2"
    if not ties and len(model.species) > 1:
        raise InputError(f"{model.name} has no free parameters of unlike pairs to mix")
    return model.with_parameters(**ties)
