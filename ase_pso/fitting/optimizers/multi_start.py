"""The multi-start search on which the default algorithms are built.

Each independent start explores the search ranges, and ends with a local minimisation (the polish).
"""

import math
from abc import abstractmethod

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.fitting.optimizers.polish import levenberg_marquardt, polished_apart
from ase_pso.fitting.optimizers.strategy import AGREEMENT, Strategy
from ase_pso.fitting.problem import Problem

_KICKED_SHARE = 0.35
_AGREEING = 3
_LARGEST_ROUND = 256
_ROUGH_TOLERANCE = 1e-3
_COSTLY = 100_000  # pairs and triplets in one evaluation
_SAME_LOSS = 1e-3


class MultiStart(Strategy):
    """A multi-start search, which makes independent starts until three agree on the best loss.

    In each start, a small population finds a basin of the loss while the linear parameters are
    solved for exactly (variable projection). Levenberg–Marquardt then finds the bottom of that
    basin, which is called polishing. With many parameters, random kicks follow: some coordinates
    are drawn anew and the polish is repeated. All this runs on the cheaper ``problem.coarse``, and
    a last polish runs on the full problem. The starts are made in rounds, and those of one round
    advance together as one batch.

    Args:
        starts: Make this many starts, whether or not they agree.
    """

    solves_linear = True
    remembered: tuple[str, ...] = ("x_bv", "loss_b", "round", "particles", "iterations", "kicks")

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        particles: int | None,
        iterations: int | None,
        starts: int | None,
    ) -> None:
        size, work = len(problem.space.names) - problem.space.linear, problem.coarse.work
        # More parameters make more basins. On small data a larger round costs next to nothing.
        self.round = min(64, max(4, size**2 // 4, min(24, 100_000 // (work + 1))))
        if work > _COSTLY:
            self.round = min(self.round, 8)
        defaults = min(16, 4 + 2 * size), min(10, 1 + size), min(5, size // 3)
        rounds = max(4, math.ceil(32 / self.round))
        if work > _COSTLY and (
            problem.terms.sums.multipoles or problem.terms.sums.angular_embeddings
        ):
            # The coefficients of their curves are costly, and a polish finds them from afar.
            self.round, rounds, defaults = 4, 1, (6, 3, 1)
        # Many starts make large rounds, which many ranks can share. The ranks have no say in it.
        self.round = max(self.round, min((starts or 0) // 4, _LARGEST_ROUND))
        super().__init__(problem, rng, starts or self.round * rounds)
        self.coarse = problem.coarse
        # Measured crystals are relaxed after the search, which then need not polish so finely.
        self._is_rough = problem.partition.dataset.has_sums
        self.needed = _AGREEING if starts is None else None
        self.particles, self.iterations = particles or defaults[0], iterations or defaults[1]
        self.kicks = defaults[2]
        self.x_bv, self.loss_b = np.zeros(0), np.zeros(0)

    @abstractmethod
    def explore(self, count: int) -> None:
        """Take step ``self.iteration`` of the ``count`` populations of this round."""

    @abstractmethod
    def leaders(self) -> Floats:
        """Return the searched coordinates of the best member of each population."""

    def finished(self) -> bool:
        return super().finished() or (self.needed is not None and self.agreeing() >= self.needed)

    def converged(self) -> bool:
        return self.finished() and self.agreeing() >= min(_AGREEING, self.planned)

    def _count(self) -> int:
        return min(self.round, self.planned - len(self.results))

    def progress(self) -> float:
        share = self.iteration / (self.iterations + self.kicks + 1)
        return (len(self.results) + self._count() * share) / self.planned

    def verdict(self) -> str:
        return f"{self.agreeing()} of {len(self.results)} independent starts agree on the best loss"

    def losses(self, searched: Floats) -> Floats:
        loss = super().losses(searched)
        if self.best_loss == np.inf and loss.min() < np.inf:  # so that Ctrl-C has a result to keep
            best = np.unravel_index(loss.argmin(), loss.shape)
            self._offer_exactly(self.coarse.solve(self._points(searched[best][None]))[0])
        return loss

    def _offer_exactly(self, x_bv: Floats) -> None:
        self.offer(*self.problem.solve(x_bv))

    def step(self) -> None:
        space = self.space
        if self.coarse is not self.problem:
            self.coarse.tabulate()
        if self.iteration < self.iterations:
            self.explore(self._count())
        elif self.iteration == self.iterations:
            leaders = self.leaders().copy()
            if not self.results and np.isfinite(space.start[space.searched]).all():
                leaders[0] = space.start[space.searched]
                self._offer_exactly(self._points(leaders[:1]))
            self.x_bv, self.loss_b = self._polished(leaders)
        else:
            self._kick()
        self.iteration += 1
        if self.iteration > self.iterations + self.kicks or self._needs_no_kicks():
            self._end_round()

    def _needs_no_kicks(self) -> bool:
        """Tell whether kicks are costly, and three quarters of the starts agree without more."""
        if self.iteration <= self.iterations or self.coarse.work <= _COSTLY:
            return False
        best = min([self.loss_b.min(), *(self.results if self.coarse is self.problem else ())])
        agreeing = (self.loss_b <= (1 + _SAME_LOSS) * best).sum()
        return bool(best < np.inf and agreeing >= max(_AGREEING, 0.75 * len(self.loss_b)))

    def _polished(self, searched_bv: Floats) -> tuple[Floats, Floats]:
        """Polish with the integers as real numbers, then round them and polish the rest."""
        space = self.space
        x_bv = space.completed(searched_bv)
        if space.integer.any():
            x_bv, _ = polished_apart(
                self.coarse,
                space.repaired(x_bv, whole=False),
                lambda start_bv, _: levenberg_marquardt(
                    self.coarse, start_bv, 50, 1e-4, whole=False
                ),
            )
        return self._descended(self.coarse, space.repaired(x_bv), 100, 1e-4)

    def _descended(
        self, problem: Problem, x_bv: Floats, steps: int, tolerance: float
    ) -> tuple[Floats, Floats]:
        is_whole, before = problem is self.problem, (self.best_x, self.best_loss)
        if self._is_rough and is_whole and problem is not self.coarse:
            tolerance = _ROUGH_TOLERANCE

        def polish(start_bv: Floats, apart: bool) -> tuple[Floats, Floats]:
            witness = self.offer if is_whole and not apart else None
            return levenberg_marquardt(problem, start_bv, steps, tolerance, witness=witness)

        x_bv, loss_b = polished_apart(problem, x_bv, polish)
        if is_whole:
            # Of equal losses the first point wins, not the one that got there first.
            self.best_x, self.best_loss = before
            self.offer(x_bv, loss_b)
        return x_bv, loss_b

    def _kick(self) -> None:
        """Draw some coordinates anew and polish again, keeping the results that are better.

        A random fraction is drawn, and so is every coordinate that has no effect because its
        amplitude is zero.
        """
        searched_bv = self.x_bv[:, self.space.searched]
        idle_bv = self.coarse.idle(self.x_bv)[:, self.space.searched]
        kicked = idle_bv | (self.rng.random(searched_bv.shape) < _KICKED_SHARE)
        drawn = self.low + (self.high - self.low) * self.rng.random(searched_bv.shape)
        x_bv, loss_b = self._polished(np.where(kicked, drawn, searched_bv))
        better = loss_b < self.loss_b
        self.x_bv[better], self.loss_b[better] = x_bv[better], loss_b[better]

    def _refined(self) -> Floats:
        """Polish the results of a round on the full problem, and return their losses.

        Starts that ended at the same point, or on large data at the same loss, are
        polished only once.
        """
        place_bv = (self.x_bv / self.space.width)[:, self.space.searched]
        order = np.argsort(self.loss_b, kind="stable")
        near = abs(place_bv[:, None] - place_bv[order]).max(axis=2, initial=0) < 0.02
        if self.problem.work > _COSTLY and self.problem.squared:
            # They may also lie along a direction that neither the subsample nor all data determine.
            loss_2b = np.array([self.loss_b, self.problem.solve(self.x_bv)[1]])
            with np.errstate(invalid="ignore"):
                gap_2bb = abs(loss_2b[:, :, None] / loss_2b[:, None, order] - 1)
            near |= (gap_2bb < [[[_SAME_LOSS / 2]], [[AGREEMENT]]]).all(axis=0)
        distinct, twin_b = np.unique(order[near.argmax(axis=1)], return_inverse=True)
        # With the same loss on more frames, a start that is far behind will not catch up.
        hopeful = (self.loss_b[distinct] <= 1.5 * self.loss_b.min() + 1e-6) | (
            not self.problem.squared
        )
        loss_b = np.empty(len(distinct))
        loss_b[hopeful] = self._descended(self.problem, self.x_bv[distinct[hopeful]], 100, 1e-4)[1]
        if not hopeful.all():
            x_bv, loss_b[~hopeful] = self.problem.solve(self.x_bv[distinct[~hopeful]])
            self.offer(x_bv, loss_b[~hopeful])
        return loss_b[twin_b]

    def _end_round(self) -> None:
        self.results += (self.loss_b if self.coarse is self.problem else self._refined()).tolist()
        self.iteration, self.swarms = 0, None
        if self.finished() and self.best_loss < np.inf:
            self._try_next_integers()
            tolerance = 1e-10 if self.coarse is self.problem else 1e-6
            x_bv, loss_b = self._descended(self.problem, self.best_x[None], 300, tolerance)
            self.best_x, self.best_loss = x_bv[0], float(loss_b[0])

    def _try_next_integers(self) -> None:
        """Change one integer of the best point by one, for as long as that helps."""
        space = self.space
        units = np.eye(len(space.names))[space.integer]
        before = np.inf
        while len(units) and self.best_loss < before * (1 - 1e-4):
            before = self.best_loss
            x_bv = space.point(space.values(self.best_x) + np.vstack([units, -units]))
            x_bv = np.where(space.integer, np.clip(x_bv, space.lower, space.upper), self.best_x)
            self._descended(self.problem, space.repaired(x_bv), 50, 1e-4)
