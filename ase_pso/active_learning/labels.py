"""Labels: reference results, each computed once, stored at once and counted against the budget."""

import hashlib
import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import ase.db
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_pso.active_learning.offline import Queue
from ase_pso.calculators.external import CalculatorError, computed, forget, kept_options
from ase_pso.errors import InputError
from ase_pso.runtime.ase_world import serial_ase
from ase_pso.runtime.ranks import Ranks
from ase_pso.runtime.stopping import poll

FORMAT_VERSION = 1


class Label(NamedTuple):
    """A structure with its reference results, or with the reason why the calculation failed."""

    atoms: Atoms
    failure: str = ""


def key_of(atoms: Atoms) -> str:
    """Return a hash that names a structure.

    Its first letter keeps it from being read as a number.
    """
    # Adding zero turns −0.0, which has other bytes, into 0.0.
    positions, cell = atoms.positions.round(6) + 0.0, atoms.cell.array.round(6) + 0.0
    arrays = (atoms.numbers, positions, cell, atoms.pbc)
    content = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)
    return "s" + hashlib.sha256(content).hexdigest()[:15]


class Labels:
    """The database of reference results. Every rank has it in memory, and the first writes it.

    Args:
        source: A calculator, or a Queue.
        identity: A description of the calculator. A database from another calculator is refused.
    """

    def __init__(self, path: Path | None, source: Any, identity: str, ranks: Ranks) -> None:
        self._path, self._source, self._ranks, self._identity = path, source, ranks, identity
        self._settings = _nested_settings(source)
        self.known: dict[str, Label] = ranks.from_leader(self._read)

    @contextmanager
    def _database(self) -> Iterator[Any]:
        try:
            with (
                serial_ase(),
                ase.db.connect(
                    str(self._path), type="db", serial=True, use_lock_file=False
                ) as opened,
            ):
                yield opened
        except sqlite3.Error as error:
            raise InputError(f"{self._path}: {error}") from None

    def _read(self) -> dict[str, Label]:
        if self._path is None:
            return {}
        if not self._path.absolute().parent.is_dir():
            raise InputError(f"{self._path}: the folder does not exist")
        if not self._path.exists():
            return {}
        labels = {}
        with self._database() as database:
            for row in database.select("structure"):
                if row.ase_pso_labels > FORMAT_VERSION:
                    raise InputError(f"{self._path}: comes from a newer ase-pso; please upgrade")
                stored_identity = row.data["calculator"]
                if stored_identity != self._identity and "offline" not in (
                    self._identity,
                    stored_identity,
                ):
                    raise InputError(
                        f"{self._path}: holds the results of another calculator, "
                        f"{stored_identity.removesuffix(' []')}"
                    )
                if self._settings and row.data.get("settings", self._settings) != self._settings:
                    raise InputError(
                        f"{self._path}: holds the results of another calculator, with "
                        f"{row.data['settings']}"
                    )
                atoms = row.toatoms()
                atoms.info["config_type"] = row.config_type
                if "molecule" in row.data:
                    atoms.arrays["molecule"] = np.array(row.data["molecule"])
                labels[row.structure] = Label(atoms, row.data.get("failure", ""))
        return labels

    def _store(self, key: str, label: Label, step: int) -> None:
        self.known[key] = label = _plausible(label, self.known.values())
        if self._path is None or not self._ranks.leads:
            return
        data: dict[str, Any] = {"calculator": self._identity}
        if self._settings:
            data["settings"] = self._settings
        if label.failure:
            data["failure"] = label.failure
        if "molecule" in label.atoms.arrays:
            data["molecule"] = label.atoms.arrays["molecule"]
        pairs = {"structure": key, "config_type": label.atoms.info["config_type"], "round": step}
        pairs |= {"failed": bool(label.failure), "ase_pso_labels": FORMAT_VERSION}
        with self._database() as database:
            database.write(label.atoms, pairs, data)

    def forget_failures(self) -> None:
        """Delete the failed calculations from the database.

        This is for a calculator that cannot work at all, so that the folder can be used again once
        it is repaired.
        """
        self.known = {key: label for key, label in self.known.items() if not label.failure}
        if self._path is not None and self._ranks.leads and self._path.exists():
            with self._database() as database:
                database.delete([row.id for row in database.select(failed=True)])

    def _computed(self, structure: Atoms, properties: Sequence[str]) -> Label:
        # A result must not depend on the previous calculation, which another rank may have run.
        forget(self._source)
        try:
            return _checked(structure, computed(self._source, structure, properties))
        except CalculatorError as error:
            return Label(structure.copy(), str(error))

    def get(self, structures: Sequence[Atoms], properties: Sequence[str], step: int) -> list[Label]:
        """Return a label for each structure. A Queue raises WaitingError if it lacks some."""
        keys = list(map(key_of, structures))
        missing = {
            k: structure
            for k, structure in zip(keys, structures, strict=True)
            if k not in self.known
        }
        if isinstance(self._source, Queue):
            queue = self._source
            for key, results in self._ranks.from_leader(lambda: queue.collect(missing)).items():
                structure = missing.pop(key)
                read = (
                    Label(structure.copy(), results)
                    if isinstance(results, str)
                    else _checked(structure, results)
                )
                self._store(key, read, step)
            self._ranks.from_leader(lambda: queue.ask(missing))
        waiting, ranks = list(missing), self._ranks
        for first in range(0, len(waiting), ranks.size):
            poll()
            wave = waiting[first : first + ranks.size]
            rank_label = None
            if ranks.rank < len(wave):
                rank_label = self._computed(missing[wave[ranks.rank]], properties)
            for key, label in zip(wave, ranks.gathered(rank_label), strict=False):
                assert label is not None
                self._store(key, label, step)
        return [self.known[key] for key in keys]


def _nested_settings(source: Any) -> str:
    """Return what a calculator's identity leaves out: k-points and other lists, and options."""
    if isinstance(source, Queue):
        return ""
    listed = source.todict() if hasattr(source, "todict") else {}
    settings = {k: v for k, v in listed.items() if isinstance(v, list | tuple | dict)}
    settings |= {k: v for k, v in kept_options(source).items() if k not in listed}
    return json.dumps(settings, sort_keys=True, skipkeys=True, default=lambda _: "…")


def _checked(structure: Atoms, results: dict[str, Any]) -> Label:
    atoms = structure.copy()
    if not all(np.isfinite(value).all() for value in results.values()):
        return Label(atoms, "the energy or a force is not finite")
    atoms.calc = SinglePointCalculator(atoms, **results)
    return Label(atoms)


def _plausible(label: Label, earlier: Iterable[Label]) -> Label:
    """Mark a label as failed if its SCF has diverged without an error.

    The signs are a far lower energy than the other labels have, and huge forces.
    """
    rows = [
        (results["energy"] / len(entry.atoms), abs(results["forces"]).max())
        for entry in (*earlier, label)
        if not entry.failure
        and len(entry.atoms) == len(label.atoms)
        and "forces" in (results := entry.atoms.calc.results)
    ]
    if label.failure or "forces" not in label.atoms.calc.results or len(rows) < 3:
        return label
    (energy, force), (usual_energy, usual_force) = rows[-1], np.median(rows, axis=0)
    if energy < usual_energy - 5 and force > 10 * usual_force:
        cause = f"{usual_energy - energy:.3g} eV/atom below the others, with {force:.3g} eV/Å"
        return Label(label.atoms.copy(), f"the result is absurd: {cause}")
    return label
