"""Readers of the training data of other fitting programs: potfit, MLIP and DeePMD-kit.

All three count compression as positive, whereas ASE's stress counts tension as positive.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from ase_pso.arrays import Floats
from ase_pso.errors import InputError, located
from ase_pso.io.files import read_text
from ase_pso.io.readers.parsed import VOIGT, Parsed, ReadOptions
from ase_pso.io.readers.species import symbols_of
from ase_pso.io.text import count_of, counted, numbers, worded_lines

Lines = Iterator[tuple[int, list[str]]]
_POTFIT_STRESS = {"stress_sign": "compression", "stress_order": "xx,yy,zz,xy,yz,xz"}
_OLD_STRESS = (
    "the Stress of old MLIP versions is left out, because its unit and sign have changed; "
    "give both with --stress-unit and --stress-sign"
)


def number_rows(lines: Lines, count: int, width: int) -> Floats:
    rows: list[list[float]] = []
    while len(rows) < count:
        line, words = next(lines, (0, []))
        if not words:
            raise InputError(f"the file is cut off after {len(rows)} of {count} rows")
        with located(f"line {line}"):
            rows.append(numbers(words, width))
    return np.array(rows)


def read_potfit(text: str, options: ReadOptions) -> Iterator[Parsed]:
    """Read a potfit configuration file.

    #E is the energy per atom. #S is the stress in eV/Å³, ordered as in potfit's force routines: xx
    yy zz xy yz zx.
    """
    lines, names, index = worded_lines(text), list[str](), 0
    header: dict[str, Any] = {}
    for line, (tag, *words) in lines:
        tag = tag.upper()
        with located(f"line {line}"):
            if tag == "#N":
                header = {"size": count_of("".join(words[:1]), "a number of atoms"), "line": line}
                header["forces"] = count_of("".join(words[1:2]), "0 or 1 for the use of forces", 0)
            elif tag.startswith("#B"):
                raise InputError("a box of contributing particles is not supported")
            elif not tag.startswith("#") or (tag == "#F" and not header):
                raise InputError(f"expected #N to open a configuration, found {tag[:40]!r}")
            elif tag == "#C":
                names = [word for word in words if not word.isdecimal()]
            elif tag in ("#X", "#Y", "#Z", "#E", "#W", "#S"):
                header[tag] = np.array(numbers(words, {"#E": 1, "#W": 1, "#S": 6}.get(tag, 3)))
        if tag != "#F":
            continue
        place = f"frame {index} (line {header.get('line', line)})"
        with located(place):
            for missing in sorted({"size", "#X", "#Y", "#Z", "#E"} - header.keys()):
                raise InputError(f"{missing.replace('size', '#N')} is missing")
            rows = number_rows(lines, header["size"], 7)
            cell = [header[axis] for axis in ("#X", "#Y", "#Z")]
            atoms = Atoms(symbols_of(rows[:, 0], options, names), rows[:, 1:4], cell=cell, pbc=True)
        results = {"energy": header["#E"][0] * len(atoms)}
        results |= {"weight": float(header["#W"][0])} if "#W" in header else {}
        if header["forces"]:
            results["forces"] = rows[:, 4:]
            results |= {"stress": header["#S"]} if "#S" in header else {}
        yield Parsed(place, atoms, results, "potfit configurations", _POTFIT_STRESS)
        header, index = {}, index + 1
    if "size" in header:
        raise InputError(f"line {header['line']}: the file is cut off in this configuration")


def read_mlip(text: str, options: ReadOptions) -> Iterator[Parsed]:
    """Read an MLIP configuration file.

    PlusStress is the virial, in eV. Its columns and those of the atoms are found by name.
    """
    lines = worded_lines(text, "#")
    for index, (line, words) in enumerate(lines):
        place = f"frame {index} (line {line})"
        with located(place):
            if words[0].upper() != "BEGIN_CFG":
                raise InputError(f"expected BEGIN_CFG, found {words[0][:40]!r}")
            atoms, results = _mlip_frame(lines, options)
        remarks: tuple[str, ...] = ()
        if "stress" in results and not (options.stress_unit and options.stress_sign):
            del results["stress"]
            remarks = (_OLD_STRESS,)
        order = {"stress_order": ",".join(VOIGT)}
        yield Parsed(place, atoms, results, "MLIP configurations", order, remarks)


def _mlip_frame(lines: Lines, options: ReadOptions) -> tuple[Atoms, dict[str, Any]]:
    results: dict[str, Any] = {}
    size, cell, column = 0, np.zeros((3, 3)), dict[str, Floats]()

    def value(rest: list[str]) -> list[str]:
        return rest or next(lines, (0, [""]))[1]

    for line, (first, *rest) in lines:
        tag, names = first.lower().rstrip(":"), [name.lower() for name in rest]
        if tag == "end_cfg":
            break
        if tag == "size":
            size = count_of(value(rest)[0], "a number of atoms")
        elif tag == "supercell":
            cell = number_rows(lines, 3, 3)
        elif tag == "atomdata":
            column = dict(zip(names, number_rows(lines, size, len(names)).T, strict=False))
        elif tag == "energy":
            (results["energy"],) = numbers(value(rest), 1)
        elif tag in ("plusstress", "stress") and sorted(names) == sorted(VOIGT):
            tensor = dict(zip(names, number_rows(lines, 1, 6)[0], strict=True))
            results["stress" if tag == "stress" else "virial"] = [tensor[name] for name in VOIGT]
        elif tag != "feature":
            raise InputError(f"line {line}: unknown entry {first[:40]!r}")
    else:
        raise InputError("the file is cut off before END_CFG")

    def vectors(prefix: str) -> Floats | None:
        xyz = [column.get(prefix + axis) for axis in "xyz"]
        return None if any(component is None for component in xyz) else np.transpose(xyz)  # type: ignore[arg-type]

    positions, scaled, forces = vectors("cartes_"), vectors("direct_"), vectors("f")
    if "type" not in column or (positions is None and scaled is None):
        raise InputError("needs Size, then AtomData with a type and three coordinates")
    positions = positions if scaled is None else scaled @ cell
    results |= {} if forces is None else {"forces": forces}
    return Atoms(symbols_of(column["type"], options), positions, cell=cell, pbc=cell.any()), results


def read_deepmd(folder: Path, options: ReadOptions) -> Iterator[Parsed]:
    """Read a system of ``set.*`` folders with .npy files, or of .raw files."""
    with located("type.raw"):
        types = numbers(words := read_text(folder / "type.raw", named=False).split(), len(words))
        map_path = folder / "type_map.raw"
        labels = read_text(map_path).split() if map_path.exists() else ()
        symbols = symbols_of(types, options, labels)
    widths = {
        "coord": 3 * len(symbols),
        "force": 3 * len(symbols),
        "box": 9,
        "virial": 9,
        "energy": 1,
    }
    periodic = not (folder / "nopbc").exists()
    for set_folder in sorted(folder.glob("set.*")) or [folder]:
        if (set_folder / "real_atom_types.npy").exists():
            raise InputError("DeePMD's mixed-type format is not supported; convert it with dpdata")
        suffix, arrays = ".raw" if set_folder == folder else ".npy", {}
        for name, width in widths.items():
            path = set_folder / (name + suffix)
            if path.exists() or name == "coord" or (name == "box" and periodic):
                with located(path.relative_to(folder)):
                    arrays[name] = _array(path, width)
                    if len(arrays[name]) != len(arrays["coord"]):
                        raise InputError(
                            f"has {counted(len(arrays[name]), 'frame')}, not {len(arrays['coord'])}"
                        )
        for k, positions in enumerate(arrays["coord"]):
            cell = arrays["box"][k].reshape(3, 3) if periodic else None
            atoms = Atoms(symbols, positions.reshape(-1, 3), cell=cell, pbc=periodic)
            results = {"energy": arrays["energy"][k, 0]} if "energy" in arrays else {}
            if "force" in arrays:
                results["forces"] = arrays["force"][k].reshape(-1, 3)
            if "virial" in arrays:
                results["virial"] = full_3x3_to_voigt_6_stress(arrays["virial"][k].reshape(3, 3))
            place = f"frame {k}" if set_folder == folder else f"{set_folder.name}, frame {k}"
            yield Parsed(place, atoms, results, "a DeePMD system")


def _array(path: Path, width: int) -> Floats:
    if path.suffix == ".raw":
        lines = list(worded_lines(read_text(path, named=False)))
        return number_rows(iter(lines), len(lines), width).reshape(-1, width)
    try:
        # Mapping the file compares its header with its size before anything is allocated.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False), dtype=float).reshape(
            -1, width
        )
    except (OSError, ValueError, EOFError, TypeError) as error:
        raise InputError(f"not an array with {width} numbers for each frame ({error})") from None
