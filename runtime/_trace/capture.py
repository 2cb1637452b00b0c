"""Trace a user's function, and hold the trace to the function itself."""

import itertools
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Problem
from .._problem.system import Args, System
from . import arguments
from .arguments import Inputs
from .graph import Graph, Value
from .program import MAX_OPERATIONS, MAX_SIZE, Program, TooLong, Untraceable, prune
from .scope import Snapshot
from .stand_ins import callable_stand_in
from .tracer import Tracer, traced, value_in

_CHECKS = 3


@dataclass(frozen=True)
class Point:
    """Where a function may be tried: a span, a real state, and arguments."""

    span: tuple[float, float]
    state: Array
    args: Args

    @staticmethod
    def start_of(problem: Problem) -> "Point":
        return Point(problem.times.span, problem.y0[:, 0], problem.args_of(0))

    def nearby(self, k: int) -> tuple[float, Array]:
        """The point itself for k = 0, and for others one with no special values."""
        start, end = self.span
        t = start + 0.23 * k * ((end - start) if np.isfinite(end) else np.sign(end))
        wobble = 0.01 * k * (1.5 + np.sin(np.arange(len(self.state)) + k))
        return t, self.state + wobble * np.where(self.state == 0, 1.0, self.state)


@dataclass(frozen=True)
class Trace:
    program: Program
    constants: Array
    inputs: Inputs


def capture(
    system: System,
    point: Point,
    function: Callable[..., Any],
    count: int,
    most: int = MAX_OPERATIONS,
) -> Trace:
    """Trace a function of (t, y, *args) that returns ``count`` numbers of the system's kind."""
    if system.size > MAX_SIZE:
        raise Untraceable(f"it has {system.size} real components, and the limit is {MAX_SIZE:,}")
    expected, buffers = _observe(system, point, function)
    refusals = []
    for inputs in Inputs if point.args else [Inputs.ALL]:
        try:
            trace = _record(system, point, function, count, inputs, buffers, most)
            _compare(system, point, trace, expected)
        except TooLong:
            raise
        except Untraceable as refusal:
            refusals.append(refusal)
        else:
            return trace
    raise refusals[-1]


def on_arrays(problem: Problem, function: Callable[..., Any]) -> Callable[..., Array] | None:
    """A function with one real value as one of times (n,) and states (size, n), if it traces."""
    try:
        trace = capture(
            replace(problem.system, vectorized=False), Point.start_of(problem), function, 1
        )
    except Untraceable:
        return None
    inputs = np.array(arguments.split(problem.args_of(0), trace.inputs)[0]), trace.constants
    return lambda t, states: np.broadcast_to(trace.program.evaluate(t, states, *inputs)[0], t.shape)


def _observe(
    system: System, point: Point, function: Callable[..., Any]
) -> tuple[list[Array | None], list[Array]]:
    """Call the real function. Returns its values, and the arrays that it writes to."""

    def call(k: int) -> Array | None:
        t, state = point.nearby(k)
        y = system.unpack(state).copy()
        try:
            with np.errstate(all="ignore"):
                value = function(t, y[:, None] if system.vectorized else y, *point.args)
            entries = value if isinstance(value, list | tuple) else [value]
            return np.concatenate([np.ravel(entry) for entry in entries]).astype(complex)
        except Exception:  # the solution may never come near this point
            return None

    values = [call(0)]
    before = Snapshot(function, point.args)
    if not before.is_complete:
        raise Untraceable("it refers to too many Python objects to watch them for changes")
    values += [call(k) for k in range(1, _CHECKS)]
    after = Snapshot(function, point.args)
    name = before.changed_name(after)
    if name is None:
        call(0)
        name = next(
            (name for name, _ in before.changed_arrays(Snapshot(function, point.args))), None
        )
    if name is not None:
        raise Untraceable(f"it keeps state between calls, in {name}")
    return values, [array for _, array in before.changed_arrays(after)]


def _record(
    system: System,
    point: Point,
    function: Callable[..., Any],
    count: int,
    inputs: Inputs,
    buffers: list[Array],
    most: int,
) -> Trace:
    # The first pass finds the entries of buffers that the function writes. The second checks
    # that it reads none of them before writing it.
    written = [np.zeros(buffer.shape, dtype=bool) for buffer in buffers]
    for _ in range(2 if buffers else 1):
        graph = Graph(most)
        copies = {id(buffer): traced(buffer.astype(object)) for buffer in buffers}
        for buffer, mask in zip(buffers, written, strict=True):
            copies[id(buffer)][mask] = Tracer(graph, None)
        outputs = _run(graph, system, point, callable_stand_in(function, copies), inputs, count)
        is_traced = np.vectorize(lambda x: isinstance(x, Tracer), otypes=[bool])
        written = [is_traced(np.asarray(copies[id(buffer)])) for buffer in buffers]

    if not system.is_complex and any(value.imag is not None for value in outputs):
        raise Untraceable("it returns complex numbers for a real state")
    parts = [(v.real, graph.constant(0) if v.imag is None else v.imag) for v in outputs]
    positions = [k for pair in parts for k in pair[: 1 + system.is_complex]]
    return Trace(prune(graph.nodes, positions), np.array([*graph.constants, 0.0]), inputs)


def _run(
    graph: Graph, system: System, point: Point, function: Any, inputs: Inputs, count: int
) -> list[Value]:
    def symbols(name: str) -> Callable[[bool], Tracer]:
        index = itertools.count()

        def take(is_complex: bool) -> Tracer:
            real = graph.node(name, next(index))
            return Tracer(graph, Value(real, graph.node(name, next(index)) if is_complex else None))

        return take

    state, parameter = symbols("state"), symbols("parameter")
    y = np.empty(system.dim, dtype=object)
    y[:] = [state(system.is_complex) for _ in y]
    args = arguments.replace(
        point.args, inputs, lambda x: parameter(isinstance(x, complex)), lambda _: None
    )
    try:
        t = symbols("time")(False)
        result = function(t, traced(y[:, None] if system.vectorized else y), *args)
        entries = result if isinstance(result, list | tuple) else [result]
        values = [value_in(graph, x) for entry in entries for x in np.asarray(entry).flat]
        if graph.refusal is not None:
            raise graph.refusal
    except Exception as error:
        known = error if isinstance(error, Untraceable) else graph.refusal
        reason = str(known) if known else f"it does what cannot be traced ({error})"
        kind = TooLong if isinstance(graph.refusal, TooLong) else Untraceable
        raise kind(reason + _place(error)) from None
    if len(values) != count:
        raise Untraceable(f"it returned {len(values)} numbers to the trace instead of {count}")
    return values


def _place(error: Exception) -> str:
    """The innermost line of the user's code in the traceback."""
    ours = (Path(__file__).parent, Path(np.__file__).parent)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(path.is_relative_to(folder) for folder in ours):
            return f", at {path.name}:{frame.lineno}" + (f": {frame.line}" if frame.line else "")
    return ""


def _compare(system: System, point: Point, trace: Trace, expected: list[Array | None]) -> None:
    parameters = np.array(arguments.split(point.args, trace.inputs)[0])
    times, states = map(np.array, zip(*map(point.nearby, range(len(expected))), strict=True))
    outputs = trace.program.evaluate(times, states.T, parameters, trace.constants)
    values = np.empty((len(outputs), len(times)))
    for row, output in zip(values, outputs, strict=True):
        row[:] = output
    for k, (got, wanted) in enumerate(zip(values.T, expected, strict=True)):
        if wanted is not None:
            wanted = wanted.view(float) if system.is_complex else wanted.real
            finite = np.isfinite(wanted)
            slack = 1e-9 * np.abs(wanted[finite]) + 1e-12 * np.abs(wanted[finite]).max(initial=0)
            if k == 0:  # at an equilibrium only rounding errors are left to compare
                slack = slack + 1e-9 * _size(expected)
            if (
                got.shape != wanted.shape
                or not (np.abs(got[finite] - wanted[finite]) <= slack).all()
            ):
                raise Untraceable(
                    "its trace gives other values than it does itself: it may keep state, draw "
                    "random numbers or test the type of its input"
                )


def _size(values: list[Array | None]) -> float:
    sizes = [np.abs(v[np.isfinite(v)]).max(initial=0) for v in values if v is not None]
    return float(max(sizes))
