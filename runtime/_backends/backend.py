"""What a back end offers: paths that run one routine, and tables for them to write to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Protocol, Self, get_type_hints

from .._graph.guards import GuardCounts, Guards
from .._kernels.adaptive.own_steps import OwnSteps
from .._kernels.model import Model
from .._kernels.state import Field, State, fields_of
from .._problem.floats import Array
from .._problem.method import Method
from .._problem.problem import Problem
from .._results.result import Work
from .jacobians import Jacobians

Routine = Callable[..., None]  # routine(model, state, *constants, *settings)
Constants = tuple[tuple[Any, ...], ...]  # the settings that shape its code, such as the method


@cache
def state_of(routine: Routine) -> type[State]:
    record: type[State] = get_type_hints(routine)["state"]
    return record


def has_own_steps(routine: Routine) -> bool:
    """Whether each path chooses its steps, and so has a block to itself."""
    return issubclass(state_of(routine), OwnSteps)


class Paths(ABC):
    """The state of a routine, with one lane for each member and path, members outermost.

    Fields go by their dotted names, such as "history.y". Those of the model begin with "model.".
    """

    routine: Routine
    lanes: int

    @abstractmethod
    def run(self, *settings: tuple[Any, ...]) -> None:
        """Call the routine on every block."""

    @abstractmethod
    def number(self, name: str) -> Any:
        """A field that is one number for all lanes, or of one for each, the first lane's."""

    @abstractmethod
    def get(self, name: str) -> Array:
        """A copy of any other field."""

    @abstractmethod
    def set(self, name: str, values: Any) -> None:
        """Set a field. An array with a single lane serves for all."""

    @abstractmethod
    def copy(self) -> Self: ...

    def by_block(self, name: str) -> Array:
        """A view of the field with a first axis for the blocks. NumPy's paths have none."""
        raise NotImplementedError

    def afresh(self, name: str, *settings: tuple[Any, ...]) -> Callable[[Array], None]:
        """For one block of compiled code: a quick `run` from a state with that field alone set."""
        raise NotImplementedError

    def numbers(self, name: str) -> list[float]:
        """A field that is one number for each lane."""
        return [self.number(name)] if self.lanes == 1 else list(self.get(name).tolist())

    def work(self, method: Method) -> Work:
        """What the first block has done so far."""
        nfev = self.number("model.evaluations")
        if not method.implicit:
            return Work(nfev)
        return Work(nfev, self.number("model.jacobians"), self.number("model.factorisations"))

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
        self, problem: Problem, routine: Routine, constants: Constants, paths: range
    ) -> Paths:
        """A fresh state for those paths of each member. Their numbers index the random numbers."""

    def paths_apart(
        self, problem: Problem, routine: Routine, constants: Constants, paths: range
    ) -> Paths:
        """The same, with spare paths so that no block holds two members."""

    def table(self, rows: int, lanes: int) -> Array:
        """Room for that many states of each lane: (rows, size, lanes)."""


def method_in(constants: Constants) -> Method | None:
    """The method of a routine that takes steps."""
    return constants[0] if isinstance(constants[0], Method) else None


def counts_for(problem: Problem, guards: Guards | None) -> GuardCounts:
    return guards.counts if guards is not None and problem.method.adaptive else GuardCounts()


def tiles(members: int, paths: range, lanes: int) -> Iterator[tuple[range, range]]:
    """Cut members × paths into pieces of at most ``lanes``: whole members, or parts of one."""
    count = max(len(paths), 1)
    together = max(lanes // count, 1)
    for member in range(0, members, together):
        for first in range(0, count, lanes):
            yield range(member, min(member + together, members)), paths[first : first + lanes]
