"""The export for GROMACS: a topology, coordinates, and the run parameters that go with them."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from ase_pso.arrays import Floats
from ase_pso.io.export.molecular import native
from ase_pso.io.export.molecular.coordinates import atom_names, gro_text
from ase_pso.io.export.molecular.system import MolecularSystem
from ase_pso.io.export.programs import run_program
from ase_pso.units import ENERGY_UNITS

_KJ = 1 / ENERGY_UNITS["kJ/mol"]  # in one eV
_BUFFER = 1.0  # Å by which the neighbour list is longer than the cutoff
_COLUMNS = {
    "atoms": "number type residue name atom group charge mass",
    "bonds": "i j function length(nm) k(kJ/mol/nm^2)",
    "constraints": "i j function length(nm)",
    "pairs": "i j function",
    "angles": "i j k function angle(degrees) k(kJ/mol/rad^2)",
    "dihedrals": "i j k l function phase(degrees) k(kJ/mol) multiplicity",
    "settles": "centre function bond(nm) base(nm)",
    "virtual_sites2": "site i j function distance(nm)",
    "virtual_sites3": "site i j k function share distance(nm)",
    "exclusions": "i j",
}
_MODIFIERS = {"taper": "Potential-switch", "shift": "Potential-shift", "truncate": "None"}
Entry = tuple[str, tuple[int, ...], tuple[float, ...]]  # a section, particles and numbers


def _line(*fields: object) -> str:
    return " ".join(f"{x:.12g}" if isinstance(x, float) else str(x) for x in fields)


def _interactions(system: MolecularSystem) -> Iterator[Entry]:
    bonded = {frozenset(pair) for pair in system.topology.bonds.tolist()}
    for valence, chains in system.valence_sums:
        if chains.shape[1] == 4:
            if (series := native.periodic(valence, system.values)) is None:
                raise native.refusal(system, valence, "a Fourier series in its dihedral alone")
            function = 9 if valence.kind == "torsion" else 4
            lines = [(function, float(np.degrees(phase)), _KJ * k, n) for n, phase, k in series]
        elif (spring := native.harmonic(valence, system.values)) is None:
            raise native.refusal(system, valence, "harmonic")
        elif valence.kind == "bond":
            lines = [(1, spring[0] / 10, 100 * _KJ * spring[1])]  # type: ignore[list-item]
            bonded -= set(map(frozenset, chains.tolist()))
        else:
            lines = [(1, float(np.degrees(spring[0])), _KJ * spring[1])]  # type: ignore[list-item]
        section = {2: "bonds", 3: "angles", 4: "dihedrals"}[chains.shape[1]]
        yield from ((section, tuple(chain), line) for chain in chains.tolist() for line in lines)
    yield from (("bonds", tuple(sorted(pair)), (5,)) for pair in bonded)  # which has no energy
    yield from (("pairs", pair, (1,)) for pair in system.pairs_14 if any(system.scale_14))
    yield from _rigid_parts(system)


def _rigid_parts(system: MolecularSystem) -> Iterator[Entry]:
    length_of = {(i, j): r / 10 for i, j, r in system.constraints}
    for centre, *ligands in system.topology.rigid_groups:
        if len(ligands) > 2:
            raise system.refuse_for("a rigid molecule of more than three atoms")
        bond = length_of[centre, ligands[0]]
        if len(ligands) == 1:
            yield "constraints", (centre, *ligands), (1, bond)
        else:
            yield "settles", (centre,), (1, bond, length_of[ligands[0], ligands[1]])
    for n, (atoms, distance) in enumerate(system.sites, start=len(system.structure)):
        if len(atoms) > 3:
            raise system.refuse_for(f"the site {system.labels[n]}, which has over two ligands")
        numbers = (2, 0.5, distance / 10) if len(atoms) == 3 else (2, distance / 10)
        yield f"virtual_sites{len(atoms)}", (n, *atoms), numbers
        others = [m for m in system.molecule_of(n) if m != n]
        yield "exclusions", (n, *others), ()


def _molecule_types(system: MolecularSystem) -> dict[str, list[list[int]]]:
    """Return the molecules, under the text of their sections."""
    place = {n: (m, k) for m, atoms in enumerate(system.molecules) for k, n in enumerate(atoms, 1)}
    entries: list[list[Entry]] = [[] for _ in system.molecules]
    for section, particles, numbers in _interactions(system):
        own = tuple(place[n][1] for n in particles)
        is_chain = section in ("bonds", "pairs", "angles", "dihedrals")
        entries[place[particles[0]][0]].append(
            (section, min(own, own[::-1]) if is_chain else own, numbers)
        )
    charges, mass_n = system.plain_charges(), system.structure.get_masses().tolist()
    mass_n += [0.0] * len(system.sites)
    kinds: dict[tuple, list[list[int]]] = {}
    for molecule, own_entries in zip(system.molecules, entries, strict=True):
        atoms = tuple((system.labels[n], mass_n[n]) for n in molecule)
        kinds.setdefault((atoms, *sorted(own_entries)), []).append(molecule)
    types = {}
    for number, ((atoms, *listed), molecules) in enumerate(kinds.items(), start=1):
        names, residue = atom_names(system, molecules[0]), f"M{number % 100:02d}"
        lines = [
            _line(k, label, 1, residue, name, k, charges[label], mass)
            for k, ((label, mass), name) in enumerate(zip(atoms, names, strict=True), start=1)
        ]
        text = _section("atoms", lines)
        for name in _COLUMNS:
            text += _section(
                name, (_line(*ends, *numbers) for s, ends, numbers in listed if s == name)
            )
        types[text] = molecules
    return types


def _section(name: str, lines: Iterable[str], columns: str = "") -> str:
    body = "".join(f"{line}\n" for line in lines)
    return body and f"\n[ {name} ]\n; {columns or _COLUMNS[name]}\n{body}"


def _topology(
    system: MolecularSystem, wells: native.LennardJones, types: Mapping[str, list[list[int]]]
) -> str:
    def well(a: str, b: str) -> tuple[float, float]:
        return wells.pairs[a, b][0] / 10, _KJ * wells.pairs[a, b][1]

    number_of = dict(zip(system.labels, system.structure.numbers.tolist(), strict=False))
    atom_types = (
        _line(s, number_of.get(s, 0), 0.0, 0.0, "A" if s in number_of else "V", *well(s, s))
        for s in sorted(set(system.labels))
    )
    unlike = (_line(*pair, 1, *well(*pair)) for pair in wells.pairs if not wells.is_mixed(*pair))
    defaults = _line(1, 2, "yes", *system.scale_14[::-1])
    text = f"; {system.title}\n"
    text += _section("defaults", [defaults], "function rule gen-pairs fudgeLJ fudgeQQ")
    text += _section("atomtypes", atom_types, "name number mass charge kind sigma(nm) eps(kJ/mol)")
    text += _section("nonbond_params", unlike, "i j function sigma(nm) eps(kJ/mol)")
    names: list[str] = []
    for sections, molecules in types.items():
        name = system.name_of(molecules[0])
        names.append(f"{name}_{len(names) + 1}" if name in names else name)
        text += _section("moleculetype", [f"{names[-1]} 3"], "name nrexcl") + sections
    counts = map(_line, names, map(len, types.values()))
    text += _section("system", [system.title], "title")
    return text + _section("molecules", counts, "name count")


def _parameters(system: MolecularSystem, wells: native.LennardJones) -> str:
    end = wells.cutoff
    cutoff = end.reach if end else system.cutoff
    if not system.is_periodic and end is not None and system.charge_sets:
        raise system.refuse_for("a cluster whose Lennard-Jones ends before its charges do")
    potential: dict[str, object] = {"cutoff-scheme": "Verlet", "verlet-buffer-tolerance": -1}
    potential |= {"nstlist": 10, "rlist": (cutoff + _BUFFER) / 10, "rvdw": cutoff / 10}
    potential |= {"vdw-modifier": _MODIFIERS[end.style] if end else "None"}
    if end is not None and end.width is not None:
        potential["rvdw-switch"] = (cutoff - end.width) / 10
    potential |= {"DispCorr": "no", "rcoulomb": cutoff / 10, "coulomb-modifier": "None"}
    potential["coulombtype"] = "PME" if system.lattice else "Cut-off"
    if system.lattice is not None:
        accuracy = system.lattice.accuracy
        spacing = 0.08 * cutoff / 10 * (accuracy / 1e-6) ** (1 / 6)
        potential |= {"ewald-rtol": accuracy, "pme-order": 6, "fourierspacing": round(spacing, 4)}
    run = {"integrator": "sd", "dt": 0.0005, "nsteps": 1000, "tc-grps": "System"}
    run |= {"tau-t": 0.1}  # short, to take the heat out of a rough start
    run |= {"ref-t": 300, "gen-vel": "yes", "gen-temp": 300, "nstxout-compressed": 100}
    first, second = (
        "".join(_line(f"{k:24}=", v) + "\n" for k, v in t.items()) for t in (potential, run)
    )
    return (
        f"; {system.title}\n; gmx grompp && gmx mdrun\n\n"
        f"; These settings are part of the potential.\n{first}\n"
        f"; Langevin dynamics, to change as you like.\n{second}"
    )


def gromacs_files(system: MolecularSystem) -> dict[str, str]:
    """Return the files under the names that ``gmx grompp`` looks for."""
    types, wells = _molecule_types(system), native.lennard_jones(system)
    system.require_room(_BUFFER)
    x_n3, cell = system.positions, system.structure.cell.array
    if not system.is_periodic:  # GROMACS must have a cell, so it gets one that no force crosses
        reach = max(system.cutoff, wells.cutoff.reach if wells.cutoff else 0.0)
        cell = np.eye(3) * 2 * (reach + 2 * _BUFFER)
        x_n3 = x_n3 - x_n3.mean(axis=0) + cell.diagonal() / 2
    molecules = [molecule for alike in types.values() for molecule in alike]
    return {
        "topol.top": _topology(system, wells, types),
        "conf.gro": gro_text(system, molecules, x_n3, cell),
        "grompp.mdp": _parameters(system, wells),
    }


def gromacs_forces(system: MolecularSystem, files: Mapping[str, str], program: str) -> Floats:
    """Return the forces on the atoms in eV/Å, from a rerun of the coordinates."""
    settings = files["grompp.mdp"].partition("\n; Langevin")[0]
    settings += "nstfout = 1\ncontinuation = yes\n"
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {**files, "grompp.mdp": settings}.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        # The preprocessor warns of bonds that are too fast for the time step, but none is taken.
        run_program([program, "grompp", "-maxwarn", "9"], folder)
        run_program([program, "mdrun", "-rerun", "conf.gro", "-nt", "1", "-nb", "cpu"], folder)
        listing = [program, "traj", "-f", "traj.trr", "-of", "f.xvg", "-fp", "-xvg", "none"]
        run_program(listing, folder, "0\n")
        listed = np.loadtxt(Path(folder, "f.xvg"))[1:].reshape(-1, 3)
    kinds = _molecule_types(system).values()
    order = [n for alike in kinds for molecule in alike for n in molecule]
    return np.asarray(listed[np.argsort(order)][: len(system.structure)] / (10 * _KJ))
