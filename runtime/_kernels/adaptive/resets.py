"""Resets of the state: at the ends of given segments, and at the events that trigger them.

A step that meets a trigger is cut there. The restart that follows applies the resets. The event
locator searches that restart as a step of no length, and so finds any reset that they trigger.
"""

from typing import Annotated

from ..._problem import resets
from ..._problem.grid import Segments
from ..events import EventLocator
from ..model import Model
from ..state import EventValues, State, Vector, anywhere, each, only, where
from .family import Family

_REACH = 1e-3  # of the usual step: how far to look along the slope, for the rate of an event
_SMALL = 1e-3  # of that rate before the reset
_JUST_CLEAR = 1e-100
_HURRIED = 1e-5  # of the longest gap between events that reset
_MOST_HURRIED = 50  # in a row, and two for each event function


class Resetter(State):
    is_due: int  # at the newest node
    is_chained: int  # whether other resets have triggered them
    counts: Annotated[list[float], "resets"]  # how often each is to be applied
    is_triggered: Annotated[list[float], "resets"]
    f: Vector
    reach: float  # signed
    incoming: EventValues  # the change of each function over that time, before the reset
    after: EventValues
    last_time: float  # of an event that reset
    longest_gap: float
    hurried: int  # such events in a row, each very soon after the last

    def are_endless(self, model: Model) -> bool:
        return self.hurried > _MOST_HURRIED + 2 * model.event_count

    def cut(
        self, model: Model, family: Family, events: EventLocator, order: int, usual_step: float
    ) -> None:
        """End the newest step at the trigger. The usual step is signed."""
        self.is_chained, self.reach = int(order == 0), _REACH * usual_step
        if order > 0:
            family.t = only(events.cut_t)
            model.copy(events.cut_y, family.y)
            model.slope(family.t, family.y, family.f_new)
        events.look_along(model, family.t, family.y, family.f_new, -self.reach, self.incoming)
        for i in each(0, model.event_count):
            self.incoming[i], events.g[3, i] = events.at_cut[i] - self.incoming[i], events.at_cut[i]

        gap = abs(family.t - (self.last_time if self.longest_gap > 0 else events.first_time))
        self.last_time, self.longest_gap = family.t, max(self.longest_gap, gap)
        is_hurried = gap <= _HURRIED * max(self.longest_gap, abs(usual_step))
        self.hurried = self.hurried + 1 if is_hurried else 0

    def note_times(self, segments: Segments, segment: int) -> None:
        """Those that begin that segment."""
        for k in range(int(segments.first_reset[segment]), int(segments.first_reset[segment + 1])):
            self.counts[int(segments.resets[k])] += 1.0

    def apply(self, model: Model, family: Family, events: EventLocator) -> None:
        """In the order of the user's list."""
        for i in range(model.event_count if events.is_cut else 0):
            if anywhere(events.has_fired[i] * events.reset[i] > 0.0):
                triggered = int(only(events.reset[i])) - 1
                self.counts[triggered], self.is_triggered[triggered] = 1.0, 1.0
        model.copy(family.f_new, self.f)
        for number in range(model.reset_count):
            if self.counts[number] > 0:
                is_shifted = model.has_shifts and self.is_triggered[number] > 0
                self._apply_one(model, family, number, is_shifted)
                self.counts[number], self.is_triggered[number] = 0.0, 0.0

    def _apply_one(self, model: Model, family: Family, number: int, is_shifted: bool) -> None:
        if is_shifted:
            stage = resets.SAME_SHIFT if self.is_chained else resets.OWN_SHIFT
            model.reset(family.t, family.y, self.f, number, stage)
        elif model.has_shifts:
            for c in model.components:
                model.reset_given[resets.SHIFT, c] = 0.0
        for _ in range(int(self.counts[number])):
            model.reset(family.t, family.y, self.f, number, resets.CHANGE)
        if model.has_shifts:
            model.release_modes()
            model.slope(family.t, family.y, self.f)
            model.reset(family.t, family.y, self.f, number, resets.UNSHIFT)

    def rearm(self, model: Model, family: Family, events: EventLocator) -> None:
        """After the restart, the events that have just fired begin anew.

        One that is still at its zero and has turned back, as a ball's height does, is put just
        clear of it. So rounding cannot make it fire at once, and it cannot slip through either.
        """
        events.look_along(model, family.t, family.y, family.f_new, 0.0, self.after)
        events.look_along(model, family.t, family.y, family.f_new, self.reach, events.trial)
        for i in each(0, model.event_count):
            before, after, sign = abs(events.at_cut[i]), self.after[i], events.came_from[i]
            has_fired, approach = events.has_fired[i] > 0.0, -sign * self.incoming[i]
            stays = has_fired & (abs(after) <= 2 * before + 1e-9 * abs(approach))
            has_turned = -sign * (events.trial[i] - after) < _SMALL * approach
            side = where(has_turned, sign * _JUST_CLEAR, 0.0)
            side = where(before < _SMALL * approach, side, events.side[i])  # else rounding hides it
            bounces = stays & (side != 0.0) & (self.is_chained == 0)
            events.offset[i] = events.offset[i] + where(bounces, after, 0.0)
            events.g[3, i] = where(bounces, side, where(has_fired, after, events.g[3, i]))
            events.side[i] = where(bounces, side, where(has_fired, 0.0, events.side[i]))
