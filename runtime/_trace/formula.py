"""A function of (t, y, *args) besides fun, such as an observable, at many points at once.

Its trace gives its values and exact derivatives. One that has no trace is called at each point, and
differentiated by central differences.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._graph.derivatives import Walk
from .._graph.graph import Graph
from .._graph.program import MAX_OPERATIONS, Inputs, Program, Untraceable, prune
from .._problem.floats import EPS, Array
from .._problem.problem import Members
from .._problem.system import Args, System, is_domain_error
from .arguments import numbers_in, with_numbers
from .capture import Point, Trace, capture, values_of
from .watch import Watch

_INCREMENT = EPS ** (1 / 3)  # relative
_POINTS_TO_CONFIRM = 8

# A row of the result, an input, and the derivative of one by the other at each point. The inputs
# are the components of y, and then the wanted numbers.
_Partial = tuple[int, int, Array]


class Points(NamedTuple):
    t: Array  # (points,)
    y: Array  # (size, points)
    args: Members
    members: Array  # for each point: which of the args it has


class _Traced(NamedTuple):
    trace: Trace
    watch: Watch
    with_partials: Program  # its outputs are the function's, and then the partial derivatives
    constants: Array
    places: list[tuple[int, int]]  # the row and the input of each partial derivative


def evaluated(
    name: str, function: Callable[..., Any], t: float, y: Array, args: Args
) -> Array | None:
    """A flat array. None where the function is not defined."""
    try:
        with np.errstate(all="ignore"):
            value = function(t, y.copy(), *args)
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, ValueError) and not is_domain_error(error):
            raise
        return None
    entries = [np.ravel(x) for x in (value if isinstance(value, list | tuple) else [value])]
    if not entries or any(x.dtype.kind not in "biuf" for x in entries):
        raise TypeError(f"{name} must return real numbers, got {value!r}")
    return np.concatenate(entries).astype(float)


class Formula:
    """It returns ``count`` numbers. Derivatives by the ``wanted`` numbers in args can be had."""

    def __init__(
        self, name: str, function: Callable[..., Any], count: int, wanted: Sequence[int]
    ) -> None:
        self._name, self._function, self._count, self._wanted = name, function, count, wanted
        self._traced: _Traced | None = None
        self._may_trace = True

    def __call__(self, points: Points, y_slopes: Array) -> Array:
        """The values followed by their slopes, as (1 + directions, count, points).

        y's slopes are (directions, size, points), and there may be none. In each of the first
        directions, one wanted number rises at the rate 1.
        """
        found = self._by_trace(points, with_partials=len(y_slopes) > 0)
        values, partials = found or (self._by_calls(points), self._differences(points, y_slopes))
        jets, size = np.zeros((1 + len(y_slopes), *values.shape)), len(points.y)
        jets[0] = values
        for row, column, partial in partials if len(y_slopes) else ():
            if column < size:
                jets[1:, row] += partial * y_slopes[:, column]
            else:
                jets[1 + column - size, row] += partial
        return jets

    def numbers_read(self) -> Sequence[int]:
        """Those of the wanted ones that the last call may have depended on."""
        if (traced := self._traced) is None:
            return self._wanted
        read = {traced.trace.inputs[k] for k in traced.trace.program.parameters()}
        return [k for k in self._wanted if k in read]

    def _by_trace(
        self, points: Points, *, with_partials: bool
    ) -> tuple[Array, Iterator[_Partial]] | None:
        traced = self._traced
        if traced is None or not traced.watch.is_unchanged([self._function]):
            traced = self._traced = self._trace(points) if self._may_trace else None
        if traced is None:
            return None
        parameters = traced.watch.parameters(points.args)
        if parameters is None or not (traced.trace.is_proven or self._agrees(traced.trace, points)):
            self._traced, self._may_trace = None, False
            return None
        program = traced.with_partials if with_partials else traced.trace.program
        inputs = Inputs([points.t], points.y, parameters.T[:, points.members], traced.constants)
        out = program.evaluate(inputs, np.empty((len(program.outputs), len(points.t))))
        partials = zip(traced.places, out[self._count :], strict=False)
        return out[: self._count], ((*place, partial) for place, partial in partials)

    def _trace(self, points: Points) -> _Traced | None:
        defined = (
            x for x in _some_of(points) if evaluated(self._name, self._function, *x) is not None
        )
        if (first := next(defined, None)) is None:
            return None
        t, y, args = first
        point, size = Point((t, points.t.max()), y.copy(), args), len(y)
        self._may_trace = False  # unless all goes well
        try:
            trace = capture(self._system(size), point, self._function, self._count)
            with_partials = _with_partials(trace, size, self._wanted)
        except Untraceable:
            return None
        numbers, watch = numbers_in(args), Watch([self._function], args, trace.numbers)
        is_complete = all(k in trace.inputs for k in self._wanted if isinstance(numbers[k], float))
        if not is_complete or watch.parameters(points.args) is None:
            return None
        self._may_trace = self._agrees(trace, points)
        return _Traced(trace, watch, *with_partials) if self._may_trace else None

    def _system(self, size: int) -> System:
        return System(self._function, None, None, False, size, False)

    def _agrees(self, trace: Trace, points: Points) -> bool:
        for t, y, args in _some_of(points):
            times, states = np.array([t]), y[:, None]
            own = values_of(self._system(len(y)), self._function, times, states, args)
            if not trace.agrees(times, states, args, own):
                return False
        return True

    def _by_calls(self, points: Points) -> Array:
        values = np.full((self._count, len(points.t)), np.nan)
        for k in np.flatnonzero(np.isfinite(points.y).all(axis=0)).tolist():
            args = tuple(points.args[points.members[k]])
            own = evaluated(self._name, self._function, points.t.item(k), points.y[:, k], args)
            if own is not None and len(own) != self._count:
                raise ValueError(
                    f"{self._name} must return {self._count} numbers, but at t = {points.t[k]:g} "
                    f"it returns {len(own)}"
                )
            values[:, k] = np.nan if own is None else own
        return values

    def _differences(self, points: Points, y_slopes: Array) -> Iterator[_Partial]:
        size = len(points.y)
        moving = np.flatnonzero(y_slopes.any(axis=(0, 2))).tolist()
        for column in [*moving, *range(size, size + len(self._wanted))]:
            sides = [self._moved(points, column, sign) for sign in (1, -1)]
            (above, up), (below, down) = ((self._by_calls(x), change) for x, change in sides)
            partials = (above - below) / (up - down)
            if np.isnan(partials).any():  # at the edge of its domain, or by an integer
                here = self._by_calls(points)
                for one_sided in ((above - here) / up, (below - here) / down, 0 * here):
                    partials = np.where(np.isnan(partials), one_sided, partials)
            yield from ((row, column, partial) for row, partial in enumerate(partials))

    def _moved(self, points: Points, column: int, sign: int) -> tuple[Points, Array]:
        """The points with one input moved, and by how much at each."""
        size = len(points.y)
        if column < size:
            y, sizes = points.y.copy(), np.abs(points.y[column])
            y[column] += sign * _INCREMENT * np.where(sizes, sizes, np.fmax.reduce(sizes) or 1)
            return points._replace(y=y), y[column] - points.y[column]
        k, moved, changes = self._wanted[column - size], [], []
        for args in map(tuple, points.args):
            numbers = numbers_in(args)
            change = sign * _INCREMENT * (abs(numbers[k]) or 1)
            changes.append(change if isinstance(numbers[k], float) else 0)
            numbers[k] += changes[-1]
            moved.append(with_numbers(args, numbers))
        return points._replace(args=moved), np.array(changes)[points.members]


def _some_of(points: Points) -> Iterator[tuple[float, Array, Args]]:
    """A few of those whose state is finite."""
    finite = np.flatnonzero(np.isfinite(points.y).all(axis=0))
    for k in finite[:: len(finite) // _POINTS_TO_CONFIRM + 1].tolist():
        yield points.t.item(k), points.y[:, k], tuple(points.args[points.members[k]])


def _with_partials(
    trace: Trace, size: int, wanted: Sequence[int]
) -> tuple[Program, Array, list[tuple[int, int]]]:
    graph = Graph(MAX_OPERATIONS)
    graph.constants += trace.constants.tolist()
    walk, columns = Walk(graph, singular=0.0), {k: size + j for j, k in enumerate(wanted)}
    inputs = [(("state", (c,)), c) for c in range(size)]
    inputs += [
        (("parameter", (j,)), columns[k]) for j, k in enumerate(trace.inputs) if k in columns
    ]
    values, tangents = walk.through(trace.program, {x: {column: walk.one} for x, column in inputs})
    places = [(row, column) for row, tangent in enumerate(tangents) for column in tangent]
    partials = [tangents[row][column] for row, column in places]
    return prune(graph.nodes, values + partials), np.array(graph.constants), places
