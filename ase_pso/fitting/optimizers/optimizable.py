"""An adapter that lets ASE's local optimizers, such as BFGS, minimise the loss of a fit."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.utils.abc import Optimizable

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, finite
from ase_pso.fitting.problem import Problem
from ase_pso.fitting.space import Space
from ase_pso.potential.potential import Potential


def image(space: Space, x_v: Floats, loss: float) -> Atoms:
    """Return a trajectory frame: no atoms, the loss as its energy, the parameters in ``info``."""
    atoms = Atoms(info={"parameters": space.named(x_v)[0]})
    atoms.calc = SinglePointCalculator(atoms, energy=loss)
    return atoms


class ParameterVector(Optimizable):
    """The vector of searched real parameters, as an ASE Optimizable.

    Each coordinate is measured in tenths of its search range. Linear parameters are solved for at
    every point (variable projection), and integers keep their starting values. Outside the bounds
    the loss is continued as a parabola, without a kink, and the point stands for the nearest one
    inside the bounds.
    """

    def __init__(
        self,
        problem: Problem,
        start: Mapping[str, float],
        make_potential: Callable[[Floats, float], Potential],
    ) -> None:
        self._problem, self._make_potential = problem, make_potential
        space = problem.space
        given = [finite(start[n], n) if n in start else np.nan for n in space.names]
        x_v = space.point(np.array(given))
        with np.errstate(invalid="ignore"):
            for fallback in (space.start, (space.low + space.high) / 2):
                x_v = np.where(np.isnan(x_v), fallback, x_v)
        if not np.isfinite(x_v[space.searched]).all():
            space.require_ranges()
        x_v = np.clip(x_v, space.lower, space.upper)
        self._x_v = space.repaired(space.completed(x_v[None, space.searched]))[0]
        self._moved = np.flatnonzero(~space.integer[space.searched]) + space.linear
        if any(v in space.constrained for v in self._moved):
            raise InputError("ASE's optimizers cannot honour constraints; use ParticleSwarm")
        # ASE's optimizers take their coordinates in threes, so idle ones fill up the last three.
        self._size = 3 * max(1, -(-len(self._moved) // 3))
        # Their first step is blind. In larger units it can jump the well, onto the plateau where
        # an amplitude has fallen to zero.
        self._unit_v = space.width / 10
        self._state: tuple[Floats, Floats] | None = None

    def ndofs(self) -> int:
        return self._size

    def _padded(self, array: Floats) -> Floats:
        return np.pad(array[self._moved], (0, self._size - len(self._moved)))

    def get_x(self) -> Floats:
        return self._padded(self._x_v / self._unit_v)

    def set_x(self, x: Floats) -> None:
        moved = self._moved
        self._x_v[moved] = x[: len(moved)] * self._unit_v[moved]
        self._state = None

    def _evaluated(self) -> tuple[Floats, Floats]:
        """Return the solved point inside the bounds, and its normal equations."""
        if self._state is None:
            space = self._problem.space
            x_bv, _ = self._problem.solve(np.clip(self._x_v, space.lower, space.upper)[None])
            x_bv, _ = self._problem.solve(x_bv)
            self._state = x_bv[0], self._problem.normal_equations(x_bv)[0]
        return self._state

    def _parabola(self) -> tuple[Floats, Floats, Floats]:
        """Return how far the point is beyond its bounds, and the slope and curvature at them."""
        x_v, gram = self._evaluated()
        slope, curvature = 2 * gram[0, 1:], 2 * gram.diagonal()[1:]
        return self._x_v - x_v, slope, np.maximum(curvature, 1 / self._unit_v**2)

    def get_value(self) -> float:
        beyond, slope, curvature = self._parabola()
        extra = self._padded(beyond * (slope + curvature * beyond / 2)).sum()
        return float(self._evaluated()[1][0, 0] + extra)

    def get_gradient(self) -> Floats:
        beyond, slope, curvature = self._parabola()
        return self._padded((slope + curvature * beyond) * self._unit_v)

    def iterimages(self) -> Iterator[Atoms]:
        x_v, gram = self._evaluated()
        yield image(self._problem.space, x_v, float(gram[0, 0]))

    @property
    def potential(self) -> Potential:
        """The potential at the present point."""
        x_v, gram = self._evaluated()
        return self._make_potential(x_v, float(gram[0, 0]))
