"""Python functions, set up for the stepper to call back through the `trampoline`."""

from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._compiler.packing import address_of
from ..._problem.events import values_of_events
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._problem.resets import ROWS
from ..._problem.system import as_columns
from ..jacobians import Jacobians, LinearSystems

TRAMPOLINE = "plmm_trampoline"

# The words of a context. The trampoline copies y to the input and runs call(t, index). If that
# gives a list or tuple of as many floats as `floats` says, it is done. Else it runs
# convert(value, t) and copies the output. After an exception it sets the failure, and gives NaN.
CONTEXT = (
    *("call", "convert", "input", "inputs", "output", "outputs", "floats", "failure"),
    *("list", "tuple", "float", "float64"),
)
_TYPES = (id(list), id(tuple), id(float), id(np.float64))


class Callbacks:
    """Makes contexts, and keeps them alive. One thread may use them at a time."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._system = problem, problem.system
        self._failure = array("q", [0])
        self._alive: list[Any] = []

    def functions(self) -> tuple[int, int]:
        """The contexts of fun and α."""
        problem, system = self._problem, self._system
        members = problem.args if len(problem.args) > 1 else [problem.args_of(0)]
        fun = self._vector_context(system.called, [tuple(a) for a in members], system.vectorized)
        if system.alpha is None:
            return fun, 0
        return fun, self._vector_context(system.alpha, [()] * len(members), False)

    def _vector_context(self, function: Callable[..., Any], args: Any, as_column: bool) -> int:
        system, (state, result) = self._system, np.empty((2, self._system.size))
        y, out = (x.view(complex) if system.is_complex else x for x in (state, result))
        private_y, shape, kind = (y[:, None] if as_column else y).copy, out.shape, out.dtype

        def call(t: float, member: int) -> Any:
            try:
                if own := args[member]:
                    return function(t, private_y(), *own)
                return function(t, private_y())  # unpacking even nothing costs time
            except Exception as error:
                if not system.means_nan(error):
                    raise
                return np.full_like(private_y(), np.nan)

        def convert(value: Any, t: float) -> None:
            if type(value) is not np.ndarray or value.shape != shape or value.dtype is not kind:
                value = system.checked(
                    as_columns(value, system.dim, 1)[:, 0] if as_column else value, t
                )
            out[...] = value

        return self._context(call, convert, state, result, -1 if system.is_complex else len(out))

    def events(self, paths: int) -> int:
        """The context of the event functions, for members with that many lanes each."""
        problem, events = self._problem, self._problem.options.events or ()
        inputs, size = np.empty(self._system.size + len(events)), self._system.size
        y, wanted = inputs[:size].view(complex if self._system.is_complex else float), inputs[size:]
        out = np.empty(len(events))

        def call(t: float, lane: int) -> list[float]:
            return values_of_events(events, t, y, problem.args_of(lane // paths), wanted.tolist())

        def convert(values: list[float], t: float) -> None:
            out[...] = values

        return self._context(call, convert, inputs, out, len(events))

    def resets(self, paths: int) -> int:
        """The same for the resets."""
        problem, resets = self._problem, self._problem.options.resets
        given, found = np.empty((ROWS, self._system.size)), np.empty((2, self._system.size))
        assert resets is not None

        def call(t: float, lane: int) -> Array:
            return resets.apply(problem.system, t, given, problem.args_of(lane // paths))

        def convert(rows: Array, t: float) -> None:
            found[...] = rows

        return self._context(call, convert, given, found, -1)

    def linear(self, jacobians: Jacobians, systems: LinearSystems) -> tuple[int, int, int, int]:
        """The contexts of the user's Jacobian, and of adopting, factorising and solving."""
        y, x = np.empty((2, self._system.size))
        columns, nothing = np.empty(jacobians.columns * self._system.base.size), np.empty(0)

        def context(call: Callable[[float, int], Array | None], given: Array, out: Array) -> int:
            def convert(value: Array | None, t: float) -> None:
                if value is not None:
                    out[: value.size] = value.ravel()

            return self._context(call, convert, given, out, -1)

        given = adopt = factor = solve = 0
        if jacobians.is_given:
            given = context(lambda t, lane: systems.given(lane, t, y), y, columns)
        if jacobians.is_large and jacobians.band is None:
            if jacobians.columns:
                adopt = context(lambda t, lane: systems.adopt(lane, columns), columns, nothing)
            factor = context(lambda gain, lane: systems.factor(lane, gain), nothing, nothing)
            solve = context(lambda length, lane: systems.solve(lane, y[: int(length)]), y, x)
        return given, adopt, factor, solve

    def _context(self, call: Any, convert: Any, y: Array, out: Array, floats: int) -> int:
        arrays = (address_of(y), y.size, address_of(out), out.size)
        words = (id(call), id(convert), *arrays, floats, self._failure.buffer_info()[0], *_TYPES)
        context = array("q", words)
        self._alive += call, convert, y, out, context
        return context.buffer_info()[0]
