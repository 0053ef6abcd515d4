"""Molecule templates, by which a force field knows its molecules and their atom types."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.errors import InputError, located
from ase_pso.potential.terms.term import Sums, Term, check_elements, rewritten
from ase_pso.potential.terms.valence import valence

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")  # which is safe in the input of any MD code


@dataclass(frozen=True)
class Template(Term):
    """One kind of molecule or ion: its atoms, their types and its bonds.

    A structure may have its atoms in any order. Each of its molecules must have the bonds of one
    template, and takes the atom types from that.

    Args:
        positions: One geometry of the molecule in Å, to build from and to draw.
        energy: A formula of parameters for the energy of one such molecule, beyond the offsets of
            its elements.
    """

    kind = "template"

    name: str
    elements: tuple[str, ...]
    types: tuple[str, ...]
    bonds: tuple[tuple[int, int], ...]
    positions: tuple[tuple[float, float, float], ...]
    energy: str | None = None

    def __post_init__(self) -> None:
        for field in ("elements", "types"):
            if not isinstance(given := getattr(self, field), tuple | list) or not given:
                raise InputError(f"a template needs a list of {field}")
            object.__setattr__(self, field, tuple(given))
        for name in (self.name, *self.types):
            if not isinstance(name, str) or not _NAME.fullmatch(name):
                raise InputError(
                    f"{name!r:.50} cannot name a molecule or an atom type; use a letter, and then "
                    "letters, digits or _"
                )
        with located(f"template {self.name}"):
            check_elements(self.elements)
            size = len(self.elements)
            if len(self.types) != size:
                raise InputError(f"it needs {size} types, one for each atom")
            bonds, positions = _rows(self.bonds, 2, "bonds"), _rows(self.positions, 3, "positions")
            if len(positions) != size:
                raise InputError(f"it needs {size} positions, one for each atom")
            if not np.isin(bonds, range(size)).all() or (bonds[:, 0] == bonds[:, 1]).any():
                raise InputError(f"bonds must join two different atoms, numbered below {size}")
            unique = np.unique(np.sort(bonds.astype(int)), axis=0).tolist()
            object.__setattr__(self, "bonds", tuple(map(tuple, unique)))
            object.__setattr__(self, "positions", tuple(map(tuple, positions.tolist())))
            if not np.isfinite(self.extent):
                raise InputError("its bonds leave it in several pieces")
            self.functions()

    @property
    def atoms(self) -> Atoms:
        """A new copy of the molecule, with its types in the array ``atom_type``."""
        atoms = Atoms(self.elements, self.positions)
        atoms.arrays["atom_type"] = np.array(self.types)
        return atoms

    @property
    def extent(self) -> float:
        """The furthest that two atoms can be apart: the longest path along the bonds, in Å."""
        return _longest_path(self.positions, self.bonds)

    def add_to(self, sums: Sums) -> None:
        sums.template(self)
        if self.energy is not None:
            sums.valence(valence("molecule", (self.name,), str(self.energy)))

    def labels(self) -> set[str]:
        return set(self.types)

    def renamed(self, parameters: Mapping[str, str], sites: Mapping[str, str]) -> "Template":
        return replace(self, energy=self.energy and rewritten(self.energy, parameters))


@lru_cache(maxsize=256)
def _longest_path(
    positions: tuple[tuple[float, ...], ...], bonds: tuple[tuple[int, int], ...]
) -> float:
    x_n3, size = np.array(positions), len(positions)
    path_nn = np.where(np.eye(size), 0.0, np.inf)
    for i, j in bonds:
        path_nn[i, j] = path_nn[j, i] = np.linalg.norm(x_n3[i] - x_n3[j])
    for n in range(size):  # Floyd and Warshall's algorithm
        path_nn = np.minimum(path_nn, path_nn[:, n, None] + path_nn[n])
    return float(path_nn.max())


def _rows(given: Any, width: int, what: str) -> np.ndarray:
    try:
        array = np.array(given, dtype=float).reshape(len(given), width)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be rows of {width} numbers")
    return array
