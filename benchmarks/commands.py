"""Time whole commands beside those of release 0.1.0, which git supplies from this clone."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from common import data_file, main, spread, timed

import ase_pso

RELEASE = "82286a3"
VERSIONS = ("ours", "release")


class Runner:
    """It runs the commands of both versions, each with a cache and a folder of its own."""

    def __init__(self, scratch: Path) -> None:
        clone, self._scratch = Path(__file__).parent.parent, scratch
        self._sources = {"ours": Path(ase_pso.__file__).parent.parent, "release": scratch / "old"}
        self._sources["release"].mkdir()
        archive = subprocess.check_output(["git", "-C", clone, "archive", RELEASE, "ase_pso"])
        subprocess.run(["tar", "-x", "-C", self._sources["release"]], input=archive, check=True)
        for source in self._sources.values():
            compileall.compile_dir(source / "ase_pso", quiet=1)  # as pip does

    def run(self, version: str, cache: str, words: Sequence[object]) -> float:
        (folder := self._scratch / version).mkdir(exist_ok=True)
        variables = {"PYTHONPATH": self._sources[version], "ASE_PSO_CACHE": folder / cache}
        environment = os.environ | {name: str(path) for name, path in variables.items()}
        command = [sys.executable, "-m", "ase_pso", *map(str, words), "--seed", "1"]
        options = {"cwd": folder, "env": environment, "capture_output": True, "check": True}
        return timed(subprocess.run, command, **options)[0]

    def loss(self, version: str) -> float:
        text = (self._scratch / version / "ase-pso-fit" / "potential.json").read_text()
        return float(json.loads(text)["provenance"]["loss"])

    def free_energy(self, version: str, out: str) -> float:
        return ase_pso.read_minima(self._scratch / version / out / "minima.xyz")[0].free_energy


@contextmanager
def runner() -> Iterator[Runner]:
    with tempfile.TemporaryDirectory() as scratch:
        yield Runner(Path(scratch))


def print_row(name: str, seconds: dict[str, Sequence[float]]) -> None:
    ours, release = (np.array(seconds[version]) for version in VERSIONS)
    print(f"| {name} | {spread(ours)} | {spread(release)} | {spread(release / ours)} |", flush=True)


def copper(chosen: Namespace) -> None:
    """A fit, its validation and a search, with an empty cache and then with a warm one."""
    data, potential = data_file(chosen, "dft-crystals/Cu.xyz"), "ase-pso-fit/potential.json"
    print("| Cache | Ours, s | 0.1.0, s | Ratio |\n|---|---|---|---|")
    with runner() as both:
        for state, turns in (("empty", 2), ("warm", 5)):
            seconds: dict[str, list[list[float]]] = {version: [] for version in VERSIONS}
            for turn, version in ((turn, v) for turn in range(turns) for v in VERSIONS):
                out, cache = f"{state}-{turn}", f"cache-{turn * (state == 'empty')}"
                commands = (
                    ["fit", data.resolve(), "--model", "gupta"],
                    ["validate", potential],
                    ["hop", "Cu38", "--potential", potential, "--temperature", 300, "--out", out],
                )
                seconds[version].append([both.run(version, cache, words) for words in commands])
            for k, name in enumerate(("fit", "validate", "hop")):
                print_row(f"{state}: {name}", {v: np.array(seconds[v])[:, k] for v in VERSIONS})
            print_row(f"{state}: all three", {v: np.sum(seconds[v], axis=1) for v in VERSIONS})
        for version in VERSIONS:
            best = both.free_energy(version, out)
            print(f"{version}: loss {both.loss(version):.6g}, lowest free energy {best:.5f} eV")


def large_fits(chosen: Namespace) -> None:
    """The whole command with a warm cache, which a fit to a few of the frames has filled."""
    print("| Fit | Ours, s | 0.1.0, s | Ratio |\n|---|---|---|---|")
    with runner() as both:
        for model, name in (("spline-eam", "Mo_train.xyz.gz"), ("tersoff", "Si_train.xyz")):
            data = data_file(chosen, f"dft-crystals/{name}").resolve()
            for version in VERSIONS:
                brief = ["--starts", 1, "--ensemble", 2]
                both.run(version, "cache", ["fit", f"{data}@::12", "--model", model, *brief])
            words = ["fit", data, "--model", model]
            print_row(model, {v: [both.run(v, "cache", words)] for v in VERSIONS})
            print(*(f"{version}: loss {both.loss(version):.6g}" for version in VERSIONS), sep="; ")


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (copper, large_fits)})
