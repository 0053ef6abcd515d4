"""The text of docs/api.md, from the signatures and docstrings of the public names.

Nothing is taken from ASE or the standard library, and annotations are left out, so the page is the
same for every version of those.
"""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType
from typing import Any

import griffe
from markup import WIDTH, anchor, fenced, from_rst, wrapped

import ase_pso
from ase_pso.potential.terms import Term

INTRODUCTION = """\
# Python API

This page lists every public name of `ase_pso`, `ase_pso.models` and `ase_pso.moves`. In Python,
`help(ase_pso.ParticleSwarm)` shows the same text for one name. Units are those of ASE (eV, Å, amu)
unless a name or its description says otherwise. `ase_pso.__version__` is the version as a string.

The methods that every energy term inherits are for the package's own use and are not listed.
[Contributing](contributing.md#a-kind-of-term) describes those that a new kind of term needs."""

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
PROPERTIES = (property, cached_property)


def api_page() -> Iterator[str]:
    """Yield the blocks of the page."""
    sections = _sections()
    yield INTRODUCTION
    for title, (module, names) in sections.items():
        links = ", ".join(f"[`{name}`]({anchor(_heading(module, name))})" for name in names)
        yield wrapped(f"**[{title}]({anchor(title)}):** {links}")
    for title, (module, names) in sections.items():
        yield f"## {title}"
        if module is not ase_pso:
            yield from _described(module.__doc__)
        for name in names:
            yield f"### `{_heading(module, name)}`"
            yield from _entry(name, getattr(module, name))


def _sections() -> dict[str, tuple[ModuleType, list[str]]]:
    names_of: dict[str, list[str]] = {title: [] for title in SECTIONS}
    for name in ase_pso.__all__:
        if callable(member := getattr(ase_pso, name)):
            home = member.__module__.removeprefix("ase_pso.")
            names_of[next(t for t in SECTIONS if home.startswith(SECTIONS[t]))].append(name)
    sections = {title: (ase_pso, names) for title, names in names_of.items() if names}
    return sections | {f"`{m.__name__}`": (m, m.__all__) for m in (ase_pso.models, ase_pso.moves)}


def _heading(module: ModuleType, name: str) -> str:
    return f"{module.__name__}.{name}".removeprefix("ase_pso.")


def _entry(name: str, member: Any) -> Iterator[str]:
    if inspect.isclass(member) and issubclass(member, Exception):
        yield fenced(f"class {name}({member.__base__.__name__})")
        yield from _described(member.__doc__)
        return
    # The signature of a class would be that of its __new__, which may only choose a subclass.
    function = member.__init__ if inspect.isfunction(member.__init__) else member
    yield fenced(_signature(name, _parameters(function)))
    yield from _described(member.__doc__)
    if inspect.isclass(member):
        yield from _members(member)


def _parameters(function: Any) -> list[str]:
    """Return the public parameters as they are written in a signature, without annotations."""
    words, is_keyword_only = [], False
    for name, parameter in inspect.signature(function).parameters.items():
        if name.startswith("_") or name in ("self", "cls"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and not is_keyword_only:
            words.append("*")
        is_keyword_only |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        has_default = parameter.default is not parameter.empty
        words.append(stars + name + (f"={_default(parameter.default)}" if has_default else ""))
    return words


def _default(value: Any) -> str:
    """Return a plain value as a literal, a class by its name, and anything else as three dots."""
    if value is None or type(value) in (bool, int, float, str, tuple):
        return repr(value)
    return value.__name__ if inspect.isclass(value) else "..."


def _signature(name: str, parameters: list[str]) -> str:
    line = f"{name}({', '.join(parameters)})"
    if len(line) <= WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {word}," for word in parameters), ")"])


def _described(docstring: str | None) -> Iterator[str]:
    """Yield the blocks of a docstring in Google's style."""
    for section in griffe.Docstring(docstring or "").parse("google", warnings=False):
        match section:
            case griffe.DocstringSectionText():
                yield from _paragraphs(section.value)
            case griffe.DocstringSectionAdmonition():
                yield f"**{section.title}**"
                yield from _paragraphs(section.value.contents)
            case griffe.DocstringSectionParameters():
                yield from ("**Arguments**", _listed(section.value))
            case griffe.DocstringSectionAttributes():
                yield from ("**Attributes**", _listed(section.value))
            case _:
                raise NotImplementedError(f"a docstring section of {section.kind.value}")


def _paragraphs(text: str) -> Iterator[str]:
    for paragraph in filter(None, re.split(r"\n{2,}", text)):
        if paragraph.startswith((">>>", " ")):
            yield fenced(paragraph)
        elif paragraph.startswith("- "):
            yield from (_item(from_rst(item)) for item in paragraph[2:].split("\n- "))
        else:
            yield wrapped(from_rst(paragraph))


def _item(text: str) -> str:
    return wrapped(text, first="- ", later="  ")


def _listed(entries: list[Any]) -> str:
    """Return arguments or attributes as a list. Several names may share one description."""
    return "\n".join(
        _item(f"{_codes(entry.name.split(', '))}: {from_rst(entry.description)}")
        for entry in entries
    )


def _codes(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _members(kind: type) -> Iterator[str]:
    """Yield the public methods and properties. Those of a public base class are only named."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("ase_pso.")]
    definitions: dict[str, list[Any]] = {}
    for base in ours:
        for name, member in vars(base).items():
            is_public = not name.startswith("_") or (name == "__call__" and bool(member.__doc__))
            is_member = inspect.isroutine(member) or isinstance(member, PROPERTIES)
            if is_public and is_member and not (Term in ours and hasattr(Term, name)):
                definitions.setdefault(name, []).append(member)

    heading, parent = _public_base(ours[1:])
    own = {
        name: members
        for name, members in definitions.items()
        if not hasattr(parent, name) or (name in vars(kind) and vars(kind)[name].__doc__)
    }
    if own:
        yield "**Methods and properties**"
        yield "\n".join(_member(kind, name, members) for name, members in own.items())
    if inherited := [name for name in definitions if name not in own and name != "__call__"]:
        yield wrapped(f"**As in [`{heading}`]({anchor(heading)}):** {_codes(inherited)}.")


def _public_base(bases: list[type]) -> tuple[str, type]:
    """Return the heading and the class of the nearest base class that is on the page."""
    for base in bases:
        for module in (ase_pso, ase_pso.moves):
            if base.__name__ in module.__all__:
                return _heading(module, base.__name__), base
    return "", object


def _member(kind: type, name: str, definitions: list[Any]) -> str:
    """Return a method or a property as an item, with the first docstring among its definitions."""
    if isinstance(definitions[0], PROPERTIES):
        label = f"`{name}` (property)"
    else:
        owner = f"{kind.__name__}." if isinstance(definitions[0], classmethod) else ""
        label = f"`{owner}{name}({', '.join(_parameters(getattr(kind, name)))})`"
    docstring = next((member.__doc__ for member in definitions if member.__doc__), None)
    summary, *rest = [*_described(docstring)] or [""]
    details = (re.sub(r"(?m)^(?=.)", "  ", block) for block in rest)
    return "\n\n".join([_item(f"{label}: {summary}" if summary else label), *details])
