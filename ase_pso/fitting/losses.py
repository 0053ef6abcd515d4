"""The loss functions, each expressed as weights on the rows of a least-squares problem."""

from typing import ClassVar, NamedTuple

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.references.comparison import force_norms
from ase_pso.references.frames import TARGETS, Reference
from ase_pso.units import GPA

_FLOOR = 1e-8  # added to a denominator that may be zero


class Rows(NamedTuple):
    """The rows of a least-squares problem: each target value, and the weight of its residual.

    Forces are stored as gradients, and stress as the virial. ``size_r`` is a number that the loss
    keeps for each row.
    """

    target_r: Floats
    weight_r: Floats
    size_r: Floats


class Target(NamedTuple):
    """The energy, forces or stress of one frame.

    Attributes:
        share: The frame's share of the weight of this target.
        scale: The error that adds 1 to the loss.
    """

    name: str
    reference: Reference
    value_r: Floats
    share: float
    scale: float

    @property
    def unit(self) -> float:
        """The size of a row that is 1 eV per atom, 1 eV/Å or 1 GPa."""
        if self.name == "stress":
            return float(GPA * self.reference.atoms.cell.volume)
        return len(self.reference.atoms) if self.name == "energy" else 1

    @property
    def weight_r(self) -> Floats:
        return np.full(len(self.value_r), np.sqrt(self.share) / self.scale)


class Loss:
    """The squared loss, and the base class of the others.

    Attributes:
        relative_targets: Those whose errors have no unit.
        default_targets: None for energies, and forces if there are any.
    """

    name: ClassVar[str] = "squared"
    relative_targets: ClassVar[tuple[str, ...]] = ()
    default_targets: ClassVar[str | None] = None

    def is_squared(self, target: str) -> bool:
        """Tell whether the rows of this target simply add their squares."""
        return type(self) is Loss

    def is_by_element(self, target: str) -> bool:
        """Tell whether the loss is a mean of norms, one for each element in each frame."""
        return False

    def rows(self, target: Target, plain: bool) -> Rows:
        """Return the rows. With ``plain``, their sum of squares stands in for the loss."""
        size_r = np.full(len(target.value_r), target.unit * target.scale)
        return Rows(target.value_r, target.weight_r / target.unit, size_r)

    def reweighted(self, difference_br: Floats, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """Return residuals and weights whose squares have the loss's gradient, and the loss."""
        residual_br = rows.weight_r * difference_br
        weight_br = np.broadcast_to(rows.weight_r, difference_br.shape)
        return residual_br, weight_br, (residual_br**2).sum(axis=1)


class Huber(Loss):
    """A loss that is squared up to the scale, and linear beyond it."""

    name = "huber"

    def reweighted(self, difference_br: Floats, rows: Rows) -> tuple[Floats, Floats, Floats]:
        # These squares lie above the loss, so a step that lowers them lowers the loss.
        share = rows.size_r / np.maximum(abs(difference_br), rows.size_r)
        weight_br = rows.weight_r * np.sqrt(share)
        residual_br = weight_br * difference_br
        return residual_br, weight_br, (residual_br**2 * (2 - share)).sum(axis=1)


class Absolute(Huber):
    """The absolute error, with its tip rounded within 1% of the scale so that it has a slope."""

    name = "absolute"
    _TIP = 0.01

    def rows(self, target: Target, plain: bool) -> Rows:
        if plain:
            return super().rows(target, plain)
        size_r = np.full(len(target.value_r), self._TIP * target.unit * target.scale)
        weight_r = target.weight_r / (target.unit * np.sqrt(2 * self._TIP))
        return Rows(target.value_r, weight_r, size_r)


class Relative(Loss):
    """The square of (a − b)/(|a| + |b|), for a prediction a and a reference b."""

    name, relative_targets = "relative", TARGETS

    def rows(self, target: Target, plain: bool) -> Rows:
        # Near the solution |a| + |b| is 2|b|. The second term keeps a tiny b from ruling the rest.
        typical_r = 2 * abs(target.value_r) + 0.01 * target.unit
        weight_r = target.weight_r / typical_r if plain else target.weight_r
        return Rows(target.value_r, weight_r, target.value_r)

    def reweighted(self, difference_br: Floats, rows: Rows) -> tuple[Floats, Floats, Floats]:
        predicted = difference_br + rows.size_r
        total = abs(predicted) + abs(rows.size_r) + _FLOOR
        residual_br = rows.weight_r * difference_br / total
        slope_br = (rows.weight_r - residual_br * np.sign(predicted)) / total
        return residual_br, slope_br, (residual_br**2).sum(axis=1)


class RelativeRms(Loss):
    """The relative RMS error of the forces, averaged over the elements and the frames."""

    name, relative_targets, default_targets = "rrms", ("forces",), "forces"

    def is_squared(self, target: str) -> bool:
        return target != "forces"

    def is_by_element(self, target: str) -> bool:
        return target == "forces"

    def rows(self, target: Target, plain: bool) -> Rows:
        if target.name != "forces":
            return super().rows(target, plain)
        share, norm_r = target.share / target.scale, force_norms(target.reference).repeat(3)
        weight_r = (np.sqrt(share) if plain else share) / norm_r
        return Rows(target.value_r, weight_r, np.ones(len(norm_r)))

    def reweighted(self, difference_br: Floats, rows: Rows) -> tuple[Floats, Floats, Floats]:
        # The rows of one element in one frame share a number in size_r.
        set_r, squares_br = rows.size_r.astype(int), (rows.weight_r * difference_br) ** 2
        norm_bs = np.sqrt([np.bincount(set_r, squares_r) for squares_r in squares_br])
        weight_br = rows.weight_r / np.sqrt(2 * norm_bs + _FLOOR)[:, set_r]
        return weight_br * difference_br, weight_br, norm_bs.sum(axis=1)


class Hinge(Loss):
    """A loss that squares the amount by which a prediction falls short, for the repulsion check."""

    name = "hinge"

    def reweighted(self, difference_br: Floats, rows: Rows) -> tuple[Floats, Floats, Floats]:
        weight_br = rows.weight_r * (difference_br < 0)
        return weight_br * difference_br, weight_br, ((weight_br * difference_br) ** 2).sum(axis=1)


SQUARED = Loss()
LOSSES = {loss.name: loss for loss in (SQUARED, Absolute(), Huber(), Relative(), RelativeRms())}
