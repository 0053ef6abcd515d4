"""Write the list of kernels that `ase-pso compile` and the workers of other commands compile.

    python scripts/list_kernels.py

Run the tests first. The list then holds every kernel in their cache, with the types that it was
called with. Those that the fit, validation and search of a metal need come first, in their order.
"""

import json
import pickle
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from importlib.util import find_spec
from typing import Any

import ase.io
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator

from ase_pso.cli.main import main
from ase_pso.kernels.runtime import signatures
from ase_pso.kernels.runtime.cache import code_folder, on_loading

COMMANDS = {
    "fit": "fit frames.xyz --model gupta --out . --no-report",
    "validate": "validate potential.json",
    "hop": "hop Cu38 --potential potential.json --temperature 300 --steps 100",
}


def used_for_a_metal() -> list[tuple[str, Any, str]]:
    """Return each kernel that the three commands load, its types, and the command."""
    frames, used = [], []
    for seed in range(24):
        atoms = bulk("Cu", cubic=True, a=3.45 + 0.01 * seed) * 3
        atoms.rattle(0.1, seed=seed)
        atoms.calc = EMT()
        results = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    on_loading.append(lambda kernel, kinds: used.append((kernel, kinds, command)))
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(sys.stderr):
        ase.io.write("frames.xyz", frames)
        for command in COMMANDS:
            assert main([*COMMANDS[command].split(), "--seed", "1", "--threads", "1"]) == 0
    return used


def in_the_cache() -> list[tuple[str, Any, str]]:
    folder, found = code_folder(), []
    assert folder is not None
    for path in sorted(folder.glob("*.nbi")):
        if not find_spec(f"ase_pso.kernels.{path.stem.partition('.')[0]}"):
            continue  # a formula, or a kernel of the tests
        with path.open("rb") as file:  # Numba's index: its version, and then the signatures
            pickle.load(file)
            keys = pickle.load(file)[1]
        found += [(path.stem, kinds, "") for kinds in sorted((key[0] for key in keys), key=str)]
    return found


if __name__ == "__main__":
    records: dict[str, list[Any]] = {}
    entries: dict[str, list[Any]] = {}
    for name, kinds, user in [*used_for_a_metal(), *in_the_cache()]:
        arguments = [signatures.encoded(kind, records) for kind in kinds]
        entries.setdefault(f"{name} {arguments}", [name, arguments, user])
    kernel_lines = ",\n".join(map(json.dumps, entries.values()))
    record_lines = ",\n".join(f'"{name}": {json.dumps(kinds)}' for name, kinds in records.items())
    text = f'{{"kernels": [\n{kernel_lines}\n], "records": {{\n{record_lines}\n}}}}\n'
    signatures.PATH.write_text(text, encoding="utf-8")
