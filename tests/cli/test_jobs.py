import json
import re
import shutil
from pathlib import Path

import pytest
import tomli_w
from ase.calculators.emt import EMT
from ase.io import write
from hypothesis import given
from hypothesis import strategies as st
from systems import SAMPLES, crystal, labelled

from ase_pso import read_potential
from ase_pso.cli.main import main
from ase_pso.io.jobs.job import _lines
from ase_pso.models.catalogue import MODELS

JOB = (SAMPLES / "job-v1.toml").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "argon.xyz", tmp_path)
    for name, symbols in (("cu.xyz", "Cu"), ("alloy.xyz", "CuAg")):
        structures = [crystal(symbols, 3.7, seed) for seed in range(10)]
        write(name, labelled(structures, EMT(), ("energy", "forces")))


def test_a_version_1_job_with_its_own_form_fits_and_hops():
    assert main(["fit", str(SAMPLES / "job-v1.toml")]) == 0
    values = read_potential("ase-pso-fit/potential.json").values
    assert (values["A"] / values["C"]) ** (1 / 6) == pytest.approx(3.41, abs=1e-4)
    hop = ["hop", "Ar13", "--potential", "ase-pso-fit/potential.json", "--temperature", "5"]
    assert main([*hop, "--steps", "100", "--seed", "1"]) == 0
    assert "point_group=Ih" in Path("ase-pso-hop/minima.xyz").read_text().splitlines()[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--model gupta --method genetic --test-fraction 0.3 --select 8 --loss huber --bounds p=:12",
        "--start sutton-chen-copper --prior n=9:0.1 --zbl --boltzmann 5000 --test cu.xyz --folds 2",
    ],
)
def test_the_saved_job_repeats_the_fit(options):
    assert main(["fit", "cu.xyz", *options.split(), "--out", "a/first"]) == 0
    assert main(["fit", "a/first/job.toml", "--out", "second", "--no-report"]) == 0
    assert Path("a/first/potential.json").read_text() == Path("second/potential.json").read_text()


def test_a_fit_keeps_its_start_and_the_users_job():
    Path("job.toml").write_text(JOB)
    assert main(["fit", "job.toml", "--out", "."]) == 0
    first = Path("potential.json").read_text()
    assert main(["fit", "argon.xyz", "--start", "potential.json", "--out", "."]) == 0
    assert Path("job.toml").read_text() == JOB and Path("start.json").read_text() == first
    assert 'start = "start.json"' in Path("job.repeat.toml").read_text()


@pytest.mark.parametrize(
    "name", [name for name in MODELS if not re.match("ion|force|.*-(hf|water)", name)]
)
def test_init_writes_a_job_whose_parameter_lines_change_nothing(name):
    from ase_pso import read_references
    from ase_pso.io.jobs.job import read_job
    from ase_pso.io.jobs.modelling import build_model

    assert main(["init", "--model", name, "alloy.xyz"]) == 0
    head, parameters, tail = re.split(
        r"(?m)^(?=\[parameters\]$|\[priors\]$)", Path("job.toml").read_text("utf-8")
    )
    Path("full.toml").write_text(head + parameters.replace("\n# ", "\n") + tail, "utf-8")
    plain, full = (
        build_model(read_job(n), read_references("alloy.xyz")) for n in ("job.toml", "full.toml")
    )
    assert dict(plain.parameters) == dict(full.parameters)
    assert main(["init", "--model", name, "alloy.xyz"]) == 2


@pytest.mark.slow
def test_named_sets_and_measured_properties_get_their_rows(capsys):
    Path("job.toml").write_text(
        'model = "gupta"\n[[data]]\nfiles = "cu.xyz"\nname = "hot"\nreference = 2\n'
        '[[data]]\nfiles = "cu.xyz"\nname = "few"\nselect = 3\nweight = 2\n'
        '[[measured]]\nformula = "Cu"\nstructure = "fcc"\na = 3.615\n'
    )
    assert main(["fit", "job.toml", "--ensemble", "2"]) == 0
    shown = capsys.readouterr().out
    assert re.search(r"RMSE +hot +few\n(.*\n){2}frames +10 +3\n", shown)
    assert re.search(r"\na +3.6150 +3.61\d\d +Å", shown)


@pytest.mark.slow
def test_a_start_gives_values_and_changes_nothing_else():
    def fitted(*arguments):
        assert main(["fit", *arguments, "--out=.", "--seed=1", "--ensemble=0", "--no-report"]) == 0
        return read_potential("potential.json")

    cored = fitted("cu.xyz", "--model", "morse", "--zbl", "--cutoff", "6")
    again = fitted("cu.xyz", "--start", "potential.json", "--cutoff", "6")
    assert again.values == pytest.approx(cored.values, rel=1e-4)
    assert main(["fit", "cu.xyz", "--start", "potential.json", "--zbl"]) == 2
    alloy = fitted(
        "alloy.xyz",
        "--model=morse",
        "--start=potential.json",
        "--mixing=arithmetic",
        "--free=D_Ag_Cu",
    )
    assert alloy.parameters["D_Ag_Cu"].free and not alloy.parameters["re_Ag_Cu"].free
    Path("own.toml").write_text(JOB.replace("offsets", "Offsets").replace("genetic", "Genetic"))
    assert len(list(fitted("own.toml").terms)) == 1
    assert len(list(fitted("own.toml", "--start", "potential.json").terms)) == 1


def test_an_entry_of_an_inline_array_has_its_own_line(capsys):
    Path("job.toml").write_text('model = "morse"\ndata = [\n {files = "cu.xyz"},\n {file = ""},\n]')
    assert main(["fit", "job.toml"]) == 2 and "line 4: unknown key" in capsys.readouterr().err


@pytest.mark.slow
def test_compare_ranks_by_the_held_out_error(capsys):
    assert (
        main(["compare", "cu.xyz", "--models", "lennard-jones,gupta", "--json", "--seed", "1"]) == 0
    )
    first, second = json.loads(capsys.readouterr().out)
    assert (first["model"], first["frames"]) == ("gupta", 10) and first["loss"] < 0.2 * second[
        "loss"
    ]
    assert main(["compare", "cu.xyz", "--models", "morse,gupta", "--test-fraction", "0.3"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("gupta")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("offsets", "ofsets", "line 3: unknown key 'ofsets'; did you mean 'offsets'"),
        ("files", "file", "line 6: unknown key 'file'; did you mean 'files'"),
        ("argon.xyz", "none.xyz", "line 6: none.xyz: No such file"),
        ("formula", "formular", "line 11: unknown key of a pair term 'formular'; did you mean"),
        ('"pair"', '"pairs"', "line 9: unknown kind of term 'pairs'; did you mean 'pair'"),
        ("(r + d)", "(r + dd)", "line 11: Ar–Ar pair: unknown parameter 'dd'; did you mean 'd'"),
        ("A/r", "__import__('os').mkdir('ran')/r", "line 11: formula .* is not arithmetic"),
        ("{range = [-0.5, 0.5]}", "{}", "line 16: parameter d needs a search range"),
        ("range =", "rang =", "line 16: unknown setting of d 'rang'; did you mean 'range'"),
        ("[-0.5, 0.5]", "[1, 0]", "line 16: parameter d: the range 1 to 0 is reversed"),
        ("A = {}", 'A = "2*B"\nB = "A"', "line 1[45]: the ties form a cycle"),
        ("A = {}", "A = {}\ndx = 1", "line 15: unknown parameter 'dx'; did you mean 'd'"),
        ("argon.xyz", "alloy.xyz", "line 2: .* is periodic"),
        (
            'cutoff = "none"\noffsets = false\n\n[[data]]\nfiles = "argon',
            '\n\n\n[[data]]\nfiles = "alloy',
            "line 8: the data have Ag–Ag pairs, but no term",
        ),
        (
            "A/r**12",
            "*".join(f"(1 + {k}*sin(r + {k}*d))" for k in range(80)) + "*A",
            "line 11: .* too large to compile",
        ),
        ("seed = 1", 'seed = "one"', "line 20: seed must be a whole number"),
        ("seed = 1", "seed = 1\nmodel = 'morse'", "line 21: model must stand above the first"),
        ("genetic", "genetik", "line 19: .* did you mean 'genetic'"),
        ("[[data]]", "[data]", r"line 5: data must be tables headed \[\[data\]\]"),
        ("seed = 1", "seed = ", "line 20: not valid TOML"),
        ("version = 1", "version = 2", "job version 2 comes from a newer ase-pso"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_job_gets_its_line_and_cause(old, new, message, capsys):
    Path("job.toml").write_text(JOB.replace(old, new))
    assert main(["fit", "job.toml"]) == 2
    assert re.match(
        f"ase-pso: error: job.toml: {message}", capsys.readouterr().err.splitlines()[-1]
    )
    assert not Path("ran").exists() and not Path("ase-pso-fit").exists()


NAMES = st.text("abc_ ", min_size=1, max_size=3)


@given(st.dictionaries(NAMES, st.dictionaries(NAMES, st.integers()) | st.integers()))
def test_every_key_is_found_on_its_line(content):
    text = tomli_w.dumps(content)
    lines, found = text.split("\n"), _lines(text)
    for name, value in content.items():
        own = (
            {(name, k): v for k, v in value.items()}
            if isinstance(value, dict)
            else {(name,): value}
        )
        for key, number in own.items():
            assert lines[found[key] - 1].replace('"', "") == f"{key[-1]} = {number}"
