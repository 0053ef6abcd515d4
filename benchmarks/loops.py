"""Read the assembly of the hot loops, and say how near each comes to the machine's limit. x86 only.

A loop can run no faster than the processor multiplies, loads or stores. Its counts of each come
from its assembly, and the processor's rates from three loops that do nothing else.
"""

import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from ase.build import bulk
from common import main, timed

from ase_pso import Objective, models
from ase_pso.calculators.evaluators.moving import CellListEvaluator
from ase_pso.fitting.jacobian.dataset import Block
from ase_pso.kernels.forces import pair_vectors as forces
from ase_pso.kernels.jacobian import tabulated
from ase_pso.kernels.jacobian.columns import Columns
from ase_pso.kernels.runtime.batches import batch_for
from ase_pso.kernels.runtime.calling import BLOCK, FORM_SIGNATURE, call_formula
from ase_pso.kernels.runtime.jit import _EXACT, _REORDERED
from ase_pso.kernels.runtime.simd import LANES, aligned_zeros, filled, load, store, summed
from ase_pso.potential.formulas import forms

compiled = numba.njit(**_REORDERED)
ROWS, PASSES = 96, 20_000  # of the loops that measure the processor


@compiled
def multiplying(x: float) -> float:
    a, b, c, d, e, f = filled(1.0), filled(2.0), filled(3.0), filled(4.0), filled(5.0), filled(6.0)
    factor = filled(x)
    for _ in range(ROWS * PASSES // 6):
        a, b, c, d, e, f = factor * a, factor * b, factor * c, factor * d, factor * e, factor * f
    return summed(a + b + c + d + e + f)


@compiled
def loading(array: Any) -> float:
    a = b = c = d = e = f = filled(0.0)
    for _ in range(PASSES):
        for at in range(0, ROWS * LANES, 6 * LANES):
            a, b, c = a + load(array, at), b + load(array, at + 8), c + load(array, at + 16)
            d, e, f = d + load(array, at + 24), e + load(array, at + 32), f + load(array, at + 40)
    return summed(a + b + c + d + e + f)


@compiled
def storing(array: Any, step: int) -> None:
    for k in range(PASSES):
        for at in range(0, ROWS * LANES, LANES):
            store(array, at + k * step, filled(1.0 + k))


class Counts(NamedTuple):
    """The instructions of a loop, for each element that it handles."""

    width: int  # the most doubles that one of its multiplications or additions takes
    packed: float  # the share of its arithmetic that takes several
    by_kind: tuple[float, float, float]  # multiplications, loads into vector registers, and stores


def doubles(line: str) -> int:
    if re.match(r"v\w+s[ds]\b|vmov[hl]p|vmovq", line):
        return 1
    return 8 if "%zmm" in line else 4 if "%ymm" in line else 2


def counted(assembly: str, stored: int, widest: int = 8) -> Counts:
    """Count the block with the most arithmetic, if an element makes it store so many doubles."""
    found = []
    for block in re.split(r"\n\.LBB\w+:", assembly):
        lines = [line.strip() for line in block.splitlines() if line.startswith("\tv")]
        arithmetic = [doubles(x) for x in lines if re.match(r"v(fn?m|mul|add|sub|div|sqrt)", x)]
        stores = [line for line in lines if line.endswith(")")]
        kept = sum(doubles(line) for line in stores if "%rsp" not in line and "%rbp" not in line)
        if 0 < max(arithmetic, default=0) <= widest and kept >= stored and kept % stored == 0:
            products = sum(bool(re.match(r"v(fn?m|mul)", line)) for line in lines)
            by_kind = products, sum("(" in line for line in lines) - len(stores), len(stores)
            packed = np.mean(np.greater(arithmetic, 1))
            counts = Counts(max(arithmetic), packed, tuple(np.divide(by_kind, kept / stored)))
            found.append((sum(arithmetic), counts))
    return max(found)[1]


def assembly_of(function: Any) -> str:
    return str(function.inspect_asm(function.signatures[0]))


class Loop(NamedTuple):
    name: str
    counts: Counts
    run: Callable[[], Any]
    elements: int  # in one run


@compiled
def repeated_form(address: int, x: Any, parameters: Any, out: Any) -> None:
    for _ in range(1000):
        call_formula(address, x, BLOCK, parameters, out)


def form_loop(name: str, potential: Any, variables: int) -> Loop:
    functions = potential.terms.at(potential.values).functions
    function = next(own for own in functions if len(own.variables) == variables)
    formula, added = function.with_end()
    form = forms.compile_formula(formula, function.variables, order=1)
    module = next(key for key, own in forms._loaded.items() if own.address == form.address)
    again = numba.njit(FORM_SIGNATURE, **_EXACT)(sys.modules[module].form)
    parameters = np.array(
        [(potential.values | added | form.numbers)[key] for key in form.parameters]
    )
    x, out = np.tile(np.linspace(2.2, 3.6, BLOCK), (3, 1)), aligned_zeros(16, BLOCK)
    counts = counted(assembly_of(again), 1 + variables)
    return Loop(name, counts, lambda: repeated_form(form.address, x, parameters, out), 1000 * BLOCK)


@compiled
def measuring(system: Any) -> None:
    for start in range(0, system.groups[0, 1] - BLOCK, BLOCK):
        forces.measure(system, start, BLOCK)


@compiled
def scattering(system: Any) -> None:
    for start in range(0, system.groups[0, 1] - BLOCK, BLOCK):
        forces.scatter_rows(system, start, BLOCK)


def block_of(model: Any, potential: Any, atoms: Any) -> tuple[Block, Columns]:
    atoms.rattle(0.1)
    atoms.calc = potential.calculator()
    objective = Objective(model, [atoms] * 20)
    block = objective._dataset.tabulated().blocks[0]
    return block, objective._problem(solve=True)._columns(block, 1, 1)


def loops() -> Iterator[Loop]:
    copper, silicon = map(models.published, ("sutton-chen-copper", "stillinger-weber-silicon"))
    yield form_loop("The formula of Sutton and Chen's pair", copper, 1)
    yield form_loop("The formula of Stillinger and Weber's triplet", silicon, 3)

    atoms = bulk("Cu", cubic=True).repeat(10)
    system = CellListEvaluator(copper.calculator()._field, atoms, 0.5).system
    for name, function, stored in (
        ("vectors and lengths", measuring, 8),
        ("forces", scattering, 4),
    ):
        function(system)
        counts, pairs = counted(assembly_of(function), stored), system.groups[0, 1]
        yield Loop(f"The {name} of pairs in MD", counts, lambda f=function: f(system), pairs)

    block, out = block_of(models.sutton_chen("Cu"), copper, bulk("Cu", cubic=True).repeat(3))
    pack, pairs, mesh = batch_for(out, BLOCK, 0), block.pairs["Cu", "Cu"], block.meshes["Cu", "Cu"]
    gradient = compiled(lambda *own: tabulated._sum_gradient(*own, False))
    gradient(pack, pairs, mesh)
    counts = counted(assembly_of(gradient), 3 * LANES)
    name = "Eight candidates' forces of a pair, from tables"
    yield Loop(name, counts, lambda: gradient(pack, pairs, mesh), len(pairs.r_p))


def limits(_: Namespace) -> None:
    array = aligned_zeros(ROWS, LANES)
    probes = [lambda: multiplying(1.0), lambda: loading(array), lambda: storing(array, 0)]
    for probe in probes:
        probe()
    instructions = ROWS * PASSES * LANES / (8 if "%zmm" in assembly_of(loading) else 4)
    print("| Loop | Doubles at once | Time | Limit | Set by |\n|---|---|---|---|---|")
    for loop in loops():
        loop.run()
        *costs, seconds = np.min([[timed(f)[0] for f in (*probes, loop.run)] for _ in range(99)], 0)
        bounds = 1e9 * np.array(costs) / instructions * loop.counts.by_kind
        print(
            f"| {loop.name} | {loop.counts.width}, in {loop.counts.packed:.0%} of its arithmetic "
            f"| {1e9 * seconds / loop.elements:.1f} ns | {bounds.max():.1f} ns "
            f"| {('Multiplications', 'Loads', 'Stores')[bounds.argmax()]} |"
        )
    rates = ", ".join(f"{instructions / cost / 1e9:.1f}" for cost in costs)
    print(f"\nMultiplications, loads and stores in a nanosecond: {rates}")


if __name__ == "__main__":
    main(__doc__, {"limits": limits})
