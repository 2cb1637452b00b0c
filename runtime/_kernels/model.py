"""The differential equation, as the algorithms see it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Annotated, Any

from .._graph.guards import GuardCounts
from .._problem.floats import HUGE, NAN, Array
from .._problem.resets import CODE, SHIFT, SLOPE, STAGES, STATE
from .state import (
    Component,
    EventValues,
    GuardValues,
    Lanes,
    Matrix,
    Modes,
    Normals,
    ResetRows,
    State,
    Vector,
    total,
)

EVALUATIONS, JACOBIANS, FACTORISATIONS = range(3)


class Model(State, ABC):
    """fun on one block of paths, and what else differs by back end. Each subclasses it."""

    low: float  # fun is evaluated at times from low to high only
    high: float
    rtol: Vector  # if the steps are adaptive
    atol: Vector
    path: Lanes  # the number of each lane's sample path, which its random numbers depend on
    work: Annotated[list[float], "work"]  # how many evaluations and so on it has made
    sign: Lanes  # of the determinant of I - gain J, if the system is small and has been factored
    modes: Modes  # of fun's switches, if the steps are adaptive, and one more for `jumps`
    reset_given: ResetRows
    reset_found: ResetRows

    def slope(self, t: float, y: Vector, f: Vector) -> None:
        """f = fun(t, y). A Python function is not called on a lane that is not finite."""
        self.work[EVALUATIONS] += 1
        self.evaluate(self.confined(t), y, f)

    def guards(self, t: float, y: Vector, guards: GuardValues) -> None:
        """The margins, the phases and the modes."""
        self.evaluate_guards(self.confined(t), y, guards)

    def reset(self, t: float, y: Vector, f: Vector, number: int, stage: int) -> None:
        """Apply a stage of that reset to y, whose slope is f."""
        given, found = self.reset_given, self.reset_found
        for c in self.components:
            given[STATE, c], given[SLOPE, c] = y[c], f[c] if self.has_shifts else self.full(0.0)
            given[CODE, c] = self.full(float(STAGES * number + stage))
        self.evaluate_reset(t, given, found)
        for c in self.components:
            y[c], given[SHIFT, c] = found[STATE, c], found[SHIFT, c]

    def filter(self, x: Vector, room: Vector, out: Vector) -> None:
        """(M - gain J)⁻¹ M x, which damps the stiff modes of x and keeps to the constraints."""
        if self.has_mass:
            self.times_mass(x, room)
            self.solve(room, out)
        else:
            self.solve(x, out)

    def release_modes(self) -> None:
        """Let each switch follow the point at which fun is evaluated."""
        for i in range(self.counts.switches):
            self.modes[i] = NAN

    def confined(self, t: float) -> float:
        return min(max(t, self.low), self.high)

    def copy(self, source: Vector, target: Vector) -> None:
        for c in self.components:
            target[c] = source[c]

    def is_finite(self, y: Vector) -> Lanes:
        zero_or_nan = self.full(0.0)
        for c in self.components:
            zero_or_nan += total(0.0 * y[c])
        return zero_or_nan <= HUGE

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of real components."""

    @property
    @abstractmethod
    def is_extended(self) -> bool:
        """Whether the state holds sensitivities too, as `_problem.extended` lays them out."""

    @property
    @abstractmethod
    def base(self) -> "Model":
        """The model of y alone, which leads each vector. Its Jacobian serves every direction."""

    @property
    @abstractmethod
    def equations(self) -> int:
        """The components that are not padding."""

    @property
    @abstractmethod
    def components(self) -> Iterable[Component]: ...

    @property
    @abstractmethod
    def depth(self) -> int:
        """The length of `Vectors` and `Coefficients`."""

    @property
    @abstractmethod
    def columns(self) -> int:
        """Of a `Matrix`: one for each group of the Jacobian's columns, or none if it needs none."""

    @property
    @abstractmethod
    def groups(self) -> Array:
        """The group of each column. No two columns of a group have an entry in the same row."""

    @abstractmethod
    def column_at(self, group: int, c: Component) -> Any:
        """The column of that group which has an entry in row c, as an index."""

    @property
    @abstractmethod
    def is_large(self) -> bool:
        """Whether the Jacobian is kept as sparse. If not, each column is a group of its own."""

    @property
    @abstractmethod
    def has_mass(self) -> bool:
        """Whether the equation is M y' = f. If not, M is the identity in what follows."""

    @abstractmethod
    def sum_of_directions(self, x: Vector, out: Vector) -> None:
        """From an extended vector to one of the base: each component plus all of its row."""

    @abstractmethod
    def times_mass(self, x: Vector, out: Vector) -> None: ...

    @abstractmethod
    def algebraic_part(self, x: Vector, out: Vector) -> None:
        """Its projection onto the null space of M."""

    @property
    @abstractmethod
    def has_jacobian(self) -> bool:
        """Whether `jacobian` may be called."""

    @property
    @abstractmethod
    def counts(self) -> GuardCounts: ...

    @property
    @abstractmethod
    def event_count(self) -> int: ...

    @property
    @abstractmethod
    def room_for_hits(self) -> int: ...

    @property
    @abstractmethod
    def reset_count(self) -> int: ...

    @property
    @abstractmethod
    def has_shifts(self) -> bool:
        """Whether the state holds sensitivities, for which the time of a reset moves."""

    @abstractmethod
    def evaluate_reset(self, t: float, given: ResetRows, found: ResetRows) -> None: ...

    @abstractmethod
    def events(self, t: Lanes, y: Vector, wanted: EventValues, g: EventValues) -> None:
        """The event functions, or at least the wanted ones. An error in one gives NaN."""

    @abstractmethod
    def evaluate_guards(self, t: float, y: Vector, guards: GuardValues) -> None: ...

    @abstractmethod
    def full(self, value: float) -> Lanes:
        """The same number in every lane."""

    @abstractmethod
    def evaluate(self, t: float, y: Vector, f: Vector) -> None: ...

    @abstractmethod
    def alpha(self, t: float, y: Vector, alpha: Vector) -> None:
        """The user's α."""

    @abstractmethod
    def jumps(self, t: float, y: Vector, out: Vector) -> None:
        """The guards' program of that name."""

    @abstractmethod
    def jacobian(self, t: float, y: Vector, lanes: Lanes, columns: Matrix) -> None:
        """The exact ∂f/∂y or the user's, in the chosen lanes."""

    @abstractmethod
    def adopt(self, jacobian: Matrix, lanes: Lanes) -> None:
        """Note that the Jacobian is new in the chosen lanes."""

    @abstractmethod
    def factor(self, jacobian: Matrix, gain: Lanes, lanes: Lanes) -> None:
        """Prepare to solve with M - gain J. Only the chosen lanes have changed since last time."""

    @abstractmethod
    def solve(self, right: Vector, x: Vector) -> None:
        """Solve (M - gain J) x = right, for y and for each direction."""

    @abstractmethod
    def draw(self, batch: int, normals: Normals) -> None:
        """Each path's standard normal numbers for that batch of steps, as in `normals`."""
