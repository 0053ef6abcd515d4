"""Readers of JSON training sets: FitSNAP's, and lists of pymatgen structures such as mlearn's."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from ase import Atoms

from ase_pso.errors import InputError, described, located
from ase_pso.io.files import parse_json
from ase_pso.io.readers.parsed import Parsed, ReadOptions
from ase_pso.io.readers.species import element_of, symbols_of
from ase_pso.units import ENERGY_UNITS, LENGTH_UNITS, unit_name

_ORDER_IS_OPEN = (
    "virial_stress is left out, because these sets differ in the order of its shear components; "
    "give --stress-order, such as xx,yy,zz,xy,yz,xz for VASP's"
)
_UNIT_IS_OPEN = "the stress is left out; give its --stress-unit and --stress-sign"


@contextmanager
def _entry(place: str) -> Iterator[None]:
    """Name the entry in which something is missing or has another shape than it should."""
    with located(place):
        try:
            yield
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"the key {error} is missing") from None
        except (ValueError, TypeError, AttributeError, IndexError, OverflowError) as error:
            raise InputError(f"an entry has the wrong form ({described(error)})") from None


def read_fitsnap(text: str, options: ReadOptions) -> Iterator[Parsed]:
    """Read a FitSNAP training file.

    The styles beside the data name the units. The stress is positive for compression.
    """
    content = parse_json(re.sub(r"(?m)^#.*", "", text))
    with _entry("Dataset"):
        dataset = content["Dataset"]
        entries = list(dataset["Data"])
    for index, entry in enumerate(entries):
        with _entry(f"frame {index}"):
            entry = dataset | entry
            units = {"stress_sign": "compression", "stress": entry.get("StressStyle")}
            units["forces"] = entry.get("ForcesStyle")
            if "EnergyStyle" in entry:
                units["energy"] = unit_name(entry["EnergyStyle"], ENERGY_UNITS)
            styles = [entry[key] for key in ("PositionsStyle", "LatticeStyle") if key in entry]
            lengths = {unit_name(style, LENGTH_UNITS) for style in styles}
            if len(lengths) > 1:
                raise InputError("the positions and the lattice have different units")
            units["length"] = next(iter(lengths), None)
            types = entry["AtomTypes"]
            if all(isinstance(label, str) for label in types):
                symbols = [element_of(label) for label in types]
            else:
                symbols = symbols_of(types, options, first=1)
            atoms = Atoms(symbols, entry["Positions"], cell=entry["Lattice"], pbc=True)
            results = {
                key: _array(entry[key]) for key in ("Energy", "Forces", "Stress") if key in entry
            }
        yield Parsed(f"frame {index}", atoms, results, "FitSNAP JSON", units)


def read_pymatgen(text: str, options: ReadOptions) -> Iterator[Parsed]:
    """Read entries with a "structure", and results beside it or under "outputs" or "data"."""
    content = parse_json(text)
    for index, entry in enumerate(content if isinstance(content, list) else [content]):
        units: dict[str, str | None] = {"length": "Å"}
        remarks: tuple[str, ...] = ()
        with _entry(f"frame {index}"):
            atoms = _structure(entry["structure"])
            if "group" in entry:
                atoms.info["config_type"] = str(entry["group"])
            fields = entry | (entry.get("data") or {}) | (entry.get("outputs") or {})
            results = {
                k: _array(v) for k, v in fields.items() if v is not None and k != "structure"
            }
        if "virial_stress" in results and options.stress_order:
            results["stress"] = results["virial_stress"]
            units |= {"stress": "kbar", "stress_sign": "compression"}
        elif "virial_stress" in results:
            del results["virial_stress"]
            remarks = (_ORDER_IS_OPEN,)
        elif results.keys() & {"stress", "stresses"} and not options.stress_unit:
            results = {key: results[key] for key in results if key not in ("stress", "stresses")}
            remarks = (_UNIT_IS_OPEN,)
        yield Parsed(f"frame {index}", atoms, results, "pymatgen JSON", units, remarks, True)


def _array(value: Any) -> Any:
    """Return a list as an array, also where monty has wrapped it."""
    if isinstance(value, dict) and value.get("@module") == "numpy":
        value = value["data"]
    try:
        return np.array(value) if isinstance(value, list) else value
    except ValueError:  # its rows differ in length, which is an error only if it is used
        return str(value)


def _structure(structure: dict[str, Any]) -> Atoms:
    symbols = []
    for index, site in enumerate(structure["sites"]):
        if len(site["species"]) != 1 or site["species"][0].get("occu", 1) != 1:
            raise InputError(f"site {index} is not occupied by one whole atom")
        symbols.append(element_of(site["species"][0]["element"]))
    if "lattice" not in structure:
        return Atoms(symbols, [site["xyz"] for site in structure["sites"]])
    lattice, sites = structure["lattice"], structure["sites"]
    atoms = Atoms(symbols, cell=lattice["matrix"], pbc=lattice.get("pbc", True))
    atoms.positions = [site.get("xyz") or site["abc"] @ atoms.cell.array for site in sites]
    return atoms
