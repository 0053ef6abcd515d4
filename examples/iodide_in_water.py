"""An iodide ion in a periodic box of water: fit its potential, then sample its first shell.

    python iodide_in_water.py [STEPS]

Diffraction puts the first peak of g(r) near 3.6 Å, with six to nine molecules in the shell. Pair
potentials such as this one, which leave out that the ion's neighbours polarize one another, put the
peak in its place but crowd the shell.
"""

import sys
import warnings
from importlib.resources import files

import numpy as np

from ase_pso import (
    Objective,
    ParticleSwarm,
    State,
    liquid_box,
    models,
    read_references,
    sample_states,
)

warnings.filterwarnings("ignore", "ended on a bound|the potential is for molecules")

data = files("ase_pso") / "data"
frames = read_references(data / "iodide_water_scans.xyz", data / "iodide_water_random.xyz")
fit = ParticleSwarm(Objective(models.ion_water_coulomb("I"), frames), rng=1, logfile=None)
fit.run()
potential = fit.potential + models.tip4p()

# The ion leaves the cell charged, so this warns of the uniform background that makes up for it.
box = liquid_box("I(H2O)96", density=1.045)
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 8000
(run,) = sample_states(potential, State(box, 298.0, timestep_fs=4.0), steps=steps, rng=1)

r, g = run.r, run.rdf["I-O"].value
peak = g.argmax()
dip = np.where(
    (r > r[peak]) & (r < r[peak] + 1), np.convolve(g, np.ones(5), "same"), np.inf
).argmin()
shell = 4 * np.pi * r**2 * (r[1] - r[0]) * g * 96 / box.cell.volume
print("r (Å)  g(I–O)")
for distance, height in zip(r[r > 3][::4], g[r > 3][::4], strict=True):
    print(f"{distance:5.2f}  {height:6.2f}")
print(f"The first peak is at {r[peak]:.2f} Å.")
print(f"The coordination number, up to {r[dip]:.2f} Å, is {shell[: dip + 1].sum():.1f}.")
assert 3.4 < r[peak] < 3.8 and g[peak] > 2 and not g[r < 2.9].any()
