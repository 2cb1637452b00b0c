"""Resets of the state: at the ends of given segments, and at the events that trigger them.

A step that meets a trigger is cut there. The restart that follows applies the resets. The event
locator searches that restart as a step of no length, and so finds any reset that they trigger.
"""

from typing import Annotated

from ..._problem import resets
from ..._problem.floats import EPS
from ..._problem.grid import Segments
from ..events import EventLocator
from ..model import Model
from ..state import EventValues, State, anywhere, each, only, where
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
    reach: float  # signed
    incoming: EventValues  # the change of each function over that time, before the reset
    changed: EventValues  # the functions after the resets
    after: EventValues  # and after any move onto constraints
    is_shifted: int  # whether the sensitivities still follow the time of a reset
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
            family.cut(model, only(events.cut_t), events.cut_y)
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
        for number in range(model.reset_count):
            if self.counts[number] > 0:
                has_shift = model.has_shifts and self.is_triggered[number] > 0
                self._apply_one(model, family, number, has_shift)
                self.counts[number], self.is_triggered[number] = 0.0, 0.0
        if events.is_cut:
            events.look_along(model, family.t, family.y, family.f_new, 0.0, self.changed)

    def _apply_one(self, model: Model, family: Family, number: int, has_shift: bool) -> None:
        if model.has_shifts and self.is_shifted:
            self.unshift(model, family)
        if has_shift:
            stage = resets.SAME_SHIFT if self.is_chained else resets.OWN_SHIFT
            model.reset(family.t, family.y, family.f_new, number, stage)
        elif model.has_shifts:
            for c in model.components:
                model.reset_given[resets.SHIFT, c] = 0.0
        for _ in range(int(self.counts[number])):
            model.reset(family.t, family.y, family.f_new, number, resets.CHANGE)
        self.is_shifted = int(model.has_shifts)
        if model.has_shifts and not model.has_mass:  # else only the restart can give the new slope
            model.release_modes()
            model.slope(family.t, family.y, family.f_new)
            self.unshift(model, family)

    def unshift(self, model: Model, family: Family) -> None:
        model.reset(family.t, family.y, family.f_new, 0, resets.UNSHIFT)
        self.is_shifted = 0

    def rearm(self, model: Model, family: Family, events: EventLocator) -> None:
        """After the restart, the events that have just fired begin anew.

        One that is still at its zero is put just clear of it, on the side that it is headed for.
        So rounding cannot make it fire at once, and a ball at rest cannot slip through the floor.
        """
        events.look_along(model, family.t, family.y, family.f_new, 0.0, self.after)
        events.look_along(model, family.t, family.y, family.f_new, self.reach, events.trial)
        for i in each(0, model.event_count):
            before, after, sign = abs(events.at_cut[i]), self.after[i], events.came_from[i]
            has_fired, approach = events.has_fired[i] > 0.0, -sign * self.incoming[i]
            stays = has_fired & (abs(self.changed[i]) <= 2 * before + 1e-9 * abs(approach))
            stays = stays & (abs(after) <= 2 * abs(self.changed[i]) + 10 * abs(approach))
            has_turned = -sign * (events.trial[i] - after) < _SMALL * approach
            side = where(has_turned, sign, -sign)
            is_plain = before < _SMALL * approach  # else rounding hides its rate
            side = where(is_plain, side, events.side[i])
            is_moved = stays & (side != 0.0) & (self.is_chained == 0)
            rounding = 8 * EPS * (abs(events.offset[i]) + abs(after)) + _JUST_CLEAR
            side = where(side > 0.0, rounding, -rounding)
            events.offset[i] = events.offset[i] + where(is_moved, after - events.side[i], 0.0)
            events.g[3, i] = where(is_moved, side, where(has_fired, after, events.g[3, i]))
            events.side[i] = where(is_moved, side, where(has_fired, 0.0, events.side[i]))
