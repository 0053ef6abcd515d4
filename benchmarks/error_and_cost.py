"""Draw the README's picture: the error of each model on unseen frames, against its cost.

The peers are the SNAP potentials that Zuo et al. fitted to the same training frames, and published
classical ones. They run in LAMMPS, and ours in ASE, each on one core.
"""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from common import data_file, main, timed
from many_body import CRYSTALS, SETS, crystal
from matplotlib.figure import Figure
from peers.forces import Dynamics, heated
from peers.lammps_runs import Lammps, potential_file

from ase_pso import Objective, ParticleSwarm, evaluate, models, read_references
from ase_pso.report.figures import COLOURS

PICTURE = Path(__file__).parent.parent / "docs" / "error-and-cost.png"
OURS = {
    "Mo": ("finnis-sinclair", "spline-eam", "adp", "many-body"),
    "Si": ("stillinger-weber", "tersoff", "many-body"),
}
PUBLISHED = {"Si": {"Stillinger–Weber, 1985": "sw", "Tersoff, 1988": "tersoff"}}
ON_THE_LEFT = ("spline-eam", "tersoff", "Quadratic SNAP")  # of their points, where there is room


class Point(NamedTuple):
    name: str
    is_ours: bool
    microseconds: float  # for one atom and step
    error: float  # the RMSE of the forces in eV/Å


def peer_styles(element: str) -> Iterator[tuple[str, str]]:
    for name, kind in (("SNAP", ""), ("Quadratic SNAP", ".quadratic")):
        stem = potential_file(f"{element}_Zuo_JPCA2020{kind}")
        yield name, f"pair_style snap\npair_coeff * * {stem}.snapcoeff {stem}.snapparam {element}"
    for name, style in PUBLISHED.get(element, {}).items():
        path = potential_file(f"{element}.{style}")
        yield name, f"pair_style {style}\npair_coeff * * {path} {element}"


def error_in_lammps(style: str, frames: list[Atoms]) -> float:
    misses = [Lammps(atoms, None, 0.0, style).forces - atoms.get_forces() for atoms in frames]
    return float(np.sqrt(np.mean(np.concatenate(misses) ** 2)))


def points(chosen: Namespace, element: str) -> list[Point]:
    """All programs run the same warm crystal in turns, and the median time of each counts."""
    training, test = (read_references(data_file(chosen, path)) for path in SETS[element])
    potentials, step = {}, CRYSTALS[element][3]
    for name in OURS[element]:
        model = getattr(models, name.replace("-", "_"))(element)
        fit = ParticleSwarm(Objective(model, training), rng=1, logfile=None)
        fit.run()
        potentials[name] = fit.potential
    atoms = heated(crystal(element, 1000), potentials["many-body"], 1200, step)
    ours = {name: Dynamics(atoms, p.calculator(warn=False), step) for name, p in potentials.items()}
    styles = dict(peer_styles(element))
    engines = {name: Lammps(atoms, None, 0.5, style) for name, style in styles.items()}
    for engine in engines.values():
        engine.command(f"timestep {step / 1000}\nfix 1 all nve\nrun 1")
    steps = {name: 3 if "SNAP" in name else 40 for name in engines}
    turns = [
        {name: dynamics.seconds_a_step(40) for name, dynamics in ours.items()}
        | {
            name: timed(engine.run, steps[name])[0] / steps[name]
            for name, engine in engines.items()
        }
        for _ in range(6)
    ]
    errors = {name: evaluate(one, test)["force_rmse"] for name, one in potentials.items()}
    errors |= {name: error_in_lammps(style, test) for name, style in styles.items()}
    return [
        Point(name, name in ours, 1e6 * np.median([t[name] for t in turns[1:]]) / len(atoms), error)
        for name, error in errors.items()
    ]


def drawn(by_element: dict[str, list[Point]]) -> Figure:
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    for axis, (element, own) in zip(figure.subplots(1, 2), by_element.items(), strict=True):
        groups = ((True, "o", "Fitted by ase-pso"), (False, "s", "Published, in LAMMPS"))
        for (is_ours, marker, label), colour in zip(groups, COLOURS, strict=False):
            shown = [point for point in own if point.is_ours == is_ours]
            axis.loglog(*zip(*(p[2:] for p in shown), strict=True), marker, c=colour, label=label)
            for point in shown:
                offset, side = (
                    ((-6, -3), "right") if point.name in ON_THE_LEFT else ((6, -3), "left")
                )
                style = {"color": colour, "size": 9, "ha": side, "textcoords": "offset points"}
                axis.annotate(point.name, point[2:], offset, **style)
        errors = [point.error for point in own]
        axis.set(title=element, xlim=(0.3, 2000), ylim=(0.75 * min(errors), 1.3 * max(errors)))
        axis.set(xlabel="Time for the forces (µs per atom)", ylabel="Test force RMSE (eV/Å)")
        axis.yaxis.get_major_locator().set_params(subs=(1, 1.5, 2, 3, 5, 7))
        for ticks in (axis.xaxis, axis.yaxis):
            ticks.set(major_formatter="{x:g}", minor_formatter="")
        axis.spines[["top", "right"]].set_visible(False)
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, loc="outside lower center", ncols=2)
    return figure


def picture(chosen: Namespace) -> None:
    by_element = {element: points(chosen, element) for element in OURS}
    for element, own in by_element.items():
        for point in own:
            print(f"| {element} | {point.name} | {point.error:.3f} | {point.microseconds:.3g} |")
    drawn(by_element).savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main(__doc__, {"picture": picture})
