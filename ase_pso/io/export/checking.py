"""The check of exported files, which runs LAMMPS on them and compares it with our calculator."""

import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.cell import Cell

from ase_pso.calculators.evaluators.moving import box_around
from ase_pso.errors import InputError
from ase_pso.io.export.lammps import offsets_of
from ase_pso.io.export.programs import run_program
from ase_pso.io.export.tabulating import usual_distance
from ase_pso.io.export.uf3 import FORCE_TOLERANCE
from ase_pso.io.lammps.reading import FRAGMENT
from ase_pso.potential.potential import Potential
from ase_pso.properties.parts import charges_of, neutral_formula
from ase_pso.runtime.progress import activity

# The most by which LAMMPS may differ, in eV for an atom, eV/Å and GPa.
TOLERANCES = {"energy": 1e-5, "forces": 1e-4, "stress": 1e-3}
# The same where a three-body term has become a spline.
_OF_SPLINES = {"energy": 1e-4, "forces": FORCE_TOLERANCE, "stress": 1e-2}
# What a lattice sum adds to that, for an accuracy of 1.
_OF_CHARGES = {"energy": 90.0, "forces": 400.0, "stress": 9000.0}
_VACUUM = 15.0  # Å around a frame that is not periodic
_GPA = 160.21765  # LAMMPS's own for one eV/Å³


def tolerances_of(files: Mapping[str, str]) -> dict[str, float]:
    allowed = _OF_SPLINES if any(name.endswith(".uf3") for name in files) else TOLERANCES
    if mesh := re.search(r"(?m)^kspace_style pppm (\S+)", files[FRAGMENT]):
        accuracy = max(float(mesh[1]), 1e-6)  # LAMMPS's erfc is no better
        return {name: allowed[name] + accuracy * _OF_CHARGES[name] for name in allowed}
    return allowed


def _boxed(record: Mapping[str, Any]) -> Atoms:
    """Return a stored frame in a periodic cell of the triangular form that LAMMPS takes."""
    atoms = Atoms(record["numbers"], record["positions"], cell=record["cell"], pbc=record["pbc"])
    atoms = Atoms(atoms.numbers, atoms.positions, cell=box_around(atoms, _VACUUM), pbc=True)
    cell = atoms.cell.minkowski_reduce()[0]
    cell, rotation = Cell(cell[:] * np.sign(np.linalg.det(cell[:]))).standard_form()
    return Atoms(atoms.numbers, atoms.positions @ rotation.T, cell=cell, pbc=True)


def trial_structures(potential: Potential) -> Iterator[Atoms]:
    """Yield rattled structures, dense and open, at the distances where the potential is at home.

    They are made from a training frame if the fit has kept one, and are otherwise random mixtures.
    """
    rng, calculator = np.random.default_rng(0), potential.calculator(warn=False)
    if (sample := potential._recorded("sample_frame", _boxed, None)) is not None:
        for scale in (0.99, 1.0, 1.03):
            positions = scale * sample.positions + rng.normal(0, 0.01, (len(sample), 3))
            yield Atoms(sample.numbers, positions, cell=scale * sample.cell, pbc=True)
        return
    for phase, ratio in (("fcc", 2**0.5), ("diamond", 4 / 3**0.5)):
        unit = bulk("Cu", phase, a=ratio, cubic=True).repeat(2)
        formula = neutral_formula(potential)
        if charges_of(potential):  # whole formula units, with vacancies for the rest
            del unit[max(1, len(unit) // len(formula)) * len(formula) :]
        unit.symbols = rng.permutation(np.resize(formula, len(unit)))
        unit.positions += rng.normal(0, 0.03, (len(unit), 3))
        scaled = [
            Atoms(unit.numbers, bond * unit.positions, cell=bond * unit.cell, pbc=True)
            for bond in usual_distance(potential) * np.geomspace(0.9, 1.5, 12)
        ]
        k = int(np.argmin([calculator.get_potential_energy(atoms) for atoms in scaled]))
        yield from scaled[max(k - 1, 0) : k + 2 : 2]


def _input(atoms: Atoms, symbols: Sequence[str], k: int) -> str:
    box = " ".join(f"0 {side:.17g}" for side in atoms.cell[:].diagonal())
    tilts = " ".join(f"{tilt:.17g}" for tilt in atoms.cell[:][np.tril_indices(3, -1)])
    types = [1 + symbols.index(symbol) for symbol in atoms.symbols]
    places = [" ".join(map(repr, x)) for x in atoms.get_positions(wrap=True, eps=0).tolist()]
    totals = "pe pxx pyy pzz pyz pxz pxy"
    shown = " ".join(f"$({name}:%.15g)" for name in totals.split())
    lines = [
        "clear",
        "units metal",
        "atom_style charge",
        "atom_modify map array",
        f"region box prism {box} {tilts}",
        f"create_box {len(symbols)} box",
        "mass * 1.0",
        *(f"create_atoms {t} single {x} remap yes" for t, x in zip(types, places, strict=True)),
        f"include {FRAGMENT}",
        "neigh_modify one 20000 page 200000",
        f"thermo_style custom {totals}",
        "run 0",
        f'print "{shown}" file {k}.totals',
        f"write_dump all custom {k}.forces fx fy fz modify sort id format float %.15g",
    ]
    return "\n".join(lines) + "\n"


@activity("checking the files with LAMMPS")
def differences(potential: Potential, files: Mapping[str, str], program: str) -> dict[str, float]:
    """Return the largest differences from our calculator, with the keys of TOLERANCES."""
    structures, calculator = list(trial_structures(potential)), potential.calculator(warn=False)
    offsets, worst = offsets_of(potential), dict.fromkeys(TOLERANCES, 0.0)
    script = "".join(_input(atoms, potential.species, k) for k, atoms in enumerate(structures))
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {**files, "in.check": script}.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        run_program([program, "-in", "in.check", "-log", "none"], folder)
        if not Path(folder, f"{len(structures) - 1}.forces").exists():
            raise InputError(f"{program} failed: it wrote no forces")
        for k, atoms in enumerate(structures):
            energy, *pressure = np.loadtxt(Path(folder, f"{k}.totals"))
            energy += sum(offsets[symbol] for symbol in atoms.symbols)
            forces = np.loadtxt(Path(folder, f"{k}.forces"), skiprows=9)
            gaps = {
                "energy": (energy - calculator.get_potential_energy(atoms)) / len(atoms),
                "forces": forces - calculator.get_forces(atoms),
                "stress": np.array(pressure) / 1e4 + _GPA * calculator.get_stress(atoms),
            }
            for name, gap in gaps.items():
                worst[name] = float(np.maximum(worst[name], np.abs(gap).max()))  # which keeps a NaN
    return worst
