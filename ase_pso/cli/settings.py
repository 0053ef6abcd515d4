"""The settings of a job, from a command's options on top of the job file if there is one."""

import math
import tomllib
from argparse import Namespace
from typing import Any

from ase_pso.cli.common import read_options
from ase_pso.errors import InputError, located
from ase_pso.io.jobs.job import Job, Key, read_job
from ase_pso.io.text import number
from ase_pso.runtime.inputs import same_files
from ase_pso.runtime.ranks import ranks_of

# Options that go into the job as they are.
_PLAIN: dict[str, Key] = {
    **{name: (name,) for name in ("model", "start", "topology", "mixing", "zbl")},
    **{name: ("objective", name) for name in ("targets", "loss")},
    "ensemble": ("uncertainty", "ensemble"),
    "repulsive": ("optimizer", "repulsive"),
    "physical": ("optimizer", "physical"),
    "boltzmann": ("objective", "boltzmann_K"),
    **{name: ("validation", name) for name in ("test_fraction", "folds")},
    **{n: ("optimizer", n) for n in ("method", "seed", "starts", "particles", "iterations")},
}


def option_number(text: str) -> float:
    """Read a number as Python spells it, or else as a data file may."""
    try:
        return float(text)
    except ValueError:
        return number(text.strip())


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError("expected NAME=...")
    return name.strip(), value.strip()


def _two(text: str, form: str, missing: tuple[float, float]) -> list[float]:
    if text.count(":") != 1:
        raise InputError(f"expected NAME={form}")
    return [
        option_number(end) if end.strip() else far
        for end, far in zip(text.split(":"), missing, strict=True)
    ]


def _entries(flag: str, text: str) -> dict[Key, Any]:
    """Return what one use of a repeatable option sets."""
    if flag in ("free", "integer"):
        setting = {"fixed": False} if flag == "free" else {"integer": True}
        return {("parameters", name.strip()): setting for name in text.split(",")}
    name, value = assignment(text)
    if flag == "scale":
        return {("objective", "scales", name): option_number(value)}
    if flag == "prior":
        return {("priors", name): _two(value, "VALUE:WIDTH", (math.nan, math.nan))}
    if flag == "option":
        try:
            return {("options", name): tomllib.loads(f"value = {value.lower()}")["value"]}
        except ValueError:
            raise InputError(f"{value!r} is neither a number nor true or false") from None
    if flag in ("range", "bounds"):
        return {("parameters", name): {flag: _two(value, "LOW:HIGH", (-math.inf, math.inf))}}
    return {("parameters", name): option_number(value) if flag == "fix" else value}


def _set(job: Job, key: Key, value: Any, flag: str) -> None:
    table = job.content
    for name in key[:-1]:
        table = table.setdefault(str(name), {})
    old = table.get(str(key[-1]))
    if key[0] == "parameters" and isinstance(value, dict) and old is not None:
        whole = {"tie": old} if isinstance(old, str) else {"value": old, "fixed": True}
        value = (old if isinstance(old, dict) else whole) | value
    table[str(key[-1])], job.places[key] = value, f"--{flag.replace('_', '-')}"


def job_from(options: Namespace) -> Job:
    given = _given(options)
    if any(name.lower().endswith(".toml") for name in options.data):
        if len(options.data) > 1:
            raise InputError("a job file names its own data, so give it alone")
        with same_files(ranks_of(None)):
            job = read_job(options.data[0])
    else:
        job = Job({"data": [{"files": options.data}]})
    _apply(job, options)
    entries = job.content.setdefault("data", [])
    for index, entry in enumerate(entries if "select" in given else ()):
        if not entry.get("test"):
            entry["select"], job.places["data", index, "select"] = options.select, "--select"
    if "test" in given:
        entries.append({"files": options.test, "test": True})
    for entry in entries:
        entry.update(read_options(options))
    return job


def model_job(options: Namespace) -> Job:
    """Return a job that states only a model: by --model and its options, or in a job file."""
    job, skipped = Job({}), {"start"}  # which here is a structure, not a potential
    if (options.model or "").lower().endswith(".toml"):
        job, skipped = read_job(options.model), {"start", "model"}
    given = {name: value for name, value in vars(options).items() if name not in skipped}
    _apply(job, Namespace(**given))
    return job


def _given(options: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if value is not None}


def _apply(job: Job, options: Namespace) -> None:
    given = _given(options)
    for flag in filter(given.__contains__, _PLAIN):
        _set(job, _PLAIN[flag], given[flag], flag)
    for flag in ("scale", "prior", "option", "fix", "tie", "range", "bounds", "integer", "free"):
        for text in given.get(flag, ()):
            with located(f"--{flag} {text}"):
                for key, value in _entries(flag, text).items():
                    _set(job, key, value, flag)
    if "cutoff" in given:
        with located("--cutoff"):
            style = given.get("cutoff_style", "taper")
            none = options.cutoff.lower() == "none"
            cutoff = "none" if none else {"radius": option_number(options.cutoff), "style": style}
        _set(job, ("cutoff",), cutoff, "cutoff")
    elif "cutoff_style" in given:
        raise InputError("--cutoff-style needs --cutoff")
    if given.get("constraint"):
        _set(job, ("constraints",), job.get("constraints", []) + options.constraint, "constraint")
    if given.get("no_offsets"):
        _set(job, ("offsets",), False, "no_offsets")
