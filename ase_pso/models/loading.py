"""Loading of a potential from its file, or by its name."""

import re
from collections.abc import Collection
from pathlib import Path

from ase_pso.errors import InputError
from ase_pso.io.files import PathLike, read_text
from ase_pso.io.lammps.reading import FRAGMENT, STYLES, read_lammps_potential
from ase_pso.models.literature import SETS, published
from ase_pso.potential.potential import Potential, read_json


def read_potential(path: PathLike, species: Collection[str] | None = None) -> Potential:
    """Read a file of ours, or one of LAMMPS's.

    The name of the latter ends in its pair style: .eam, .eam.alloy, .eam.fs, .sw, .tersoff,
    .tersoff.zbl, .vashishta, .adp, .meam.spline or .table. The potential.lmp that
    ``export_lammps`` writes gives the sum of the files that it loads, with the offsets.

    Of LAMMPS's files, ``species`` takes only some elements. It may name the file's own labels,
    such as "Si(B)", and so may the path: "SiCGe.tersoff@Si(B)".
    """
    species = [species] if isinstance(species, str) else species
    labelled = re.fullmatch(r"(.+)@([^@/\\]+)", str(path))
    if labelled and not Path(path).exists():
        path, species = labelled[1], labelled[2].split(",")
    if (potential := read_lammps_potential(path, species)) is not None:
        return potential
    is_json = ".json" in Path(path).name.lower() or read_text(path, most=1000).strip()[:1] in "{"
    if not is_json:
        raise InputError(
            f"{path}: neither a potential.json nor a {FRAGMENT} of ours; a file of LAMMPS must be "
            f"named for one of the styles {', '.join(STYLES)}"
        )
    return read_json(path)


def load_potential(name: str, species: Collection[str] | None = None) -> Potential:
    """Read a potential file or a fit's folder or, if there is neither, take the published one."""
    if (inside := Path(name, "potential.json")).is_file() and name not in SETS:
        return read_json(inside)
    if (inside := Path(name, FRAGMENT)).is_file() and name not in SETS:
        return read_potential(inside, species)
    is_published = name in SETS and not Path(name).is_file()
    return published(name) if is_published else read_potential(name, species)
