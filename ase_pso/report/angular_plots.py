"""Plots of the angular part of a many-body potential, as PNG bytes."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legval

from ase_pso.arrays import Floats
from ase_pso.calculators.descriptors import Batch, Descriptors, linear_weights
from ase_pso.kernels.moments.design import Neighbors
from ase_pso.potential.potential import Potential
from ase_pso.potential.terms.expansion import Expansion
from ase_pso.references.frames import Reference
from ase_pso.report.figures import panels, png
from ase_pso.report.tables import title_of
from ase_pso.runtime.progress import activity

_ATOMS, _DOTS = 3000, 1500


def _sample(potential: Potential, references: Sequence[Reference]) -> Batch:
    stride = 1 + sum(len(reference.atoms) for reference in references) // _ATOMS
    radius = max(expansion.cutoff for expansion in potential.terms.sums.expansions)
    return Batch([reference.atoms for reference in references[::stride]], potential.species, radius)


@activity("drawing the three-body energy")
def maps_plot(potential: Potential, references: Sequence[Reference]) -> bytes:
    """Draw the three-body energy around each element, as a map of where a second neighbour is."""
    expansions = potential.terms.sums.expansions
    lists = _sample(potential, references).neighbors(expansions[0].cutoff)
    pairs = list(combinations_with_replacement(range(len(expansions)), 2))
    title = f"{title_of(potential)}: three-body energy\n(dots: where the data had such a neighbour)"
    figure, axes = panels(len(expansions) * len(pairs), title, height=2.9, is_measured=True)
    remaining = iter(axes)
    for expansion, near in zip(expansions, lists, strict=True):
        for t, u in pairs:
            _draw_map(next(remaining), expansion, near, t, u, potential._training_range.shortest)
    return png(figure)


def _neighbors_of(near: Neighbors, i: int, t: int) -> Floats:
    return near.vector_a4[near.start_it[i, t] : near.start_it[i, t + 1]]


def _draw_map(
    axis: Any, expansion: Expansion, near: Neighbors, t: int, u: int, shortest: dict[str, float]
) -> None:
    """The first neighbour lies on the x axis, at the usual distance of the nearest one."""
    centre, first, second = expansion.centre, expansion.elements[t], expansion.elements[u]
    nearest, dots = [], [np.zeros((0, 2))]
    for i in range(len(near.centre_i)):
        if len(vectors := _neighbors_of(near, i, t)):
            bond, others = vectors[vectors[:, 3].argmin()], _neighbors_of(near, i, u)
            cos = (others[:, :3] @ bond[:3]).clip(-1, 1)
            nearest.append(bond[3])
            dots.append(
                (others[:, 3:] * np.column_stack([cos, np.sqrt(1 - cos**2)]))[cos < 1 - 1e-9]
            )
    end = expansion.cutoff
    r1 = float(np.median(nearest)) if nearest else 0.8 * end
    x, y = np.meshgrid(np.linspace(-end, end, 240), np.linspace(1e-3, end, 120))
    r2 = np.hypot(x, y)
    energy = 1000 * expansion.triplet_energy(t, u, np.full(r2.shape, r1), r2, x / r2)
    inner = [shortest.get("-".join(sorted((other, second))), 0.0) for other in (centre, first)]
    energy = np.ma.masked_where(
        (r2 > end) | (r2 < inner[0]) | (np.hypot(x - r1, y) < inner[1]), energy
    )
    most = float(np.quantile(abs(energy.compressed()), 0.98)) if energy.count() else 1.0
    axis.set_facecolor("0.9")
    image = axis.pcolormesh(x, y, energy, cmap="RdBu_r", vmin=-most, vmax=most)
    dot_p2 = np.concatenate(dots)
    axis.plot(*dot_p2[:: 1 + len(dot_p2) // _DOTS].T, ".", color="0.1", ms=1, alpha=0.4, mew=0)
    for position, symbol in ((0.0, centre), (r1, first)):
        axis.text(position, 0.04 * end, symbol, ha="center", va="bottom", weight="bold")
        axis.plot(position, 0, "o", color="0.2", clip_on=False)
    title = f"{first}–{centre}–{second}, by the place of {second}"
    axis.set(title=title, xlabel="x (Å)", ylabel="y (Å)", aspect="equal", ylim=(0, end))
    axis.figure.colorbar(image, ax=axis, label="meV", shrink=0.7)


def embeddings_plot(potential: Potential, references: Sequence[Reference]) -> bytes | None:
    """Draw the functions of the angular embeddings, over the ranges that the data had."""
    term, expansions = potential.terms.many_body, potential.terms.sums.expansions
    assert term is not None and term.basis is not None
    if not (basis := term.basis).embeddings:
        return None
    slopes = dict(Descriptors(basis).density_slopes(_sample(potential, references)))
    title = f"{title_of(potential)}: angular embeddings\n(each colour is one of them)"
    figure, axes = panels(
        len(expansions) * (2 + 2 * len(expansions)), title, height=3.0, is_measured=True
    )
    remaining = iter(axes)

    def draw(x: Floats, y: Floats, title: str, x_label: str, y_label: str = "") -> None:
        axis = next(remaining)
        axis.plot(x, y, linewidth=1.2)
        axis.axhline(0, color="0.4", linewidth=0.8, zorder=0)
        axis.set(title=title, xlabel=x_label, ylabel=y_label)

    for s, one in enumerate(expansions):
        chi_ik = (
            (slopes[s] * linear_weights(basis)[s]).sum(axis=1) if s in slopes else one.bias_k[None]
        )
        chi = np.linspace(chi_ik.min(axis=0), chi_ik.max(axis=0), 200)
        energy = one.amplitude_k * (np.hypot(1, chi) - 1)
        draw(chi, energy, f"Embedding functions of {one.centre}", "Density χ", "Energy (eV)")
        degrees = np.linspace(0, 180, 181)
        g = np.asarray(legval(np.cos(np.radians(degrees)), one.g_lk), dtype=float).T
        draw(degrees, g, f"Angular factors g at {one.centre}", "Angle (°)")
        for t, other in enumerate(one.elements):
            r = np.linspace(basis.shortest[s, t], one.cutoff, 200)
            for name, weight_tnk in (("Densities ψ", one.v_tnk), ("Factors f", one.w_tnk)):
                draw(
                    r,
                    one.radial(t, r) @ weight_tnk[t],
                    f"{name} of {other} at {one.centre}",
                    "r (Å)",
                )
    return png(figure)
