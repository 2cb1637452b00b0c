"""What a back end offers: paths that run one routine, and tables for them to write to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Protocol, Self, get_type_hints

import numpy as np

from .._graph.guards import GuardCounts, Guards
from .._kernels.adaptive.own_steps import OwnSteps
from .._kernels.model import Model
from .._kernels.state import Field, State, fields_of, members_of, names_of
from .._problem.floats import Array
from .._problem.method import Method
from .._problem.problem import Problem
from .jacobians import Jacobians

Routine = Callable[..., None]  # routine(model, state, *constants, *settings)
Constants = tuple[tuple[Any, ...], ...]  # the settings that shape its code, such as the method
Name = Any  # of a field. To mypy it has the field's own type

MODEL = names_of(Model, "model.")  # type: ignore[type-abstract]


@cache
def state_of(routine: Routine) -> type[State]:
    record: type[State] = get_type_hints(routine)["state"]
    return record


def has_own_steps(routine: Routine) -> bool:
    """Whether each path chooses its steps, and so has a block to itself."""
    return issubclass(state_of(routine), OwnSteps)


def finds_events(routine: Routine) -> bool:
    return "events" in members_of(state_of(routine))


class Paths(ABC):
    """The state of a routine, with one lane for each member and path, members outermost.

    A field is named through `names_of` its record, or through `MODEL`.
    """

    routine: Routine
    lanes: int

    @abstractmethod
    def run(self, *settings: tuple[Any, ...], blocks: range | None = None) -> None:
        """Call the routine on those blocks, or on all."""

    @abstractmethod
    def number(self, name: Name) -> Any:
        """A field that is one number for all lanes, or of one for each, the first lane's."""

    @abstractmethod
    def get(self, name: Name) -> Array:
        """A copy of any other field."""

    @abstractmethod
    def set(self, name: Name, values: Any) -> None:
        """Set a field. An array with a single lane serves for all."""

    @abstractmethod
    def copy(self) -> Self: ...

    @abstractmethod
    def by_block(self, name: Name) -> Array:
        """The field with a first axis for the blocks. It may be written, and lasts until `run`."""

    @abstractmethod
    def adopt(self, other: Self, blocks: Array, is_carried: Callable[[str], bool]) -> None:
        """Clear those blocks, and copy the carried fields that the other routine has too."""

    def use_parameters(self, problem: Problem) -> None:
        """Those of another problem of the same trace, for a warm call in machine code."""
        return

    def snapshot(self) -> Callable[[], None]:
        """For machine code: a function that puts the state back to what it is now."""
        raise NotImplementedError

    def numbers(self, name: Name) -> list[float]:
        """A field that is one number for each lane."""
        return [self.number(name)] if self.lanes == 1 else list(self.get(name).tolist())

    def work(self) -> Array:
        """The evaluations, Jacobians and factorisations of the first block, as a column."""
        return self.by_block(MODEL.work)[:1].T.copy()

    def fields(self) -> Iterator[Field]:
        """All that one call leaves for the next, apart from a back end's own."""
        yield from fields_of(Model, "model.")
        yield from fields_of(state_of(self.routine))


class Backend(Protocol):
    """A back end, set up for one system and method."""

    name: str
    calls_python: bool
    guards: Guards | None  # of fun's trace. Only adaptive steps hold its modes
    step_seconds: float  # a high guess for one step of one path

    @property
    def jacobians(self) -> Jacobians:
        """For implicit methods. They are not looked into until one needs them."""

    def prepare(self, routine: Routine, constants: Constants, lanes: int) -> object:
        """Compile now what `paths` would need for that many lanes."""

    def paths(
        self,
        problem: Problem,
        routine: Routine,
        constants: Constants,
        paths: range,
        *,
        is_apart: bool = False,
    ) -> Paths:
        """A fresh state for those paths of each member. Their numbers index the random numbers.

        If the members are kept apart, no block holds two. That may take some spare paths.
        """

    def table(self, rows: int, lanes: int) -> Array:
        """Room for that many states of each lane: (rows, size, lanes)."""


def method_in(constants: Constants) -> Method | None:
    """The method of a routine that takes steps."""
    return constants[0] if isinstance(constants[0], Method) else None


def counts_for(problem: Problem, guards: Guards | None) -> GuardCounts:
    return guards.counts if guards is not None and problem.method.adaptive else GuardCounts()


def room_for_hits(events: int, size: int) -> int:
    """How many events a kernel notes before Python must take them."""
    return 0 if not events else 64 if size <= 16 else 8


def set_model(paths: Paths, problem: Problem, numbers: range) -> None:
    """Give a fresh state the tolerances of its members, and the numbers of its paths."""
    if problem.method.adaptive:
        (rtol, atol), mass = problem.tolerances, problem.system.mass
        atol = atol if mass is None else mass.attainable(atol, np.abs(problem.y0).max(axis=0))
        for name, values in ((MODEL.rtol, rtol), (MODEL.atol, atol)):
            paths.set(name, values if values.shape[1] == 1 else values.repeat(len(numbers), axis=1))
    if problem.options.noise.independent and numbers.stop > 1:
        paths.set(MODEL.path, np.tile(np.arange(numbers.start, numbers.stop), problem.members))


def tiles(members: int, paths: range, lanes: int) -> Iterator[tuple[range, range]]:
    """Cut members × paths into pieces of at most ``lanes``: whole members, or parts of one."""
    count = max(len(paths), 1)
    together = max(lanes // count, 1)
    for member in range(0, members, together):
        for first in range(0, count, lanes):
            yield range(member, min(member + together, members)), paths[first : first + lanes]
