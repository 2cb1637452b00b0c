"""The two back ends on machine code: fun is called back in Python, or traced and compiled."""

import contextlib
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..._compiler.packing import address_of, packer_for
from ..._graph.guards import Guards
from ..._graph.partials import Partials
from ..._graph.program import LIBRARY, MAX_OPERATIONS
from ..._kernels.events import along_steps
from ..._problem.floats import Array
from ..._problem.mass import Entries
from ..._problem.problem import Problem
from ..._problem.resets import ROWS
from ..._trace.capture import Point, Trace
from ..backend import (
    Constants,
    Paths,
    Routine,
    counts_for,
    finds_events,
    has_own_steps,
    method_in,
    room_for_hits,
)
from ..jacobians import Jacobians, LinearSystems, Source
from . import loader
from .callback import Callbacks
from .layout import (
    EntryList,
    ExtendedLengths,
    Functions,
    Lengths,
    Linear,
    Link,
    MatrixShape,
    PartialPlaces,
    Variant,
)
from .paths import CompiledPaths, Layout, layout_for

_pack_link = packer_for(Link)
_NOT_IMPLICIT = Linear()
_MOST_FUSED_AT_ONCE = 1500  # operations; a longer function gains too little to be fused unasked
_SECONDS_BEFORE_LOOKING = 0.005  # for a fused kernel in the cache
_FUSING_SECONDS, _FUSING_AN_OPERATION = 0.4, 5e-4
_FUSING_NEWTON = 5  # times as long
_MOST_IN_A_MASKED_BATCH = (
    8000  # words of one member's state, since a masked batch lies on the stack
)
_MANY = 32  # lanes


@lru_cache(maxsize=256)
def _packed(constants: Constants) -> tuple[bytes, list[Any]]:
    keep: list[Any] = []
    return b"".join([packer_for(type(each))(each, keep) for each in constants]), keep


def _trampoline() -> int:
    stepper = loader.stepper()
    assert stepper is not None
    return stepper.trampoline


def _shape_of(jacobians: Jacobians | None, size: int, has_mass: bool) -> MatrixShape:
    if jacobians is None or (jacobians.is_large and jacobians.band is None):
        return MatrixShape(is_large=True, has_mass=has_mass and jacobians is not None)
    lower, upper = jacobians.band[1:] if jacobians.band else (size - 1, size - 1)
    height = min(2 * lower + upper + 1, size)  # with room for the fill of pivoting
    return MatrixShape(size, lower, upper, height, jacobians.is_large, has_mass)


def _listed(entries: Entries) -> EntryList:
    return EntryList(len(entries.rows), entries.packed())


def _extension_of(partials: Partials | None) -> tuple[ExtendedLengths, PartialPlaces]:
    if partials is None:
        return ExtendedLengths(), PartialPlaces()
    program, layout, rows, columns, places = partials
    equations, count = layout.size * (1 + layout.directions), len(program.outputs)
    targets, sources = (1.0 * (layout.first + layout.stride * x) for x in (rows, columns))
    return (
        ExtendedLengths(True, layout.size, layout.first, layout.stride, equations, count),
        PartialPlaces(len(rows), np.append(targets, places), sources),
    )


class _Binding:
    """A routine with its constants, on the stepper."""

    def __init__(
        self, backend: "_MachineBackend", routine: Routine, constants: Constants, lanes: int
    ) -> None:
        self.routine = routine
        self._backend = backend
        self._constants = constants
        self._lanes = lanes
        method = method_in(constants)
        jacobians = self.jacobians = backend.jacobians if method and method.implicit else None
        events = backend.event_count * finds_events(routine)
        self._calls_events = events > 0 and not backend.has_traced_events
        resets = backend.reset_count * (routine is not along_steps and method is not None)
        self._calls_resets = resets > 0 and not backend.has_traced_resets
        self.calls_python = backend.calls_python or self._calls_events or self._calls_resets
        self.calls_python |= bool(jacobians and jacobians.calls_python)
        self.step_seconds = backend.step_seconds
        columns = jacobians.columns if jacobians else 0
        depth = method.depth if method else 0
        self._lengths = Lengths(
            backend.size,
            depth,
            columns,
            _shape_of(jacobians, backend.base_size, backend.mass is not None),
            backend.counts,
            events,
            room_for_hits(events, backend.size),
            resets,
            ROWS * min(resets, 1),
            backend.has_shifts,
            backend.extended,
        )
        self._packed_constants, self._keep = _packed(constants)
        self._use(self._first_kernel())

    def _first_kernel(self) -> loader.Kernel:
        stepper = loader.stepper()
        assert stepper is not None
        has_extras = self._lengths.resets > 0 or self._lengths.matrix.has_mass
        kind = Variant(has_extras, self._lengths.extended.is_extended)
        return stepper.kernel(self.routine, self._lanes, self.calls_python, kind)

    def _use(self, kernel: loader.Kernel) -> None:
        self.compiled = (
            kernel,
            layout_for(self.routine, self._lengths, kernel.width),
        )

    def link(
        self,
        problem: Problem,
        lanes: int,
        compiled: tuple[loader.Kernel, Layout],
        systems: LinearSystems | None,
        keep: list[Any],
    ) -> tuple[bytes, Array]:
        (kernel, layout), callbacks = compiled, Callbacks(problem) if self.calls_python else None
        functions, parameters = self._backend.functions(problem, kernel.is_fused, callbacks)
        stride = parameters.shape[1] if len(parameters) > 1 else 0
        keep += parameters, callbacks
        link = (
            self._lengths,
            layout.offsets,
            lanes,
            functions,
            _trampoline() if callbacks else 0,
            callbacks.events(lanes // problem.members) if callbacks and self._calls_events else 0,
            callbacks.resets(lanes // problem.members) if callbacks and self._calls_resets else 0,
            parameters,
            stride,
            *problem.key,
            self._linear(kernel, systems, callbacks) if self.jacobians else _NOT_IMPLICIT,
            self._backend.partial_places,
        )
        return _pack_link(link, keep) + self._packed_constants, parameters

    def _linear(
        self, kernel: loader.Kernel, systems: LinearSystems | None, callbacks: Callbacks | None
    ) -> Linear:
        jacobians = self.jacobians
        assert jacobians is not None
        exact, python = (0, 0), (0, 0, 0, 0)
        if jacobians.exact is not None:
            function = 0 if kernel.is_fused else self._backend.exact_code.addresses()["jacobian"]
            exact = function, address_of(jacobians.exact.constants)
        if systems is not None and callbacks is not None:
            python = callbacks.linear(jacobians, systems)
        is_grouped = len(jacobians.owners) > 0
        linear = Linear(jacobians.groups, jacobians.owners, is_grouped, *exact, *python)
        return linear._replace(**self._entries) if self._entries else linear

    @cached_property
    def _entries(self) -> dict[str, Any]:
        jacobians, mass, found = self.jacobians, self._backend.mass, dict[str, Any]()
        if jacobians is not None and jacobians.band is not None and jacobians.pattern is not None:
            pattern = Entries(*jacobians.pattern, jacobians.groups[jacobians.pattern.columns, 0])
            found |= {"places": jacobians.band.places * 1.0, "pattern": _listed(pattern)}
            found |= {"components": jacobians.band.places.argsort() * 1.0}
        if mass is not None:
            found |= {"mass": _listed(mass.entries), "algebraic": _listed(mass.algebraic)}
        return found

    def note(self, seconds: float) -> None:
        pass


class _FusingBinding(_Binding):
    """It moves to a fused kernel once the stepper has taken about as long as fusing would."""

    _backend: "CompiledBackend"

    def _first_kernel(self) -> loader.Kernel:
        # A fused kernel cannot call Python, and a search for events would gain too little.
        self._has_looked = self._has_tried = self.calls_python or self.routine is along_steps
        backend = self._backend
        is_small = self._is_sweep and self._lanes < _MANY and loader.stepper(build=False)
        is_quick = backend.operations <= _MOST_FUSED_AT_ONCE and not is_small
        if backend.fuses_at_once and is_quick and not self._has_tried:
            kernel = self._fused(build=True)
            assert kernel is not None
            return kernel
        # A first chunk of many paths is long, and an earlier solve of this function may have fused.
        is_wide = self._lanes >= _MANY and not backend.is_adaptive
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


class _MachineBackend:
    calls_python: bool
    step_seconds: float
    _binding: type[_Binding]
    _longest_jacobian: int  # in operations

    def __init__(self, problem: Problem, trace: Trace | None, guards: Guards | None) -> None:
        self.size, self.counts = problem.system.size, counts_for(problem, guards)
        self.guards, self.is_adaptive = guards, problem.method.adaptive
        self.event_count, self.has_traced_events = len(problem.options.events or ()), False
        self.reset_count, self.has_traced_resets = problem.options.reset_count, False
        self.has_shifts, self.mass = problem.options.has_shifts, problem.system.base.mass
        self._system, self._start = problem.system.base, Point.start_of(problem)
        self.base_size = self._system.size
        self.extended, self.partial_places = _extension_of(trace.partials if trace else None)
        self._source = Source.of(problem, trace, guards)
        self._bindings: dict[tuple[Any, ...], _Binding] = {}

    def __getstate__(self) -> dict[str, object]:
        """A worker loads or compiles the machine code for itself."""
        state: dict[str, object] = {**vars(self), "_bindings": {}, "_code": None, "_pointers": {}}
        return {name: value for name, value in state.items() if name != "exact_code"}

    @cached_property
    def jacobians(self) -> Jacobians:
        return Jacobians(
            self._system, self._start, self._source, self._longest_jacobian, self.calls_python
        )

    @cached_property
    def exact_code(self) -> loader.TracedCode:
        assert self.jacobians.exact is not None
        return loader.functions_for(jacobian=self.jacobians.exact.program)

    def prepare(self, routine: Routine, constants: Constants, lanes: int) -> _Binding:
        key = (
            routine,
            constants,
            1 if lanes == 1 else 4 if lanes <= 4 else 8 if lanes <= 8 else _MANY,
        )
        binding = self._bindings.get(key)
        if binding is None:
            binding = self._bindings[key] = self._binding(self, *key)
        return binding

    def paths(
        self,
        problem: Problem,
        routine: Routine,
        constants: Constants,
        paths: range,
        *,
        is_apart: bool = False,
    ) -> Paths:
        lanes = len(paths) if is_apart else problem.members * len(paths)
        return CompiledPaths(self.prepare(routine, constants, lanes), problem, paths, is_apart)

    def table(self, rows: int, lanes: int) -> Array:
        return np.empty((rows, self.size, lanes))

    def functions(
        self, problem: Problem, is_fused: bool, callbacks: Callbacks | None
    ) -> tuple[Functions, Array]:
        """The functions of a `Link`, and its parameters."""
        raise NotImplementedError


class CallbackBackend(_MachineBackend):
    """The stepper calls the user's function itself, so it takes any."""

    name, calls_python, _binding = "callback", True, _Binding
    _longest_jacobian = 0

    def __init__(
        self, problem: Problem, trace: Trace | None, guards: Guards | None, call_seconds: float
    ) -> None:
        assert guards is None or not problem.method.adaptive
        super().__init__(problem, trace, guards)
        self.step_seconds = 3 * call_seconds + 1e-8 * problem.system.size

    def functions(
        self, problem: Problem, is_fused: bool, callbacks: Callbacks | None
    ) -> tuple[Functions, Array]:
        assert callbacks is not None
        call, (fun, alpha) = _trampoline(), callbacks.functions()
        members = np.arange(len(problem.args), dtype=float)[:, None]
        return Functions(fun=call, alpha=call, fun_context=fun, alpha_context=alpha), members


class CompiledBackend(_MachineBackend):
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
