"""The entry point for reading reference data, which chooses the reader for each file."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, groupby
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_pso.errors import DataWarning, InputError, located
from ase_pso.io.files import PathLike, read_text
from ase_pso.io.readers import archives, fitting_tools, json_sets, tables, training_sets
from ase_pso.io.readers.ase_files import ase_frames, read_with_ase
from ase_pso.io.readers.conversion import converted
from ase_pso.io.readers.keys import check_chosen_keys
from ase_pso.io.readers.lammps_dump import read_dump
from ase_pso.io.readers.outputs.programs import PROGRAMS, read_cp2k_trajectory, read_output
from ase_pso.io.readers.parsed import LeftOut, Parsed, ReadOptions
from ase_pso.io.readers.paths import each_run_once, expanded, format_of
from ase_pso.io.readers.xyz import xyz_frames
from ase_pso.io.readers.xyz_results import read_xyz
from ase_pso.io.text import counted
from ase_pso.references.divided import Outline, rank_of_frame
from ase_pso.references.frames import Holder
from ase_pso.runtime.inputs import note_file, same_files
from ase_pso.runtime.progress import activity
from ase_pso.runtime.ranks import ALONE, Ranks
from ase_pso.units import GPA

_FROM_TEXT = {
    "dump": read_dump,
    "potfit": fitting_tools.read_potfit,
    "mlip": fitting_tools.read_mlip,
    "n2p2": training_sets.read_n2p2,
    "ml_ab": training_sets.read_ml_ab,
    "fitsnap": json_sets.read_fitsnap,
    "pymatgen": json_sets.read_pymatgen,
}
_REFUSED = {
    "pickle": "a pickle can run any code, so it is never opened; if you trust it, load it with "
    "pandas.read_pickle, attach each row's energy and forces to its atoms, and save them with "
    "ase.io.write as extended XYZ",
    "cp2k-frc": "this file holds forces; name the -pos- file, and this one is read with it",
    "cp2k-vel": "this file holds velocities; name the -pos- file",
}
# In eV/Å³. The typical stress of a file is doubtful above 240 GPa, and refused above 160 TPa.
_DOUBTFUL_STRESS, _IMPOSSIBLE_STRESS = 1.5, 1000.0


def read_references(
    *paths: PathLike | Iterable[PathLike],
    energy_key: str | None = None,
    forces_key: str | None = None,
    stress_key: str | None = None,
    virial_key: str | None = None,
    weight_key: str | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    species: str | Sequence[str] | None = None,
    stress_unit: str | None = None,
    stress_sign: str | None = None,
    stress_order: str | None = None,
) -> list[Atoms]:
    """Read every frame of the files, as Atoms with single-point results in eV and Å.

    A path may be a folder, a glob, a compressed file, or end in a slice such as ``@::10``. A frame
    that cannot be trusted, such as one whose SCF did not converge, is left out with a DataWarning.
    An option that does not fit a file is refused.

    Args:
        energy_key, forces_key, stress_key, virial_key, weight_key: Where a file has several.
        energy_unit, length_unit: Of a file that does not settle them itself.
        species: The elements of numbered types, or of the rows of a table: "O,H,H,I".
        stress_unit: Such as "GPa" or "kbar", if it does not follow from the other two.
        stress_sign: What a positive stress means: "tension", as in ASE, or "compression".
        stress_order: Of six components, if it is not "xx,yy,zz,yz,xz,xy".
    """
    keys = (energy_key, forces_key, stress_key, virial_key, weight_key)
    of_stress = (stress_unit, stress_sign, stress_order)
    return read_frames(paths, ReadOptions(*keys, energy_unit, length_unit, species, *of_stress))


@activity("reading the frames")
def read_frames(
    paths: Iterable[PathLike | Iterable[PathLike]], options: ReadOptions, ranks: Ranks = ALONE
) -> list[Atoms]:
    """Read the frames. Several ranks divide them, as ``references/divided.py`` describes."""
    files, frames = each_run_once(list(expanded(paths))), list[Atoms]()
    with same_files(ranks):  # now, for a rank that parses only its own frames cannot tell later
        for path, _ in files:
            note_file(path)
    is_one_file = len(files) == 1
    while files:
        path, wanted = files.pop(0)
        format, first = format_of(path), len(frames)

        def is_own(index: int, first: int = first) -> bool:
            return rank_of_frame(first + index, ranks.size) == ranks.rank

        parsed: Iterator[Parsed | LeftOut]
        if format == "table":
            path, parsed, second = _tables(path, files, options)
            if slice(None) not in (wanted, second) and wanted != second:
                raise InputError(f"{path}: the two tables have different slices")
            wanted = wanted if second == slice(None) else second
        else:
            parsed = _parsed(path, format, options, is_own)
        with located(path):
            # One failed run among many is left out, like one failed step of a run.
            must_have_frames = is_one_file or not (frames or files)
            every = ranks.own_result(partial(list[Parsed | LeftOut], parsed))
            frames += _frames(path, every, wanted, options, must_have_frames, ranks, is_own)
    of_stress = options.stress_unit, options.stress_sign, options.stress_order
    if any(of_stress) and not any("stress" in atoms.calc.results for atoms in frames):
        raise InputError("no frame has a stress, so the options for one do not apply")
    return frames


def _parsed(
    path: str, format: str | None, options: ReadOptions, is_own: Callable[[int], bool]
) -> Iterator[Parsed | LeftOut]:
    if format in _REFUSED:
        raise InputError(_REFUSED[format])
    if format == "xyz":  # the one format in which a frame can be skipped without parsing it
        yield from read_xyz(read_text(path, named=False), options, is_own)
    elif format in _FROM_TEXT:
        yield from _FROM_TEXT[format](read_text(path, named=False), options)
    elif format in PROGRAMS:
        yield from read_output(path, format, options)
    elif format == "cp2k-pos":
        yield from read_cp2k_trajectory(path, options)
    elif format == "deepmd":
        yield from fitting_tools.read_deepmd(Path(path), options)
    elif format == "npz":
        yield from archives.read_md17(path, options)
    else:
        yield from read_with_ase(path, options)


def _frames(
    path: str,
    parsed_frames: list[Parsed | LeftOut],
    wanted: slice,
    options: ReadOptions,
    must_have_frames: bool,
    ranks: Ranks,
    is_own: Callable[[int], bool],
) -> list[Atoms]:
    """Convert the wanted frames of one file, and warn once of each thing that is amiss in it."""
    if not parsed_frames and must_have_frames:
        raise InputError("the file holds no frames")
    usable = [
        (index, frame) for index, frame in enumerate(parsed_frames) if isinstance(frame, Parsed)
    ]
    left_out: dict[str, list[int]] = {}
    for index, frame in enumerate(parsed_frames):
        if isinstance(frame, LeftOut):
            left_out.setdefault(frame.cause, []).append(index)
    if not usable and must_have_frames:
        raise InputError(f"no frame can be used: {'; '.join(left_out)}")
    if usable:
        keys = dict.fromkeys(str(key) for _, frame in usable for key in frame.results)
        check_chosen_keys(chain(*ranks.gathered(keys)), options)
        if not usable[wanted]:
            raise InputError(f"the slice takes none of its {counted(len(usable), 'frame')}")
    frames, remarked = [], dict[str, list[int]]()
    for index, (atoms, remarks) in _converted(usable[wanted], path, options, ranks, is_own):
        frames.append(atoms)
        for remark in remarks:
            remarked.setdefault(remark, []).append(index)
    messages = [
        f"{cause}, so {_named(indices)} {'is' if len(indices) == 1 else 'are'} left out"
        for cause, indices in left_out.items()
    ]
    messages += [] if parsed_frames else ["the file holds no frames, so it is left out"]
    messages += [f"{remark} ({_named(sorted(indices))})" for remark, indices in remarked.items()]
    if usable and not (
        options.stress_unit or any(ranks.gathered(usable[0][1].units.get("stress")))
    ):
        messages += _stress_complaints(frames)
    for message in messages:
        warnings.warn(f"{path}: {message}", DataWarning, stacklevel=4)
    return frames


def _converted(
    frames: list[tuple[int, Parsed]],
    path: str,
    options: ReadOptions,
    ranks: Ranks,
    is_own: Callable[[int], bool],
) -> list[tuple[int, tuple[Atoms, list[str]]]]:
    """Return each frame with its remarks. Those of other ranks lack positions and forces."""

    def one(frame: Parsed) -> tuple[Atoms, list[str]]:
        with located(frame.place):
            return converted(frame, path, options)

    done = ranks.own_result(lambda: {index: one(frame) for index, frame in frames if is_own(index)})
    if ranks.size > 1:
        outlines = {index: (Outline.of(atoms), remarks) for index, (atoms, remarks) in done.items()}
        for rank, of_rank in enumerate(ranks.gathered(outlines)):
            for index, (outline, remarks) in of_rank.items():
                if rank != ranks.rank:
                    done[index] = outline.atoms(), remarks
                done[index][0].calc.holder = Holder(ranks, rank)
    return [(index, done[index]) for index, _ in frames]


def _named(indices: list[int]) -> str:
    """Return "frame 3", or "frames 0–2, 7"."""
    runs = [
        [index for _, index in run] for _, run in groupby(enumerate(indices), lambda p: p[1] - p[0])
    ]
    spans = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    more = f" and {sum(map(len, runs[20:]))} more" if runs[20:] else ""
    return f"frame{'s' * (len(indices) > 1)} {', '.join(spans[:20])}{more}"


def _stress_complaints(frames: list[Atoms]) -> list[str]:
    """Notice a stress that is far too large for the unit that a file is taken to have."""
    sizes = [abs(a.calc.results["stress"]).max() for a in frames if "stress" in a.calc.results]
    typical = float(np.median(sizes)) if sizes else 0.0
    message = (
        f"the stress is typically {typical / GPA:.3g} GPa, so it seems not to be in eV/Å³; give "
        "its --stress-unit and --stress-sign (FitSNAP's XYZ has bar and compression)"
    )
    if typical > _IMPOSSIBLE_STRESS:
        raise InputError(message)
    return [message] if typical > _DOUBTFUL_STRESS else []


def _tables(
    path: str, later: list[tuple[str, slice]], options: ReadOptions
) -> tuple[str, Iterator[Parsed], slice]:
    """Read a file that is a plain table.

    A table of geometries or energies is paired with the next file, or else with the file that has
    the usual name.
    """

    def table_of(name: str) -> tables.Table:
        text = read_text(name)
        with located(name):
            return tables.read_table(text)

    def is_geometry(table: tables.Table) -> bool:
        return table.width == 3 and [t.lower() for t in table.header] in ([], ["x", "y", "z"])

    table = table_of(path)
    is_energy = table.width == 1 or (len(options.species or ()) > 2 and tables.as_energies(table))
    if not is_energy and not is_geometry(table):
        return path, tables.read_dimers(table, options), slice(None)
    packed = Path(path).name.partition(".txt")[2]
    beside = str(Path(path).with_name(("geom.txt" if is_energy else "energy.txt") + packed))
    follows = later and format_of(later[0][0]) == "table"
    other, wanted = later.pop(0) if follows else (beside, slice(None))
    if not Path(other).exists():
        lacking = (
            "geometries" if is_energy else "energies; a dimer scan of three columns needs a header"
        )
        raise InputError(f"{path}: this table needs a second one, of {lacking}")
    path, other = (other, path) if is_energy else (path, other)
    geometries, energies = table_of(path), tables.as_energies(table_of(other))
    if energies is None or not is_geometry(geometries):
        raise InputError(f"{path} should have three columns, and {other} one")
    return path, tables.read_geometries(geometries, energies, other, options), wanted


def read_structures(path: PathLike) -> list[tuple[str, Atoms]]:
    """Return each frame of one file as ASE reads it, with or without results, and its place."""
    ((name, wanted), *others) = expanded([path])
    if others:
        raise InputError(f"{path}: stands for several files; name one")
    note_file(name)
    format = format_of(name)
    text = read_text(name) if format in ("xyz", "cp2k-pos") else None
    with located(name):
        if format == "pickle":
            raise InputError(_REFUSED[format])
        if text is None:
            frames = [(f"frame {k}", atoms) for k, atoms in enumerate(ase_frames(name))]
        else:
            frames = list(xyz_frames(text))
        if not frames[wanted]:
            raise InputError("the file holds no frames")
    return frames[wanted]


def read_crystal(path: PathLike) -> Atoms:
    """Return the last structure of a file, which for a relaxation is the relaxed one."""
    frames = [atoms for _, atoms in read_structures(path)]
    if len({atoms.numbers.tobytes() for atoms in frames}) > 1:
        raise InputError(f"{path}: holds several structures; name one, as in {path}@0")
    atoms = frames[-1]
    shares = [x for site in atoms.info.get("occupancy", {}).values() for x in site.values()]
    if min(shares, default=1.0) < 0.99:
        raise InputError(f"{path}: some sites are partly occupied; give an ordered cell")
    return atoms
