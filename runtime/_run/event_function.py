"""A user's event function, on arrays of times and states."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Problem
from .._problem.system import means_nan
from .._trace.capture import Point, Trace, capture
from .._trace.program import Untraceable

_WORTH_A_TRACE = 1000  # values in one call
_CHECKED = 4  # of those, against the function itself
_MOST_OPERATIONS = 5000


class EventFunction:
    """It gives NaN for an error, since the place may lie past the end of the run."""

    def __init__(self, problem: Problem, function: Callable[..., Any]) -> None:
        self._problem, self._function, self._args = problem, function, problem.args_of(0)
        self._trace: Trace | None = None
        self._may_trace = True
        segments = problem.times.segments
        self.call(segments.start[0], problem.y0[:, 0])

    def call(self, t: float, state: Array) -> float:
        """At one point, with any error raised."""
        try:
            with np.errstate(all="ignore"):
                value = self._function(t, self._problem.system.unpack(state).copy(), *self._args)
        except (OverflowError, ValueError) as error:
            if not means_nan(error):
                raise
            return np.nan
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            raise ValueError(f"an event function must return one real number, got {value!r}")
        return float(np.asarray(value).item())

    def __call__(self, times: Array, states: Array) -> Array:
        if len(times) >= _WORTH_A_TRACE and (trace := self._traced()) is not None:
            values = trace.evaluate(times, states, trace.parameters(self._args))[0]
            some = np.linspace(0, len(times) - 1, _CHECKED).astype(int)
            own = self._one_by_one(times[some], states[:, some])
            if np.allclose(
                values[some], own, rtol=1e-9, atol=1e-12 * trace.scale[0], equal_nan=True
            ):
                return np.asarray(values)
            self._trace = None
        return self._one_by_one(times, states)

    def _one_by_one(self, times: Array, states: Array) -> Array:
        values, function, args = np.empty(len(times)), self._function, self._args
        with np.errstate(all="ignore"):
            for k, (t, y) in enumerate(
                zip(times.tolist(), self._problem.system.rows(states), strict=True)
            ):
                try:
                    value = function(t, y, *args)
                    values[k] = value if isinstance(value, float) else np.asarray(value).item()
                except Exception:
                    values[k] = np.nan
        return values

    def _traced(self) -> Trace | None:
        if self._may_trace:
            self._may_trace, system = False, replace(self._problem.system, vectorized=False)
            try:
                self._trace = capture(
                    system, Point.start_of(self._problem), self._function, 1, _MOST_OPERATIONS
                )
            except Untraceable:
                self._trace = None
        return self._trace
