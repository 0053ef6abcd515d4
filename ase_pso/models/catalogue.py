"""The catalogue of built-in models, under the names that the command line uses."""

from collections.abc import Callable
from typing import NamedTuple

from ase_pso import models
from ase_pso.errors import unknown
from ase_pso.potential.model import Model


class Entry(NamedTuple):
    """An entry of the catalogue: the function that builds a model, an example and a summary."""

    build: Callable[..., Model]
    example: str  # a species to show it for
    summary: str


MODELS = {
    "many-body": Entry(models.many_body, "Cu", "curves and angular terms; the most accurate"),
    "lennard-jones": Entry(models.lennard_jones, "Ar", "12-6 pairs, for noble gases and fluids"),
    "morse": Entry(models.morse, "Cu", "exponential pairs with a well of any width"),
    "buckingham": Entry(models.buckingham, "Ar", "an exponential wall and r⁻⁶ attraction"),
    "moldy-generic": Entry(models.moldy_generic, "Ar", "an exponential wall and four powers of r"),
    "mie": Entry(models.mie, "Ar", "pairs with two free powers of r"),
    "born-mayer-huggins": Entry(models.born_mayer_huggins, "NaCl", "the short range of salts"),
    "ewald": Entry(models.ewald, "NaCl", "point charges with a lattice sum, to add to a repulsion"),
    "fixed-charges": Entry(models.fixed_charges, "NaCl", "the same with a damped sum"),
    "sutton-chen": Entry(models.sutton_chen, "Cu", "embedded atoms with power laws, for metals"),
    "gupta": Entry(models.gupta, "Cu", "embedded atoms with exponentials, for metals"),
    "finnis-sinclair": Entry(models.finnis_sinclair, "W", "embedded atoms, for bcc metals"),
    "spline-eam": Entry(models.spline_eam, "Cu", "embedded atoms with flexible curves"),
    "adp": Entry(models.adp, "Mo", "the same with dipoles and quadrupoles, for bcc and hcp metals"),
    "spline-meam": Entry(models.spline_meam, "Si", "embedded atoms whose density has angles"),
    "stillinger-weber": Entry(
        models.stillinger_weber, "Si", "pairs and angles, for covalent solids"
    ),
    "tersoff": Entry(models.tersoff, "Si", "bond order, for covalent solids"),
    "vashishta": Entry(models.vashishta, "SiC", "screened charges and angles, for compounds"),
    "ion-water-coulomb": Entry(models.ion_water_coulomb, "I", "an ion and rigid, charged water"),
    "ion-water": Entry(models.ion_water, "I", "an ion and rigid water, as Bhandari et al. fit it"),
    "ion-water-3site": Entry(models.ion_water_3site, "I", "the same without the virtual site"),
    "force-field": Entry(
        models.force_field, "(CH3OH)", "any molecules, for OpenMM, GROMACS or LAMMPS"
    ),
    "flexible-water": Entry(models.flexible_water, "H2O", "water with fixed charges, as in SPC/Fw"),
    "polarizable": Entry(models.polarizable, "H2O", "flexible molecules with moving charges"),
    "polarizable-hf": Entry(models.polarizable_hf, "HF", "the same, as published for liquid HF"),
}


def builder(name: str) -> Callable[..., Model]:
    if name not in MODELS:
        raise unknown("model", name, MODELS)
    return MODELS[name].build
