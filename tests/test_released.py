"""What a released version offered and computed, every later one does too."""

import json

import pytest
from released import SAMPLES, command_line, python_interface, results_of

from ase_pso.models.catalogue import MODELS


def records(kind):
    paths = sorted(SAMPLES.glob(f"{kind}-*.json"))
    assert paths
    return [entry for path in paths for entry in json.loads(path.read_text()).items()]


def assert_accepts(name, old, new):
    """Every call that the old parameters allowed must mean the same to the new ones."""
    by_name = {row[0]: (k, *row) for k, row in enumerate(new)}
    for place, (parameter, kind, default) in enumerate(old):
        assert parameter in by_name, f"{name} has lost {parameter}"
        new_place, _, new_kind, new_default = by_name.pop(parameter)
        assert new_kind == kind or (kind, new_kind) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
        assert new_place == place or kind in ("KEYWORD_ONLY", "VAR_KEYWORD"), (name, parameter)
        assert default in ("required", new_default), (name, parameter)
    for _, parameter, kind, default in by_name.values():
        assert default != "required" or kind.startswith("VAR"), f"{name} now needs {parameter}"


def test_no_public_name_member_or_parameter_is_lost():
    now = python_interface()
    for name, parameters in records("interface"):
        assert name in now
        if parameters is not None:
            assert_accepts(name, parameters, now[name])


@pytest.mark.parametrize(
    "new",
    [
        [["b", "POSITIONAL_OR_KEYWORD", "1"]],
        [["a", "KEYWORD_ONLY", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "2"]],
        [["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "required"]],
    ],
)
def test_a_changed_parameter_would_be_noticed(new):
    with pytest.raises(AssertionError):
        assert_accepts("f", [["a", "POSITIONAL_OR_KEYWORD", "1"]], new)


def test_no_command_or_flag_is_lost():
    now, released = command_line(), dict(records("commands"))
    for flag, (count, was_required, choices) in released.items():
        assert now[flag][0] == count and now[flag][1] <= was_required, flag
        assert set(choices) <= set(now[flag][2]) or not now[flag][2], flag
    commands = {flag.split()[0] for flag in released}
    for flag in now.keys() - released.keys():
        assert not (now[flag][1] and flag.split()[0] in commands), f"{flag} is new, and required"


@pytest.mark.parametrize(("name", "expected"), records("results"), ids=lambda x: str(x)[:20])
def test_energies_forces_and_losses_stay_as_they_were(name, expected):
    results = results_of(name)
    for key, values in expected.items():
        assert results[key] == pytest.approx(values, rel=1e-8, abs=1e-9), key


def test_the_record_has_the_models_of_its_catalogue():
    assert len(dict(records("results")).keys() & MODELS.keys()) >= 18
