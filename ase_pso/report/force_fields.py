"""The tables and pictures of a force field: its molecules, its atom types and its functions."""

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from ase.data.colors import jmol_colors

from ase_pso.arrays import Floats
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms import Template
from ase_pso.potential.terms.valence import Valence
from ase_pso.references.frames import Reference
from ase_pso.report.figures import COLOURS, panels, png
from ase_pso.report.tables import title_of
from ase_pso.structure.internal import internal_coordinates
from ase_pso.structure.topology import Topology
from ase_pso.units import ENERGY_UNITS

_MOST_MOLECULES, _MOST_FRAMES, _MOST_NAMED = 12, 200, 12
# For each kind of chain: the coordinate that is drawn, its label, and its factor from Å or radians.
_AXES = {
    "bond": ("r", "Length (Å)", 1.0),
    "angle": ("theta", "Angle (°)", 180 / np.pi),
    "torsion": ("phi", "Dihedral (°)", 180 / np.pi),
}


def atom_type_rows(potential: Potential, unit: str | None = None) -> list[tuple[str, ...]]:
    """Return for each atom type what it is bonded to, its charge, and its σ and ε."""
    term, unit, partners = potential.terms.non_bonded, unit or "eV", dict[str, str]()
    assert term is not None
    for template in potential.terms.templates:
        for n, name in enumerate(template.types):
            around = sorted(template.types[i + j - n] for i, j in template.bonds if n in (i, j))
            partners.setdefault(name, " ".join(around))
    rows: list[tuple[str, ...]] = [("Type", "Bonded to", "Charge (e)", "σ (Å)", f"ε ({unit})")]
    for name, (q, sigma, epsilon) in zip(term.types, term.table(potential.values), strict=True):
        numbers = f"{q:+.4f}", f"{sigma:.4f}", f"{epsilon / ENERGY_UNITS[unit]:#.4g}"
        rows.append((name, partners.get(name, ""), *numbers))
    return rows


def _flat_layout(template: Template) -> Floats:
    """Return places in a plane that keep all bonds about equally long."""
    import networkx

    x_n3 = np.array(template.positions)
    seen_n2 = (x_n3 := x_n3 - x_n3.mean(axis=0)) @ np.linalg.eigh(x_n3.T @ x_n3)[1][:, :0:-1]
    if len(x_n3) < 4:
        return np.asarray(seen_n2)
    start = seen_n2 + np.random.default_rng(0).normal(0, 0.05, seen_n2.shape)
    places = networkx.kamada_kawai_layout(
        networkx.Graph(template.bonds), pos=dict(enumerate(start))
    )
    return np.array([places[n] for n in range(len(x_n3))])


def molecules_plot(potential: Potential) -> bytes:
    """Draw each molecule with the types of its atoms."""
    templates = potential.terms.templates[:_MOST_MOLECULES]
    largest = max(len(template.types) for template in templates)
    figure, axes = panels(len(templates), "", is_measured=True)
    figure.set_size_inches(figure.get_size_inches() * np.clip(np.sqrt(largest / 16), 1, 3))
    for template, axis in zip(templates, axes, strict=True):
        x_n2 = _flat_layout(template)
        for bond in template.bonds:
            axis.plot(*x_n2[list(bond)].T, color="0.45", linewidth=2, zorder=1)
        for place, name, element in zip(x_n2, template.types, template.elements, strict=True):
            fill = 0.5 + jmol_colors[atomic_numbers[element]] / 2
            disc = {"boxstyle": "circle", "facecolor": fill, "edgecolor": "0.3"}
            axis.text(*place, name, ha="center", va="center", size=9, bbox=disc)
        reach = 1.25 * abs(x_n2).max() + 1e-3
        axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=template.name)
        axis.set_axis_off()
    return png(figure)


def _sampled(valence: Valence, topologies: Sequence[Topology]) -> dict[str, Floats]:
    size = len(valence.labels)
    frames = [
        internal_coordinates(t.positions, t.connectivity.chains(valence)[:, :size])
        for t in topologies
    ]
    return {name: np.concatenate([frame[name] for frame in frames]) for name in frames[0]}


def valence_plot(potential: Potential, references: Sequence[Reference]) -> bytes:
    """Draw the bonds and angles over the range of the data, the torsions, and Lennard-Jones."""
    terms, values = potential.terms, potential.values
    frames = references[:: 1 + sum(len(r.atoms) for r in references) // (10 * _MOST_FRAMES)]
    topologies = [Topology.of(terms, reference.atoms) for reference in frames]
    sums: dict[tuple[str, tuple[str, ...]], list[Valence]] = {}
    for valence in (v for v in terms.sums.valence_sums if v.kind in _AXES):
        sums.setdefault(valence[:2], []).append(valence)
    curves: dict[tuple[str, str], list[tuple[str, Floats, Floats]]] = {}
    for (kind, labels), summands in sums.items():
        (variable, x_label, factor), seen = _AXES[kind], _sampled(summands[0], topologies)
        if not len(seen[variable]):
            continue
        low, high = seen[variable].min() - 0.02, seen[variable].max() + 0.02
        if kind == "torsion":
            low, high = -np.pi, np.pi
        x = np.linspace(low, high, 181).clip(max=np.inf if kind == "bond" else np.pi)
        at = values | {name: sample.mean() for name, sample in seen.items()} | {variable: x}
        at["cos_theta"] = np.cos(x)
        y = sum((v.function.formula({**at, **v.function.constants}) for v in summands), 0 * x)
        line = "–".join(labels), factor * x, y - y.min()
        curves.setdefault((f"{kind.capitalize()}s", x_label), []).append(line)
    if (term := terms.non_bonded) is not None:
        lines = curves["Lennard-Jones", "Distance (Å)"] = []
        for name, (_, sigma, epsilon) in zip(term.types, term.table(values), strict=True):
            r = np.linspace(0.97 * sigma + 1e-3, 7.0, 300)
            lines.append((name, r, 4 * epsilon * ((sigma / r) ** 12 - (sigma / r) ** 6)))
    title = f"{title_of(potential)}\n(all other coordinates are at their means)"
    figure, axes = panels(len(curves), title)
    for ((title, x_label), lines), axis in zip(curves.items(), axes, strict=True):
        _draw_lines(axis, lines)
        axis.set(title=title, xlabel=x_label, ylabel="Energy (eV)")
        if title == "Torsions":
            axis.set_xticks(range(-180, 181, 60))
    return png(figure)


def _draw_lines(axis: Any, lines: Sequence[tuple[str, Floats, Floats]]) -> None:
    """Name the curves that vary most, and leave the rest grey."""
    by_size = sorted(lines, key=lambda line: -np.ptp(line[2]))
    styles = cycle(product(("-", "--"), COLOURS))
    for (label, x, y), (style, colour) in zip(by_size[:_MOST_NAMED], styles, strict=False):
        axis.plot(x, y, style, color=colour, label=label)
    for _, x, y in by_size[_MOST_NAMED:]:
        axis.plot(x, y, color="0.8", zorder=0)
    low, high = axis.get_ylim()
    axis.set_ylim(low, high + 0.04 * min(len(lines), _MOST_NAMED) * (high - low))
    axis.legend(frameon=False, fontsize=7, ncols=2, loc="upper center")
