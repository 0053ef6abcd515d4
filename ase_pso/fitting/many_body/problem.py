"""The many-body fit as a search sees it: a held-out loss for each set of hyperparameters."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from ase_pso.arrays import Floats
from ase_pso.calculators.descriptors import Batch, Descriptors
from ase_pso.errors import InputError
from ase_pso.fitting.many_body.data import TrainingData
from ase_pso.fitting.many_body.equations import Equations
from ase_pso.fitting.many_body.prior import prior_chunks
from ase_pso.fitting.many_body.sizes import Sizes
from ase_pso.fitting.space import Space
from ase_pso.potential.terms.many_body_basis import EXPONENTS, Basis
from ase_pso.runtime.ranks import Ranks

# The search runs on so many atoms for one element, and on fewer for several, as each costs more.
_ATOMS = 12_000
# A model that takes twice as long to evaluate must have a loss that is lower by 2 to this power.
_PRICE_OF_TIME = 0.2
# The fit that labels frames beyond the data: its basis, and the loss that it gives up to be smooth.
_STIFF, _STIFF_TOLERANCE = Sizes(12, 3, 3, 0), 0.3
_PRIOR_WEIGHT = 0.2  # of those frames, as a share of the loss


class HeldOutProblem:
    """The cross-validated loss of the linear model, on a sample of the frames.

    Args:
        shortest_ss: The least distance in the data between each two elements.
        spacing: The mean distance of the atoms.
    """

    def __init__(
        self, space: Space, data: TrainingData, sizes: Sizes, shortest_ss: Floats, spacing: float
    ) -> None:
        self.space, self.data, self.sizes = space, data, sizes
        self._shortest_ss, self._spacing = shortest_ss, spacing

    @contextmanager
    def shared(self, ranks: Ranks, threads: int) -> Iterator[None]:
        """Use so many threads. The ranks are always those that have divided the frames."""
        self.data.threads = threads
        yield

    def compile(self) -> None:
        """There are no formulas whose errors could come late."""

    def values(self, x_v: Floats) -> dict[str, float]:
        values = self.space.named(x_v)[0] | self.space.fixed
        return values | {
            name: float(tie(values)) for name, tie in self.space.parameters.ties.items()
        }

    def basis(self, values: Mapping[str, float], sizes: Sizes | None = None) -> Basis:
        """Return the basis for some hyperparameters, as yet without angular embeddings."""
        species, sizes, count = self.data.species, sizes or self.sizes, len(self.data.species)
        cutoffs = values["pair_cutoff"], values["angular_cutoff"]
        if max(cutoffs) > self.data.radius * (1 + 1e-9):
            raise InputError(
                f"the cutoffs must be within their ranges, up to {self.data.radius:g} Å"
            )
        radius_s = covalent_radii[[atomic_numbers[symbol] for symbol in species]]
        # Two elements that the data keep apart may still meet, at about the length of a bond.
        apart_ss = 0.85 * (radius_s + radius_s[:, None])
        shortest_ss = np.where(self._shortest_ss < 0.8 * min(cutoffs), self._shortest_ss, apart_ss)
        basis = Basis(
            species,
            np.minimum(shortest_ss, 0.8 * min(cutoffs)),
            *cutoffs,
            values["exponent"],
            np.ones((count, len(EXPONENTS))),
            sizes.pairs,
            sizes.radial,
            sizes.degree,
            np.zeros((count, 2 * count * sizes.radial + sizes.degree + 2, 0)),
        )
        descriptors = Descriptors(basis)

        def sums(batch: Batch) -> list[Floats]:
            return [np.append(rho.sum(axis=0), len(rho)) for _, rho in descriptors.densities(batch)]

        sum_sq = np.sum(self.data.sample(1000).for_each_batch(sums), axis=0)
        mean_sq = sum_sq[:, :-1] / sum_sq[:, -1:].clip(1)
        return replace(basis, densities=np.where(mean_sq > 1e-3, mean_sq, 1.0))

    def sample_for(self, basis: Basis) -> TrainingData:
        return self.data.sample(max(_ATOMS / len(basis.species), 3 * basis.size))

    def equations(self, basis: Basis, data: TrainingData) -> Equations:
        return Equations(basis, data.normal_equations(Descriptors(basis)), data.threads)

    def with_prior(self, values: Mapping[str, float], loss: float) -> TrainingData:
        """Return all the data, and the frames from beyond them for a fit with about this loss."""
        sizes = Sizes(*map(min, self.sizes, _STIFF))
        stiff = self.basis(values, sizes)
        equations = self.equations(stiff, self.sample_for(stiff))
        smoothing = equations.best_smoothing(1e-8, 1.0, _STIFF_TOLERANCE)
        chunks = prior_chunks(self.data, stiff, equations.solution(smoothing))
        weighted = [replace(chunk, factor=_PRIOR_WEIGHT * loss) for chunk in chunks]
        return self.data.with_chunks([*self.data.chunks, *weighted])

    def held_out_loss(self, values: Mapping[str, float]) -> float:
        basis = self.basis(values)
        return self.equations(basis, self.sample_for(basis)).held_out_loss(values["smoothing"])

    def solve(self, x_bv: Floats) -> tuple[Floats, Floats]:
        """Return the points and their held-out losses, raised a little for slow models."""
        loss_b = np.full(len(x_bv), np.inf)
        for b in np.flatnonzero(self.space.feasible(x_bv)):
            values = self.values(x_bv[b])
            far, near = (
                4.2 * (values[n] / self._spacing) ** 3 for n in ("pair_cutoff", "angular_cutoff")
            )
            # The time for an atom, in that of one neighbour within the angular cutoff.
            time = 8 + near + 0.15 * far
            loss_b[b] = self.held_out_loss(values) * (time / 45) ** _PRICE_OF_TIME
        return x_bv, loss_b
