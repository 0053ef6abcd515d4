"""The charges under a many-body term.

The many-body term could mimic any charges within its cutoff, and so cannot determine them. They
come from a fit of a rigid-ion model to the same frames, and stay fixed while it learns the rest.
"""

import math
import warnings
from collections.abc import Sequence

from ase_pso.errors import FitWarning
from ase_pso.fitting.frame_sets import FrameSet, Part
from ase_pso.fitting.objective import Objective
from ase_pso.models.pairs import buckingham
from ase_pso.potential.model import Model
from ase_pso.potential.terms.collection import Terms
from ase_pso.references.divided import in_full
from ase_pso.references.frames import stored_frame

_ATOMS = 4000


def with_fitted_charges(model: Model, parts: Sequence[Part], threads: int) -> Model:
    """Return the model with the free parameters of its Ewald term fixed."""
    from ase_pso.fitting.optimizers.particle_swarm import ParticleSwarm  # which imports this module

    term, parameters = model.terms.ewald, model.parameters
    functions = term.functions() if term else []
    names = {name for f in functions for name in f.formula.substitute(parameters.ties).names}
    free = [name for name, parameter in parameters.items() if parameter.free and name in names]
    if term is None or not free:
        return model
    stride = math.ceil(sum(len(r.atoms) for part in parts for r in part.references) / _ATOMS)
    sets = [
        FrameSet(
            list(
                map(
                    stored_frame,
                    in_full([*filter(None, [part.anchor]), *part.references[::stride]]),
                )
            ),
            part.name,
            weight=part.weight,
            targets=[*part.scales, *["dipole"] * bool(part.dipoles and part.dipoles.is_asked)],
            scales=part.scales | ({"dipole": part.dipoles.scale} if part.dipoles else {}),
            reference=None if part.anchor is None else 0,
        )
        for part in parts
    ]
    own = parameters.updated({n: 1.0 for n, p in parameters.items() if p.free and n not in free})
    ions = model._with(terms=Terms([term]), parameters=own) + buckingham(model.species)
    assert isinstance(ions, Model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fit = ParticleSwarm(Objective(ions, sets, threads=threads, comm=False), rng=0, logfile=None)
        fit.run()
    return model.with_parameters(**{name: round(fit.potential.values[name], 3) for name in free})
