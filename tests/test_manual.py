"""The code of every page of the manual runs as it stands, and prints what the page says.

A page is one program, made of its fenced blocks in their order:

python        Run.
sh            Run, and each command must succeed.
toml, text    Saved, if the first line is a comment that names the file.
output        Each line must have been printed, with its numbers to 3%, or to their last digit.
bash          Not run: these install, need a batch system, or take long. Their options must exist.
"""

import gzip
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import ase.io
import pytest

from ase_pso.cli.arguments import parser
from ase_pso.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = {
    page.relative_to(ROOT).as_posix(): re.findall(
        r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if page.name != "contributing.md"  # test_contributing.py runs it
}
RUN = [page for page, blocks in PAGES.items() if {"python", "sh"} & dict(blocks).keys()]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def commands(code):
    return [line for line in code.replace("\\\n", " ").splitlines() if line.strip()]


def run(language, code, names):
    """Our own commands share this process, which spares each the seconds of its imports."""
    if language == "python":
        exec(code, names)
    elif language == "sh":
        for line in commands(code):
            program, *words = shlex.split(line, comments=True)
            if program == "ase-pso":
                assert main(words) == 0, line
            elif program == "cd":
                os.chdir(*words)
            else:
                subprocess.run(line, shell=True, check=True)
    elif named := re.match(r"# (\S+\.\w+)\n", code):
        Path(named[1]).write_text(code, encoding="utf-8")


def was_printed(line, printed):
    def words(text):
        return NUMBER.sub("0", text).split()

    def near(quoted, found):
        last_digit = 10.0 ** -len(quoted.partition(".")[2]) if "." in quoted else 0
        return float(found) == pytest.approx(float(quoted), rel=0.03, abs=1.01 * last_digit)

    return any(
        words(own) == words(line) and all(map(near, NUMBER.findall(line), NUMBER.findall(own)))
        for own in printed.splitlines()
    )


def write_as_in_mlearn(source, target):
    entries = []
    for atoms in ase.io.read(source, ":"):
        sites = [{"species": [{"element": a.symbol, "occu": 1}], "xyz": a.position} for a in atoms]
        structure = {"lattice": {"matrix": atoms.cell[:]}, "sites": sites}
        outputs = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
        entries.append({"structure": structure, "outputs": outputs})
    target.write_text(json.dumps(entries, default=lambda array: array.tolist()))


@pytest.mark.slow
@pytest.mark.parametrize("page", RUN)
def test_the_code_of_a_page(page, request, tmp_path, monkeypatch, capfd):
    text = "".join(code for language, code in PAGES[page] if language != "bash")
    if "Cu.xyz" in text and Path(page).parent.name == "docs":  # a tutorial must make its own
        shutil.copy(request.getfixturevalue("public_data") / "dft-crystals/Cu.xyz", tmp_path)
    if "training.json" in text:  # which the page has you download
        folder = request.getfixturevalue("public_data") / "dft-crystals"
        write_as_in_mlearn(folder / "Mo_train.xyz.gz", tmp_path / "training.json")
        write_as_in_mlearn(folder / "Mo_test.xyz.gz", tmp_path / "test.json")
    for name in set(re.findall(r"MgO_\w+\.xyz", text)):  # which the page has you convert
        packed = request.getfixturevalue("public_data") / "compounds" / f"{name}.gz"
        (tmp_path / name).write_bytes(gzip.decompress(packed.read_bytes()))
    for word, fixture in (("mpiexec ", "mpiexec"), ("lmp ", "start_lammps")):
        if word in text:
            request.getfixturevalue(fixture)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # other tests run beside it

    names = {"__name__": "__main__"}
    for language, code in PAGES[page]:
        run(language, code, names)
    printed = "\n".join(capfd.readouterr())
    print(printed)
    quoted = [x for language, code in PAGES[page] if language == "output" for x in commands(code)]
    assert [line for line in quoted if not was_printed(line, printed)] == []


def test_every_tutorial_is_run_and_checked():
    tutorials = [page for page in PAGES if page.startswith("docs/tutorials/")]
    assert tutorials
    assert [
        page for page in tutorials if page not in RUN or "output" not in dict(PAGES[page])
    ] == []


@pytest.mark.parametrize("page", [page for page in PAGES if PAGES[page]])
def test_the_blocks_that_are_not_run(page):
    for language, code in PAGES[page]:
        assert language in ("python", "sh", "bash", "toml", "text", "output", "json")
        if language == "toml":
            assert tomllib.loads(code)
        if language == "bash":
            for words in re.findall(r"\base-pso (.*)", "\n".join(commands(code))):
                assert parser().parse_args(shlex.split(words, comments=True)).command
            for name, parts in re.findall(r"python ((?:benchmarks|examples)/\S+)([a-z_ ]*)", code):
                source = (ROOT / name).read_text(encoding="utf-8")
                assert [part for part in parts.split() if part not in source] == []
