"""Compile many small functions with Numba as one unit, which is optimised only once.

`numba.njit` optimises each function and makes machine code for it, and again inside each caller.
For a kernel of thirty nested functions that doubles the time to compile.
"""

from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import codegen, compiler, cpu, registry, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager

from ..._methods.contract import Function
from ..._trace.program import LIBRARY, Untraceable
from .cache import target_machine
from .primitives import intrinsic_of
from .spec import ENTRY

_C_LIBRARY = {*LIBRARY.values(), "sin", "cos", "sqrt"}


class _Collector(codegen.JITCodeLibrary):
    """Takes LLVM modules as they are lowered, and does nothing with them yet."""

    def __init__(self) -> None:
        super().__init__(registry.cpu_target.target_context.codegen(), "plmm")
        self.helpers: dict[Any, None] = {}  # Numba's own, for the likes of min and int

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def add_linking_library(self, library: Any) -> None:
        self.helpers[library] = None


class _Pipeline(compiler.CompilerBase):
    """Numba's passes without those for arrays, closures and literals, which kernels do not use."""

    def define_pipelines(self) -> list[Any]:
        manager = PassManager("plmm")
        for stage in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.DeadBranchPrune,
            untyped_passes.GenericRewrites,
            typed_passes.NopythonTypeInference,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(stage)
        manager.finalize()
        return [manager]


class Unit:
    """Use it while holding Numba's compiler lock."""

    def __init__(self) -> None:
        self._library = _Collector()
        self._compile = cache(self._lower)

    def jit(self, function: Function, /) -> Function:
        """The function as something that others in the unit can call."""

        def typer(kinds: tuple[Any, ...]) -> tuple[Any, Any]:
            result = self._compile(function, tuple(map(types.unliteral, kinds)))

            def emit(context: Any, builder: Any, values: list[Any]) -> Any:
                signature, description = result.signature, result.fndesc
                return context.call_internal_no_propagate(builder, description, signature, values)[
                    1
                ]

            return result.signature, emit

        callable_from_numba: Function = intrinsic_of(typer)
        return callable_from_numba

    def link(self, function: Any, kinds: tuple[Any, ...]) -> Any:
        """The optimised LLVM module with the function as ENTRY. It loads without Numba."""
        entry = self._lower(function, kinds, is_entry=True).fndesc.mangled_name
        module = self._library._final_module
        for helper in self._library.helpers:
            module.link_in(helper._get_module_for_linking(), preserve=True)
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != entry:
                value.linkage = "internal"
        module.get_function(entry).name = ENTRY

        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(target_machine(), tuning)
        builder.getModulePassManager().run(module, builder)
        module.verify()

        needed = {
            f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")
        }
        if needed - _C_LIBRARY:  # loading such code would abort the process
            raise Untraceable(
                f"this version of Numba makes it depend on {sorted(needed - _C_LIBRARY)}"
            )
        return module

    def _lower(self, function: Any, kinds: tuple[Any, ...], *, is_entry: bool = False) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.forceinline = True
        flags.nrt = flags.boundscheck = False
        flags.noalias = is_entry  # the entry's arrays are distinct, so their loads can leave loops
        flags.error_model = "numpy"
        flags.fastmath = cpu.FastMathOptions({"contract"})
        target = registry.cpu_target
        contexts = (target.typing_context, target.target_context)
        return compiler.compile_extra(
            *contexts, function, kinds, None, flags, {}, self._library, _Pipeline
        )
