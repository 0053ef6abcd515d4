"""The errors of a potential's energies, forces and stresses against reference data."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed

from ase_pso.arrays import Bools, Floats
from ase_pso.errors import InputError, located
from ase_pso.potential.potential import Potential
from ase_pso.references.divided import holding_ranks, is_here, undivided
from ase_pso.references.frames import TARGETS, Reference, as_references, dipole_of
from ase_pso.runtime.progress import activity, tracked
from ase_pso.units import GPA


class Comparison:
    """A comparison of a potential's predictions with reference data.

    It holds the reference and predicted values as flat arrays, for each target that the data have.

    With an ``anchor``, energies are relative to that frame's, atom for atom. If MPI ranks have
    divided the frames, all must make the comparison. The first rank then gets the whole of it, with
    the frames, and each other rank its own part.

    Attributes:
        sizes: The number of atoms behind each energy.
        densities: The least and the greatest ρ of each embedding.
    """

    def __init__(
        self, potential: Potential, references: Sequence[Reference], anchor: Reference | None = None
    ) -> None:
        predictions = _predictions(potential, references)
        self.references = references = [reference for reference, _, _ in predictions]
        self.frames, seen = len(references), [densities for _, _, densities in predictions]
        pairs = {
            name: [(r.results[name], ours[name]) for r, ours, _ in predictions if name in ours]
            for name in TARGETS
        }
        self.values = {name: np.hstack(arrays) for name, arrays in pairs.items() if arrays}
        self.densities = _widest(seen)
        self._dipole_errors = {
            id(r): ours["dipole"] - dipole
            for r, ours, _ in predictions
            if "dipole" in ours and (dipole := dipole_of(r.atoms)) is not None
        }
        self.sizes = np.array([len(r.atoms) for r in references if "energy" in r.results])
        if anchor is not None and len(self.sizes):
            at_anchor = Comparison(potential, [anchor])
            self.values["energy"] -= at_anchor.values["energy"] * self.sizes / at_anchor.sizes

    @classmethod
    def joined(cls, parts: Iterable["Comparison"]) -> "Comparison":
        parts, whole = list(parts), cls.__new__(cls)
        whole.frames = sum(comparison.frames for comparison in parts)
        whole.densities = _widest([comparison.densities for comparison in parts])
        whole.references = [
            reference for comparison in parts for reference in comparison.references
        ]
        whole._dipole_errors = {k: v for part in parts for k, v in part._dipole_errors.items()}
        whole.sizes = np.concatenate([comparison.sizes for comparison in parts])
        by_target = {name: [p.values[name] for p in parts if name in p.values] for name in TARGETS}
        whole.values = {name: np.hstack(arrays) for name, arrays in by_target.items() if arrays}
        return whole

    def frame_errors(self) -> Iterator[dict[str, Floats]]:
        """Yield the errors of each frame, by target: in eV for an atom, eV/Å and GPa."""
        left = {name: values[1] - values[0] for name, values in self.values.items()}
        for atoms, results, _, _ in self.references:
            units, errors = {"energy": len(atoms), "forces": 1, "stress": GPA}, {}
            for name, reference in results.items():
                errors[name] = left[name][: len(reference)] / units[name]
                left[name] = left[name][len(reference) :]
            yield errors

    def errors_by_type(self) -> dict[str, Any]:
        """Return the errors for each ``config_type``, if there are several."""
        types = [
            str(reference.atoms.info.get("config_type", "(none)")) for reference in self.references
        ]
        if not 1 < len(names := dict.fromkeys(types)) <= 50:
            return {}
        return {name: self._of(np.array(types) == name).errors() for name in names}

    def _of(self, chosen_f: Bools) -> "Comparison":
        subset = copy.copy(self)
        subset.references = list(compress(self.references, chosen_f))
        subset.frames, subset.values = len(subset.references), {}
        subset.sizes = self.sizes[
            chosen_f[["energy" in frame.results for frame in self.references]]
        ]
        for name, values in self.values.items():
            chosen_r = chosen_f.repeat(
                [len(frame.results.get(name, ())) for frame in self.references]
            )
            if chosen_r.any():
                subset.values[name] = values[:, chosen_r]
        return subset

    def density_ranges(self) -> list[list[float] | None]:
        return [ends.tolist() if np.isfinite(ends).all() else None for ends in self.densities]

    def errors(self) -> dict[str, Any]:
        """Return the unweighted errors; see ``evaluate``."""
        difference = {name: values[1] - values[0] for name, values in self.values.items()}
        quantities = {
            "energy": difference["energy"] / self.sizes if len(self.sizes) else None,
            "total_energy": difference.get("energy"),
            "force": difference.get("forces"),
            "stress": difference["stress"] / GPA if "stress" in difference else None,
        }
        known = self._dipole_errors
        if dipoles := [known[id(frame)] for frame in self.references if id(frame) in known]:
            quantities["dipole"] = np.array(dipoles)
        errors: dict[str, Any] = {"frames": self.frames}
        for name, error in quantities.items():
            errors[f"{name}_rmse"] = None if error is None else float(np.sqrt(np.mean(error**2)))
            errors[f"{name}_max_error"] = None if error is None else float(abs(error).max())
        return errors


_Prediction = tuple[Reference, dict[str, Floats], Floats]


@activity("predicting the frames")
def _predictions(potential: Potential, references: Sequence[Reference]) -> list[_Prediction]:
    """Return each frame with the potential's results for it, and with its range of densities."""
    calculator, ranks = potential.calculator(skin=0, warn=False), holding_ranks(references)
    gives_dipoles = "dipole" in calculator.implemented_properties

    def predicted(reference: Reference) -> _Prediction:
        has_dipole = gives_dipoles and dipole_of(reference.atoms) is not None
        with located(reference.place):
            try:
                calculator.calculate(reference.atoms, ["dipole"] * has_dipole)
            except CalculationFailed as error:
                raise InputError(str(error)) from None
        ours = {name: np.ravel(calculator.results[name]) for name in reference.results}
        if has_dipole:
            ours["dipole"] = calculator.results["dipole"]
        return undivided(reference), ours, calculator.densities

    done = ranks.own_result(
        lambda: {
            f: predicted(frame) for f, frame in enumerate(tracked(references)) if is_here(frame)
        }
    )
    for of_rank in ranks.sent_to_leader(done):
        done |= of_rank
    return [done[f] for f in sorted(done)]


def _widest(ranges: Sequence[Floats]) -> Floats:
    if not ranges:
        return np.zeros((0, 2))
    return np.column_stack([np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]])


def force_norms(reference: Reference) -> Floats:
    """Return for each atom the norm of the reference forces on all atoms of its element."""
    numbers, forces = reference.atoms.numbers, reference.results["forces"].reshape(-1, 3)
    norm_n = np.sqrt(np.bincount(numbers, (forces**2).sum(axis=1)))[numbers]
    for n in np.flatnonzero(norm_n < 1e-6):
        raise InputError(
            f"{reference.place}: the forces on {reference.atoms.symbols[n]} are all zero, "
            "so they have no relative error"
        )
    return np.asarray(norm_n)


def relative_force_errors(
    potential: Potential, frames: Atoms | Iterable[Atoms]
) -> dict[str, float]:
    """Return eqs 3 and 4 of Dubois et al. (2007) in percent: by element, and "all"."""
    by_element: dict[str, list[float]] = {}
    references = [frame for frame in as_references(frames) if "forces" in frame.results]
    error_r = np.diff(Comparison(potential, references).values.get("forces", [[], []]), axis=0)[0]
    for reference in references:
        atoms = reference.atoms
        frame_error_r, error_r = np.split(error_r, [3 * len(atoms)])
        shares_n3 = frame_error_r.reshape(-1, 3) / force_norms(reference)[:, None]
        for symbol, chosen in sorted(atoms.symbols.indices().items()):
            by_element.setdefault(symbol, []).append(100 * float(np.linalg.norm(shares_n3[chosen])))
    by_element |= (
        {"all": [error for percents in by_element.values() for error in percents]}
        if by_element
        else {}
    )
    return {name: float(np.mean(percents)) for name, percents in by_element.items()}


def evaluate(potential: Potential, frames: Atoms | Iterable[Atoms]) -> dict[str, Any]:
    """Return the errors of a potential on frames with reference results.

    The keys are ``frames``, ``energy_rmse`` (eV per atom), ``total_energy_rmse`` (eV),
    ``force_rmse`` (eV/Å per component), ``stress_rmse`` (GPa per Voigt component), and a
    ``..._max_error`` beside each. What the data lack is None. Frame weights play no part.
    Where clusters have dipoles and the potential has charges, there is ``dipole_rmse`` (e·Å per
    component) too.
    """
    return Comparison(potential, as_references(frames)).errors()
