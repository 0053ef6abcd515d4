"""Describes the public interface, and what every model computes.

Run as a script with a released version on the path, it writes the records in ``samples`` that
``test_released.py`` holds every later version to.
"""

import argparse
import ast
import inspect
import json
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from systems import TABLE

import ase_pso
from ase_pso import Objective, models, moves
from ase_pso.cli.arguments import parser

SAMPLES = Path(__file__).parent / "samples"
LOSSES = ("squared", "absolute", "huber", "relative", "rrms")


def parameters_of(function):
    """Returns the name, the kind and any plain default of each parameter."""
    rows = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        is_plain = isinstance(default, bool | int | float | str | tuple | None)
        shown = "required" if default is parameter.empty else repr(default) if is_plain else "given"
        rows.append([parameter.name, parameter.kind.name, shown])
    return rows


def members_of(kind):
    """Returns the methods with their parameters, and the attributes with None."""
    members = {}
    for base in reversed([base for base in kind.__mro__ if base.__module__.startswith("ase_pso")]):
        members |= dict.fromkeys(vars(base).get("__annotations__", ()))
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                members |= {node.attr: None} if ast.unparse(node.value) == "self" else {}
        for name in vars(base):
            member = inspect.getattr_static(base, name)
            is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
            members[name] = parameters_of(getattr(base, name)) if is_method else None
    kept = ("__init__", "__call__", "__add__", "__radd__")
    return {name: entry for name, entry in members.items() if name[0] != "_" or name in kept}


def python_interface():
    named = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (ase_pso, models, moves)
        for name in module.__all__
    }
    # These have no public name, but public functions hand them out.
    calculator = TABLE["morse"][0].calculator()
    named["Potential.calculator()"] = type(calculator)
    named["Potential.parameters"] = type(TABLE["morse"][0].parameters)
    named["validate()"] = inspect.get_annotations(ase_pso.validate, eval_str=True)["return"]
    named["Walker.bodies"] = inspect.get_annotations(moves.Walker, eval_str=True)["bodies"]
    described = {}
    for name, thing in named.items():
        if inspect.isclass(thing):
            members = members_of(thing)
            if not name.startswith("ase_pso"):
                members.pop("__init__", None)
            described |= {f"{name}.{member}": entry for member, entry in members.items()}
        described[name] = parameters_of(thing) if inspect.isfunction(thing) else None
    return described


def command_line():
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [action.nargs, action.required, list(action.choices or ())]
        for command, options in commands.choices.items()
        for action in options._actions
        for flag in action.option_strings or [action.dest.upper()]
    }


def results_of(name):
    """Returns a model's results, and each of its losses on frames that it does not quite fit."""
    model, make = TABLE[name]
    calculator, frames = model.calculator(), [make(seed) for seed in range(3)]
    results = {}
    for seed, atoms in enumerate(frames):
        exact = {key: calculator.get_property(key, atoms) for key in ("energy", "forces", "stress")}
        results = results or {key: np.ravel(value).tolist() for key, value in exact.items()}
        rng = np.random.default_rng(seed)
        noisy = {key: x * rng.uniform(0.9, 1.1, np.shape(x)) for key, x in exact.items()}
        atoms.calc = SinglePointCalculator(atoms, **noisy)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ase_pso.FitWarning)
        for loss in LOSSES:
            objective = Objective(model, frames, ("energy", "forces", "stress"), loss=loss)
            values = model.potential().values
            results[loss] = [objective({key: values[key] for key in objective.names})]
    return results


def write(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in sorted(entries.items()))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    commit = sys.argv[1]
    write(SAMPLES / f"interface-{commit}.json", python_interface())
    write(SAMPLES / f"commands-{commit}.json", command_line())
    write(SAMPLES / f"results-{commit}.json", {name: results_of(name) for name in TABLE})
