"""From a `Spec` to machine code: render the kernel, and have Numba compile it."""

from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types

from .._core import slots as at
from .._core.contract import Function, Ops, Work
from .._core.march import make_march
from .._core.review import make_pilot
from .._trace.program import LIBRARY, Untraceable
from ..templates import _fill
from .cache import target_machine
from .lanes import FLOATS
from .linear import make_linear
from .primitives import Primitives
from .spec import ENTRY, Spec
from .vector_math import FUNCTIONS

_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "boundscheck": False, "_nrt": False}
_SIGNATURE = types.void(*[FLOATS] * 9, types.intp, types.intp)
_C_LIBRARY = {*LIBRARY.values(), "sin", "cos", "sqrt"}

_primitives = cache(Primitives)


def _jit(function: Function, /) -> Function:
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    compiled: Function = numba.njit(**_OPTIONS, **options)(function)
    return compiled


def source(spec: Spec) -> str:
    """The part of the kernel that is written for this function."""
    return _fill("kernel.py.jinja", spec=spec, at=at, operators=_OPERATORS)


def optimised_module(spec: Spec) -> Any:
    """The whole kernel as an LLVM module that needs only the C library."""
    p = _primitives(spec.width, spec.scheme.depth)
    names = ("splat", "tail", "pick", "normals", "table", "ragged_table")
    scope: dict[str, Any] = {name: getattr(p, name) for name in names}
    for name, function in FUNCTIONS.items():
        scope[name] = p.elementwise(3 if name == "where" else getattr(np, name).nin, function)
    scope.update(jit=_jit, Work=Work, alpha=None, __name__="plmm_kernel")
    exec(source(spec), scope)

    factor, correct = make_linear(_jit, p, scope["slope"], spec.size, spec.matrix_row)
    shared = ("splat", "lone", "where", "maximum", "minimum", "anywhere", "tail", "past", "rises")
    ops = Ops(
        jit=_jit,
        dim=spec.size,
        parts=spec.size,
        total=p.same,
        peak=p.same,
        factor=factor,
        correct=correct,
        **{name: getattr(p, name) for name in shared},
        **{name: scope[name] for name in ("kick", "slope", "alpha", "draw")},
    )
    scope["algorithm"] = (make_pilot if spec.controls else make_march)(ops, spec.scheme)
    kernel = _jit(scope["kernel"])
    kernel.compile(_SIGNATURE)
    (result,) = kernel.overloads.values()
    module = llvm.parse_assembly(kernel.inspect_llvm(_SIGNATURE.args))
    return _standalone(module, result.fndesc.mangled_name)


def machine_code(spec: Spec) -> bytes:
    """The kernel as an object file."""
    return bytes(target_machine().emit_object(optimised_module(spec)))


def _standalone(module: Any, entry: str) -> Any:
    """Drop all that the entry point does not use, so that the code loads without Numba."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != entry:
            value.linkage = "internal"
    module.get_function(entry).name = ENTRY
    builder = llvm.create_pass_builder(target_machine(), llvm.create_pipeline_tuning_options())
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_strip_dead_prototype_pass()
    passes.run(module, builder)

    needed = {function.name for function in module.functions if function.is_declaration}
    unknown = {name for name in needed if not name.startswith("llvm.")} - _C_LIBRARY
    if unknown:  # loading such code would abort the process
        raise Untraceable(f"this version of Numba makes the kernel depend on {sorted(unknown)}")
    return module
