"""The default algorithm: a multi-start particle swarm with variable projection."""

from ase_pso.arrays import Floats
from ase_pso.fitting.optimizers.multi_start import MultiStart

# The constriction values of Clerc and Kennedy, IEEE Trans. Evol. Comput. 6, 58 (2002).
OMEGA, PULL = 0.7298, 1.4962


class Projection(MultiStart):
    """A multi-start particle swarm with variable projection.

    In each start, a swarm searches the nonlinear parameters for a few iterations, while the linear
    ones are solved for.
    """

    def explore(self, count: int) -> None:
        width = self.high - self.low
        if self.swarms is None:
            self.swarms = self.scatter(count, self.particles, 0.3 * width)
        else:
            cognitive, social = PULL * self.rng.random((2, *self.swarms.x.shape))
            self.swarms.move(OMEGA, cognitive, social, 0.5 * width, self.low, self.high)
        self.swarms.remember(self.losses(self.swarms.x))

    def leaders(self) -> Floats:
        assert self.swarms is not None
        return self.swarms.leaders()[0]
