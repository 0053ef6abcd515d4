"""The atoms and molecules that a formula such as I(H2O)6 names."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.formula import Formula as ChemicalFormula

from ase_pso.errors import InputError, unknown
from ase_pso.models.water import water_molecule
from ase_pso.potential.terms.collection import Terms

MAX_ATOMS = 3000  # in a search: a dense Hessian of this many takes 0.6 GB, and a few are needed
CHARGE = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹]*[⁺⁻]")
_PART = re.compile(r"(?:([A-Z][a-z]?)|\((\w+)\))([0-9]{0,9})")


def _g2() -> Any:
    """Return ASE's collection of molecules, whose import would delay the start of every fit."""
    from ase.collections import g2

    return g2


def known_molecules(counts: Mapping[str, int]) -> list[str]:
    """Return the names in ASE's ``g2`` collection that have so many atoms of each element."""
    g2 = _g2()
    return [name for name in g2.names if g2[name].symbols.formula.count() == counts]


def molecules_of(terms: Terms | None) -> dict[str, Atoms]:
    """Return the molecules of a force field by their names; any other potential has none."""
    return {template.name: template.atoms for template in terms.templates} if terms else {}


def _molecule(name: str, own: Mapping[str, Atoms]) -> Atoms:
    """Return the molecule of this name, or the only one of this composition."""
    if name in own:
        return own[name]
    g2 = _g2()
    try:
        written = (
            g2[name].symbols.formula if name in g2.names else ChemicalFormula(name, strict=True)
        )
    except ValueError:
        raise unknown("molecule", name, [*own, *g2.names]) from None
    names = [n for n, atoms in own.items() if atoms.symbols.formula.count() == written.count()]
    names = names or ([name] if name in g2.names else known_molecules(written.count()))
    if len(names) > 1:
        raise InputError(f"{name} could be {' or '.join(names)}; choose one")
    if not names:
        raise InputError(f"ASE's g2 collection has no molecule {name}; give a structure file")
    return own.get(names[0]) or (water_molecule() if names[0] == "H2O" else g2[names[0]])


def parts_of(
    formula: str, most: int = MAX_ATOMS, own: Mapping[str, Atoms] | None = None
) -> list[Atoms]:
    """Return each atom and molecule of a formula such as "Cu13Ag25" or "I(H2O)6".

    A molecule is looked up among ``own``, and then in ASE's ``g2`` collection.
    """
    text = unicodedata.normalize("NFKC", CHARGE.sub("", formula)).strip()  # lifts subscripts
    if _PART.sub("", text) or not text:
        raise InputError("not a formula such as Cu38, Cu13Ag25 or I(H2O)6")
    if own and text in own and len(own[text]) > 1:  # one such molecule, and not its loose atoms
        text = f"({text})"
    monomers, own = list[Atoms](), own or {}
    for element, molecule, digits in _PART.findall(text):
        if element and not atomic_numbers.get(element):
            raise InputError(f"unknown element {element!r}")
        monomer = own.get(element, Atoms(element)) if element else _molecule(molecule, own)
        count = int(digits or 1)
        if sum(map(len, monomers)) + count * len(monomer) > most:
            raise InputError(f"there may be at most {most} atoms")
        monomers += [monomer] * count
    if not monomers:
        raise InputError("the formula has no atoms")
    return monomers


def keep_types(atoms: Atoms, monomers: Sequence[Atoms]) -> None:
    """Give the atoms of these monomers their array ``atom_type``, if the molecules have one."""
    molecules = [monomer for monomer in monomers if len(monomer) > 1]
    if molecules and all(molecule.has("atom_type") for molecule in molecules):
        types = [m.arrays["atom_type"] if m.has("atom_type") else list(m.symbols) for m in monomers]
        atoms.arrays["atom_type"] = np.concatenate(types)
