"""The lookup of a frame's energy, forces and stress under the keys that other programs use."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress

from ase_pso.errors import InputError, unknown
from ase_pso.io.readers.parsed import Parsed, ReadOptions


def _spellings(*names: str) -> set[str]:
    return {prefix + name for name in names for prefix in ("", "ref_", "dft_")}


KEYS = {
    "energy": _spellings("energy", "free_energy", "total_energy", "totenergy"),
    "forces": _spellings("forces", "force"),
    "stress": _spellings("stress", "stresses"),
    "virial": _spellings("virial", "virials"),
    "weight": {"weight", "config_weight"},
}
DIPOLE_KEYS = _spellings("dipole", "dipole_moment")


def check_chosen_keys(keys: Iterable[str], options: ReadOptions) -> None:
    """Refuse a key that was asked for, and that no frame of a file has."""
    offered = dict.fromkeys(keys)
    for name in KEYS:
        chosen = getattr(options, f"{name}_key")
        if chosen is not None and chosen.lower() not in map(str.lower, offered):
            raise unknown(f"{name} key", chosen, offered.keys() - {"numbers", "positions"})


def has_results(frame: Parsed, options: ReadOptions) -> bool:
    offered = {str(key).lower() for key in frame.results}
    return any(offered & _wanted(name, options) for name in KEYS if name != "weight")


def _wanted(name: str, options: ReadOptions) -> set[str]:
    chosen = getattr(options, f"{name}_key")
    return {chosen.lower()} if chosen else KEYS[name]


def keys_of(frame: Parsed, options: ReadOptions) -> dict[str, str]:
    """Return the key of each of the energy, forces, stress, virial and weight that a frame has."""
    used = {}
    for name in KEYS:
        chosen = getattr(options, f"{name}_key")
        if {"stress": options.virial_key, "virial": options.stress_key}.get(name):
            continue
        wanted = _wanted(name, options)
        keys = [key for key in frame.results if str(key).lower() in wanted]
        if chosen in keys:
            keys = [chosen]
        elif name == "energy" and not chosen:
            # With smearing, the forces are the derivatives of the free energy.
            lesser = {key.lower().replace("free_", "") for key in keys if "free_" in key.lower()}
            keys = [key for key in keys if key.lower() not in lesser]
        values = [value_of(name, key, frame.results) for key in keys]
        if any(not agree(values[0], other, 1e-12) for other in values[1:]):
            raise InputError(f"the {name} could be {' or '.join(keys)}; choose with --{name}-key")
        if keys:
            used[name] = keys[0]
    return used


def value_of(name: str, key: str, offered: Mapping[str, Any]) -> Any:
    """Return the value under a key; a tensor as its six components."""
    value = offered[key]
    if name not in ("stress", "virial"):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or array.size not in (6, 9):
        raise InputError(f"{key} must be 6 or 9 numbers, not {' '.join(str(value).split())[:40]!r}")
    return array.ravel() if array.size == 6 else full_3x3_to_voigt_6_stress(array.reshape(3, 3))


def target_weights(info: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """Yield the key, target and value of each weight such as MACE's config_forces_weight."""
    for key, weight in info.items():
        if match := re.fullmatch("config_(energy|forces|stress|virial)s?_weight", str(key).lower()):
            yield key, match[1], weight


def agree(first: Any, second: Any, share: float) -> bool:
    a, b = np.asarray(first), np.asarray(second)
    if a.shape != b.shape or a.dtype.kind not in "fiu" or b.dtype.kind not in "fiu":
        return False
    return not abs(a - b).max() > share * (abs(a).max() + 1)
