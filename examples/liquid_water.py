"""Flexible water, from DFT frames of the liquid to the measured density and heat of vaporisation.

python liquid_water.py FRAMES [SAMPLE_STEPS]

FRAMES is any file of periodic water with forces. Force matching gives the bonds and the angle. The
forces hardly show the density, so the charges and Lennard-Jones terms are then refined on the
measured values. A last run at constant pressure, in a new and larger box, checks the result.
"""

import sys

from ase_pso import (
    EnsembleRefinement,
    Objective,
    ParticleSwarm,
    State,
    evaluate,
    liquid_box,
    models,
    read_references,
    sample_states,
)

KELVIN, DENSITY, HEAT = 298.15, 0.997, 43.99 / 96.485  # in g/cm³, and in eV for each molecule
STEPS = 20_000

frames = read_references(sys.argv[1])
steps = int(sys.argv[2]) if sys.argv[2:] else STEPS

objective = Objective(models.force_field(frames, cutoff=8, accuracy=1e-5), frames)
fit = ParticleSwarm(objective, rng=1, logfile=None)
fit.run()

box = liquid_box("(H2O)125", DENSITY)
state = State(box, KELVIN, target_density=DENSITY, heat_of_vaporisation=HEAT, timestep_fs=2)
refinement = EnsembleRefinement(fit.potential, state, sample_steps=steps, rng=1)
refinement.run()
refinement.potential.write("water.json")

print(f"\n{'':14}{'Forces (eV/Å)':>15}{'Density (g/cm³)':>20}{'Heat (eV)':>18}")
larger = State(liquid_box("(H2O)216", 0.95, rng=2), KELVIN, timestep_fs=2)
for name, potential in (("force-matched", fit.potential), ("refined", refinement.potential)):
    (run,) = sample_states(potential, larger, steps, constant_pressure=True, vapour=True, rng=2)
    density, heat = run.density, run.heat_of_vaporisation
    print(
        f"{name:14}{evaluate(potential, frames)['force_rmse']:15.3f}"
        f"{density.value:12.3f} ± {density.error:.3f}{heat.value:10.3f} ± {heat.error:.3f}"
    )
print(f"{'measured':14}{'':15}{DENSITY:12.3f}{HEAT:18.3f}")
# Within 2%, unless shorter runs were asked for, whose noise is greater.
assert abs(density.value / DENSITY - 1) < 0.02 * max(STEPS / steps, 1) ** 0.5
