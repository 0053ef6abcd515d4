"""Where a run stands, as plain data, and what it has to show."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms


@dataclass
class Well:
    """A minimum of some fit that the reference has seen.

    Attributes:
        first, last: The labels at the fit's minimum, and at the lowest point since.
        estimate: The reference energy at its bottom: by the fitted Hessian, unless ``confirmed``.
        thermal: F − V, from the fit.
        tried: Whether a relaxation has been made, if in vain.
        calls: Those spent by the time that it was confirmed.
    """

    first: str
    last: str
    estimate: float
    thermal: float
    confirmed: bool = False
    tried: bool = False
    calls: int = 0

    @property
    def free_energy(self) -> float:
        return self.estimate + self.thermal


@dataclass
class Record:
    """All that the next round depends on, but for the labels themselves.

    Attributes:
        asked: The keys of all labels that the run has used, and ``training`` those that it fits.
        potential: The last fit, as JSON.
        budget, patience: Those that it has ended with.
        idle: The rounds since the best changed, and ``barren`` those without a promising minimum.
    """

    asked: list[str] = field(default_factory=list)
    training: list[str] = field(default_factory=list)
    wells: list[Well] = field(default_factory=list)
    potential: str = ""
    idle: int = 0
    barren: int = 0
    ending: str = ""
    budget: int = 0
    patience: int | None = None
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class LearntMinimum:
    """A structure, by the reference and by the fit.

    Attributes:
        atoms: With the reference's energy and forces.
        energy: By the reference: its own if ``confirmed``, else estimated from one call.
        fitted_energy: Of the fit's own minimum there, on the same scale; None if it has none.
        free_energy: ``energy``, plus the harmonic part from the fit.
        confirmed: Whether the reference's forces vanish there.
    """

    atoms: Atoms
    energy: float
    fitted_energy: float | None
    free_energy: float
    point_group: str
    confirmed: bool


def unseen_errors(
    history: list[dict[str, Any]], last: int | None = None
) -> dict[str, float | None]:
    """Return the RMS errors of the later half of the rounds, or of the ``last`` few."""
    rounds = [row["unseen"] for row in history if row.get("unseen")]
    latest = rounds[-(last or (len(rounds) + 1) // 2) :]
    rows = np.reshape([errors for unseen in latest for errors in unseen], (-1, 3))
    names = ("total_energy_rmse", "force_rmse", "total_energy_spread")
    found: dict[str, float | None] = {"frames": len(rows)}
    for name, column in zip(names, rows.T, strict=True):
        known = column[np.isfinite(column)]
        found[name] = float(np.sqrt(np.mean(known**2))) if len(known) else None
    return found
