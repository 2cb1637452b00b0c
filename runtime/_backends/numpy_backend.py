"""The NumPy back end: the routines run as they are, on many paths at once."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any, Self, get_origin

import numpy as np

from .._graph.guards import GuardCounts, Guards
from .._graph.program import MAX_OPERATIONS, Inputs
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
    MemberTable,
    Normals,
    ResetRows,
    State,
    Table,
    Vector,
    members_of,
)
from .._problem.events import values_of_events
from .._problem.floats import Array
from .._problem.method import Method
from .._problem.problem import Problem
from .._problem.resets import ROWS
from .._problem.system import Args
from .._trace.capture import Point, Trace
from .backend import (
    Constants,
    Name,
    Paths,
    Routine,
    counts_for,
    finds_events,
    has_own_steps,
    method_in,
    room_for_hits,
    set_model,
    state_of,
    tiles,
)
from .jacobians import Jacobians, LinearSystems, Source, for_each_direction

_BLOCK_VALUES = 2**17  # in a state. Fewer would cost more in Python, and more would leave the cache
_DRAWS_AT_ONCE = 15000  # counters, likewise
_LONGEST_JACOBIAN = 3000  # operations, beyond which differences of fun itself are quicker


class NumpyBackend:
    """Calls the user's function itself, so it takes any."""

    name, calls_python = "numpy", True

    def __init__(
        self, problem: Problem, trace: Trace | None = None, guards: Guards | None = None
    ) -> None:
        self.guards, self._system, self._start = (
            guards,
            problem.system.base,
            Point.start_of(problem),
        )
        self.source = Source.of(problem, trace, guards)
        self._size = problem.system.size
        self.step_seconds = 2e-5 + 3e-8 * self._size

    @cached_property
    def jacobians(self) -> Jacobians:
        most = MAX_OPERATIONS if self.source and self.source.replaces_fun else _LONGEST_JACOBIAN
        return Jacobians(self._system, self._start, self.source, most, calls_python=True)

    def prepare(self, routine: Routine, constants: Constants, lanes: int) -> None:
        pass

    def paths(
        self,
        problem: Problem,
        routine: Routine,
        constants: Constants,
        paths: range,
        *,
        is_apart: bool = False,
    ) -> Paths:
        return _NumpyPaths(problem, self, routine, constants, paths, is_apart)

    def table(self, rows: int, lanes: int) -> Array:
        return _zeros(rows, self._size, lanes)


def _zeros(*shape: int) -> Array:
    """The longer of the last two axes lies innermost, where NumPy's loops are quick."""
    if len(shape) > 1 and shape[-2] > shape[-1]:
        return np.zeros((*shape[:-2], shape[-1], shape[-2])).swapaxes(-1, -2)
    return np.zeros(shape)


class _NumpyModel(Model):
    """fun on some paths of some members."""

    components = (slice(None),)
    size = equations = depth = columns = event_count = room_for_hits = reset_count = 0
    groups = np.zeros((0, 1))
    has_jacobian = is_large = has_shifts = has_mass = is_extended = False
    counts = GuardCounts()

    def __init__(
        self,
        problem: Problem,
        backend: NumpyBackend,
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
        self.rtol, self.atol = _zeros(2, self.size * problem.method.adaptive, self._lanes)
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


def _allocate(record: type[State], lengths: dict[str, int]) -> State:
    state = record()
    for name, kind in members_of(record).items():
        if get_origin(kind) is None:
            value: Any = _allocate(kind, lengths) if issubclass(kind, State) else kind()
        else:
            shape = [lengths[axis] for axis in kind.__metadata__]
            value = _zeros(*shape) if "lanes" in kind.__metadata__ else [0.0] * shape[0]
        setattr(state, name, value)
    return state


class _ByMember:
    """A member table, as seen by lanes that have several paths of several members."""

    def __init__(self, table: Array, paths: int) -> None:
        self._table, self._paths = table, paths

    def __getitem__(self, index: tuple[int, slice]) -> Array:
        return np.repeat(self._table[index], self._paths, axis=1)


class _Block:
    def __init__(
        self,
        problem: Problem,
        backend: NumpyBackend,
        routine: Routine,
        method: Method | None,
        every_path: range,
        members: range,
        paths: range,
    ) -> None:
        self.model = _NumpyModel(problem, backend, routine, method, members, paths)
        self.state = _allocate(state_of(routine), self.model.lengths)
        first = members.start * len(every_path) + paths.start - every_path.start
        self.lanes = slice(first, first + len(members) * len(paths))
        self._members = slice(members.start, members.stop)
        self._repeats = len(paths) if len(members) > 1 else 1

    def share_of(self, settings: Any) -> Any:
        """The settings with each table cut down to this block."""
        changes: dict[str, Any] = {}
        for (name, kind), value in zip(members_of(type(settings)).items(), settings, strict=True):
            if kind is Table and value.shape[-1] > 1:
                changes[name] = value[..., self.lanes]
            elif kind is MemberTable and value.shape[-1] > 1:
                own = value[..., self._members]
                changes[name] = own if self._repeats == 1 else _ByMember(own, self._repeats)
        return settings._replace(**changes) if changes else settings

    def place(self, name: str) -> tuple[Any, str]:
        """The record that holds a field, and the field's name in it."""
        *outer, last = name.split(".")
        return reduce(getattr, outer, self if outer[:1] == ["model"] else self.state), last


class _NumpyPaths(Paths):
    """The fields are attributes of each block. `by_block` gives copies, and writes them back."""

    def __init__(
        self,
        problem: Problem,
        backend: NumpyBackend,
        routine: Routine,
        constants: Constants,
        paths: range,
        is_apart: bool,
    ) -> None:
        self.routine, self._constants = routine, constants
        self.lanes = problem.members * len(paths)
        width = max(_BLOCK_VALUES // problem.system.size, 1)
        if is_apart or has_own_steps(routine):
            width = min(width, len(paths))
        pieces, method = tiles(problem.members, paths, width), method_in(constants)
        self._blocks = [
            _Block(problem, backend, routine, method, paths, *piece) for piece in pieces
        ]
        self._lent: dict[str, Array] = {}
        set_model(self, problem, paths)

    def run(self, *settings: tuple[Any, ...], blocks: range | None = None) -> None:
        self._write_back()
        with np.errstate(all="ignore"):
            for block in map(self._blocks.__getitem__, blocks or range(len(self._blocks))):
                own = map(block.share_of, settings)
                self.routine(block.model, block.state, *self._constants, *own)

    def by_block(self, name: Name) -> Array:
        if name not in self._lent:
            kind = next(field.kind for field in self.fields() if field.name == name)
            self._lent[name] = np.array([getattr(*x.place(name)) for x in self._blocks], kind)
        return self._lent[name]

    def _write_back(self) -> None:
        while self._lent:
            name, values = self._lent.popitem()
            for block, own in zip(self._blocks, values, strict=True):
                is_array = isinstance(getattr(*block.place(name)), np.ndarray)
                record, last = block.place(name)
                setattr(record, last, own.copy() if is_array else own.tolist())

    def adopt(self, other: Self, blocks: Array, is_carried: Callable[[str], bool]) -> None:
        self._write_back()
        other._write_back()
        names = {field.name for field in self.fields()} & {field.name for field in other.fields()}
        for k in blocks.tolist():
            new, old = self._blocks[k], other._blocks[k]
            new.state = _allocate(state_of(self.routine), new.model.lengths)
            for name in filter(is_carried, names):
                value = getattr(*old.place(name))
                if np.shape(value) == np.shape(getattr(*new.place(name))):
                    record, last = new.place(name)
                    setattr(record, last, copy.copy(value))

    def number(self, name: Name) -> Any:
        self._write_back()
        value = getattr(*self._blocks[0].place(name))
        return value.item(0) if isinstance(value, np.ndarray) else value

    def get(self, name: Name) -> Array:
        self._write_back()
        values = [getattr(*block.place(name)) for block in self._blocks]
        return np.array(values[0]) if isinstance(values[0], list) else np.concatenate(values, -1)

    def set(self, name: Name, values: Any) -> None:
        self._write_back()
        for block in self._blocks:
            old = getattr(*block.place(name))
            if isinstance(old, np.ndarray):
                new = np.empty_like(old)  # since two fields may hold the same array
                new[...] = values[..., block.lanes] if values.shape[-1] > 1 else values
            else:
                new = values.tolist() if isinstance(old, list) else values
            setattr(*block.place(name), new)

    def copy(self) -> Self:
        self._write_back()
        twin = copy.copy(self)
        twin._blocks, twin._lent = copy.deepcopy(self._blocks), {}
        return twin
