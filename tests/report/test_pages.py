"""The reports in a real browser, and the tables of a notebook."""

import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest
from ase.build import bulk
from ase.io import read, write
from matplotlib.image import imread
from systems import SAMPLES, argon, labelled, reduced_lj, searched

from ase_pso import (
    Objective,
    ParticleSwarm,
    Potential,
    models,
    read_references,
    validate,
    write_report,
)
from ase_pso.cli.main import main
from ase_pso.references.coverage import bond_angles
from ase_pso.references.frames import as_references

NAME = '<img src=x onerror="alert(1)">$\\x$&'
# A page around the report, which asks the browser what has become of it.
PROBE = """<iframe src="%s" width=1000 height=900></iframe><script>onload = () => {
const d = frames[0].document, page = d.documentElement;
document.body.textContent = JSON.stringify({
  text: d.body.innerText, wide: page.scrollWidth > page.clientWidth,
  images: [...d.images].map(i => i.naturalWidth), top: d.querySelector(".verdict").offsetTop,
})}</script>"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def shown(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += f" disable-component-update disable-sync user-data-dir={tmp_path}/b"
    flags += " allow-file-access-from-files"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split())]

    def look(path):
        assert not re.search(r'(src|href)="(?!data:)|<script|<link', Path(path).read_text())
        Path("probe.html").write_text(PROBE % path)
        options = {"capture_output": True, "text": True, "timeout": 120, "check": True}
        dom = subprocess.run(
            [*command, "--dump-dom", Path("probe.html").resolve().as_uri()], **options
        )
        texts, parser = [], HTMLParser()
        parser.handle_data = texts.append
        parser.feed(dom.stdout)
        found = json.loads("".join(texts))
        assert (
            all(width > 400 for width in found["images"])
            and not found["wide"]
            and found["top"] < 200
        )
        subprocess.run(
            [*command, "--screenshot=shot.png", Path(path).resolve().as_uri()], **options
        )
        assert imread("shot.png").std() > 0.03
        return found["text"], len(found["images"])

    return look


@pytest.mark.slow
def test_a_fit(shown):
    frames = read_references(SAMPLES / "argon.xyz")
    frames[1].calc.results["energy"] += 0.3
    write("a<b>.xyz", frames)
    job = (
        f"model = 'morse'\n[[data]]\nfiles = 'a<b>.xyz'\nname = '{NAME}'\n[[data]]\nfiles = "
        "'a<b>.xyz'\ntest = true"
    )
    Path("job.toml").write_text(job)
    assert main(["fit", "job.toml", "--seed", "1"]) == 0
    text, pictures = shown("ase-pso-fit/report.html")
    assert pictures == 3 and NAME in text and "a<b>.xyz: frame 1" in text
    assert all(word in text for word in ("Worst frames", "±", "Convergence", "Methods", "Bhandari"))
    assert read("ase-pso-fit/worst.xyz", 0).positions == pytest.approx(frames[1].positions)


@pytest.mark.slow
def test_a_validation_and_a_search(shown):
    hole = models.buckingham("Ar", A=300, b=0.3, C=60, cutoff=8)
    write_report(validate(Potential(NAME, hole.terms, hole.parameters)), "v.html")
    text, pictures = shown("v.html")
    assert pictures == 1 and NAME in text and "Unsafe" in text[:300]
    write_report(searched(reduced_lj(7), 1000, 200), "s.html")
    text, pictures = shown("s.html")
    assert pictures == 1 and "is a D5h structure" in text and "Sutherland-Cash" in text


@pytest.mark.slow
def test_the_angles_that_a_picture_shows():
    silicon = models.published("stillinger-weber-silicon")
    frames = as_references(labelled([bulk("Si").repeat(2)], silicon.calculator()))
    angles = bond_angles(silicon, frames, silicon.terms.functions[-1])
    assert len(angles) == 16 * 12 and angles == pytest.approx(109.4712)


def test_notebooks_get_tables():
    fit = ParticleSwarm(Objective(argon(), read_references(SAMPLES / "argon.xyz")), logfile=None)
    assert "<table>" in fit._repr_html_()
    fit.run()
    write_report(fit, "fit.html")
    named = Potential(NAME, fit.potential.terms, fit.potential.parameters)
    for result, word in (
        (fit, "Loss"),
        (named, "&lt;img"),
        (validate(named), "C44"),
        (searched(reduced_lj(4), 1, 2), "Td"),
    ):
        assert word in result._repr_html_() and "<img" not in result._repr_html_()
