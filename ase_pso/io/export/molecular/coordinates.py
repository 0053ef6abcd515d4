"""The positions of a system in the fixed columns of PDB and GRO files."""

from collections.abc import Iterable, Iterator

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.io.export.molecular.system import MolecularSystem


def atom_names(system: MolecularSystem, molecule: list[int]) -> list[str]:
    """Return names that are unique within a molecule: the element, and a running number."""
    size = len(system.structure)
    symbols = [system.structure.symbols[n] if n < size else "EP" for n in molecule]
    return [f"{s}{symbols[: k + 1].count(s)}"[:4] for k, s in enumerate(symbols)]


def residues(
    system: MolecularSystem, molecules: Iterable[list[int]]
) -> Iterator[tuple[int, int, str, str]]:
    """Yield each particle with the number and the name of its residue, and its own name."""
    kinds: dict[tuple[str, ...], tuple[str, list[str]]] = {}
    for number, molecule in enumerate(molecules, start=1):
        key = tuple(system.labels[n] for n in molecule)
        if key not in kinds:
            kinds[key] = f"M{(len(kinds) + 1) % 100:02d}", atom_names(system, molecule)
        for n, name in zip(molecule, kinds[key][1], strict=True):
            yield n, number, kinds[key][0], name


def pdb_text(system: MolecularSystem) -> str:
    """Return the particles in their order, with a residue for each molecule, and their bonds."""
    atoms, lines = system.structure, [f"REMARK   1 {system.title}"]
    if system.is_periodic:
        sizes = "{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f}".format(*atoms.cell.cellpar())
        lines.append(f"CRYST1{sizes} P 1           1")
    for n, number, residue, name in sorted(residues(system, system.molecules)):
        place = "".join(f"{x:8.3f}"[:8] for x in system.positions[n])
        element = atoms.symbols[n].upper() if n < len(atoms) else "EP"
        lines.append(
            f"HETATM{(n + 1) % 100_000:5d} {name:<4} {residue} A{number % 10_000:4d}    {place}"
            f"  1.00  0.00          {element:>2}"
        )
    if len(system.labels) < 100_000:  # beyond which the columns cannot tell the atoms apart
        lines += [f"CONECT{i + 1:5d}{j + 1:5d}" for i, j in system.topology.bonds.tolist()]
    return "\n".join([*lines, "END", ""])


def gro_text(
    system: MolecularSystem, molecules: list[list[int]], x_n3: Floats, cell: Floats
) -> str:
    """Return these molecules in nm, with the nine decimals that exact forces need."""
    lines = [system.title, str(len(x_n3))]
    for k, (n, number, residue, name) in enumerate(residues(system, molecules), start=1):
        place = "".join(f"{x / 10:14.9f}" for x in x_n3[n])
        lines.append(f"{number % 100_000:5d}{residue:<5}{name:>5}{k % 100_000:5d}{place}")
    box = np.append(cell.diagonal(), cell[[0, 0, 1, 1, 2, 2], [1, 2, 0, 2, 0, 1]]) / 10
    return "\n".join(
        [*lines, " ".join(f"{x:.9f}" for x in (box if box[3:].any() else box[:3])), ""]
    )
