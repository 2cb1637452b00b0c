"""The model that the NumPy back end gives to the routines: fun, its Jacobians and the noise."""

import copy
from collections.abc import Iterator
from typing import Any, Protocol, Self

import numpy as np

from .._graph.guards import GuardCounts, Guards
from .._graph.program import Inputs
from .._kernels.events import along_steps
from .._kernels.model import Model
from .._kernels.noise.normals import step_normals
from .._kernels.state import (
    FIXED_LENGTHS,
    Component,
    EventValues,
    GuardValues,
    Lanes,
    Matrix,
    Normals,
    ResetRows,
    Vector,
)
from .._problem.events import values_of_events
from .._problem.floats import Array
from .._problem.method import Method
from .._problem.problem import Problem
from .._problem.resets import ROWS
from .._problem.system import Args
from .backend import (
    Routine,
    counts_for,
    finds_events,
    room_for_hits,
)
from .jacobians import Jacobians, LinearSystems, Source, for_each_direction

_DRAWS_AT_ONCE = 15000  # counters. Fewer would cost more in Python, and more would leave the cache


class _Backend(Protocol):
    """What all the models of one back end share."""

    source: Source | None
    guards: Guards | None

    @property
    def jacobians(self) -> Jacobians: ...


def zeros(*shape: int) -> Array:
    """The longer of the last two axes lies innermost, where NumPy's loops are quick."""
    if len(shape) > 1 and shape[-2] > shape[-1]:
        return np.zeros((*shape[:-2], shape[-1], shape[-2])).swapaxes(-1, -2)
    return np.zeros(shape)


class NumpyModel(Model):
    """fun on some paths of some members."""

    components = (slice(None),)
    size = equations = depth = columns = event_count = room_for_hits = reset_count = 0
    groups = np.zeros((0, 1))
    has_jacobian = is_large = has_shifts = has_mass = is_extended = False
    counts = GuardCounts()

    def __init__(
        self,
        problem: Problem,
        backend: _Backend,
        routine: Routine,
        method: Method | None,
        members: range,
        paths: range,
    ) -> None:
        self._problem, self._system = problem, problem.system
        self._members, self._paths, self._lanes = members, paths, len(members) * len(paths)
        self.size, self.depth = problem.system.size, method.depth if method else 0
        layout, self.is_extended = problem.system.layout, problem.system.layout is not None
        self.equations = layout.size * (1 + layout.directions) if layout else self.size
        self.low = self.high = 0.0
        self.work = [0.0] * 3
        self.sign, self.path = np.zeros((2, self._lanes))
        self.rtol, self.atol = zeros(2, self.size * problem.method.adaptive, self._lanes)
        self.event_count = len(problem.options.events or ()) * finds_events(routine)
        self.room_for_hits = room_for_hits(self.event_count, self.size)
        self.reset_count = problem.options.reset_count * (routine is not along_steps)
        self.has_shifts, rows = problem.options.has_shifts, ROWS * min(self.reset_count, 1)
        self.reset_given, self.reset_found = np.zeros((2, rows, self.size, self._lanes))
        self._source, self.has_mass = backend.source, problem.system.mass is not None
        self._guards, self.counts = backend.guards, counts_for(problem, backend.guards)
        self.modes = [0.0] * (self.counts.switches + 1)
        if method is not None and method.implicit:
            self._prepare_jacobians(backend.jacobians)
        self.lengths = {"size": self.size, "depth": self.depth, "columns": self.columns}
        self.lengths |= {
            "base": problem.system.base.size,
            "lanes": self._lanes,
            "guards": self.counts.outputs,
            "events": self.event_count,
            "hits": self.room_for_hits,
            "resets": self.reset_count,
            "switches": len(self.modes),
            **FIXED_LENGTHS,
        }

    def _prepare_jacobians(self, jacobians: Jacobians) -> None:
        self.columns, self.groups = jacobians.columns, jacobians.groups
        self.is_large, self._exact = jacobians.is_large, jacobians.exact
        self.has_jacobian = jacobians.is_given or self._exact is not None
        self._owners = jacobians.owners.astype(np.intp)
        self._linear = LinearSystems(self._problem, jacobians, self._members, len(self._paths))
        order = 0 if self.is_large else self._system.base.size
        self._mass, self._inverse = jacobians.mass, np.zeros((self._lanes, order, order))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        twin.modes, twin.sign, twin.work = self.modes.copy(), self.sign.copy(), self.work.copy()
        if hasattr(self, "_linear"):
            twin._inverse, twin._linear = self._inverse.copy(), self._linear.copy()
        return twin

    @property
    def base(self) -> Self:
        if not self.is_extended:
            return self
        view = copy.copy(self)
        view._system, view.is_extended = self._system.base, False
        view.size = view.equations = view._system.size
        view.components = (slice(view.size),)
        return view

    def full(self, value: float) -> Lanes:
        return np.full(self._lanes, value)

    def evaluate(self, t: float, y: Vector, f: Vector) -> None:
        if self._source is not None and self._source.replaces_fun:
            inputs = self._inputs(self._source.constants, t, y)
            self._source.program.evaluate(inputs, f)
            if self.is_extended and self._source.partials is not None:
                self._source.partials.rates(inputs, f)
            return
        for lanes, args in self._by_args():
            self._system.slopes(t, y[:, lanes], args, f[:, lanes])

    def evaluate_guards(self, t: float, y: Vector, guards: GuardValues) -> None:
        assert self._guards is not None
        self._guards.program.evaluate(self._inputs(self._guards.constants, t, y), guards)

    def events(self, t: Lanes, y: Vector, wanted: EventValues, g: EventValues) -> None:
        events, states = self._problem.options.events or (), self._system.unpack(y)
        for k in np.flatnonzero(wanted.any(axis=0)).tolist():
            args = self._problem.args_of(self._members[k // len(self._paths)])
            g[:, k] = values_of_events(
                events, float(t[k]), states[:, k], args, wanted[:, k].tolist()
            )

    def evaluate_reset(self, t: float, given: ResetRows, found: ResetRows) -> None:
        resets, found[:2] = self._problem.options.resets, np.nan
        assert resets is not None
        for k in np.flatnonzero(np.isfinite(given).all(axis=(0, 1))).tolist():
            args = self._problem.args_of(self._members[k // len(self._paths)])
            found[:2, :, k] = resets.apply(self._system, t, given[:, :, k], args)

    def _inputs(self, constants: Array, t: float, y: Vector) -> Inputs:
        rows = self._problem.parameters
        assert rows is not None
        parameters = (
            rows[0] if len(rows) == 1 else rows[self._members].repeat(len(self._paths), 0).T
        )
        return Inputs([t], y[:, 0] if self._lanes == 1 else y, parameters, constants, self.modes)

    def _by_args(self) -> Iterator[tuple[slice, Args]]:
        if len(self._problem.args) == 1:
            yield slice(None), self._problem.args_of(0)
        else:
            count = len(self._paths)
            for k, member in enumerate(self._members):
                yield slice(k * count, (k + 1) * count), self._problem.args_of(member)

    def alpha(self, t: float, y: Vector, alpha: Vector) -> None:
        assert self._system.alpha is not None
        self._system.each(self._system.alpha, t, y, (), alpha)

    def jumps(self, t: float, y: Vector, out: Vector) -> None:
        assert self._guards is not None and self._guards.jumps is not None
        self._guards.jumps.evaluate(self._inputs(self._guards.constants, t, y), out)

    def sum_of_directions(self, x: Vector, out: Vector) -> None:
        layout = self._system.layout
        assert layout is not None
        out[: layout.size] = x[: layout.size] + layout.rows(x).sum(axis=1)

    def times_mass(self, x: Vector, out: Vector) -> None:
        assert self._system.mass is not None
        out[: self.size] = self._system.mass.entries.times(x[: self.size])

    def algebraic_part(self, x: Vector, out: Vector) -> None:
        assert self._system.mass is not None
        out[: self.size] = self._system.mass.algebraic.times(x[: self.size])

    def column_at(self, group: int, c: Component) -> Any:
        return self._owners[group] if len(self._owners) else group

    def jacobian(self, t: float, y: Vector, lanes: Lanes, columns: Matrix) -> None:
        if self._exact is not None:
            values = np.empty((self.columns * self.size, self._lanes))
            self._exact.program.evaluate(self._inputs(self._exact.constants, t, y), values)
            np.copyto(columns, values.reshape(columns.shape), where=lanes)
            return
        for k in np.flatnonzero(lanes).tolist():
            if (given := self._linear.given(k, t, y[:, k])) is not None:
                columns[:, :, k] = given

    def adopt(self, jacobian: Matrix, lanes: Lanes) -> None:
        if self.is_large and self.columns:
            for k in np.flatnonzero(lanes).tolist():
                self._linear.adopt(k, jacobian[:, :, k])

    def factor(self, jacobian: Matrix, gain: Lanes, lanes: Lanes) -> None:
        for k in np.flatnonzero(lanes).tolist():
            if self.is_large:
                self._linear.factor(k, gain[k])
                continue
            matrix = self._mass.less(gain[k], jacobian[:, :, k].T)
            try:
                self._inverse[k], self.sign[k] = np.linalg.inv(matrix), np.linalg.slogdet(matrix)[0]
            except np.linalg.LinAlgError:
                self._inverse[k] = np.nan

    def solve(self, right: Vector, x: Vector) -> None:
        right, x = right[: self.size], x[: self.size]
        if self.is_large:
            for k in range(self._lanes):
                x[:, k] = self._linear.solve(k, right[:, k])
        elif self.is_extended:
            for k, inverse in enumerate(self._inverse):
                x[:, k] = for_each_direction(inverse.dot, self._system.layout, right[:, k])
        elif self._lanes == 1:
            x[...] = self._inverse[0] @ right
        else:
            x[...] = (self._inverse @ np.ascontiguousarray(right.T)[..., None])[..., 0].T

    def draw(self, batch: int, normals: Normals) -> None:
        rows = normals.transpose(0, 2, 1)
        is_direct = len(self._members) == 1 and rows.flags.c_contiguous
        drawn = rows if is_direct else np.empty((len(rows), len(self._paths), self.size))
        table, first = drawn.reshape(len(rows), -1), int(self.path[0]) * self.size
        for start in range(0, table.shape[1], _DRAWS_AT_ONCE):
            columns = table[:, start : start + _DRAWS_AT_ONCE]
            step_normals(self._problem.key, first + start, batch, columns)
        if not is_direct:
            rows[...] = np.tile(drawn, (1, len(self._members), 1))
