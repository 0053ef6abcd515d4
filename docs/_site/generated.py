"""What the site adds to the pages, so that they can stay plain Markdown.

The README becomes the front page, and its tables of pages the contents. The API and the commands
come from the code.
"""

import argparse
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

from sphinx.util import logging

import ase_pso
from ase_pso.cli.arguments import parser
from ase_pso.potential.terms import Term

DOCS = Path(__file__).resolve().parent.parent
README = DOCS.parent / "README.md"
LINK = re.compile(r"\[([^\[\]]+)\]\((\.\./[^)#]*)[^)]*\)")

# The sections of the API, by where a name is defined. The first match counts.
SECTIONS = {
    "Data": ("io.readers.", "references."),
    "Models and potentials": ("model", "potential.model", "potential.p"),
    "Terms and topology": ("potential.terms.", "structure.topology"),
    "Fitting": ("fitting.",),
    "Searching": ("hopping.", "structure.symmetry"),
    "Active learning": ("active_learning.",),
    "Liquids": ("refinement.", "md."),
    "Validation, reports and export": ("properties.", "report.", "io.export."),
    "Errors and warnings": ("errors",),
    "Other names": ("",),
}


def front_page() -> str:
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    text = text.replace("](CITATION", "](../CITATION").replace("](LICENSE", "](../LICENSE")
    for caption, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\| \[.*\n)+)", text, re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[.+?\]\((.+?)\.md\)", rows, re.MULTILINE))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    return text


def entries(module, names: list[str]) -> str:
    lines = []
    for name in names:
        member, path = getattr(module, name), f"{module.__name__}.{name}"
        if not inspect.isclass(member):
            lines += [f".. autofunction:: {path}", ""]
        elif issubclass(member, Exception):
            lines += [f".. autoexception:: {path}", ""]
        elif issubclass(member, Term):  # their methods serve the kernels
            lines += [f".. autoclass:: {path}", ""]
        else:
            options = "   :members:\n   :inherited-members: tuple\n"
            lines += [f".. autoclass:: {path}\n{options}"]
    return "\n".join(["```{eval-rst}", *lines, "```"])


def api() -> Iterator[str]:
    sections = {title: [] for title in SECTIONS}
    for name in ase_pso.__all__:
        if callable(member := getattr(ase_pso, name)):
            home = member.__module__.removeprefix("ase_pso.")
            sections[next(t for t in SECTIONS if home.startswith(SECTIONS[t]))].append(name)
    for title, names in sections.items():
        if names:
            yield from (f"## {title}", entries(ase_pso, names))
    for module in (ase_pso.models, ase_pso.moves):
        yield from (f"## `{module.__name__}`", module.__doc__, entries(module, module.__all__))


def prose(text: str) -> str:
    """Return help as Markdown."""
    text = re.sub(r"([*|])", r"\\\1", text)
    return re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", text)


def row(action: argparse.Action) -> str:
    value = "|".join(action.choices) if action.choices else action.metavar or action.dest.upper()
    words = [*action.option_strings, *[value] * (action.nargs != 0)]
    name = " ".join(words).replace("|", r"\|") + "..." * (action.nargs == "+")
    return f"| `{name}` | {prose((action.help or '') % vars(action))} |"


def commands() -> Iterator[str]:
    [choice] = parser()._subparsers._group_actions
    for name, command in choice.choices.items():
        yield from (f"## {name}", prose(f"{command.description} {command.epilog or ''}"))
        needed = [a for a in command._actions if a.required or not a.option_strings]
        for group in command._mutually_exclusive_groups:
            needed += group._group_actions * group.required
        usage = argparse.HelpFormatter(command.prog, width=200)
        usage.add_usage(None, needed, command._mutually_exclusive_groups, prefix="")
        optional = len(command._actions) - len(needed) > 1  # --help is one
        yield f"```text\n{usage.format_help().strip()}{' [options]' * optional}\n```"

        first, second, *others = command._action_groups
        tables = [("argument", None, first._group_actions + second._group_actions)]
        tables += [(group.title, group.description, group._group_actions) for group in others]
        for title, about, actions in tables:
            if rows := [row(action) for action in actions if action.dest != "help"]:
                yield prose(about or "")
                yield "\n".join([f"| {title.capitalize()} | Meaning |", "|---|---|", *rows])


def complete(app, page: str, source: list[str]) -> None:
    def checked(link: re.Match) -> str:
        """A file beyond the manual becomes a download. A folder cannot, so it stays a name."""
        target = ((DOCS / page).parent / link[2]).resolve()
        if not target.exists():
            logging.getLogger(__name__).warning(f"no such file: {link[2]}", location=page)
        if target == README:
            return f"[{link[1]}](/index.md)"
        return link[0] if target.is_file() else link[1]

    if page == "index":
        app.env.note_dependency(README)
        source[0] = front_page()
    if generate := {"api": api, "commands": commands}.get(page):
        app.env.note_reread()
        opening = source[0].partition("\nThe [built site]")[0]  # which only a clone's reader needs
        source[0] = "\n\n".join([opening, *generate()])
    source[0] = LINK.sub(checked, source[0])


def setup(app) -> dict:
    app.connect("source-read", complete)
    return {"parallel_read_safe": True}
