"""The model of the compiled back ends. This code is translated, and never run by Python."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from ..._graph.guards import GuardCounts
from ..._kernels.model import Model
from ..._kernels.state import (
    Component,
    EventValues,
    GuardValues,
    Lanes,
    Matrix,
    Normals,
    ResetRows,
    Vector,
    in_vectors,
)
from ..._problem.floats import Array
from ..._problem.resets import ROWS
from .factors import Factors, multiply
from .rows import add_rates, row_of, row_sum


class CompiledModel(Model):
    """It calls the user's functions through the pointers of a `Link`, one lane at a time."""

    member: Lanes
    factors: Factors
    lane_y: Annotated[Array, "size"]
    lane_f: Annotated[Array, "size"]
    lane_guards: Annotated[Array, "guards"]
    lane_events: Annotated[Array, "events"]
    event_inputs: Annotated[Array, "event_inputs"]  # y, and then which functions are wanted
    lane_given: Annotated[Array, "reset_rows", "size"]
    lane_found: Annotated[Array, "reset_rows", "size"]
    lane_jacobian: Annotated[Array, "columns", "base"]
    lane_partials: Annotated[Array, "partials"]
    partials: Annotated[Array, "partials", "lanes"]

    if TYPE_CHECKING:  # `build` supplies these
        link: Any  # a `layout.Link`
        base: Any  # this model, or another view of its memory
        width: int
        count: int  # of the lanes in use
        splat: Callable[[float], Lanes]
        lane_of: Callable[[Any, int], Any]  # one lane of a value or of an array
        call_pointer: Callable[[int, int, float, Array, int, Array], None]  # for that lane's member
        call_exact: Callable[[float, Array, int, Array], None]  # the Jacobian, likewise
        call_events: Callable[[float, Array, int, Array], None]
        call_resets: Callable[[float, Array, int, Array], None]
        call_python: Callable[[int, float, Array, int, Array], None]  # a context, told the lane
        draw_for: Callable[[Lanes, int, Normals, int], None]  # counters, a batch and a component

    @property
    def size(self) -> int:
        return self.link.lengths.size

    @property
    def components(self) -> range:
        return in_vectors(self.size) if self.is_extended else range(self.size)

    @property
    def is_extended(self) -> bool:
        return self.link.lengths.extended.is_extended

    @property
    def equations(self) -> int:
        return self.link.lengths.extended.equations if self.is_extended else self.size

    @property
    def depth(self) -> int:
        return self.link.lengths.depth

    @property
    def columns(self) -> int:
        return self.link.lengths.columns

    @property
    def groups(self) -> Array:
        return self.link.linear.groups

    def column_at(self, group: int, c: Component) -> Any:
        if self.link.linear.is_grouped:
            return int(self.link.linear.owners[self.size * group + c])  # type: ignore[operator]
        return group

    @property
    def is_large(self) -> bool:
        return self.link.lengths.matrix.is_large

    @property
    def has_mass(self) -> bool:
        return self.link.lengths.matrix.has_mass

    def sum_of_directions(self, x: Vector, out: Vector) -> None:
        for i in range(self.base.size):
            out[i] = x[i] + row_sum(self, x, row_of(self, i))

    def times_mass(self, x: Vector, out: Vector) -> None:
        multiply(self, self.link.linear.mass, x, out)

    def algebraic_part(self, x: Vector, out: Vector) -> None:
        multiply(self, self.link.linear.algebraic, x, out)

    @property
    def has_jacobian(self) -> bool:
        return self.link.linear.exact != 0 or self.link.linear.given_context != 0

    @property
    def counts(self) -> GuardCounts:
        return self.link.lengths.counts

    def evaluate_guards(self, t: float, y: Vector, guards: GuardValues) -> None:
        # Wide blocks read no more than the margins.
        function, count = self.link.functions.guards, self.counts.margins
        self._list_by_lane(function, t, y, self.lane_guards, count, guards)

    def _list_by_lane(
        self, function: int, t: float, y: Vector, room: Array, count: int, out: Array
    ) -> None:
        """A function beside fun that gives a list of values, of which that many are needed."""
        context = self.link.functions.fun_context
        if self.width == 1:
            self.call_pointer(function, context, t, y, 0, out)
        else:
            for lane in range(self.count):
                self.copy(self.lane_of(y, lane), self.lane_y)
                self.call_pointer(function, context, t, self.lane_y, lane, room)
                for i in range(count):
                    self.lane_of(out, lane)[i] = room[i]

    def full(self, value: float) -> Lanes:
        return self.splat(value)

    def evaluate(self, t: float, y: Vector, f: Vector) -> None:
        if self.is_extended:
            for c in self.components:
                f[c] = 0.0
            self.evaluate_partials(t, y, self.partials)
            add_rates(self, self.partials, y, f)
        self.base.evaluate_fun(t, y, f)

    def evaluate_fun(self, t: float, y: Vector, f: Vector) -> None:
        self._each_lane(self.link.functions.fun, self.link.functions.fun_context, t, y, f)

    def evaluate_partials(self, t: float, y: Vector, out: Array) -> None:
        function, count = self.link.functions.partials, self.link.lengths.extended.partials
        self._list_by_lane(function, t, y, self.lane_partials, count, out)

    def alpha(self, t: float, y: Vector, alpha: Vector) -> None:
        self._each_lane(self.link.functions.alpha, self.link.functions.alpha_context, t, y, alpha)

    def jumps(self, t: float, y: Vector, out: Vector) -> None:
        self._each_lane(self.link.functions.jumps, self.link.functions.fun_context, t, y, out)

    @property
    def event_count(self) -> int:
        return self.link.lengths.events

    @property
    def room_for_hits(self) -> int:
        return self.link.lengths.hits

    def events(self, t: Lanes, y: Vector, wanted: EventValues, g: EventValues) -> None:
        context, inputs = self.link.events_callback, self.event_inputs
        for lane in range(self.count):
            self.copy(self.lane_of(y, lane), inputs)
            if context != 0:
                for i in range(self.event_count):
                    inputs[self.size + i] = self.lane_of(wanted, lane)[i]
                self.call_python(context, self.lane_of(t, lane), inputs, lane, self.lane_events)
            else:
                self.call_events(self.lane_of(t, lane), inputs, lane, self.lane_events)
            for i in range(self.event_count):
                self.lane_of(g, lane)[i] = self.lane_events[i]

    @property
    def reset_count(self) -> int:
        return self.link.lengths.resets

    @property
    def has_shifts(self) -> bool:
        return self.link.lengths.has_shifts

    def evaluate_reset(self, t: float, given: ResetRows, found: ResetRows) -> None:
        context = self.link.resets_callback
        for lane in range(self.count):
            for row in range(ROWS):
                self.copy(self.lane_of(given[row], lane), self.lane_given[row])
            if context != 0:
                self.call_python(context, t, self.lane_given, lane, self.lane_found)
            else:
                self.call_resets(t, self.lane_given, lane, self.lane_found)
            for row in range(2):
                self.copy(self.lane_found[row], self.lane_of(found[row], lane))

    def _each_lane(self, function: int, context: int, t: float, y: Vector, out: Vector) -> None:
        if self.width == 1:
            self.call_pointer(function, context, t, y, 0, out)
        else:
            for lane in range(self.count):
                self.copy(self.lane_of(y, lane), self.lane_y)
                self.call_pointer(function, context, t, self.lane_y, lane, self.lane_f)
                self.copy(self.lane_f, self.lane_of(out, lane))

    def jacobian(self, t: float, y: Vector, lanes: Lanes, columns: Matrix) -> None:
        linear = self.link.linear
        for lane in range(self.count):
            if self.lane_of(lanes, lane):
                self.copy(self.lane_of(y, lane), self.lane_y)
                if linear.exact != 0:
                    self.call_exact(t, self.lane_y, lane, self.lane_jacobian)
                else:
                    self.call_python(linear.given_context, t, self.lane_y, lane, self.lane_jacobian)
                for j in range(self.columns):
                    self.copy(self.lane_jacobian[j], self.lane_of(columns[j], lane))

    def adopt(self, jacobian: Matrix, lanes: Lanes) -> None:
        context = self.link.linear.adopt_context
        if context != 0:
            for lane in range(self.count):
                if self.lane_of(lanes, lane):
                    for j in range(self.columns):
                        self.copy(self.lane_of(jacobian[j], lane), self.lane_jacobian[j])
                    self.call_python(context, 0.0, self.lane_jacobian, lane, self.lane_f)

    def factor(self, jacobian: Matrix, gain: Lanes, lanes: Lanes) -> None:
        if self.link.lengths.matrix.unknowns > 0:
            self.factors.assemble(self, jacobian, gain)
            self.factors.eliminate(self)
            return
        for lane in range(self.count):
            if self.lane_of(lanes, lane):
                context, own_gain = self.link.linear.factor_context, self.lane_of(gain, lane)
                self.call_python(context, own_gain, self.lane_y, lane, self.lane_f)

    def solve(self, right: Vector, x: Vector) -> None:
        if self.link.lengths.matrix.unknowns > 0:
            if self.is_extended:
                self.copy(right, x)
                self.factors.solve_directions(self, x)
            self.factors.solve(self.base, right, x)
            return
        context, length = self.link.linear.solve_context, float(self.size)
        for lane in range(self.count):
            self.copy(self.lane_of(right, lane), self.lane_y)
            self.call_python(context, length, self.lane_y, lane, self.lane_f)
            self.copy(self.lane_f, self.lane_of(x, lane))

    def draw(self, batch: int, normals: Normals) -> None:
        for c in range(self.size):
            self.draw_for(self.path * self.size + (c + 1), batch, normals, c)
