"""The export of a structure for LAMMPS: a data file, and an input that sets up its potential."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_pso.arrays import Floats
from ase_pso.io.export.molecular import native
from ase_pso.io.export.molecular.class_two import ClassTwo, Entry
from ase_pso.io.export.molecular.system import MolecularSystem
from ase_pso.io.export.programs import run_program

DATA, INPUT = "system.data", "in.lammps"
_DYNAMICS = "\n# Langevin dynamics, to change as you like.\n"
_KINDS = ("bond", "angle", "dihedral")


def _line(*fields: object) -> str:
    return " ".join(f"{x + 0.0:.14g}" if isinstance(x, float) else str(x) for x in fields)


def _numbered(entries: Sequence[Entry]) -> dict[tuple, int]:
    """Return a type for each style and set of coefficients."""
    return {key: k for k, key in enumerate(dict.fromkeys(e[1:] for e in entries), start=1)}


def data_text(
    title: str,
    atoms: Atoms,
    labels: Sequence[str],
    names: Sequence[str],
    owner_n: Sequence[int],
    charges: Mapping[str, float],
    entries: Sequence[Sequence[Entry]] = ((), (), ()),
) -> str:
    """Return a data file of the atom style full. ``names`` are the labels in the types' order."""
    lines = [f"# {title}", "", f"{len(atoms)} atoms", f"{len(names)} atom types"]
    for kind, own in zip(_KINDS, entries, strict=True):
        lines += [f"{len(own)} {kind}s", f"{len(_numbered(own))} {kind} types"] * bool(own)
    x_n3, cell, image_n3 = atoms.positions, atoms.cell.array, np.zeros((len(atoms), 3), dtype=int)
    low, high = x_n3.min(axis=0) - 10, x_n3.max(axis=0) + 10
    if atoms.pbc.all():
        image_n3 = np.floor(x_n3 @ np.linalg.inv(cell)).astype(int)
        x_n3, low, high = x_n3 - image_n3 @ cell, np.zeros(3), cell.diagonal()
    lines += ["", *(_line(a, b, f"{x}lo {x}hi") for a, b, x in zip(low, high, "xyz", strict=True))]
    if (tilts := cell[np.tril_indices(3, -1)]).any():
        lines.append(_line(*tilts, "xy xz yz"))
    mass_of = dict(zip(labels, atoms.get_masses().tolist(), strict=True))
    lines += ["", "Masses", ""]
    lines += [_line(k, mass_of.get(s, 1.0), "#", s) for k, s in enumerate(names, 1)]
    lines += ["", "Atoms # full", ""]
    molecule_n = np.unique(owner_n, return_inverse=True)[1] + 1
    for n, label in enumerate(labels):
        identity = n + 1, molecule_n[n], names.index(label) + 1
        lines.append(_line(*identity, float(charges.get(label, 0)), *x_n3[n], *image_n3[n]))
    for kind, own in zip(_KINDS, entries, strict=True):
        types = _numbered(own)
        lines += ["", f"{kind.capitalize()}s", ""] * bool(own)
        lines += [_line(k, types[e[1:]], *(n + 1 for n in e.atoms)) for k, e in enumerate(own, 1)]
    return "\n".join([*lines, ""])


def input_text(
    title: str, is_periodic: bool, potential: Sequence[str], fixes: Sequence[str] = ()
) -> str:
    """Return an input that reads the data file, sets up the potential and runs briefly."""
    start = [f"# {title}", f"# lmp -in {INPUT}", "units metal", "atom_style full"]
    start += ["boundary p p p" if is_periodic else "boundary m m m", f"read_data {DATA}", ""]
    run = ["velocity all create 300 1", "fix move all nve", "fix heat all langevin 300 300 0.1 1"]
    run += [*fixes, "timestep 0.0005", "thermo 100", "run 1000", ""]
    return "\n".join([*start, *potential, ""]) + _DYNAMICS + "\n".join(run)


def _valence_lines(system: MolecularSystem, kind: str, entries: Sequence[Entry]) -> Iterator[str]:
    styles = sorted({entry.style for entry in entries})
    if styles:
        yield _line(f"{kind}_style", *["hybrid"] * (len(styles) > 1), *styles)
    examples = {entry[1:]: entry.atoms for entry in entries}
    for (style, lines), k in _numbered(entries).items():
        types = "-".join(system.labels[n] for n in examples[style, lines])
        for line in lines:
            yield _line(f"{kind}_coeff", k, *[style] * (len(styles) > 1), *line, "#", types)


def _pair_lines(system: MolecularSystem, names: Sequence[str]) -> Iterator[str]:
    wells = native.lennard_jones(system)
    end, coulomb = wells.cutoff, "coul/long" if system.lattice else "coul/cut"
    cutoff = end.reach if end else system.cutoff
    is_tapered = end is not None and end.width is not None
    if end is not None and end.width is not None:  # lj/mdf has our taper
        yield _line(
            "pair_style hybrid/overlay lj/mdf", cutoff - end.width, cutoff, coulomb, system.cutoff
        )
        yield f"pair_coeff * * {coulomb}"
    else:
        yield _line(f"pair_style lj/cut/{coulomb}", cutoff, system.cutoff)
    for (a, b), (sigma, epsilon) in wells.pairs.items():
        types = names.index(a) + 1, names.index(b) + 1
        yield _line("pair_coeff", *types, *["lj/mdf"] * is_tapered, epsilon, sigma, "#", f"{a}-{b}")
    yield from ["pair_modify shift yes"] * (end is not None and end.style == "shift")
    yield _line("special_bonds lj 0 0", system.scale_14[1], "coul 0 0", system.scale_14[0])
    if system.lattice is not None:
        yield from ("pair_modify table 0", f"kspace_style pppm {system.lattice.accuracy / 2:g}")
        yield "kspace_modify order 7"
    if not system.is_periodic:  # where every atom is a neighbour
        most = max(len(system.labels), 5000)
        yield from ("neighbor 2.0 nsq", f"neigh_modify one {most} page {20 * most}")


def lammps_system_files(system: MolecularSystem) -> dict[str, str]:
    for name in system.labels[len(system.structure) :]:
        raise system.refuse_for(f"the virtual site {name}", "export --to openmm or --to gromacs")
    masses = set(zip(system.labels, system.structure.get_masses(), strict=True))
    if len(masses) > len(set(system.labels)):
        raise system.refuse_for("atoms of one type with different masses")
    valence, names = ClassTwo(system), sorted(set(system.labels))
    entries = valence.bonds, valence.angles, valence.dihedrals
    potential = list(_pair_lines(system, names))
    for kind, own in zip(_KINDS, entries, strict=True):
        potential += _valence_lines(system, kind, own)
    rigid, held = {n for group in system.topology.rigid_groups for n in group}, []
    for letter, own in zip("ba", entries, strict=False):
        types = _numbered(own)
        if own_types := sorted({types[entry[1:]] for entry in own if entry.atoms[0] in rigid}):
            held += [letter, *map(str, own_types)]
    fixes = [_line("fix rigid all shake 1e-6 50 0", *held)] * bool(held)
    owners, charges = system.topology.owners.tolist(), system.plain_charges()
    return {
        DATA: data_text(
            system.title, system.structure, system.labels, names, owners, charges, entries
        ),
        INPUT: input_text(system.title, system.is_periodic, potential, fixes),
    }


def lammps_forces(files: Mapping[str, str], program: str) -> Floats:
    """Return the forces on the atoms in eV/Å."""
    ending = "run 0\nwrite_dump all custom forces fx fy fz modify sort id format float %.15g\n"
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {**files, INPUT: files[INPUT].partition(_DYNAMICS)[0] + ending}.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        run_program([program, "-in", INPUT, "-log", "none"], folder)
        return np.loadtxt(Path(folder, "forces"), skiprows=9, ndmin=2)
