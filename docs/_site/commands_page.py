"""The text of docs/commands.md, from the argument parser.

The formatter of argparse is not used, because its output depends on the version of Python.
"""

import argparse
import re
from collections.abc import Iterator

from markup import anchor, fenced, from_rst, wrapped

from ase_pso.cli.arguments import parser

INTRODUCTION = """\
# Commands

This page lists every command of `ase-pso` with its options. In a terminal, `ase-pso --help` lists
the commands, `ase-pso COMMAND --help` lists the options of one, and `ase-pso --version` prints the
version. [Checkpoints](cluster.md#checkpoints) explains the exit statuses."""


def commands_page() -> Iterator[str]:
    """Yield the blocks of the page."""
    [choice] = parser()._subparsers._group_actions
    commands = choice.choices
    yield INTRODUCTION
    rows = [(f"[`{name}`]({anchor(name)})", _prose(c.description)) for name, c in commands.items()]
    yield _table("Command", "Purpose", rows)
    for name, command in commands.items():
        yield f"## {name}"
        yield wrapped(_prose(f"{command.description} {command.epilog or ''}"))
        yield fenced(_usage(command))
        yield from _options(command)


def _usage(command: argparse.ArgumentParser) -> str:
    """Return the command with the arguments that it needs."""
    actions = [action for action in command._actions if action.dest != "help"]
    shown = [action for action in actions if not action.option_strings]
    shown += [action for action in actions if action.option_strings and action.required]
    words = [command.prog, *map(_written, shown)]
    for group in command._mutually_exclusive_groups:
        if group.required:
            words.append(f"({' | '.join(map(_written, group._group_actions))})")
            shown += group._group_actions
    return " ".join(words + ["[options]"] * (len(shown) < len(actions)))


def _written(action: argparse.Action) -> str:
    """Return an argument as it is typed, with a placeholder for its value."""
    value = "|".join(action.choices) if action.choices else action.metavar or action.dest.upper()
    values = {0: [], "?": [f"[{value}]"], "+": [f"{value}..."], "*": [f"[{value}...]"]}
    return " ".join([*action.option_strings, *values.get(action.nargs, [value])])


def _options(command: argparse.ArgumentParser) -> Iterator[str]:
    positional, general, *groups = command._action_groups
    yield _arguments(positional._group_actions + general._group_actions)
    for group in command._mutually_exclusive_groups:
        names = " and ".join(f"`{action.option_strings[0]}`" for action in group._group_actions)
        yield f"Give {'exactly' if group.required else 'at most'} one of {names}."
    for group in groups:
        title = group.title[0].upper() + group.title[1:]
        yield wrapped(f"**{title}.** {_prose(group.description or '')}")
        yield _arguments(group._group_actions)


def _arguments(actions: list[argparse.Action]) -> str:
    rows = [(f"`{_written(a)}`", _meaning(a)) for a in actions if a.dest != "help"]
    return _table("Argument", "Meaning", rows)


def _meaning(action: argparse.Action) -> str:
    text = _prose((action.help or "") % vars(action))
    is_repeatable = isinstance(action, argparse._AppendAction)
    return f"{text}; can be repeated" if is_repeatable and "repeat" not in text else text


def _prose(text: str) -> str:
    """Return help as Markdown, with the options that it names as code."""
    return from_rst(re.sub(r"`[^`]*`|(--[a-z][a-z-]*)", lambda m: f"`{m[0].strip('`')}`", text))


def _table(left: str, right: str, rows: list[tuple[str, str]]) -> str:
    cells = ([cell.replace("|", r"\|") for cell in row] for row in rows)
    return "\n".join([f"| {left} | {right} |", "|---|---|", *(f"| {a} | {b} |" for a, b in cells)])
