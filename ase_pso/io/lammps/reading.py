"""The reader of a LAMMPS potential file, or of the input that ``export`` writes to load one."""

import re
import warnings
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from pathlib import Path

from ase.data import atomic_numbers

from ase_pso.errors import DataWarning, InputError, located, unknown
from ase_pso.io.files import PathLike, read_text, unpacked_name
from ase_pso.io.lammps import angular, eam, meam
from ase_pso.io.lammps.labels import Species, chosen_labels
from ase_pso.io.lammps.pair_tables import read_pair_tables, sections_of, tabulated_pairs
from ase_pso.io.text import count_of, number, worded_lines
from ase_pso.potential.model import Model
from ase_pso.potential.potential import Potential

FRAGMENT = "potential.lmp"
# By pair style: how the name of its file ends, and its reader.
STYLES: dict[str, tuple[str, Callable[[str, Species], Model]]] = {
    "sw": ("sw", angular.sw_of_file),
    "tersoff": ("tersoff", angular.tersoff_of_file),
    "tersoff/zbl": (r"tersoff[._-]zbl", partial(angular.tersoff_of_file, zbl=True)),
    "vashishta": ("vashishta", angular.vashishta_of_file),
    "eam": ("eam|funcfl", eam.read_funcfl),
    "eam/alloy": (r"eam[._-]alloy|alloy|setfl", eam.read_setfl),
    "eam/fs": (r"eam[._-]fs|fs", partial(eam.read_setfl, by_pair=True)),
    "adp": (r"adp(\.txt)?", partial(eam.read_setfl, angular=True)),
    "meam/spline": (r"meam[._-]spline", meam.read_meam_spline),
    "table": (r"(?<!bop\.)table", read_pair_tables),
}


def read_lammps_potential(path: PathLike, species: Species) -> Potential | None:
    """Return the potential for some or all elements; None if the name is of no such file."""
    name = unpacked_name(Path(path).name.lower())
    style = next((s for s, (end, _) in STYLES.items() if re.search(rf"\.({end})$", name)), None)
    if style is None and not name.endswith(".lmp"):
        return None
    text, offsets = read_text(path), dict[str, float]()
    with located(path):
        if style is None:
            model, offsets = _read_input(text, Path(path).parent, species)
        else:
            if style == "meam/spline" and "\nmeam/spline" not in text:
                species = _named_element(Path(path), species)
            model = STYLES[style][1](_in_metal_units(text), species)
            _warn_if_only_a_part(Path(path))
        # Even where they are zero, a fit that starts from here should have offsets.
        offsets = {symbol: offsets.get(symbol, 0.0) for symbol in model.species}
        provenance = {"source": Path(path).name}
        return Potential(model.name, model.terms, model.parameters, offsets, provenance)


def _named_element(path: Path, species: Species) -> Species:
    """Return the element that a file's name starts with, for a format that does not state it."""
    named = re.match(r"[A-Z][a-z]?(?![A-Za-z])", path.name)
    return (
        list(chosen_labels([named[0]], species))
        if named and named[0] in atomic_numbers
        else species
    )


def _in_metal_units(text: str) -> str:
    units = re.search(r"UNITS:\s*(\w+)", text.lstrip().partition("\n")[0])
    if units and units[1] != "metal":
        raise InputError(f"the units must be metal, not {units[1]}")
    return text


def _warn_if_only_a_part(path: Path) -> None:
    fragment = path.with_name(FRAGMENT)
    words = read_text(fragment).split() if fragment.is_file() else []
    if path.name in words and "hybrid/overlay" in words:
        loaded = {word for word in words if path.with_name(Path(word).name or "-").is_file()}
        if len(loaded) > 1:
            message = f"{path} is only a part of the potential that {fragment} loads; read that"
            warnings.warn(message, DataWarning, stacklevel=2)


def _read_input(text: str, folder: Path, species: Species) -> tuple[Model, dict[str, float]]:
    """Return the sum of what the pair_coeff lines load, and the offsets in the comments."""
    listed = re.findall(r"(?m)^# +\d+ (\w+) +[\d.]+ +(\S+)$", text)
    if not listed:
        raise InputError(f"of LAMMPS's inputs, only the {FRAGMENT} of ase-pso export can be read")
    types = [symbol for symbol, _ in listed]
    symbols, models, tables, styles = list(chosen_labels(types, species)), [], [], [""]
    sections = {}
    for line, (command, *words) in worded_lines(text, "#"):
        with located(f"line {line}"):
            if command == "pair_style" and words:
                styles = words
                continue
            if [command, *words] == ["pair_modify", "neigh/trim", "no"]:
                continue
            if command == "set":
                raise InputError("charges are not read back; use the potential.json behind them")
            if command != "pair_coeff" or len(words) < 4:
                raise InputError("expected pair_style or pair_coeff, as ase-pso export writes them")
            first, second, *rest = words
            style = styles[0]
            if style == "hybrid/overlay":
                style, *rest = rest
                rest = rest[styles.count(style) > 1 :]  # the number of the instance
            if style == "uf3":
                raise InputError("a uf3 spline is not read back; use the potential.json behind it")
            if style not in STYLES:
                raise unknown("pair style", style, STYLES)
            if len(rest) < (3 if style == "table" else 2):
                raise InputError("expected a file, and what to take from it")
            file = folder / rest[0]
            if style != "table":
                if rest[1:] != types:
                    raise InputError(f"expected the elements {' '.join(types)}")
                content = read_text(file)
                with located(file):
                    models.append(STYLES[style][1](_in_metal_units(content), symbols))
                continue
            if file not in sections:
                content = read_text(file)
                with located(file):
                    sections[file] = sections_of(_in_metal_units(content))
            if rest[1] not in sections[file]:
                raise unknown("table", rest[1], sections[file])
            indices = [count_of(word, "the number of a type") for word in (first, second)]
            if max(indices) > len(types):
                raise InputError(f"there is no type {max(indices)}")
            pair = types[indices[0] - 1], types[indices[1] - 1]
            if set(pair) <= set(symbols):
                tables.append((pair, sections[file][rest[1]], number(rest[2])))
    models += [tabulated_pairs(tables)] if tables else []
    if not models:
        raise InputError("it loads no potential")
    return reduce(add, models), {symbol: number(offset) for symbol, offset in listed}
