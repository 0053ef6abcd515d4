"""Standard errors of the fitted parameters, and the combinations that the data do not determine.

The errors of the forces within one frame are correlated, so a whole frame counts as one
observation. The covariance is that of the jackknife over frames, in the linearised problem.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations, product
from typing import Any

import numpy as np

from ase_pso.arrays import Floats, Ints
from ase_pso.fitting.problem import Problem
from ase_pso.fitting.space import Space
from ase_pso.runtime.progress import activity

_FLAT = 1e-11  # an eigenvalue of the normal equations, scaled to a unit diagonal, that is rounding
_TRADE = 0.995


@activity("estimating the standard errors")
def uncertainty_of(problem: Problem, x_v: Floats) -> dict[str, Any]:
    """Return the entry ``uncertainty`` of a potential's provenance."""
    space, gram_fcc = problem.space, problem.frame_equations(x_v)
    whole_cc = problem.normal_equations(x_v[None])[0]
    inside = (x_v > space.lower) & (x_v < space.upper) & ~space.integer
    moved = np.flatnonzero(inside & ~problem.idle(x_v[None])[0])
    if not np.isfinite(whole_cc).all():
        moved = moved[:0]
    scale = whole_cc.diagonal()[1 + moved] ** -0.5
    hessian = whole_cc[1:, 1:][np.ix_(moved, moved)] * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(hessian)
    is_flat = values < _FLAT
    basis = scale[:, None] * vectors[:, ~is_flat] / np.sqrt(values[~is_flat])  # it whitens the fit

    # Leaving a frame out moves the fit by (H − H_f)⁻¹·g_f.
    hessian_fkk = basis.T @ gram_fcc[:, 1 + moved][:, :, 1 + moved] @ basis
    rest_fkk = (1 + 1e-9) * np.eye(basis.shape[1]) - hessian_fkk
    shift_fv = (
        np.linalg.solve(rest_fkk, (gram_fcc[:, 0, 1 + moved] @ basis)[..., None])[..., 0] @ basis.T
    )
    names, slope_pv = _slopes(space, x_v, moved)
    frames, shift_fp = len(gram_fcc), shift_fv @ slope_pv.T
    shift_fp -= shift_fp.mean(axis=0)
    covariance = shift_fp.T @ shift_fp * (frames - 1) / frames

    flat_vk = scale[:, None] * vectors[:, is_flat]
    size_p = abs(slope_pv) @ scale
    is_open = (abs(slope_pv @ flat_vk) > 1e-4 * size_p[:, None]).any(axis=1)
    known = np.flatnonzero((size_p > 0) & ~is_open & (frames > 1))
    error_p = np.sqrt(covariance.diagonal()[known])
    correlation = covariance[np.ix_(known, known)] / (np.outer(error_p, error_p) + 1e-300)
    errors = {names[p]: float(error) for p, error in zip(known, error_p, strict=True)}
    involved = abs(vectors[:, is_flat]).max(axis=1, initial=0) > 1e-4
    named = space.named(x_v)[0] | space.fixed
    notes = list(_open_combinations(space, x_v, moved[involved], flat_vk[involved], named))
    notes += _loose(errors, correlation, named)
    return {
        "frames": frames,
        "standard_errors": errors,
        "correlations": correlation.round(4).tolist(),
        "undetermined": [names[p] for p in np.flatnonzero(is_open)],
        "notes": notes,
    }


def _slopes(space: Space, x_v: Floats, moved: Ints) -> tuple[list[str], Floats]:
    """Return the free parameters, and their derivatives by the coordinates that move."""
    names = [name for name, parameter in space.parameters.items() if parameter.free]
    value_v, values = space.values(x_v), space.named(x_v)[0]
    slope_pv = np.zeros((len(names), len(x_v)))
    for p, name in enumerate(names):
        v, partner = space.names.index(name), space.partners.get(name)
        slope_pv[p, v] = value_v[v] if space.log[v] else 1.0
        if partner is not None and values[partner] > 0:  # the variable is the product of the two
            slope_pv[p, v] = 1 / values[partner]
            slope_pv[p, space.names.index(partner)] = -values[name] / values[partner]
    return names, slope_pv[:, moved]


def _open_combinations(
    space: Space, x_v: Floats, involved: Ints, flat_vk: Floats, values: Mapping[str, float]
) -> Iterator[str]:
    """Say which products of powers stay the same along the flat directions of the loss."""
    is_parameter = involved >= len(space.offsets)
    involved, flat_vk = involved[is_parameter], flat_vk[is_parameter]
    if not len(involved):
        return
    labels = [
        "·".join(filter(None, (space.partners.get(n), n))) for n in np.take(space.names, involved)
    ]
    size_v = np.where(space.log, 1.0, space.values(x_v))[involved]
    by_log = flat_vk / np.where(size_v != 0, size_v, 1.0)[:, None]
    left, singular, _ = np.linalg.svd(by_log / abs(by_log).max(axis=0).clip(1e-300))
    powers = _reduced(left[:, np.sum(singular > 1e-6) :].T)
    products = [
        "·".join(
            label + _power(power, values) for label, power in zip(labels, row, strict=True) if power
        )
        for row in powers
    ]
    names = _listed(list(dict.fromkeys(name for label in labels for name in label.split("·"))))
    if products:
        yield (
            f"Of {names}, only {_listed(products)} "
            f"{'is' if len(products) == 1 else 'are'} determined."
        )
    else:
        yield f"The data do not determine {names}."


def _reduced(rows: Floats) -> Floats:
    """Return the reduced row echelon form, in which each row has as few entries as it can."""
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        if done < len(rows) and abs(rows[done:, column]).max() > 1e-6:
            best = done + int(abs(rows[done:, column]).argmax())
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[done], done = pivot, done + 1
    return np.where(abs(rows) > 1e-4, rows, 0.0)


def _power(power: float, values: Mapping[str, float]) -> str:
    """Write an exponent as a plain number or, where it is one, as a multiple of a parameter."""
    if abs(power - 1) < 1e-4:
        return ""
    shapes = {1: "{}", 0.5: "({}/2)", 2: "(2·{})", -1: "(−{})", -0.5: "(−{}/2)", -2: "(−2·{})"}
    for (factor, shape), (name, value) in product(shapes.items(), values.items()):
        if (
            abs(power - factor * value) < 1e-5 * abs(power)
            and abs(power) not in (1, 2)
            and value % 1
        ):
            return "^" + shape.format(name)
    return f"^{power:.4g}" if power > 0 else f"^(−{-power:.4g})"


def _loose(
    errors: Mapping[str, float], correlation: Floats, values: Mapping[str, float]
) -> list[str]:
    names, notes = list(errors), []
    if weak := [name for name in names if errors[name] > abs(values[name])]:
        notes.append(f"The error of {_listed(weak)} exceeds the value itself.")
    groups = [{name} for name in names]
    for a, b in combinations(range(len(names)), 2):
        if abs(correlation[a, b]) > _TRADE and errors[names[a]] > 1e-6 * abs(values[names[a]]):
            both = [group for group in groups if group & {names[a], names[b]}]
            groups = [group for group in groups if group not in both] + [set().union(*both)]
    for group in (sorted(group, key=names.index) for group in groups if len(group) > 1):
        notes.append(
            f"{_listed(group)} trade against each other, so they only make sense together."
        )
    return notes


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))
