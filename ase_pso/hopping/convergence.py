"""When a search may stop: how often its independent walks have met the best minimum."""

from collections.abc import Sequence
from dataclasses import dataclass

from ase_pso.hopping.walk import Progress
from ase_pso.io.text import counted

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Evidence:
    """The evidence that a search has found its best minimum, as ``search.evidence`` gives it.

    A walk lasts from a random start until it has stopped gaining, and knows nothing of the others.

    Attributes:
        walks: The number of walks that have ended.
        hits: How many of them met the minimum of lowest free energy.
        is_enough: Whether these satisfy the rule by which a search stops.

    Example:
        Every walk finds the icosahedron of 13 Lennard-Jones atoms.

        >>> from ase_pso import FreeEnergyBasinHopping, models, random_cluster
        >>> argon = models.lennard_jones("Ar", epsilon=0.01, sigma=3.4).calculator()
        >>> atoms = random_cluster("Ar13", argon, rng=0)
        >>> search = FreeEnergyBasinHopping(atoms, 0, rng=0, logfile=None)
        >>> search.converge()
        True
        >>> search.evidence.hits == search.evidence.walks
        True
    """

    walks: int
    hits: int
    is_enough: bool

    @property
    def unseen_share(self) -> float:
        """With 95% confidence, less than this share of all walks would meet a lower minimum."""
        return float(1 - (1 - _CONFIDENCE) ** (1 / self.walks)) if self.walks > 1 else 1.0

    def __str__(self) -> str:
        if self.walks < 2:
            return "Fewer than two independent walks have ended, so a lower minimum may well exist."
        met = f"{self.hits} of {counted(self.walks, 'independent walk')} met the best minimum"
        if not self.is_enough:
            return f"{met}. That is too little to be sure, so a lower one may well exist."
        return (
            f"{met}. With {_CONFIDENCE:.0%} confidence, a lower one would be met by less than "
            f"{self.unseen_share:.0%} of such walks; no search can rule it out."
        )


@dataclass(frozen=True)
class StoppingRule:
    """The hits and walks at which a search stops, and the walks after which it gives up."""

    hits: int
    walks: int
    most_walks: int

    def evidence(self, walkers: Sequence[Progress], best: float, window: float) -> Evidence:
        ends = [lowest for walker in walkers for lowest in walker.walks]
        hits = sum(lowest <= best + window for lowest in ends)
        return Evidence(len(ends), hits, hits >= self.hits and len(ends) >= self.walks)

    def progress(self, evidence: Evidence) -> float:
        return min(evidence.hits / self.hits, evidence.walks / self.walks, 1.0)


# For our potentials in compiled code and from Python, and for the calculator of another program.
COMPILED, OURS, DEAR = StoppingRule(5, 10, 100), StoppingRule(5, 10, 30), StoppingRule(3, 4, 12)
