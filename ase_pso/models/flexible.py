"""The many-body model: pair curves, embedding functions and an angular expansion."""

from typing import Any

from ase_pso.errors import InputError, whole
from ase_pso.models.naming import Species, elements
from ase_pso.potential.model import Model
from ase_pso.potential.parameters import Parameter
from ase_pso.potential.terms import Cutoff, ManyBody
from ase_pso.potential.terms.cutoff import as_cutoff
from ase_pso.potential.terms.many_body import LEVELS

# By level, the ranges of the pair and the angular cutoff, in the mean spacing of the atoms. Within
# 1.5 spacings an atom has 14 neighbours, and within 2.2 it has 45.
_RANGES = {
    1: ((1.9, 2.3), (1.3, 1.6)),
    2: ((2.0, 2.6), (1.4, 1.9)),
    3: ((2.1, 2.8), (1.55, 2.15)),
    4: ((2.3, 3.0), (1.7, 2.4)),
}


def many_body(
    species: Species, *, level: int = 3, cutoff: Cutoff | float | None = None, **values: Any
) -> Model:
    """A flexible model for one to four elements, with the accuracy of machine-learned potentials.

    An atom's energy is a sum of pair curves on a ZBL core, embedding functions of two densities, a
    three-body expansion, and embedding functions of angular densities. A fit solves for the
    coefficients, and takes as many as the data support. The parameters of the model are what it
    searches against held-out frames.

    Args:
        level: From 1, which is the fastest, to 4, which is the most accurate.
        cutoff: The pair cutoff in Å, which the angular one then stays within.
    """
    term = ManyBody(tuple(elements(species)), whole(level, "the level", most=LEVELS))
    far, near = ((f"{low}*r0", f"{high}*r0") for low, high in _RANGES[level])
    parameters = [
        Parameter("pair_cutoff", unit="Å", range=far, bounds=(1, None)),
        Parameter("angular_cutoff", unit="Å", range=near, bounds=(1, None)),
        Parameter("exponent", range=(2, 8), bounds=(0.1, 20)),
        Parameter("smoothing", range=(1e-9, 1e-3), bounds=(0, None), log=True),
    ]
    model = Model([term], parameters, name="many-body")
    if (given := as_cutoff(cutoff)) is not None:
        if isinstance(given.radius, str) or given != Cutoff(given.radius):
            raise InputError(
                "the functions of many-body end smoothly, so its cutoff is a plain radius"
            )
        settings = {"pair_cutoff": given.radius, "angular_cutoff": {"bounds": (1, given.radius)}}
        model = model.with_parameters(**settings)
    return model.with_parameters(**values)
