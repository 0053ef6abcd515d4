"""The command ``ase-pso compile``, which fills the cache ahead of any job."""

import warnings
from argparse import Namespace

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.symbols import string2symbols

from ase_pso.active_learning.first_data import first_frames
from ase_pso.calculators.force_field import ForceField
from ase_pso.errors import InputError
from ase_pso.fitting.objective import Objective
from ase_pso.fitting.optimizers.particle_swarm import ParticleSwarm
from ase_pso.kernels.runtime.cache import is_kept, shared_folder
from ase_pso.kernels.runtime.signatures import signatures
from ase_pso.kernels.runtime.workers import compile_in_turn, workers
from ase_pso.models.catalogue import MODELS
from ase_pso.potential.model import Model
from ase_pso.potential.potential import Potential
from ase_pso.runtime.progress import tracked
from ase_pso.runtime.threads import thread_count

_MOLECULAR = {"I": "I(H2O)"}


def run(options: Namespace) -> None:
    folder, kernels = shared_folder(), signatures()
    if folder is None or not is_kept():
        place = folder.parent if folder else "the cache"
        raise InputError(f"{place} cannot be written to; set ASE_PSO_CACHE to a writable folder")
    idle = thread_count(options.threads) - 1
    with workers(idle, kernels[::-1]), warnings.catch_warnings(action="ignore"):
        for name in tracked(MODELS, "compiling the formulas of the models"):
            _compile_formulas(name)
        for _ in tracked(compile_in_turn(kernels), "compiling the kernels", len(kernels)):
            pass
    print(f"{len(kernels)} kernels and the formulas of {len(MODELS)} models are in {folder.parent}")


def _compile_formulas(name: str) -> None:
    """Set up the fits of a model to made-up frames, and the calculators that would come of them."""
    entry, rng = MODELS[name], np.random.default_rng(0)
    model = entry.build(entry.example)
    frames = first_frames(_start(model, entry.example), 8, rng)
    for atoms in frames:
        atoms.rattle(0.01 * model.terms.has_valence)
        forces = rng.normal(size=(len(atoms), 3))
        atoms.calc = SinglePointCalculator(atoms, energy=rng.normal(), forces=forces)
    if model.terms.many_body is not None:  # which has its formulas only once it is fitted
        fit = ParticleSwarm(
            Objective(model, frames), particles=2, iterations=1, logfile=None, rng=0
        )
        fit.run()
        _compile_calculators(fit.potential)
        return
    for targets in (["energy"], ["energy", "forces"]):
        objective = Objective(model, frames, targets)
        problem = objective._problem(True)
        problem.compile()
    space = problem.space
    (x_v,) = space.repaired(space.completed((space.low + space.width / 2)[None, space.searched]))
    _compile_calculators(objective._bare(problem, x_v))


def _compile_calculators(potential: Potential) -> None:
    terms, values = potential.terms.at(potential.values), potential.values
    for order in (1, 2):
        ForceField(terms, values, order)
    ForceField(terms.in_a_cell(values), values)


def _start(model: Model, example: str) -> Atoms | str:
    """Return two molecules, or else a crystal."""
    if model.terms.has_valence or model.terms.molecules:
        return _MOLECULAR.get(example, f"({example.strip('()')})2")
    symbols = string2symbols(example)
    cell = bulk(example, "rocksalt", a=5.0) if len(symbols) > 1 else bulk(example, "fcc", a=3.8)
    return cell.repeat(3)
