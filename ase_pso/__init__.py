"""Fit classical potentials to ab initio data, use them in ASE, and search clusters with them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ase_pso.runtime.failure import guard_job
from ase_pso.version import __version__

if TYPE_CHECKING:
    from ase_pso import models, moves
    from ase_pso.active_learning.first_data import first_frames
    from ase_pso.active_learning.loop import ActiveLearning
    from ase_pso.errors import CoverageWarning, DataWarning, FitWarning, InputError, SearchWarning
    from ase_pso.fitting.frame_sets import FrameSet
    from ase_pso.fitting.objective import Objective
    from ase_pso.fitting.optimizers.genetic import GeneticAlgorithm
    from ase_pso.fitting.optimizers.optimizer import Optimizer
    from ase_pso.fitting.optimizers.particle_swarm import ParticleSwarm
    from ase_pso.fitting.optimizers.strategy import Strategy
    from ase_pso.fitting.targets.measured import Measured
    from ase_pso.fitting.uncertainty.cross_validation import cross_validate
    from ase_pso.hopping.anharmonic import Anharmonic
    from ase_pso.hopping.building import random_cluster, random_crystal
    from ase_pso.hopping.convergence import Evidence
    from ase_pso.hopping.minima_files import read_minima
    from ase_pso.hopping.minimum import Minimum
    from ase_pso.hopping.search import FreeEnergyBasinHopping
    from ase_pso.hopping.thermodynamics import Thermodynamics
    from ase_pso.io.export.molecular.exporting import export_gromacs, export_lammps, export_openmm
    from ase_pso.io.readers.reading import read_references
    from ase_pso.md.building import liquid_box
    from ase_pso.md.running import sample_states
    from ase_pso.md.state import State
    from ase_pso.models.loading import read_potential
    from ase_pso.potential.model import Model
    from ase_pso.potential.parameters import Parameter
    from ase_pso.potential.potential import Potential
    from ase_pso.potential.terms import (
        Angle,
        AngularEmbedding,
        AtomType,
        Bond,
        BondOrder,
        ChargeEquilibration,
        Cutoff,
        Embedding,
        Ewald,
        Improper,
        Molecule,
        Multipole,
        OneBody,
        Pair,
        PairBasis,
        ThreeBody,
        Torsion,
    )
    from ase_pso.properties.validation import validate
    from ase_pso.references.comparison import evaluate, relative_force_errors
    from ase_pso.references.selection import train_test_split, widest_spread
    from ase_pso.refinement.optimizer import EnsembleRefinement
    from ase_pso.report.pages import write_report
    from ase_pso.structure.symmetry import PointGroup, point_group
    from ase_pso.structure.topology import Topology

__all__ = [
    "ActiveLearning",
    "Angle",
    "AngularEmbedding",
    "Anharmonic",
    "AtomType",
    "Bond",
    "BondOrder",
    "ChargeEquilibration",
    "CoverageWarning",
    "Cutoff",
    "DataWarning",
    "Embedding",
    "EnsembleRefinement",
    "Evidence",
    "Ewald",
    "FitWarning",
    "FrameSet",
    "FreeEnergyBasinHopping",
    "GeneticAlgorithm",
    "Improper",
    "InputError",
    "Measured",
    "Minimum",
    "Model",
    "Molecule",
    "Multipole",
    "Objective",
    "OneBody",
    "Optimizer",
    "Pair",
    "PairBasis",
    "Parameter",
    "ParticleSwarm",
    "PointGroup",
    "Potential",
    "SearchWarning",
    "State",
    "Strategy",
    "Thermodynamics",
    "ThreeBody",
    "Topology",
    "Torsion",
    "__version__",
    "cross_validate",
    "evaluate",
    "export_gromacs",
    "export_lammps",
    "export_openmm",
    "first_frames",
    "liquid_box",
    "models",
    "moves",
    "point_group",
    "random_cluster",
    "random_crystal",
    "read_minima",
    "read_potential",
    "read_references",
    "relative_force_errors",
    "sample_states",
    "train_test_split",
    "validate",
    "widest_spread",
    "write_report",
]

# Names load on first use, so that `ase-pso --help` does not wait for Numba and ASE.
_HOMES = {
    "errors": ("CoverageWarning", "DataWarning", "FitWarning", "InputError", "SearchWarning"),
    "io.export.molecular.exporting": ("export_gromacs", "export_lammps", "export_openmm"),
    "fitting.frame_sets": ("FrameSet",),
    "fitting.optimizers.genetic": ("GeneticAlgorithm",),
    "fitting.targets.measured": ("Measured",),
    "fitting.objective": ("Objective",),
    "fitting.optimizers.optimizer": ("Optimizer",),
    "fitting.optimizers.particle_swarm": ("ParticleSwarm",),
    "fitting.optimizers.strategy": ("Strategy",),
    "fitting.uncertainty.cross_validation": ("cross_validate",),
    "hopping.anharmonic": ("Anharmonic",),
    "hopping.building": ("random_cluster", "random_crystal"),
    "hopping.convergence": ("Evidence",),
    "hopping.minima_files": ("read_minima",),
    "hopping.minimum": ("Minimum",),
    "hopping.search": ("FreeEnergyBasinHopping",),
    "hopping.thermodynamics": ("Thermodynamics",),
    "active_learning.first_data": ("first_frames",),
    "active_learning.loop": ("ActiveLearning",),
    "potential.model": ("Model",),
    "models.loading": ("read_potential",),
    "potential.parameters": ("Parameter",),
    "potential.potential": ("Potential",),
    "references.comparison": ("evaluate", "relative_force_errors"),
    "io.readers.reading": ("read_references",),
    "references.selection": ("train_test_split", "widest_spread"),
    "refinement.optimizer": ("EnsembleRefinement",),
    "report.pages": ("write_report",),
    "md.building": ("liquid_box",),
    "md.running": ("sample_states",),
    "md.state": ("State",),
    "structure.topology": ("Topology",),
    "structure.symmetry": ("PointGroup", "point_group"),
    "potential.terms": (
        "Angle",
        "AngularEmbedding",
        "AtomType",
        "PairBasis",
        "Bond",
        "BondOrder",
        "ChargeEquilibration",
        "Cutoff",
        "Embedding",
        "Ewald",
        "Improper",
        "Molecule",
        "Multipole",
        "OneBody",
        "Pair",
        "ThreeBody",
        "Torsion",
    ),
    "properties.validation": ("validate",),
}

guard_job()


def __getattr__(name: str) -> Any:
    if name in ("models", "moves"):
        return import_module(f"ase_pso.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"ase_pso.{module}"), name)
    raise AttributeError(f"module 'ase_pso' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
