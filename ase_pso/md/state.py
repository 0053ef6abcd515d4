"""A state point of a liquid, and what the liquid should look like there."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii

from ase_pso.arrays import Floats
from ase_pso.calculators.evaluators.grids import heights
from ase_pso.errors import InputError, finite, located, positive, unknown
from ase_pso.io.files import PathLike
from ase_pso.io.readers.rdf import pair_name, read_rdf
from ase_pso.io.readers.reading import read_structures
from ase_pso.md.box import require_bulk
from ase_pso.md.distribution import Distribution, check_reach, pair_names
from ase_pso.md.samples import Estimate, averaged
from ase_pso.potential.terms.collection import Terms
from ase_pso.structure.matching import bonds_in
from ase_pso.structure.neighbor_list import periodic_cell
from ase_pso.structure.topology import Topology
from ase_pso.units import ENERGY_UNITS, GPA

ATMOSPHERE = 1.01325e-4  # GPa
_HOTTEST_HEAT = 5.0  # eV; no molecule has more, so such a number is in another unit
_BIN = 0.05  # Å
_FURTHEST = 12.0  # Å; no liquid has structure to speak of beyond, and large boxes would be slow


class State:
    """A structure at a temperature, with the targets that a refinement should meet there.

    Args:
        atoms: A periodic structure to start from; see ``liquid_box``. With a trajectory it may be
            None, for the last frame.
        rdf: A table of g(r), as a file or as ``{"r": [...], "F-H": [...], ...}``.
        trajectory: Instead, frames at this state, as a file or as Atoms. Their mean g(r) is the
            target. So is their pressure if they have a stress, to which N·kT/V is added.
        pressure: In GPa.
        target_density: The measured density in g/cm³. The box is scaled to it, and must then have
            the pressure, which is one atmosphere unless it is given.
        heat_of_vaporisation: In eV for each molecule. One eV is 96.485 kJ/mol.
        r_min, r_max: The part of g(r) that counts. By default the whole table; for a trajectory
            up to half the box. A refinement starts it beyond the bonds of molecules.
        weight: Of this state in the merit.
        timestep_fs: By default chosen from the forces. All atoms are given their mean mass.

    Attributes:
        r, edges: The middles and the edges of the bins of g(r).
        rdf: By pair, the target and its error, which is zero where it is not known.
        pressure: Likewise, or None.

    Example:
        >>> from ase_pso import State, liquid_box
        >>> state = State(liquid_box("Ar32", 1.4, rng=1), 90)
        >>> len(state.atoms), state.temperature_K
        (32, 90.0)
    """

    def __init__(
        self,
        atoms: Atoms | None,
        temperature_K: float,
        *,
        rdf: PathLike | Mapping[str, Any] | None = None,
        trajectory: PathLike | Iterable[Atoms] | None = None,
        pressure: float | None = None,
        r_min: float | None = None,
        r_max: float | None = None,
        weight: float = 1.0,
        timestep_fs: float | None = None,
        name: str | None = None,
        target_density: float | None = None,
        heat_of_vaporisation: float | None = None,
    ) -> None:
        self.temperature_K = positive(temperature_K, "the temperature")
        self.weight = positive(weight, "the weight")
        self.timestep_fs = None if timestep_fs is None else positive(timestep_fs, "the time step")
        self.r_min = None if r_min is None else finite(r_min, "r_min")
        r_max = None if r_max is None else positive(r_max, "r_max")
        if rdf is not None and trajectory is not None:
            raise InputError("give a table of g(r) or a trajectory, not both")
        self._frames = _frames(trajectory)
        start = self._frames[-1][1] if atoms is None and self._frames else atoms
        require_bulk(start)
        assert start is not None
        periodic_cell(start)
        self.target_density, self.heat_of_vaporisation = target_density, heat_of_vaporisation
        if target_density is not None:
            start = _at_density(start, positive(target_density, "the target density"))
            pressure = ATMOSPHERE if pressure is None else pressure
        heat = heat_of_vaporisation
        if heat is not None and positive(heat, "the heat of vaporisation") > _HOTTEST_HEAT:
            raise InputError(
                f"a heat of vaporisation is in eV for each molecule; {heat:g} kJ/mol would be "
                f"{heat * ENERGY_UNITS['kJ/mol']:.4g}"
            )
        self.atoms, self.density = start.copy(), density_of(start)
        self.name = name or f"{self.temperature_K:g} K, {self.density:.4g} g/cm³"
        self.rdf: dict[str, Estimate] = {}
        self.pressure: Estimate | None = None
        if pressure is not None:
            self.pressure = Estimate(finite(pressure, "the pressure"), 0.0)
        if rdf is not None:
            self._from_table(rdf, r_max)
        else:
            boxes = [self.atoms, *(frame for _, frame in self._frames[:1])]
            reach = r_max or min(_FURTHEST, *(heights(box.cell.array).min() / 2 for box in boxes))
            check_reach(self.atoms, reach)
            self.edges: Floats = np.asarray(_BIN * np.arange(int(reach / _BIN * (1 + 1e-9)) + 1))
            self.r = (self.edges[1:] + self.edges[:-1]) / 2
        if len(self.r) < 2 or self.r[-1] <= (self.r_min or 0.0):
            raise InputError("hardly any of g(r) lies between r_min and r_max")
        if self._frames:
            self._from_frames()

    def __repr__(self) -> str:
        return f"<State {self.name}, {len(self.atoms)} atoms>"

    def _from_table(self, given: PathLike | Mapping[str, Any], r_max: float | None) -> None:
        columns = dict(given) if isinstance(given, Mapping) else read_rdf(given)
        with located("the g(r) table" if isinstance(given, Mapping) else given):
            if "r" not in columns or len(columns) < 2:
                raise InputError('it needs the distances under "r", and at least one pair')
            r = _column(columns.pop("r"), "r", None)
            if len(r) < 2 or r[0] < 0 or (np.diff(r) <= 0).any():
                raise InputError("the distances must start at 0 or above, and rise")
            edges = np.concatenate([[1.5 * r[0] - r[1] / 2], (r[1:] + r[:-1]) / 2])
            edges = np.maximum(np.append(edges, 1.5 * r[-1] - r[-2] / 2), 0.0)
            size = np.sum(edges[1:] <= (r_max or np.inf) * (1 + 1e-9))
            self.r, self.edges = r[:size], edges[: size + 1]
            check_reach(self.atoms, self.edges[-1])
            known = pair_names(self.atoms)
            for title, values in columns.items():
                pair = known[0] if title == "g" and len(known) == 1 else pair_name(title)
                if pair not in known:
                    raise unknown("pair of this structure:", title, known)
                g, error = values if isinstance(values, Estimate) else (values, np.zeros(len(r)))
                g, error = (_column(column, title, len(r))[:size] for column in (g, error))
                if not g.any():
                    raise InputError(f"{title} is zero throughout")
                self.rdf[pair] = Estimate(g, error)

    def _from_frames(self) -> None:
        first, samples, pressures = self._frames[0][1], [], []
        with located(self._frames[0][0]):
            if pair_names(first) != pair_names(self.atoms):
                raise InputError("has other elements than the structure to start from")
            if abs(density_of(first) / self.density - 1) > 0.005:
                raise InputError(
                    f"has {density_of(first):.4g} g/cm³, but the structure to start from "
                    f"has {self.density:.4g}"
                )
            check_reach(first, self.edges[-1])
            distribution = Distribution(first, self.edges)
        for place, atoms in self._frames:
            same_atoms = np.array_equal(atoms.numbers, first.numbers)
            if not (same_atoms and np.allclose(atoms.cell.array, first.cell.array, atol=1e-4)):
                raise InputError(f"{place}: has other atoms or another cell than the first frame")
            samples.append(distribution(atoms.positions))
            stress = getattr(atoms.calc, "results", {}).get("stress")
            if stress is not None:
                diagonal = np.ravel(stress)[::4] if np.size(stress) == 9 else stress[:3]
                ideal = len(atoms) * units.kB * self.temperature_K / atoms.cell.volume
                pressures.append((ideal - sum(diagonal) / 3) / GPA)
        value_gk, error_gk = averaged(np.array(samples))
        both = zip(pair_names(first), value_gk, error_gk, strict=True)
        self.rdf = {pair: Estimate(g, error) for pair, g, error in both if g.any()}
        if self.pressure is None and pressures:
            self.pressure = Estimate(*map(float, averaged(np.array(pressures))))

    def check(self, terms: Terms) -> None:
        """Refuse a start or a reference that the potential cannot describe."""
        with located(self.name):
            Topology.of(terms, self.atoms)
        # The first frame says which atoms belong together, so a proton may stray for a moment.
        kept = None
        for place, atoms in self._frames if terms.molecules or terms.has_valence else ():
            with located(place):
                if kept is None:
                    kept = Topology.of(terms, atoms).labelled(atoms)
                kept.positions = atoms.positions
                Topology.of(terms, kept)

    def labelled(self, terms: Terms) -> Atoms:
        """Return a copy of the start whose molecules will last, wherever its atoms move."""
        return Topology.of(terms, self.atoms).labelled(self.atoms)

    def shortest(self, terms: Terms) -> float:
        """Return the distance from which g(r) counts: for HF the paper's 1.1 Å."""
        bonds = [Atoms([m.centre, m.ligand]).numbers for m in terms.molecules]
        bonds += [t.atoms.numbers[list(bond)] for t in terms.templates for bond in t.bonds]
        usual = max((1.25 * covalent_radii[bond].sum() for bond in bonds), default=0.0)
        return float(usual) if self.r_min is None else self.r_min


def _at_density(atoms: Atoms, density: float) -> Atoms:
    """Return a copy whose cell and molecular centres are scaled, while the bonds stay."""
    factor = (density_of(atoms) / density) ** (1 / 3)
    if abs(factor - 1) < 1e-9:
        return atoms
    if not 0.75 < factor**3 < 1.5:
        raise InputError(
            f"the structure has {density_of(atoms):.4g} g/cm³, which is too far from the target "
            f"density of {density:g} g/cm³; build it there with liquid_box"
        )
    scaled, owner_n = atoms.copy(), np.arange(len(atoms))
    with suppress(InputError):  # bonds that run through the cell make no molecules
        topology = Topology(atoms, bonds_in(atoms))
        scaled.positions, owner_n = (
            topology.positions,
            np.unique(topology.owners, return_inverse=True)[1],
        )
    sum_3m = np.array([np.bincount(owner_n, x_n) for x_n in scaled.positions.T])
    scaled.positions += (factor - 1) * (sum_3m / np.bincount(owner_n)).T[owner_n]
    scaled.cell = factor * atoms.cell.array
    return scaled


def states_of(states: State | Iterable[State]) -> list[State]:
    listed = [states] if isinstance(states, State | Atoms) else list(states)
    if not listed or not all(isinstance(state, State) for state in listed):
        raise InputError("expected one State(atoms, temperature_K), or several")
    return listed


def density_of(atoms: Atoms) -> float:
    """Return the density in g/cm³ with the natural masses."""
    return float(Atoms(atoms.numbers).get_masses().sum() * units._amu * 1e27 / atoms.cell.volume)


def _frames(trajectory: PathLike | Iterable[Atoms] | None) -> list[tuple[str, Atoms]]:
    if trajectory is None:
        return []
    if isinstance(trajectory, str | os.PathLike):
        frames = [(f"{trajectory}: {place}", atoms) for place, atoms in read_structures(trajectory)]
    else:
        frames = [(f"frame {k}", atoms) for k, atoms in enumerate(trajectory)]
    if not frames:
        raise InputError("the trajectory has no frames")
    for place, atoms in frames:
        with located(place):
            require_bulk(atoms)
            periodic_cell(atoms)
    return frames


def _column(values: Any, title: str, size: int | None) -> Floats:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError):
        column = np.array(np.nan)
    if column.ndim != 1 or not np.isfinite(column).all() or size not in (None, len(column)):
        raise InputError(f"{title} must be finite numbers, one for each distance")
    return column
