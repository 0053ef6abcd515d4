"""Sets of reference frames, with the weights, targets and scales that each has in the loss."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ase_pso.errors import InputError, finite, located, positive, unknown, whole
from ase_pso.fitting.losses import LOSSES, Loss, Rows, Target
from ase_pso.io.text import counted
from ase_pso.references.divided import in_full
from ase_pso.references.frames import TARGETS, Reference, as_references, dipole_of, is_isolated
from ase_pso.references.selection import excess_energies

SCALES = {"energy": 0.01, "forces": 0.1, "stress": 1.0}
RELATIVE_SCALE = 0.01
DIPOLE_SCALE = 0.02  # e·Å, which is 0.1 D


@dataclass(frozen=True, eq=False)
class FrameSet:
    """A named set of reference frames with its own weight and targets.

    Each set makes one term of the loss, and one column in the table of errors.

    Args:
        weight: Multiplies that term, whatever the number of frames.
        targets, scales, loss, boltzmann_K: As in Objective, whose values are the defaults.
        reference: The index of a frame that the other energies are relative to.

    Example:
        >>> from ase import Atoms
        >>> from ase.calculators.lj import LennardJones
        >>> from ase_pso import FrameSet, Objective, ParticleSwarm, models
        >>> dimers = [Atoms("Ar2", [(0, 0, 0), (0, 0, r)]) for r in (3.2, 3.5, 3.8, 4.2, 5.0)]
        >>> for atoms in dimers:
        ...     atoms.calc = LennardJones(sigma=3.4, epsilon=0.01, rc=100)
        >>> wall = FrameSet(dimers[:2], "wall", targets="forces")  # force matching only
        >>> well = FrameSet(dimers[2:], "well", weight=10)
        >>> objective = Objective(models.lennard_jones("Ar"), [wall, well])
        >>> fit = ParticleSwarm(objective, rng=1, logfile=None)
        >>> converged = fit.run()
        >>> values = fit.potential.values
        >>> print(f"sigma = {values['sigma']:.2f} Å, epsilon = {values['epsilon']:.3f} eV")
        sigma = 3.40 Å, epsilon = 0.010 eV
    """

    frames: Atoms | Iterable[Atoms]
    name: str = "training"
    _: KW_ONLY
    weight: float = 1.0
    targets: str | Sequence[str] | None = None
    scales: Mapping[str, float] | None = None
    loss: str | None = None
    boltzmann_K: float | None = None
    reference: int | None = None


class Dipoles(NamedTuple):
    """A set's dipoles as a target. Unless asked for, they count only where charges are free."""

    scale: float
    is_asked: bool


class Part(NamedTuple):
    """A FrameSet after it has been checked and its defaults have been filled in.

    Frames with a weight of zero are left out.
    """

    name: str
    references: list[Reference]
    weight: float
    scales: dict[str, float]  # by target
    loss: Loss
    anchor: Reference | None  # the frame that energies are relative to
    dipoles: Dipoles | None = None

    def in_full(self, with_frames: bool) -> "Part":
        """Return the set with its anchor, and if asked all frames, whole on every MPI rank."""
        anchors = list(in_full([self.anchor] if self.anchor else []))
        references = list(in_full(self.references)) if with_frames else self.references
        return self._replace(references=references, anchor=anchors[0] if anchors else None)

    def rows(self, name: str, reference: Reference, total: float, plain: bool) -> Rows:
        """Return the rows of one target of a frame. ``total`` is the weight of all such rows."""
        atoms = reference.atoms
        count = {"energy": 1, "forces": 3 * len(atoms), "stress": 6}[name]
        if name not in reference.results:
            return Rows(np.zeros(count), np.zeros(count), np.ones(count))
        volume = atoms.cell.volume if name == "stress" else 0.0
        value_r = reference.results[name] * {"energy": 1, "forces": -1, "stress": volume}[name]
        if name == "energy" and self.anchor is not None:
            value_r = value_r - self.anchor.results["energy"] * len(atoms) / len(self.anchor.atoms)
        share = self.weight * reference.weight / total
        return self.loss.rows(Target(name, reference, value_r, share, self.scales[name]), plain)


def prepared(
    frame_set: FrameSet, defaults: FrameSet, weights: Iterable[float] | None = None
) -> Part:
    references = as_references(frame_set.frames)
    chosen = frame_set.loss or defaults.loss
    if not isinstance(chosen, str) or chosen not in LOSSES:
        raise unknown("loss", chosen, LOSSES)
    loss, default_loss = LOSSES[chosen], LOSSES.get(str(defaults.loss), Loss)
    anchor = anchor_of(references, frame_set.reference)
    temperature = defaults.boltzmann_K if frame_set.boltzmann_K is None else frame_set.boltzmann_K
    references = _weighted(references, weights, temperature)
    wanted = defaults.targets if frame_set.targets is None else frame_set.targets
    names = [name.strip() for name in wanted.split(",")] if isinstance(wanted, str) else wanted
    wants_dipoles = names is not None and "dipole" in names
    has_dipoles = any(dipole_of(reference.atoms) is not None for reference in references)
    if wants_dipoles and not has_dipoles:
        raise InputError(f"{references[0].place}: has no dipole, and nor has any other cluster")
    if wants_dipoles and names is not None and not (names := [n for n in names if n != "dipole"]):
        raise InputError("dipoles determine only the charges; add energy or forces to the targets")
    targets = _targets(loss.default_targets if names is None else names, references)

    # A relative error has no unit, so its scales and those of the other losses do not mix.
    relative = loss.relative_targets
    inherited = defaults.scales if relative == default_loss.relative_targets else None
    given = {**(inherited or {}), **(frame_set.scales or {})}
    dipoles = Dipoles(
        positive(given.pop("dipole", DIPOLE_SCALE), "the dipole scale"), wants_dipoles
    )
    for name in given.keys() - TARGETS:
        raise unknown("target", name, (*TARGETS, "dipole"))
    scales = SCALES | dict.fromkeys(relative, RELATIVE_SCALE) | given
    scales = {name: positive(scales[name], f"the {name} scale") for name in targets}
    weight = positive(frame_set.weight, "the weight")
    part = Part(frame_set.name, references, weight, scales, loss, anchor)
    return part._replace(dipoles=dipoles) if wants_dipoles or (has_dipoles and not names) else part


def parts_of(frames: Any, defaults: FrameSet, weights: Iterable[float] | None) -> list[Part]:
    items = [frames] if isinstance(frames, Atoms | FrameSet) else list(frames)
    if not any(isinstance(item, FrameSet) for item in items):
        return [prepared(FrameSet(items), defaults, weights)]
    if weights is not None or not all(isinstance(item, FrameSet) for item in items):
        raise InputError("with FrameSets, all frames and their weights must be inside them")
    checked_sets: list[Part] = []
    for frame_set in items:
        with located(f"set {frame_set.name}") if len(items) > 1 else nullcontext():
            if any(earlier.name == frame_set.name for earlier in checked_sets):
                raise InputError("two sets have this name")
            checked_sets.append(prepared(frame_set, defaults))
    return checked_sets


def thinned(part: Part, stride: int, least: int) -> Part:
    """Return a subsample that keeps one frame in every ``stride``.

    Of the frames with each combination of elements, at least ``least`` are kept if there are so
    many.
    """
    kinds: dict[frozenset[int], list[Reference]] = {}
    for reference in part.references:
        kinds.setdefault(frozenset(reference.atoms.numbers.tolist()), []).append(reference)
    kept = (group[:: max(1, min(stride, len(group) // least))] for group in kinds.values())
    return part._replace(references=[reference for group in kept for reference in group])


def without_free_atoms(parts: list[Part]) -> tuple[list[Part], dict[str, float]]:
    """Take out the frames of isolated atoms, and return their energies, which fix the offsets."""
    energies: dict[str, float] = {}
    kept = []
    for frame_set in parts:
        others = [reference for reference in frame_set.references if not is_isolated(reference)]
        if others:
            kept.append(frame_set._replace(references=others))
        for atoms, results, _, place in filter(is_isolated, frame_set.references):
            symbol, energy = atoms.symbols[0], float(results["energy"][0])
            if abs(energies.setdefault(symbol, energy) - energy) > 1e-3:
                raise InputError(
                    f"{place}: an isolated {symbol} has {energy:.6g} eV here, "
                    f"but {energies[symbol]:.6g} eV in an earlier frame"
                )
    if not kept:
        raise InputError("the data hold nothing but isolated atoms")
    return kept, energies


def anchor_of(references: Sequence[Reference], index: int | None) -> Reference | None:
    if index is None:
        return None
    if whole(index, "the reference frame", least=0) >= len(references):
        raise InputError(f"there is no reference frame {index} among {len(references)}")
    if "energy" not in references[index].results:
        raise InputError(f"{references[index].place}: the reference frame has no energy")
    return references[index]


def _weighted(
    references: list[Reference], weights: Iterable[float] | None, temperature_K: float | None
) -> list[Reference]:
    numbers = np.array([reference.weight for reference in references])
    if weights is not None:
        numbers = np.array([finite(weight, "a weight") for weight in weights])
        if len(numbers) != len(references):
            given, frames = counted(len(numbers), "weight"), counted(len(references), "frame")
            raise InputError(f"got {given} for {frames}")
        if numbers.min() < 0:
            raise InputError(f"the weight {numbers.min():g} is negative")
    if temperature_K is not None:
        excess, kT = excess_energies(references), units.kB * positive(temperature_K, "boltzmann_K")
        numbers = numbers * np.exp((excess.min() - excess) / kT)
    if not numbers.any():
        raise InputError("every frame has a weight of zero")
    return [r._replace(weight=w) for r, w in zip(references, numbers.tolist(), strict=True) if w]


def _targets(targets: str | Sequence[str] | None, references: list[Reference]) -> tuple[str, ...]:
    present = [name for name in TARGETS if any(name in r.results for r in references)]
    if targets is None:
        targets = ["energy", "forces"] if "forces" in present else ["energy"]
        sources = {getattr(getattr(r.atoms.calc, "origin", None), "source", "") for r in references}
        if sources == {"LAMMPS dump with forces"}:  # elsewhere, a lack of energies is a mistake
            targets = ["forces"]
    names = [name.strip() for name in targets.split(",")] if isinstance(targets, str) else targets
    if not names:
        raise InputError("there are no targets")
    for name in names:
        if name not in TARGETS:
            raise unknown("target", name, (*TARGETS, "dipole"))
        if name not in present:
            raise InputError(
                f"{references[0].place}: has no {name}, and nor has any other frame; "
                f"the possible targets are: {', '.join(present)}"
            )
    return tuple(name for name in TARGETS if name in names)
