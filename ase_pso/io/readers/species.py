"""The mapping of the atom labels and numbered types in a file to chemical elements."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ase_pso.errors import DataWarning, InputError
from ase_pso.io.readers.parsed import ReadOptions


def _element_in(label: str) -> str | None:
    letters = re.match("[A-Za-z]*", label)
    symbol = letters[0].capitalize() if letters else ""
    return symbol if atomic_numbers.get(symbol) else None


def element_of(label: str) -> str:
    """Return the element of a label such as Fe, Fe1, Fe_pv or Fe:up."""
    element = _element_in(label)
    if element is None:
        raise InputError(f"the label {label[:20]!r} does not name an element")
    return element


def symbols_of(
    types: Any, options: ReadOptions, labels: Sequence[str] = (), first: int = 0
) -> list[str]:
    """Return the element of each numbered type, by the file's ``labels`` or else by --species."""
    species = list(options.species or ())
    are_elements = labels and all(atomic_numbers.get(label.capitalize()) for label in labels)
    if labels and (are_elements or not species):
        for label in labels:
            if _element_in(label) is None:
                raise InputError(f"the type {label[:20]!r} is no element; list them with --species")
        names = [element_of(label) for label in labels]
        if species and species[: len(names)] != names and set(names) <= set(species):
            message = f"the file's own order of types, {','.join(names)}, overrules --species"
            warnings.warn(message, DataWarning, stacklevel=2)
    else:
        names = species
    if not names:
        raise InputError("the atoms have numbered types; name their elements with --species")
    index = np.asarray(types) - first
    wrong = index[(index < 0) | (index >= len(names)) | (index % 1 != 0)]
    if len(wrong):
        raise InputError(
            f"type {wrong[0] + first:g} is none of {', '.join(names)}; types count from {first}"
        )
    return [names[k] for k in index.astype(int)]


def check_species(atoms: Atoms, options: ReadOptions) -> None:
    """Refuse a frame that names other elements than --species does."""
    if options.species and (others := atoms.symbols.species() - set(options.species)):
        raise InputError(
            f"the file itself names {', '.join(sorted(others))}, and --species "
            f"{','.join(options.species)} cannot change that"
        )
