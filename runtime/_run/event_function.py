"""A user's event function, on arrays of times and states."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._graph.program import Untraceable
from .._problem.floats import Array
from .._problem.problem import Problem
from .._problem.system import means_nan
from .._trace.arguments import split
from .._trace.capture import Point, Trace, capture
from .._trace.scope import Snapshot
from .._trace.traced_system import parameters_of

_WORTH_A_TRACE, _WORTH_ITS_USE = 1000, 100  # values in one call
_CHECKED = 4  # of those, against the function itself
_MOST_OPERATIONS = 5000


class EventFunction:
    """It gives NaN for an error, since the place may lie past the end of the run."""

    def __init__(self, problem: Problem, function: Callable[..., Any]) -> None:
        self._problem, self._function = problem, function
        self._args = [problem.args_of(member) for member in range(problem.members)]
        self._is_busy = False
        self.call(problem.times.segments.start[0], problem.y0[:, 0], 0)

    def call(self, t: float, state: Array, member: int) -> float:
        """At one point, with any error raised."""
        y = self._problem.system.unpack(state).copy()
        try:
            with np.errstate(all="ignore"):
                value = self._function(t, y, *self._args[member])
        except (OverflowError, ValueError) as error:
            if not means_nan(error):
                raise
            return np.nan
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            raise ValueError(f"an event function must return one real number, got {value!r}")
        return float(np.asarray(value).item())

    def __call__(self, times: Array, states: Array, members: Array) -> Array:
        """A batch always takes the trace, so that no member's rounding depends on the others."""
        self._is_busy |= len(times) >= _WORTH_A_TRACE
        is_many = self._is_busy and len(times) >= _WORTH_ITS_USE
        if (is_many or len(self._args) > 1) and self._traced is not None:
            trace, rows = self._traced
            values = trace.evaluate(times, states, rows[members].T if len(rows) > 1 else rows[0])[0]
            some = np.linspace(0, len(times) - 1, _CHECKED).astype(int)
            own = self._one_by_one(times[some], states[:, some], members[some])
            if np.allclose(
                values[some], own, rtol=1e-9, atol=1e-12 * trace.scale[0], equal_nan=True
            ):
                return np.asarray(values)
            self._traced = None
        return self._one_by_one(times, states, members)

    def _one_by_one(self, times: Array, states: Array, members: Array) -> Array:
        values, function, args = np.empty(len(times)), self._function, self._args
        points = times.tolist(), self._problem.system.rows(states), members.tolist()
        with np.errstate(all="ignore"):
            for k, (t, y, member) in enumerate(zip(*points, strict=True)):
                try:
                    value = function(t, y, *args[member])
                    values[k] = value if isinstance(value, float) else np.asarray(value).item()
                except Exception:
                    values[k] = np.nan
        return values

    @cached_property
    def _traced(self) -> tuple[Trace, Array] | None:
        """The trace, and the members' parameters as rows."""
        problem, system = self._problem, replace(self._problem.system, vectorized=False)
        try:
            trace = capture(system, Point.start_of(problem), self._function, 1, _MOST_OPERATIONS)
        except Untraceable:
            return None
        layout = Snapshot(split(self._args[0], trace.numbers)[1])
        rows = parameters_of(problem.args, trace.numbers, layout)
        return None if rows is None else (trace, rows)
