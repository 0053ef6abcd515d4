"""docs/api.md and docs/commands.md are up to date with the code, and complete."""

import re
from importlib import import_module
from pathlib import Path

import pytest

import ase_pso
from ase_pso.cli.arguments import parser

DOCS = Path(__file__).parent.parent / "docs"


@pytest.fixture(autouse=True)
def _generator_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(DOCS / "_site")


@pytest.mark.parametrize("name", ["api.md", "commands.md"])
def test_the_page_is_up_to_date(name):
    generated = import_module("generated")
    if (DOCS / name).read_text(encoding="utf-8") != generated.text_of(name):
        pytest.fail(f"docs/{name} is stale; run: {generated.COMMAND}", pytrace=False)


def test_every_public_name_has_an_entry():
    text = import_module("generated").text_of("api.md")
    names = set(ase_pso.__all__) - {"__version__", "models", "moves"}
    names |= {f"models.{name}" for name in ase_pso.models.__all__}
    names |= {f"moves.{name}" for name in ase_pso.moves.__all__}
    assert set(re.findall(r"^### `(.+)`$", text, re.MULTILINE)) == names
    assert not re.search(r" at 0x|(?<!`)``(?!`)", text)


def test_every_option_has_a_row():
    text = import_module("generated").text_of("commands.md")
    sections = dict(re.findall(r"^## (\S+)\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL))
    [choice] = parser()._subparsers._group_actions
    for name, command in choice.choices.items():
        listed = re.findall(r"^\| `(--[a-z-]+)", sections[name], re.MULTILINE)
        assert set(listed) == set(command._option_string_actions) - {"-h", "--help"}


@pytest.mark.parametrize(
    ("rst", "markdown"),
    [
        ("See :class:`~ase_pso.Pair` and ``a*b``.", "See `ase_pso.Pair` and `a*b`."),
        ('"a*b" or "c*d" times **r**', r'"a\*b" or "c\*d" times **r**'),
    ],
)
def test_rst_becomes_markdown(rst, markdown):
    assert import_module("markup").from_rst(rst) == markdown


def test_a_formula_is_not_wrapped_into_a_list():
    assert "\n+" not in import_module("markup").wrapped("x" * 100 + " + y")
