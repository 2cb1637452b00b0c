"""The nodes that a path stores as it chooses its steps, and the state of any adaptive path.

A run is one list of nodes. A node of order 0 starts a segment: it repeats the time of the one
before it, if there is one, and no step leads to it.
"""

from typing import NamedTuple

from ..._problem.floats import Array
from ..._problem.grid import Segments
from ..._problem.method import Method
from ..history import History, Interpolator, Outputs
from ..model import Model
from ..noise.local_errors import Randomness
from ..state import State, Table
from .family import Family
from .switches import NO_SWITCH, Crossing


class StoredSteps(NamedTuple):
    """The nodes of all members, one member after another. A call takes those from ``first`` on."""

    first: int
    stop: int
    stride: int  # node n has row n // stride of the tables. 0 if nothing is stored
    t: Array
    order: Array  # of the step that ends at each
    y: Table
    f: Table
    estimate: Table  # of the local error, by its leading term. It is f's table if not wanted
    has_modes: bool  # whether these are stored too. Samples need them if fun has switches
    time_scale: Array  # about the longest of the recent steps
    crossed: Array  # at a restart: the switch in the state that caused it, or NO_SWITCH
    modes: Array  # those of the next step, in a row for each node


class Stepper(State):
    """Paths that take adaptive steps, their own or stored ones."""

    family: Family
    crossing: Crossing
    segment: int  # the place of the next of the given segments
    later_segments: int  # how many of those follow its last, and belong to other members
    end: float  # of the one that it is in
    origin: int  # the place of its member's first node among the stored steps
    length: int  # how many nodes that member has, if it is one of several

    def last_of(self, steps: StoredSteps) -> int:
        """The node before which to stop."""
        return min(steps.stop, self.length) if self.length > 0 else steps.stop

    def is_between_segments(self, segments: Segments) -> bool:
        has_next = self.segment + self.later_segments < len(segments.end)
        return has_next and self.family.t == segments.end[self.segment - 1]

    def leave_segment(
        self, model: Model, segments: Segments, n: int, switch: int, scale: float
    ) -> int:
        """The first half of a restart at node n. Returns the switch to be crossed, if any."""
        family = self.family
        if n == 0 or self.is_between_segments(segments):
            model.low, model.high = segments.low[self.segment], segments.high[self.segment]
            self.end = segments.end[self.segment]
            self.segment += 1
            return NO_SWITCH
        if model.counts.state_switches > 0 and switch != NO_SWITCH:
            self.crossing.measure(model, family, switch, scale, segments.direction)
        return switch

    def enter_segment(self, model: Model, switch: int, scale: float) -> None:
        """The second half, once the model has its new modes."""
        if model.counts.state_switches > 0 and switch != NO_SWITCH and not model.has_mass:
            self.crossing.jump(model, self.family, scale)
        self.family.start(model, self.family.t)

    def restart_as_stored(
        self, model: Model, segments: Segments, steps: StoredSteps, n: int
    ) -> None:
        """Restart as the noise-free path did at its node n."""
        switch, scale, place = NO_SWITCH, 0.0, self.origin + n
        if model.counts.switches > 0:
            switch, scale = int(steps.crossed[place]), float(steps.time_scale[place])
        self.family.t = float(steps.t[place])
        switch = self.leave_segment(model, segments, n, switch, scale)
        self.take_stored_modes(model, steps, n)
        self.enter_segment(model, switch, scale)

    def take_stored_modes(self, model: Model, steps: StoredSteps, n: int) -> None:
        for i in range(model.counts.switches):
            model.modes[i] = steps.modes[(self.origin + n) * model.counts.switches + i]


class Reporting(Stepper):
    """Such paths, with noise and outputs."""

    history: History
    interpolator: Interpolator
    steps: int  # so far
    randomness: Randomness

    def remember_node(self, model: Model, order: int) -> None:
        family, history = self.family, self.history
        if order == 0:
            history.clear(model)
        history.advance(model, family.t)
        model.copy(family.y, history.y[history.newest])
        model.copy(family.f_new, history.f[history.newest])

    def write_outputs(
        self, model: Model, method: Method, segments: Segments, order: int, outputs: Outputs
    ) -> None:
        """Write the outputs up to the newest node. A stiff method must have remembered it."""
        family, interpolator, direction = self.family, self.interpolator, segments.direction
        if not method.stiff:
            while interpolator.is_due(model, outputs, family.t, direction, 0.0):
                if order > 0:
                    t = interpolator.next_time(outputs)
                    family.write_output(model, t, outputs, interpolator.written)
                else:
                    for c in model.components:
                        outputs.y[interpolator.written, c] = family.y[c]
                interpolator.written += 1
        elif outputs.size > 0:
            interpolator.write_due(model, self.history, outputs, order + 1, True, direction, 0.0)
