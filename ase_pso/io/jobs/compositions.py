"""The compositions of the data, and the ties between charges that keep them neutral."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.errors import FitWarning
from ase_pso.io.jobs.job import Job
from ase_pso.io.text import counted
from ase_pso.models.charges import ANIONS, anion_of, formula_counts
from ase_pso.potential.model import Model

_Unit = tuple[tuple[str, int], ...]  # a formula, as elements with their counts
_SHARE = 0.1  # of the frames; a few with antisite defects should not make two charges equal


def _units(frames: Sequence[Atoms]) -> Counter[_Unit]:
    units: Counter[_Unit] = Counter()
    for atoms in frames:
        counts = atoms.symbols.formula.count()
        units[tuple(sorted((s, n // math.gcd(*counts.values())) for s, n in counts.items()))] += 1
    return units


def composition(frames: Sequence[Atoms], charged: bool, warn: bool = True) -> dict[str, int]:
    """Return every element of the frames, with its count in their most common formula unit."""
    units = _units(frames)
    usual = _usual(units, charged)
    if charged and warn and (times := units[usual]) < len(frames):
        formula = "".join(f"{symbol}{n if n > 1 else ''}" for symbol, n in usual)
        others = counted(len(frames) - times, "other frame" if times else "frame")
        message = f"the charges keep {formula} neutral, but not {others}"
        warnings.warn(message, FitWarning, stacklevel=2)
    return {symbol: 0 for unit in units for symbol, _ in unit} | dict(usual)


def _usual(units: Counter[_Unit], charged: bool) -> _Unit:
    usual = max(units, key=lambda unit: (len(unit), units[unit]))
    return _ideal_formula(usual, list(units)) if charged else usual


def _ideal_formula(usual: _Unit, seen: Sequence[_Unit]) -> _Unit:
    """Return the compound that the most common composition is, or is a defective form of.

    That is the simplest composition of the data within 10% of it. If even that is a large cell,
    such as Hf₁₆O₃₃, it is the simplest formula within 4%.
    """
    symbols, counts = zip(*usual, strict=True)
    shares = np.array(counts) / sum(counts)

    def near(unit: _Unit, within: float) -> bool:
        own = np.array([n for _, n in unit])
        is_alike = tuple(symbol for symbol, _ in unit) == symbols
        return is_alike and bool(abs(own / own.sum() / shares - 1).max() < within)

    def size(unit: _Unit) -> int:
        return sum(n for _, n in unit)

    simplest = min((unit for unit in seen if near(unit, 0.1)), key=size)
    rounded = (np.rint(total * shares).astype(int).tolist() for total in range(len(symbols), 13))
    small = (tuple(zip(symbols, own, strict=True)) for own in rounded if all(own))
    return next((u for u in small if size(simplest) > 24 and near(u, 0.04)), simplest)


def with_neutral_compositions(model: Model, frames: Sequence[Atoms], job: Job) -> Model:
    """Tie the charges of ``ewald`` so that as many of the frames as possible are neutral.

    A mixed salt such as (Na,K)Cl needs more than the one tie of the anion. If the user has fixed
    the anion's charge, that of a cation is tied instead. Ties of the user's own end all this.
    """
    assert model.terms.ewald is not None
    charges, parameters, given = (
        model.terms.ewald.charges,
        model.parameters,
        job.get("parameters", {}),
    )
    symbols, names = list(charges), list(map(str, charges.values()))
    if len(symbols) < 2 or not all(name in parameters for name in names):
        return model
    if any(name in given and parameters[name].tie for name in names):
        return model
    units = _units(frames)
    species = job.get("species") or dict(_usual(units, charged=True))
    rows = [np.array([formula_counts(species).get(s, 0) for s in symbols], dtype=float)]
    anion = symbols.index(anion_of(species))
    if "species" not in job.content:
        rows += _further_rows(rows[0], units, symbols, anion)
    if len(rows) == 1 and parameters[names[anion]].tie:
        return model

    # Gauss–Jordan elimination solves each condition for one charge, the anion's first.
    order = sorted(range(len(symbols)), key=lambda s: (s != anion, symbols[s] not in ANIONS))
    unfixed = [s for s in order if not parameters[names[s]].fixed]
    row_cs, solved = np.array(rows), dict[int, int]()
    for c, row in enumerate(row_cs):
        if (s := next((s for s in unfixed if abs(row[s]) > 1e-9), None)) is not None:
            row /= row[s]
            row_cs -= np.outer(row_cs[:, s] * (np.arange(len(rows)) != c), row)
            solved[s] = c
    ties = {
        names[s]: " + ".join(
            f"{-factor:.15g}*{name}"
            for t, (factor, name) in enumerate(zip(row_cs[c], names, strict=True))
            if t != s and abs(factor) > 1e-9
        )
        for s, c in solved.items()
    }
    return model.with_parameters(**ties)


def _further_rows(
    first: Floats, units: Counter[_Unit], symbols: list[str], anion: int
) -> list[Floats]:
    """Return the counts of further compositions that can be neutral along with the first."""
    counts = [(np.array([dict(u).get(s, 0) for s in symbols]), n) for u, n in units.most_common()]
    rows = [first]

    def neutral(rows: list[Floats]) -> int:
        return sum(n for row, n in counts if np.linalg.matrix_rank([*rows, row]) == len(rows))

    for row, _ in counts:
        more = [*rows, row]
        if len(more) < len(symbols) and np.linalg.matrix_rank(more) == len(more):
            gains = neutral(more) - neutral(rows) >= _SHARE * units.total()
            if gains and _allows_ions(more, symbols, anion):
                rows = more
    return rows[1:]


def _allows_ions(rows: list[Floats], symbols: list[str], anion: int) -> bool:
    """Say whether these can be neutral with positive metals, and with no charge forced to zero."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    bounds: list[tuple[float | None, float | None]]
    bounds = [(None, None) if symbol in ANIONS else (0.2, 8) for symbol in symbols]
    bounds[anion] = (-1, -1)
    found = linprog(np.zeros(len(symbols)), A_eq=rows, b_eq=np.zeros(len(rows)), bounds=bounds)
    return bool(found.success and abs(null_space(rows)).max(axis=1).min() > 1e-9)
