"""A barrier that synchronises threads inside a kernel.

It takes a microsecond, whereas waking a thread from Python takes a hundred. The threads share an
array of ``WORDS`` integers. Between tasks the worker threads wait at an entry barrier, the gate,
but only briefly, and a task starts only when all of them are there. So no thread is ever left
waiting for another that an exception or Ctrl-C has stopped.
"""

import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once, get_or_insert_function
from numba.extending import intrinsic

from ase_pso.arrays import Ints
from ase_pso.kernels.runtime.jit import helper

# The gate holds the number of tasks so far times _MOST, plus the number of worker threads that wait
# there. PATIENCE is the timeout of that wait, in nanoseconds. Each integer has a cache line to
# itself.
_GATE, _ARRIVED, PATIENCE, TASK, WORDS = range(0, 40, 8)
_MOST = 2**16

_CLOCK = getattr(time, "CLOCK_MONOTONIC", None)
POSSIBLE = _CLOCK is not None
_INT, _LONG = ir.IntType(32), ir.IntType(64)


def _word(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def _read(typing: Any, words: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, *rest: Any) -> Any:
        return builder.load_atomic(_word(context, builder, *rest), "seq_cst", 8)

    return types.int64(words, types.int64), generate


@intrinsic
def _count(typing: Any, words: Any, place: Any) -> Any:
    """Atomically add one to a shared integer, and return its previous value."""

    def generate(context: Any, builder: Any, *rest: Any) -> Any:
        return builder.atomic_rmw("add", _word(context, builder, *rest), _LONG(1), "seq_cst")

    return types.int64(words, types.int64), generate


@intrinsic
def _swap(typing: Any, words: Any, place: Any, old: Any, new: Any) -> Any:
    """Compare and swap: set a shared integer if it is still ``old``, and return whether it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _word(context, builder, signature, arguments)
        return builder.extract_value(builder.cmpxchg(word, *arguments[2:], "seq_cst"), 1)

    return types.boolean(words, types.int64, types.int64, types.int64), generate


@intrinsic
def _give_way(typing: Any) -> Any:
    """Let any other thread have this core, and return the time in nanoseconds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def call(name: str, *operands: Any) -> None:
            kind = ir.FunctionType(_INT, [operand.type for operand in operands])
            builder.call(get_or_insert_function(builder.module, kind, name), operands)

        now = alloca_once(builder, _LONG, size=2)
        call("sched_yield")
        call("clock_gettime", _INT(_CLOCK), now)
        seconds, rest = (builder.load(builder.gep(now, [_LONG(k)])) for k in range(2))
        return builder.add(builder.mul(seconds, _LONG(10**9)), rest)

    return types.int64(), generate


@helper
def open_gate(words: Ints, helpers: int) -> bool:
    """Start a task once all worker threads are waiting. Return False if one is too late."""
    since = _give_way()
    while True:
        tasks = _read(words, _GATE) // _MOST
        if _swap(words, _GATE, tasks * _MOST + helpers, (tasks + 1) * _MOST):
            return True
        if _give_way() - since > _read(words, PATIENCE):
            return False


@helper
def pass_gate(words: Ints) -> bool:
    """Wait as a worker thread for a task, and return whether one started in time."""
    tasks, since = _count(words, _GATE) // _MOST, _give_way()
    while True:
        gate = _read(words, _GATE)
        if gate // _MOST != tasks:
            return True
        if _give_way() - since > _read(words, PATIENCE) and _swap(words, _GATE, gate, gate - 1):
            return False


@helper
def wait_for_all(words: Ints, threads: int) -> None:
    """Wait at a barrier within a task until all threads have reached it."""
    everyone = (_count(words, _ARRIVED) // threads + 1) * threads
    while _read(words, _ARRIVED) < everyone:
        _give_way()
