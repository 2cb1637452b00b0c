"""From a `Spec` to machine code: render the kernel, and have Numba compile it."""

from functools import cache
from typing import Any

from numba import types
from numba.core.compiler_lock import global_compiler_lock

from ..._methods import slots as at
from ..._methods.contract import Ops, Work
from ..._methods.march import make_march
from ..._methods.review import make_pilot
from ...templates import _fill
from .cache import target_machine
from .lanes import FLOATS
from .linear import make_linear
from .primitives import Primitives
from .spec import Spec
from .unit import Unit
from .vector_math import FUNCTIONS

_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_KERNEL_ARGUMENTS = (*[FLOATS] * 9, types.intp, types.intp)

_primitives = cache(Primitives)


def source(spec: Spec) -> str:
    """The part of the kernel that is written for this function."""
    return _fill("kernel.py.jinja", spec=spec, at=at, operators=_OPERATORS)


def optimised_module(spec: Spec) -> Any:
    """The whole kernel as an LLVM module that needs only the C library."""
    unit, p = Unit(), _primitives(spec.width, spec.scheme.depth)
    names = ("splat", "tail", "pick", "normals", "table", "ragged_table")
    scope: dict[str, Any] = {name: getattr(p, name) for name in names}
    for name, function in FUNCTIONS.items():
        scope[name] = p.elementwise(function)
    scope.update(jit=unit.jit, Work=Work, alpha=None, __name__="plmm_kernel")
    exec(source(spec), scope)

    factor, correct = make_linear(unit.jit, p, scope["slope"], spec.size, spec.matrix_row)
    shared = ("splat", "lone", "where", "maximum", "minimum", "anywhere", "tail", "past", "rises")
    ops = Ops(
        jit=unit.jit,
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
    with global_compiler_lock:
        return unit.link(scope["kernel"], _KERNEL_ARGUMENTS)


def machine_code(spec: Spec) -> bytes:
    """The kernel as an object file."""
    return bytes(target_machine().emit_object(optimised_module(spec)))
