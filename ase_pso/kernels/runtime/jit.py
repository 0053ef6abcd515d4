"""The decorators that compile kernels and formulas with Numba.

Loading from the cache without importing the compiler, naming its files and locking a kernel while
it is compiled all use private parts of Numba. If those parts change, we go on without them.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from ase_pso.errors import InputError
from ase_pso.kernels.runtime.cache import (
    cache_folder,
    cache_lock,
    code_folder,
    is_kept,
    on_loading,
    warn_of_unsaved_code,
)
from ase_pso.kernels.runtime.calling import FORM_SIGNATURE
from ase_pso.kernels.runtime.signatures import name_of
from ase_pso.runtime.compiling import announce

if (0, 62) <= numba.version_info.short <= (0, 68):
    from ase_pso.kernels.runtime.pipeline import FormulaCompiler, HelperCompiler, KernelCompiler
else:  # those extend private parts, so a version that they were not tried with compiles its own way
    FormulaCompiler = HelperCompiler = KernelCompiler = Compiler  # type: ignore[misc]

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would delete the checks for NaN. Sums may be reordered, which lets them vectorise;
# formulas may not, because the range reduction in exp and log depends on the order.
_EXACT: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# A call that is not inlined binds to whichever copy of the callee the process loaded first, and the
# copies round differently. A seed would then give one result on the first run, and another later.
_INLINED: dict[str, Any] = {"forceinline": True, "pipeline_class": HelperCompiler}
# Without Numba's runtime a kernel counts no references, and compiles sooner. In return it cannot
# make arrays: its caller supplies the workspace.
_REORDERED = _EXACT | {"fastmath": {"contract", "reassoc", "nsz"}, "_nrt": False}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


# What a change in Numba's private parts would raise.
_CHANGED = (ImportError, AttributeError, TypeError)


def _say_that_we_compile(name: str) -> None:
    announce(name, cache_folder() if is_kept() else None)


def _refuse_to_interpret(*_: Any) -> NoReturn:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but our kernels use machine instructions and cannot run "
        "without being compiled; unset it"
    )


@contextmanager
def _our_cache() -> Iterator[bool]:
    """Point Numba at our cache folder for the duration, and yield whether there is one.

    Numba reads the location of the cache when it decorates a function.
    """
    previous, folder = numba.config.CACHE_DIR, cache_folder()
    numba.config.CACHE_DIR = str(folder or previous)
    try:
        yield folder is not None
    finally:
        numba.config.CACHE_DIR = previous  # other packages keep their own


def _make_forgiving(disk: Any, name: str, on_miss: Callable[[], bool]) -> None:
    """Make a function's cache load quickly, and treat a damaged file or a full disk as a miss.

    If ``on_miss`` returns True, the cache is asked once more.
    """
    ordinary_load, save, flush = disk.load_overload, disk.save_overload, disk.flush
    # Numba's own names depend on the paths of the sources, whose text our folder's name covers.
    if folder := code_folder():
        disk._cache_file = type(disk._cache_file)(str(folder), name, 0)

    def load(signature: Any, context: Any) -> Any:
        # The ordinary way first imports all that Numba can compile, which outlasts a small fit.
        with suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return disk._load_overload(signature, context)
        with suppress(Exception):
            return ordinary_load(signature, context)
        with suppress(OSError):  # unpickling a damaged file may have raised anything
            flush()
            for path in folder.glob(f"{name}.*.nbc") if folder else ():
                path.unlink()  # or a new entry of the index could name another signature's code
        return None

    def load_or_wait(signature: Any, context: Any) -> Any:
        cached = load(signature, context)
        return load(signature, context) if cached is None and on_miss() else cached

    def save_if_possible(*arguments: Any) -> None:
        try:
            if folder:
                folder.mkdir(exist_ok=True)
            save(*arguments)
        except Exception:  # it reads the index first, which may be the damaged one
            warn_of_unsaved_code()

    disk.load_overload, disk.save_overload = load_or_wait, save_if_possible


def _lock_while_compiling(compiled: Any, name: str) -> None:
    from numba.core.compiler_lock import global_compiler_lock

    compile_signature, locks = compiled.compile, list[ExitStack]()

    def compile_alone(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as held:
            locks.append(held)
            held.callback(locks.pop)
            for listener in on_loading:
                listener(name, signature)
            return compile_signature(signature)

    def lock() -> bool:
        # Only a miss takes the lock, so that many ranks can load a warm cache at once.
        _say_that_we_compile(name)
        if locks:
            locks[-1].enter_context(cache_lock(name))
        return True

    _make_forgiving(compiled._cache, name, lock)
    compiled.compile = compile_alone


class _Kernel(CPUDispatcher):
    """A kernel, which acts as a helper where another kernel calls it."""

    inlined: Any

    @property
    def _numba_type_(self) -> Any:
        return self.inlined._numba_type_


def kernel(function: Function) -> Function:
    """Make a kernel: a function that is compiled on first use, cached, and releases the GIL."""
    if numba.config.DISABLE_JIT:
        return cast(Function, wraps(function)(lambda *_: _refuse_to_interpret()))
    options = {"nogil": True, "no_cfunc_wrapper": True, **_REORDERED}
    with _our_cache() as has_cache:
        compiled = numba.njit(function, cache=has_cache, pipeline_class=KernelCompiler, **options)
    compiled.__class__, compiled.inlined = _Kernel, helper(function)
    with suppress(*_CHANGED):
        _lock_while_compiling(compiled, name_of(function))
    return cast(Function, compiled)


def direct(compiled: Function, *example: Any) -> Function:
    """Return a kernel compiled for the types of ``example``, which skips Numba's type check.

    That check takes as long as the forces of a small cluster, if an argument is a ``System``.
    """
    if numba.config.DISABLE_JIT:
        _refuse_to_interpret()
    return cast(Function, cast(Any, compiled).compile(tuple(map(numba.typeof, example))))


def address_of(compiled: Any, *example: Any) -> int:
    """Return the address of a kernel for the types of ``example``, as ``call_kernel`` takes it."""
    direct(compiled, *example)
    result = compiled.overloads[tuple(map(numba.typeof, example))]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@intrinsic
def call_kernel(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at ``address``, which returns a float, with a tuple of arguments.

    A large kernel is called in this way so that it is not compiled again as a part of its caller.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        kind = convention.get_function_type(numba.float64, kinds)
        callee = builder.inttoptr(values[0], kind.as_pointer())
        operands = [builder.extract_value(values[1], k) for k in range(len(kinds))]
        return convention.call_function(builder, callee, numba.float64, kinds, operands)[1]

    return numba.float64(numba.int64, arguments), generate


def helper(function: Function) -> Function:
    """Compile a function that only kernels can call, and Python cannot."""
    return cast(Function, numba.njit(function, **_NO_WRAPPERS, **_INLINED, **_REORDERED))


@intrinsic
def variable(typing: Any, constant: Any) -> Any:
    """Return a constant typed as a variable.

    Numba would otherwise compile the called function anew for each constant that it is given.
    """
    kind = numba.types.unliteral(constant)
    return kind(kind), lambda _, __, ___, arguments: arguments[0]


def scalar(function: Function) -> Function:
    """Compile a scalar function that is inlined into formulas, with its arithmetic as written."""
    return cast(Function, numba.njit(function, **_INLINED, **_EXACT, **_NO_WRAPPERS))


def compile_callback(function: Callable[..., None], is_on_disk: bool) -> Any:
    """Compile a formula as a C function, or load it from the cache if its source is in a file."""
    if numba.config.DISABLE_JIT:
        _refuse_to_interpret()

    def on_miss() -> bool:
        _say_that_we_compile(function.__module__)
        return False

    with _our_cache() as has_cache:
        if is_on_disk and has_cache:
            with suppress(*_CHANGED):
                from numba.core.ccallback import CFunc

                signature = FORM_SIGNATURE.args, FORM_SIGNATURE.return_type
                callback: Any = CFunc(function, signature, {}, dict(_EXACT), FormulaCompiler)
                callback.enable_caching()
                _make_forgiving(callback._cache, function.__module__, on_miss)
                callback.compile()
                return callback
        on_miss()
        return numba.cfunc(FORM_SIGNATURE, **_EXACT)(function)
