"""Machine code from memory, from the cache, or newly compiled.

The *stepper* holds every routine for any method and size, and calls fun through a pointer. It is
built once on a machine. Resets, mass matrices and sensitivities would multiply that wait, so a
*variant* of a routine for those is built when it is first needed. A *fused kernel* is one routine
for one method and traced function.
"""

import ctypes
import hashlib
import marshal
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from ..._compiler import llvm
from ..._graph.program import OWN_FUNCTIONS, SPECIAL, Program
from ..._graph.special import address_of
from ..._kernels import events
from ..._kernels.adaptive import own_steps
from ..._kernels.fixed import fixed_steps
from ..._kernels.noise import collocation, reference, shared_steps
from ..backend import Constants, Routine, has_own_steps
from ..notice import notice
from . import cache
from .callback import TRAMPOLINE
from .layout import Lengths, Variant
from .lock import compiling

STEPPER_WIDTH = 8
_WIDTHS: dict[Routine, tuple[int, ...]] = {
    fixed_steps.noise_free: (1, STEPPER_WIDTH),
    fixed_steps.perturbed: (STEPPER_WIDTH,),
    own_steps.by_adams: (1,),
    own_steps.by_bdf: (1,),
    events.along_steps: (STEPPER_WIDTH,),
    shared_steps.follow: (STEPPER_WIDTH,),
    reference.measure: (1,),
    collocation.interpolate: (STEPPER_WIDTH,),
    collocation.check: (1, STEPPER_WIDTH),
}
_ENTRY = (None, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)
_WITH_GIL, _WITHOUT_GIL = ctypes.PYFUNCTYPE(*_ENTRY), ctypes.CFUNCTYPE(*_ENTRY)
_WORTH_A_FILE = 500  # operations; a shorter function compiles about as fast as it loads


class Kernel(NamedTuple):
    """call(memory, settings, first, stop) runs a routine on those blocks."""

    call: Callable[[int, bytes, int, int], None]
    width: int  # of a block
    code: llvm.Code
    is_fused: bool


def _name_of(routine: Routine, width: int) -> str:
    return f"{routine.__module__}.{routine.__name__}.{width}"


def _entries() -> list[tuple[str, Routine, int]]:
    return [(_name_of(r, width), r, width) for r, widths in _WIDTHS.items() for width in widths]


def _load(
    kind: str, content: Any, write: Callable[[Any, Any], None] | None, effort: int, waiting: str
) -> llvm.Code | None:
    """The code from the cache, or else from write(build, module) if there is one."""
    name = cache.name_for(kind, repr((llvm.description(), content))) if content else None
    with compiling:
        file = name and cache.read(name)
        if not file and write is not None:
            with notice(waiting):
                from ..._compiler import ir
                from . import build

                module = ir.Module(llvm.has_fma(), llvm.vector_lanes())
                write(build, module)
                file = llvm.object_file(str(module), effort)
            if name:
                cache.write(name, file)
        return llvm.Code(file) if file else None


class Stepper:
    def __init__(self, code: llvm.Code) -> None:
        self.trampoline = code.address(TRAMPOLINE)
        self._kernels = {
            (routine, width, calls_python): Kernel(call(code.address(name)), width, code, False)
            for name, routine, width in _entries()
            for calls_python, call in ((True, _WITH_GIL), (False, _WITHOUT_GIL))
        }
        for name in OWN_FUNCTIONS:
            llvm.provide(f"plmm_{name}_1", code.address(f"plmm_{name}_1"))

    def kernel(self, routine: Routine, lanes: int, calls_python: bool, kind: Variant) -> Kernel:
        width = _WIDTHS[routine][0 if lanes == 1 else -1]
        if not any(kind):
            return self._kernels[routine, width, calls_python]
        with compiling:
            code, call = _variant(routine, width, kind), _WITH_GIL if calls_python else _WITHOUT_GIL
            return Kernel(call(code.address(_name_of(routine, width))), width, code, False)


@lru_cache
def _variant(routine: Routine, width: int, kind: Variant) -> llvm.Code:
    name, waiting = _name_of(routine, width), "extending its stepper, once for this machine"
    code = _load(
        "stepper",
        (name, kind),
        lambda build, module: build.variant(module, name, routine, width, kind),
        1,
        waiting,
    )
    assert code is not None
    return code


_steppers: list[Stepper] = []


def stepper(*, build: bool = True) -> Stepper | None:
    """This process's stepper. None if it is not in the cache and may not be built."""
    if _steppers:
        return _steppers[0]
    write = (lambda build, module: build.stepper(module, _entries())) if build else None
    with compiling:
        if not _steppers:
            code = _load("stepper", "all", write, 1, "compiling its stepper, once for this machine")
            _steppers.extend([Stepper(code)] if code else [])
    return _steppers[0] if _steppers else None


def _digest(programs: dict[str, Program]) -> str:
    """Version 2 of the format has no back references, so equal programs give equal bytes."""
    plain = {name: tuple(program) for name, program in programs.items()}
    return hashlib.sha256(marshal.dumps(plain, 2)).hexdigest()


class TracedCode:
    """The machine code of a traced fun, and of those that go with it. Equal programs share one."""

    def __init__(self, programs: dict[str, Program]) -> None:
        self._programs = programs
        self.operations = sum(len(program.nodes) for program in programs.values())
        for name, operands in {
            node for p in programs.values() for node in p.nodes if node[0].startswith(SPECIAL)
        }:
            llvm.provide(name, address_of(name.removeprefix(SPECIAL), len(operands)) or 0)
        self._code: llvm.Code | None = None
        self._addresses: dict[str, int] = {}
        self._fused: dict[Any, Kernel] = {}
        self.seconds_unfused: dict[Any, float] = {}  # by routine and constants, in this process

    def with_jacobian(self, jacobian: Program) -> "TracedCode":
        return functions_for(**self._programs, jacobian=jacobian)

    def addresses(self) -> dict[str, int]:
        """Of the functions, for the stepper to call."""
        if not self._addresses:
            stepper()
            content = _digest(self._programs) if self.operations >= _WORTH_A_FILE else None
            with compiling:
                code = self._code = self._code or _load(
                    "function",
                    content,
                    lambda build, module: build.functions(module, self._programs),
                    0,
                    f"compiling a function of {self.operations:,} operations",
                )
                assert code is not None
                self._addresses = {name: code.address(name) for name in self._programs}
        return self._addresses

    def fused(
        self,
        routine: Routine,
        width: int,
        constants: Constants,
        lengths: Lengths,
        *,
        build: bool,
    ) -> Kernel | None:
        """A fused kernel. None if it is not in the cache and may not be built."""
        name = _name_of(routine, width)
        key = (name, constants, lengths)

        def write(build: Any, module: Any) -> None:
            build.fused(module, name, routine, width, constants, lengths, self._programs)

        with compiling:
            if key not in self._fused:
                waiting = "compiling a kernel for this function"
                code = _load(
                    "kernel", (key, _digest(self._programs)), write if build else None, 2, waiting
                )
                if code is None:
                    return None
                call = _WITHOUT_GIL(code.address(name))
                self._fused[key] = Kernel(
                    call, 1 if has_own_steps(routine) else width, code, is_fused=True
                )
            return self._fused[key]


@lru_cache(maxsize=256)
def functions_for(**programs: Program | None) -> TracedCode:
    return TracedCode({name: program for name, program in programs.items() if program is not None})
