"""The dynamics of a force field's molecules: hot runs for their stability, and their liquids."""

import math

import numpy as np
from ase import Atoms, units

from ase_pso.md.building import liquid_box
from ase_pso.md.dynamics import Dynamics, UnstableError
from ase_pso.md.running import EVERY, run_state
from ase_pso.md.samples import BLOCKS
from ase_pso.md.state import State, density_of
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Template
from ase_pso.properties.heat import PS
from ase_pso.properties.results import Curve, Finding, Results, Row
from ase_pso.runtime.progress import activity

HOT_K = 500.0
PROPERTIES = ("density", "heat_of_vaporisation")
_STEP, _BETWEEN_LOOKS = 0.5 * units.fs, 200
_VOLUME_OF_HYDROGEN, _VOLUME = 7.0, 18.0  # Å³ for each atom, as in a typical organic liquid


@activity("a hot run")
def hot_molecule(potential: Potential, template: Template, ps: float, seed: int) -> Finding:
    """Run one molecule with its true masses, and watch its bonds."""
    what, rng = f"{template.name} at {HOT_K:g} K", np.random.default_rng(seed)
    try:
        dynamics = Dynamics(potential, template.atoms, HOT_K, rng, _STEP, true_masses=True)
        dynamics.settle()
        for k in range(1, 1 + math.ceil(ps * PS / _STEP / _BETWEEN_LOOKS)):
            dynamics.run(_BETWEEN_LOOKS, damping=0.002)
            if not dynamics.box.topology.connectivity.is_intact(
                dynamics.box.x_n3, np.zeros((3, 3))
            ):
                when = k * _BETWEEN_LOOKS * _STEP / PS
                return Finding("unsafe", f"In a run of {what}, a bond broke after {when:g} ps.")
    except UnstableError as error:
        return Finding("unsafe", f"In a run of {what}, {error}.")
    return Finding("note", f"{ps:g} ps of {what} ran safely.")


def usual_volume(molecule: Atoms) -> float:
    return float(np.where(molecule.numbers == 1, _VOLUME_OF_HYDROGEN, _VOLUME).sum())


def box_of(potential: Potential, template: Template, atoms: int) -> Atoms:
    """Return a box of about so many atoms, or of more if its molecules would not fit into that."""
    molecule = template.atoms
    volume = usual_volume(molecule)
    count = max(round(atoms / len(molecule)), math.ceil((1.3 * template.extent) ** 3 / volume), 8)
    density = density_of(Atoms(molecule.numbers, cell=[volume, 1, 1]))
    return liquid_box(f"({template.name}){count}", density, molecules=potential)


@activity("the liquid")
def liquid_results(
    potential: Potential, template: Template, temperature_K: float, atoms: int, ps: float, seed: int
) -> Results:
    """Run the pure liquid at one atmosphere, for its density and its heat of vaporisation."""
    name, results, where = template.name, Results(), f"at {temperature_K:g} K"
    state = State(box_of(potential, template, atoms), temperature_K, timestep_fs=1.0)
    steps, rng = max(round(1000 * ps), EVERY * BLOCKS), np.random.default_rng(seed)
    try:
        found = run_state(potential, state, state.atoms, steps, (), rng, False, True, True)[0]
    except UnstableError as error:
        results.find(
            "caution" if "boils" in str(error) else "unsafe", f"In a run of {name}, {error}."
        )
        return results
    assert found.heat_of_vaporisation is not None
    for key, label, unit, estimate in (
        ("density", f"Density {where}", "g/cm³", found.density),
        ("heat_of_vaporisation", f"Heat of vaporisation {where}", "eV", found.heat_of_vaporisation),
    ):
        results.rows.append(Row(name, key, label, unit, *map(float, estimate)))
    beyond = found.r >= state.shortest(potential.terms)
    for pair, (g, _) in found.rdf.items():
        axes = f"{name} {where}: g(r)", "r (Å)", "g(r)"
        results.curves.append(Curve(*axes, pair, found.r[beyond], g[beyond]))
    return results
