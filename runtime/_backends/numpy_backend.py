"""The NumPy back end: the routines run as they are, on many paths at once."""

import copy
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any, Self, get_origin

import numpy as np

from .._graph.guards import Guards
from .._graph.program import MAX_OPERATIONS
from .._kernels.state import (
    MemberTable,
    State,
    Table,
    members_of,
)
from .._problem.floats import Array
from .._problem.method import Method
from .._problem.problem import Problem
from .._trace.capture import Point, Trace
from .backend import (
    Constants,
    Name,
    Paths,
    Routine,
    has_own_steps,
    method_in,
    set_model,
    state_of,
    tiles,
)
from .jacobians import Jacobians, Source
from .numpy_model import NumpyModel, zeros

_BLOCK_VALUES = 2**17  # in a state. Fewer would cost more in Python, and more would leave the cache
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
        return zeros(rows, self._size, lanes)


def _allocate(record: type[State], lengths: dict[str, int]) -> State:
    state = record()
    for name, kind in members_of(record).items():
        if get_origin(kind) is None:
            value: Any = _allocate(kind, lengths) if issubclass(kind, State) else kind()
        else:
            shape = [lengths[axis] for axis in kind.__metadata__]
            value = zeros(*shape) if "lanes" in kind.__metadata__ else [0.0] * shape[0]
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
        self.model = NumpyModel(problem, backend, routine, method, members, paths)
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
