"""Trace a user's function, and hold the trace to the function itself."""

import itertools
import operator
import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._graph.graph import Graph, Value
from .._graph.partials import Partials
from .._graph.program import (
    MAX_OPERATIONS,
    MAX_SIZE,
    Impure,
    Inputs,
    Program,
    TooLong,
    Untraceable,
    prune,
)
from .._problem.floats import Array
from .._problem.problem import Problem
from .._problem.system import Args, System, is_part_of
from . import arguments, branches
from .arguments import Numbers
from .proxies import Proxies
from .scope import Snapshot, contents_of
from .selections import entries_of
from .tracer import Tracer, traced, value_in

_FRACTIONS = (0.0, 0.31, 0.83)  # of the span, at which a new trace is checked
DIFFERS = (
    "its trace gives other values than it does itself: it may keep state, draw random numbers or "
    "test the type of its input"
)


@dataclass(frozen=True)
class Point:
    """Where a function may be tried: a span, a real state, and arguments."""

    span: tuple[float, float]
    state: Array
    args: Args

    @staticmethod
    def start_of(problem: Problem) -> "Point":
        segments = problem.times.segments
        start = min(max(problem.times.span[0], segments.low[0]), segments.high[0])
        return Point((start, problem.times.span[1]), problem.y0[:, 0].copy(), problem.args_of(0))

    def nearby(self) -> tuple[Array, Array]:
        """Times, and states as columns: the point itself, and then some with no special values."""
        (start, end), k = self.span, np.arange(len(_FRACTIONS))
        times = start + np.array(_FRACTIONS) * (end - start if np.isfinite(end) else np.sign(end))
        wobble = 0.01 * k * (1.5 + np.sin(np.arange(len(self.state))[:, None] + k))
        return times, self.state[:, None] + wobble * np.where(self.state == 0, 1, self.state)[
            :, None
        ]


@dataclass(frozen=True)
class Trace:
    program: Program
    constants: Array
    numbers: Numbers  # which of those in args are its parameters
    inputs: tuple[int, ...]  # their places among all the numbers in args
    is_partial: bool  # it is NaN in places where the function raises an error
    is_proven: bool  # every path through its branches was run
    scale: Array  # of each output, near the start
    changes_state: bool  # the function may write into y, other than to return it
    is_reduced: bool = False  # to index 1, so that it is no longer the user's function
    partials: Partials | None = None  # if its variational equations are solved with it

    def parameters(self, args: Args) -> Array:
        return np.array(arguments.split(args, self.numbers)[0])

    def evaluate(self, times: Array, states: Array, parameters: Array) -> Array:
        """(outputs, n), from times (n,) and states (size, n)."""
        out = np.empty((len(self.program.outputs), len(times)))
        return self.program.evaluate(Inputs([times], states, parameters, self.constants), out)

    def agrees(
        self, times: Array, states: Array, args: Args, wanted: Sequence[Array | None]
    ) -> bool:
        """With the function's own values, where it has any."""
        known = [k for k, values in enumerate(wanted) if values is not None]
        if any(values is not None and values.shape != self.scale.shape for values in wanted):
            return False
        got = self.evaluate(times[known], states[:, known], self.parameters(args))
        own = np.reshape([wanted[k] for k in known], got.shape[::-1]).T
        # At an equilibrium only rounding errors are left to compare.
        scale = np.maximum(self.scale, _largest(own))[:, None]
        slack = 1e-9 * np.abs(own) + 1e-12 * scale + 1e-14 * scale.max()
        with np.errstate(all="ignore"):
            return bool(((np.abs(got - own) <= slack) | ~np.isfinite(own)).all())


def _largest(values: Array) -> Array:
    return np.asarray(np.where(np.isfinite(values), np.abs(values), 0).max(axis=1, initial=0))


def values_of(
    system: System, function: Callable[..., Any], times: Array, states: Array, args: Args
) -> list[Array | None]:
    """The real function at each column, as real numbers. None where it raises an error."""

    def call(t: float, state: Array) -> Array | None:
        y = system.unpack(state).copy()
        try:
            value = function(t, y[:, None] if system.vectorized else y, *args)
            is_flat = isinstance(value, np.ndarray) or (
                isinstance(value, list | tuple) and all(isinstance(x, float) for x in value)
            )
            entries = value if isinstance(value, list | tuple) and not is_flat else [value]
            values = np.concatenate([np.ravel(entry) for entry in entries]).astype(complex)
        except Exception:  # the solution may never come near this point
            return None
        return values.view(float) if system.is_complex else values.real

    with np.errstate(all="ignore"):
        return [call(t, state) for t, state in zip(times.tolist(), states.T, strict=True)]


def capture(
    system: System,
    point: Point,
    function: Callable[..., Any],
    count: int,
    most: int = MAX_OPERATIONS,
    choices: Iterable[Numbers] = Numbers,
) -> Trace:
    """Trace a function of (t, y, *args) that returns ``count`` numbers of the system's kind.

    Its parameters are the first of those choices of numbers in args with which it has a trace.
    The function itself is not called until a trace has shown that it keeps no state, as calls out
    of order would spoil that.
    """
    if system.size > MAX_SIZE:
        raise Untraceable(f"it has {system.size} real components, and the limit is {MAX_SIZE:,}")
    scope = Snapshot(function, point.args)
    if scope.objection:
        raise Impure(scope.objection)
    (times, states), expected = point.nearby(), None
    buffers: list[Array] = []

    def record(numbers: Numbers) -> tuple[Graph, branches.Merged]:
        try:
            return _record(system, point, function, count, numbers, buffers, most)
        except Untraceable as error:
            if buffers or branches.READ_ONLY not in str(error):
                raise
            buffers.extend(_buffers(system, function, point, scope))
            if not buffers:
                raise
        return record(numbers)

    refusal, tried = Untraceable(DIFFERS), set()
    for numbers in choices:
        parameters, rest = arguments.split(point.args, numbers)
        if (kept := (len(parameters), len(rest))) in tried:
            continue
        tried.add(kept)
        try:
            graph, merged = record(numbers)
        except (TooLong, Impure):
            raise
        except Untraceable as error:
            refusal = error
            continue
        expected = expected or _observe(system, function, times, states, point.args)
        known = [values for values in expected if values is not None]
        scale = _largest(np.transpose(known)) if len({len(v) for v in known}) == 1 else np.zeros(0)
        program, constants = prune(graph.nodes, merged.outputs), np.array([*graph.constants, 0.0])
        is_proven = merged.is_proven and not graph.changes_state
        inputs = arguments.inputs_among(point.args, numbers)
        qualities = graph.is_partial, is_proven, scale, graph.changes_state
        trace = Trace(program, constants, numbers, inputs, *qualities)
        if trace.agrees(times, states, point.args, expected):
            return trace
        refusal = Untraceable(DIFFERS)
    raise refusal


def _buffers(
    system: System, function: Callable[..., Any], point: Point, scope: Snapshot
) -> list[Array]:
    """The arrays that the function writes to, found by calling its proxy on copies of them."""
    (times, states), copies = point.nearby(), [array.copy() for _, array, _ in scope.arrays]
    proxy = Proxies(
        {id(array): copy for (_, array, _), copy in zip(scope.arrays, copies, strict=True)}
    )
    twin, args = proxy(function), tuple(map(proxy, point.args))

    def after(calls: slice) -> list[bytes]:
        values_of(system, twin, times[calls], states[:, calls], args)
        return [contents_of(copy) for copy in copies]

    first, second = after(slice(1)), after(slice(1, None))
    changed = [k for k in range(len(copies)) if not first[k] == second[k] == scope.arrays[k][2]]
    if changed:
        again = after(slice(1))
        for k in (k for k in changed if again[k] != first[k]):
            raise Untraceable(f"it keeps state between calls, in {scope.arrays[k][0]}")
    return [scope.arrays[k][1] for k in changed]


def _observe(
    system: System, function: Callable[..., Any], times: Array, states: Array, args: Args
) -> list[Array | None]:
    """The values of the function itself."""
    args = arguments.copied(args)
    values = values_of(system, function, times[:1], states[:, :1], args)
    before = Snapshot(function, args)
    values += values_of(system, function, times[1:], states[:, 1:], args)
    if (name := before.changed_name(before.again())) is not None:
        raise Untraceable(f"it keeps state between calls, in {name}")
    return values


def _record(
    system: System,
    point: Point,
    function: Callable[..., Any],
    count: int,
    numbers: Numbers,
    buffers: list[Array],
    most: int,
) -> tuple[Graph, branches.Merged]:
    # The first pass finds the entries of buffers that the function writes. The second checks
    # that it reads none of them before writing it.
    written = [np.zeros(buffer.shape, dtype=bool) for buffer in buffers]
    (times, states), parameters = point.nearby(), arguments.split(point.args, numbers)[0]
    for _ in range(2 if buffers else 1):
        graph = Graph(most)
        start, generic = (
            Inputs([times[k]], states[:, k], np.array(parameters), graph.constants) for k in (0, 1)
        )
        try:
            call = _Call(graph, system, function, point.args, numbers, count, buffers, written)
            merged = branches.follow(graph, call, start, generic)
        except Exception as error:
            known = error if isinstance(error, Untraceable) else graph.refusal
            reason = str(known) if known else f"it does what cannot be traced ({error})"
            kind = type(graph.refusal or known) if known else Untraceable
            raise kind(reason + _place(error)) from None
    return graph, merged


class _Call:
    """A call of the function's proxy on fresh tracers. It returns the nodes of the outputs."""

    def __init__(
        self,
        graph: Graph,
        system: System,
        function: Callable[..., Any],
        args: Args,
        numbers: Numbers,
        count: int,
        buffers: list[Array],
        written: list[Array],
    ) -> None:
        self._graph, self._system, self._count = graph, system, count
        self._args, self._numbers = args, numbers
        self._buffers = [
            (b, traced(b.astype(object)), mask) for b, mask in zip(buffers, written, strict=True)
        ]
        self._proxy = Proxies({id(buffer): copy for buffer, copy, _ in self._buffers})
        self._function = self._proxy(function)

    def _symbols(self, name: str) -> Callable[[bool], Tracer]:
        graph, index = self._graph, itertools.count()

        def take(is_complex: bool) -> Tracer:
            real = graph.node(name, next(index))
            return Tracer(graph, Value(real, graph.node(name, next(index)) if is_complex else None))

        return take

    def _argument_array(self, entries: Array, original: Array) -> Any:
        entries.flags.writeable = any(original is buffer for buffer, _, _ in self._buffers)
        return traced(entries)

    def __call__(self) -> list[int]:
        graph, system = self._graph, self._system
        state, parameter = self._symbols("state"), self._symbols("parameter")
        y = np.empty(system.dim, dtype=object)
        y[:] = [state(system.is_complex) for _ in y]
        proxy = self._proxy
        args = arguments.Replacer(
            self._numbers,
            lambda x: parameter(isinstance(x, complex)),
            proxy,
            array=self._argument_array,
            container=proxy.adopt,
        )(self._args)
        for buffer, copy, is_written in self._buffers:
            copy[...] = buffer
            copy[is_written] = Tracer(graph, None)

        t = self._symbols("time")(False)
        given = y.copy()
        result = self._function(t, traced(y[:, None] if system.vectorized else y), *args)
        if not is_part_of(result, y) and any(map(operator.is_not, given, y)):
            graph.changes_state = True
        result = entries_of(result)
        entries = result if isinstance(result, list | tuple) else [result]
        flat = [
            x
            for entry in entries
            for x in ([entry] if type(entry) is Tracer else np.asarray(entry).flat)
        ]
        values = [value_in(graph, x) for x in flat]
        if graph.refusal is not None:
            raise graph.refusal
        self._proxy.check_unchanged()
        for _, copy, is_written in self._buffers:
            is_written |= np.reshape([type(x) is Tracer for x in copy.flat], copy.shape)
        if len(values) != self._count:
            raise Untraceable(
                f"it returned {len(values)} numbers to the trace instead of {self._count}"
            )
        if not system.is_complex and any(value.imag is not None for value in values):
            raise Untraceable("it returns complex numbers for a real state")
        if not system.is_complex:
            return [value.real for value in values]
        return [
            k for v in values for k in (v.real, graph.constant(0) if v.imag is None else v.imag)
        ]


def _place(error: Exception) -> str:
    """The innermost line of the user's code in the traceback."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if path.parent.parent != Path(__file__).parent.parent and not {"numpy", "scipy"} & set(
            path.parts
        ):
            return f", at {path.name}:{frame.lineno}" + (f": {frame.line}" if frame.line else "")
    return ""
