"""The compiled back end: fun is traced into machine code, and fused with the steps if that pays."""

import contextlib

from ..._compiler.packing import address_of
from ..._graph.guards import Guards
from ..._graph.program import LIBRARY, MAX_OPERATIONS
from ..._kernels.events import along_steps
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._trace.capture import Trace
from ..backend import (
    has_own_steps,
)
from . import loader
from .backends import MANY_LANES, MachineBackend, StepperBinding
from .callback import Callbacks
from .layout import (
    Functions,
)
from .paths import layout_for

_MOST_FUSED_AT_ONCE = 1500  # operations; a longer function gains too little to be fused unasked
_SECONDS_BEFORE_LOOKING = 0.005  # for a fused kernel in the cache
_FUSING_SECONDS, _FUSING_AN_OPERATION = 0.4, 5e-4
_FUSING_NEWTON = 5  # times as long
_MOST_IN_A_MASKED_BATCH = (
    8000  # words of one member's state, since a masked batch lies on the stack
)


class _FusingBinding(StepperBinding):
    """It moves to a fused kernel once the stepper has taken about as long as fusing would."""

    _backend: "CompiledBackend"

    def _first_kernel(self) -> loader.Kernel:
        # A fused kernel cannot call Python, and a search for events would gain too little.
        self._has_looked = self._has_tried = self.calls_python or self.routine is along_steps
        backend = self._backend
        is_small = self._is_sweep and self._lanes < MANY_LANES and loader.stepper(build=False)
        is_quick = backend.operations <= _MOST_FUSED_AT_ONCE and not is_small
        if backend.fuses_at_once and is_quick and not self._has_tried:
            kernel = self._fused(build=True)
            assert kernel is not None
            return kernel
        # A first chunk of many paths is long, and an earlier solve of this function may have fused.
        is_wide = self._lanes >= MANY_LANES and not backend.is_adaptive
        if not self._has_looked and (is_wide or self._seconds_unfused(0) > _SECONDS_BEFORE_LOOKING):
            self._has_looked = True
            if kernel := self._fused(build=False):
                return kernel
        backend.code.addresses()
        return super()._first_kernel()

    @property
    def _is_sweep(self) -> bool:
        return has_own_steps(self.routine) and self._lanes > 1

    def _width(self) -> int:
        """Several vectors hide the latency of a step, as long as they stay in the L1 cache."""
        backend, size = self._backend, self._backend.size
        if self._is_sweep:  # the lanes of an extended state hold its directions
            is_small = layout_for(self.routine, self._lengths, 1).length <= _MOST_IN_A_MASKED_BATCH
            return 8 if is_small and not backend.extended.is_extended else 1
        rows = size * (3 if backend.is_adaptive else 1)
        return min(self._lanes, 32 if rows <= 4 else 16 if rows <= 12 else 8)

    def _fused(self, *, build: bool) -> loader.Kernel | None:
        backend, width = self._backend, self._width()
        exact = self.jacobians.exact if self.jacobians else None
        code = backend.code if exact is None else backend.code.with_jacobian(exact.program)
        return code.fused(self.routine, width, self._constants, self._lengths, build=build)

    def _seconds_unfused(self, more: float) -> float:
        """That this function has spent in the stepper with this routine, in all solves."""
        spent = self._backend.code.seconds_unfused
        key = (self.routine, self._constants, self._lanes)
        spent[key] = spent.get(key, 0.0) + more
        return spent[key]

    def note(self, seconds: float) -> None:
        spent = self._seconds_unfused(seconds)
        wait = _FUSING_SECONDS + _FUSING_AN_OPERATION * self._backend.code.operations
        pays = spent > wait * (1 if self.jacobians is None else _FUSING_NEWTON) / 2
        if (pays and not self._has_tried) or (
            spent > _SECONDS_BEFORE_LOOKING and not self._has_looked
        ):
            self._has_looked, self._has_tried = True, pays
            with contextlib.suppress(Exception):  # the stepper serves as well, only more slowly
                if kernel := self._fused(build=pays):
                    self._use(kernel)


class CompiledBackend(MachineBackend):
    """fun is machine code too. The numbers in its args are the problem's ``parameters``."""

    name, calls_python, _binding = "compiled", False, _FusingBinding
    _longest_jacobian = MAX_OPERATIONS

    def __init__(
        self,
        problem: Problem,
        fun: Trace,
        alpha: Trace | None,
        guards: Guards | None,
        events: Trace | None = None,
        resets: Trace | None = None,
        *,
        fuses_at_once: bool,
    ) -> None:
        super().__init__(problem, fun, guards)
        traces = {"fun": fun, "alpha": alpha, "events": events, "resets": resets}
        self._programs = {name: trace.program if trace else None for name, trace in traces.items()}
        self._constants = [(trace or fun).constants for trace in traces.values()]
        if guards is not None and problem.method.adaptive:
            self._programs |= {"fun": guards.held, "guards": guards.program, "jumps": guards.jumps}
            self._constants[0] = guards.constants
        if fun.partials is not None:
            self._programs["partials"] = fun.partials.program
        self.has_traced_events, self.has_traced_resets = events is not None, resets is not None
        self.fuses_at_once = fuses_at_once
        self._code: loader.TracedCode | None = None
        self._pointers: dict[bool, Functions] = {}
        size, self.operations = problem.system.size, len(fun.program.nodes)
        self.operations += len(fun.partials.program.nodes) if fun.partials else 0
        slow = sum(name in LIBRARY for name, _ in fun.program.nodes)
        work = self.operations + 100 * slow + size * (problem.method.order + 10)
        factors = size * min(self.base_size, 100) ** 2 // 4
        work = 10 * work + factors if problem.method.implicit else 2 * work
        self.step_seconds = work * (1e-10 if fuses_at_once else 1e-9)

    @property
    def code(self) -> loader.TracedCode:
        if self._code is None:
            self._code = loader.functions_for(**self._programs)
        return self._code

    def functions(
        self, problem: Problem, is_fused: bool, callbacks: Callbacks | None
    ) -> tuple[Functions, Array]:
        assert problem.parameters is not None
        if is_fused not in self._pointers:
            addresses = {} if is_fused else self.code.addresses()
            names = Functions._fields[: -len(self._constants)]
            pointers = (addresses.get(name, 0) for name in names)
            self._pointers[is_fused] = Functions(*pointers, *map(address_of, self._constants))
        return self._pointers[is_fused], problem.parameters.copy()
