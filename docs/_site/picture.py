"""Draw the picture of the tutorial on ions from the results of the demo.

ase-pso demo && python docs/_site/picture.py ase-pso-demo docs/demo.png
"""

import sys
from importlib.resources import files
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ase_pso import read_minima, read_potential, read_references
from ase_pso.report.figures import COLOURS
from ase_pso.report.structures import Portrait, _draw
from ase_pso.units import KCAL_PER_MOL

folder, target = map(Path, sys.argv[1:])
figure = Figure(figsize=(9, 3.1), layout="constrained")
fit, *views = figure.subplots(1, 3, width_ratios=[2, 1, 1])

calculator = read_potential(folder / "potential.json").calculator(warn=False)
frames = read_references(files("ase_pso") / "data" / "iodide_water_scans.xyz")
names = sorted({atoms.info["curve"] for atoms in frames})
for name, colour in zip(names, cycle([*COLOURS, "0.2", "0.6"])):
    scan = [atoms for atoms in frames if atoms.info["curve"] == name]
    r = [atoms.get_distance(0, 3) for atoms in scan]
    if np.ptp(r) < 0.1:  # a scan of the angle
        continue
    energies = [atoms.get_potential_energy() / KCAL_PER_MOL for atoms in scan]
    fit.plot(r, energies, "o", color=colour, markersize=3)
    atoms, (near, far) = scan[0].copy(), (scan[k].positions[3] for k in (0, -1))
    line = []
    for atoms.positions[3] in np.linspace(near, far, 300):
        line.append((atoms.get_distance(0, 3), calculator.get_potential_energy(atoms)))
    fit.plot(*(np.array(line) / [1, KCAL_PER_MOL]).T, color=colour, linewidth=1)
fit.set(xlabel="O–I distance (Å)", ylabel="Energy (kcal/mol)", xlim=(2.5, 8), ylim=(-12, 15))
fit.set_title("I⁻(H₂O) along seven directions: DFT (points) and fit", size=10)
fit.spines[["top", "right"]].set_visible(False)

minima = read_minima(folder / "minima.xyz")
for axis, minimum, place in zip(views, minima, ("lowest", "second"), strict=False):
    atoms = minimum.atoms
    _draw(axis, Portrait(0, place, 0.0, atoms, np.zeros(len(atoms), dtype=bool), None))
    axis.set_title(f"I⁻(H₂O)₄: the {place}\nfree energy, {minimum.point_group}", size=10)
    axis.set(xlim=(-3.4, 3.4), ylim=(-3.6, 3.6))
figure.savefig(target, dpi=100)
