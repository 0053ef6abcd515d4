"""Numba pipelines that optimise each kernel once.

Numba optimises every function and generates its machine code, and then does both again for each
caller that it is inlined into, and once more for the wrapper through which Python calls it. Our
kernels nest up to five deep, so most of that work would be thrown away. These classes extend
private parts of Numba, and change only the time that compiling takes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering

from ase_pso.kernels.runtime.indexing import LeanLower

# Level 3 makes a copy of a loop for each branch in it, which takes half as long again.
_LEVEL = 2
# These serve array expressions, closures and other things that no kernel has.
_NEEDLESS = ("inline_closure_likes", "nopython_rewrites", "LiteralPropagationSubPipelinePass")


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(NativeLowering):
    """The pass that translates a function with ``LeanLower``."""

    _name = "ase_pso_lowering"
    lowering_class = LeanLower


class _Library(JITCodeLibrary):
    """LLVM code whose functions are not optimised one by one, but only all together."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    """The LLVM code of a helper, which by itself is not optimised or made into machine code."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)  # it has no memory to store anything in

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(_Library):
    """The LLVM code of a kernel, whose wrapper joins it only after it has been optimised."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._wrappers: list[Any] = []
        self.enable_object_caching()

    def add_llvm_module(self, module: Any) -> None:
        if module.name.endswith("wrapper"):
            self._optimize_functions(module)
            self._wrappers.append(module)
        else:
            super().add_llvm_module(module)

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager(opt=_LEVEL)
        manager.run(self._final_module, builder)
        for module in self._wrappers:
            self._final_module.link_in(module)


_resolve = types.Function.get_call_type
_resolved: dict[tuple[Any, ...], Any] = {}


def _resolve_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    is_operator = getattr(function.typing_key, "__module__", "") == "_operator"
    if keywords or not is_operator or not all(map(_is_numeric, arguments)):
        return _resolve(function, context, arguments, keywords)
    if (key := (function, context, *arguments)) not in _resolved:
        _resolved[key] = _resolve(function, context, arguments, keywords)
    return _resolved[key]


def _is_numeric(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_numeric, kind))
    return isinstance(kind, types.Number | types.Boolean | types.Array | types.SliceType)


@contextmanager
def _remembered_operators() -> Iterator[None]:
    """Find the type of each operation such as ``a * b`` once, where Numba does so at every use.

    Numba's lock on the compiler is held meanwhile, so no other package's code is affected.
    """
    before, types.Function.get_call_type = types.Function.get_call_type, _resolve_once
    try:
        yield
    finally:
        types.Function.get_call_type = before


class HelperCompiler(Compiler):
    """The compiler of a function that is always inlined into another."""

    library_class: Any = _HelperLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_LeanLowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() not in _NEEDLESS
        ]
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        with _remembered_operators():
            return super().compile_extra(function)


class KernelCompiler(HelperCompiler):
    """The compiler of a function that is called from Python, or through its address."""

    library_class = _KernelLibrary


class FormulaCompiler(KernelCompiler):
    """The compiler of a formula, whose output never overlaps what it reads.

    Knowing that lets LLVM vectorise a loop that looks values up in a table.
    """

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.noalias = True
        return super().compile_extra(function)
