"""What is too large is refused before any of it is built."""

import re
import tracemalloc
from pathlib import Path

import pytest
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from systems import crystal, labelled

from ase_pso import limits
from ase_pso.cli.main import main

FIT = ["fit", "Cu.xyz", "--model=gupta"]
HOP = ["hop", "Cu7", "--potential=sutton-chen-copper", "--temperature=300"]
JOB = """[[data]]
files = "Cu.xyz"
[[terms]]
kind = "pair"
species = ["Cu", "Cu"]
formula = "{}"
cutoff = 5.0
[parameters]
A = {{range = [0.1, 1]}}
b = {{range = [0.1, 1]}}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    frames = labelled(
        [crystal(seed=k, repeat=(5, 5, 4)) for k in range(4)], EMT(), ("energy", "forces")
    )
    write(folder / "Cu.xyz", frames)
    for atoms in frames:
        energy = atoms.get_potential_energy()
        atoms.set_cell(atoms.cell / 10, scale_atoms=True)
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
    write(folder / "nm.xyz", frames)
    (folder / "key.toml").write_text("model = 'morse'\n" + ".".join(["a"] * 30_000) + " = 1\n")
    for name, factor in (("product", "(r + {}*b)"), ("sines", "sin(r + {})")):
        formula = "A*b*" + "*".join(factor.format(k) for k in range(1, 90))
        (folder / f"{name}.toml").write_text(JOB.format(formula))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ([*FIT, "--cutoff=40"], "neighbours, and a fit takes 10,000; .* in Å"),
        ([*FIT, "--cutoff=1.5"], "no two atoms of the data are within the cutoff of 1.5 Å"),
        (["fit", "nm.xyz", "--model=gupta"], "if the lengths are in nm, say so with --length-unit"),
        (["fit", "key.toml"], "key.toml: line 2: a key may have at most 32 dotted parts"),
        (["fit", "product.toml"], "too large to compile"),
        (["fit", "sines.toml"], "too large to compile"),
        ([*HOP, "--walkers=100000000"], "--walkers may be at most 100,000"),
        ([*HOP, "--threads=100000000"], "threads may be at most"),
        ([*FIT, "--particles=100000000"], "particles may be at most"),
        ([*FIT, "--starts=100000000"], "starts may be at most"),
        ([*FIT, "--ensemble=100000000"], "ensemble may be at most"),
        (["sample", "Cu7", "--count=100000000"], "frames may be at most"),
        (["validate", "sutton-chen-copper", "--atoms=100000000"], "atoms may be at most"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_refusal_compiles_no_fit_and_takes_little_memory(
    command, message, folder, monkeypatch, capsys
):
    monkeypatch.chdir(folder)
    monkeypatch.setattr("ase_pso.fitting.jacobian.assembly.compile_formula", None)
    tracemalloc.start()
    try:
        assert main(command) == 2
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert re.search(message, capsys.readouterr().err) and peak < 200e6


def test_the_manual_lists_every_limit():
    text = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    for name in filter(str.isupper, dir(limits)):
        assert f"{getattr(limits, name):,}" in text, name
