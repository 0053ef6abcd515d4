"""Molecules from a SMILES, or from a PDB, SDF, MOL or MOL2 file, as RDKit reads them."""

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.errors import InputError, located
from ase_pso.io.files import PathLike, read_text, unpacked_name
from ase_pso.models.force_fields.molecules import Species
from ase_pso.structure.matching import Graph, correspondence

SUFFIXES = (".pdb", ".sdf", ".mol", ".mol2")


def _rdkit() -> Any:
    try:
        from rdkit import Chem
    except ImportError:
        raise InputError("a SMILES, PDB or SDF needs RDKit: run `pip install rdkit`") from None
    return Chem


def is_a_file(source: PathLike) -> bool:
    """Tell what is meant as a file, even a missing one, from a SMILES."""
    suffix = Path(unpacked_name(os.fspath(source))).suffix.lower()
    return not isinstance(source, str) or os.path.isfile(source) or suffix in (*SUFFIXES, ".xyz")


def _from_file(path: PathLike) -> list[Any]:
    chem, suffix = _rdkit(), Path(unpacked_name(os.fspath(path))).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"a file of molecules must end in {', '.join(SUFFIXES)}")
    text = read_text(path, named=False)
    if not text.strip():
        raise InputError("the file is empty")
    if suffix == ".pdb":
        molecules = [chem.MolFromPDBBlock(text, removeHs=False)]
    elif suffix == ".mol2":
        molecules = [chem.MolFromMol2Block(text, removeHs=False)]
    else:
        records = io.BytesIO(f"{text.rstrip()}\n".encode())  # a blank line would begin another
        molecules = list(chem.ForwardSDMolSupplier(records, removeHs=False))
    if not molecules or None in molecules or not all(m.GetNumAtoms() for m in molecules):
        which = f"molecule {molecules.index(None) + 1}" if None in molecules[1:] else "it"
        raise InputError(f"RDKit cannot read {which} as {suffix[1:].upper()}, with valid valences")
    if suffix == ".pdb":  # which has no bond orders, so RDKit would take them for missing hydrogens
        if any(atom.GetAtomicNum() == 1 for atom in molecules[0].GetAtoms()):
            return molecules
        if molecules[0].GetNumAtoms() > 1:
            raise InputError("it has no hydrogen atoms, and no bond orders to add them by")
    return [chem.AddHs(molecule, addCoords=True) for molecule in molecules]


def _embedded(molecule: Any) -> Any:
    """Return a molecule with a geometry in three dimensions: its own, or a relaxed guess."""
    from rdkit.Chem import rdDistGeom, rdForceFieldHelpers

    if molecule.GetNumConformers() and molecule.GetConformer().Is3D():
        return molecule
    if rdDistGeom.EmbedMolecule(molecule, randomSeed=1) < 0:
        raise InputError("RDKit finds no geometry for it")
    if rdForceFieldHelpers.MMFFHasAllMoleculeParams(molecule):
        rdForceFieldHelpers.MMFFOptimizeMolecule(molecule, maxIters=2000)
    return molecule


def _read(source: PathLike) -> list[Species]:
    chem = _rdkit()
    from rdkit.rdBase import BlockLogs

    with BlockLogs():
        if is_a_file(source):
            molecules = _from_file(source)
        elif len(str(source).split()) == 1 and (parsed := chem.MolFromSmiles(str(source).strip())):
            molecules = [chem.AddHs(parsed)]
        else:
            raise InputError("neither a file nor a valid SMILES")
        pieces = [_embedded(piece) for m in molecules for piece in chem.GetMolFrags(m, True)]
    species = []
    for piece in pieces:
        numbers = tuple(atom.GetAtomicNum() for atom in piece.GetAtoms())
        if 0 in numbers:
            raise InputError("it has an atom of no element")
        ends = ((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in piece.GetBonds())
        graph = Graph(numbers, tuple(sorted(tuple(sorted(pair)) for pair in ends)))
        formal_n = [atom.GetFormalCharge() for atom in piece.GetAtoms()]
        x_n3 = np.array(piece.GetConformer().GetPositions())
        species.append(Species(graph, [x_n3], sum(formal_n), formal_n))
    return species


def given_species(sources: Iterable[PathLike]) -> list[Species]:
    """Return each kind of molecule that these SMILES and files hold, once."""
    species: list[Species] = []
    for source in sources:
        with located(source):
            for new in _read(source):
                twins = [old for old in species if correspondence(old.graph, new.graph)]
                if twins and twins[0].charge != new.charge:
                    raise InputError(f"{new.graph.formula} is given with two different charges")
                species += [] if twins else [new]
    return species


def molecule_from(source: PathLike) -> Atoms:
    """Return the one molecule of a SMILES or a file."""
    first, *others = given_species([source])
    if others:
        raise InputError(f"{source}: holds several kinds of molecule; give one at a time")
    return Atoms(first.graph.numbers, first.geometries[0])
