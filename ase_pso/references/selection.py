"""The selection of frames: the most informative ones, and those to hold out as a test set."""

from collections.abc import Iterable, Sequence

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats, Ints
from ase_pso.errors import InputError, finite, whole
from ase_pso.io.text import counted
from ase_pso.references.frames import Reference, as_references


def by_composition(references: Sequence[Reference], numbers: Ints) -> tuple[Floats, Floats]:
    """Return the energy of each element that explains those per atom best, and what remains."""
    share_fs = np.array([(r.atoms.numbers[:, None] == numbers).mean(axis=0) for r in references])
    energy_f = np.array([r.results["energy"][0] / len(r.atoms) for r in references])
    energy_s = np.asarray(np.linalg.lstsq(share_fs, energy_f, rcond=1e-10)[0], dtype=float)
    return energy_s, energy_f - share_fs @ energy_s


def excess_energies(references: Sequence[Reference]) -> Floats:
    """Return each energy per atom, less the part that its composition explains."""
    for reference in references:
        if "energy" not in reference.results:
            raise InputError(f"{reference.place}: has no energy to be weighted or chosen by")
    numbers = np.unique(np.concatenate([r.atoms.numbers for r in references]))
    return by_composition(references, numbers)[1]


def widest_spread(frames: Iterable[Atoms], count: int) -> list[Atoms]:
    """Return the ``count`` frames whose energies per atom have the largest standard deviation.

    This is the choice of González and Davis (2014). The best subset is always some of the lowest
    and the rest of the highest, so it is found exactly. The frames keep their order.
    """
    references = as_references(frames)
    if whole(count, "the number of frames to choose") > len(references):
        raise InputError(f"cannot choose {count} of {counted(len(references), 'frame')}")
    energy_f = excess_energies(references)
    order, low = np.argsort(energy_f, kind="stable"), np.arange(count + 1)
    sums = np.cumsum(np.append(0, energy_f[order]) ** np.array([[1], [2]]), axis=1)
    mean, square = (sums[:, low] + sums[:, -1:] - sums[:, len(order) - count + low]) / count
    best = int(np.argmax(square - mean**2))
    chosen = np.append(order[:best], order[len(order) - count + best :])
    return [references[k].atoms for k in np.sort(chosen)]


def held_out(size: int, fraction: float, rng: int | np.random.Generator | None) -> Ints:
    """Return the indices of a random share of ``size`` frames: at least one, and never all."""
    if not 0 < finite(fraction, "the test fraction") < 1:
        raise InputError(f"the test fraction must lie between 0 and 1, not {fraction:g}")
    count = min(max(round(fraction * size), 1), size - 1)
    return np.sort(np.random.default_rng(rng).permutation(size)[:count])


def train_test_split(
    frames: Iterable[Atoms],
    test_fraction: float = 0.2,
    rng: int | np.random.Generator | None = None,
) -> tuple[list[Atoms], list[Atoms]]:
    """Return the frames to fit, and a random share of them to test on."""
    frames = list(frames)
    if len(frames) < 2:
        raise InputError("a split needs at least two frames")
    test = set(held_out(len(frames), test_fraction, rng).tolist())
    return [a for k, a in enumerate(frames) if k not in test], [frames[k] for k in sorted(test)]
