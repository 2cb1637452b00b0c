"""What both back ends on machine code share, and the one that calls fun back in Python."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..._compiler.packing import address_of, packer_for
from ..._graph.guards import Guards
from ..._graph.partials import Partials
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
MANY_LANES = 32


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


class StepperBinding:
    """A routine with its constants, on the stepper."""

    def __init__(
        self, backend: "MachineBackend", routine: Routine, constants: Constants, lanes: int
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


class MachineBackend:
    calls_python: bool
    step_seconds: float
    _binding: type[StepperBinding]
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
        self._bindings: dict[tuple[Any, ...], StepperBinding] = {}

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

    def prepare(self, routine: Routine, constants: Constants, lanes: int) -> StepperBinding:
        key = (
            routine,
            constants,
            1 if lanes == 1 else 4 if lanes <= 4 else 8 if lanes <= 8 else MANY_LANES,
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


class CallbackBackend(MachineBackend):
    """The stepper calls the user's function itself, so it takes any."""

    name, calls_python, _binding = "callback", True, StepperBinding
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
