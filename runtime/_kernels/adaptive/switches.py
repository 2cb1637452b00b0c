"""Steps that keep to a traced function's guards, which `_graph.guards` describes.

A step must resolve every guard, and a segment ends where a switch's margin turns negative.

A step can be too short to move y at all, so none is ever asked to resolve the band of rounding
about a switch. A step that ends in that band has met the switch. One that starts in it, and goes
straight through, is not taken: the modes change where it would have begun.
"""

from typing import Annotated

from ..._problem.floats import EPS, HUGE, Array
from ..model import Model
from ..norm import ErrorNorm
from ..roots import Bracket
from ..state import (
    GuardValues,
    Lanes,
    Modes,
    State,
    Vector,
    anywhere,
    each,
    maximum,
    minimum,
    only,
    peak,
    where,
)
from .family import Family

_OVERSHOOT = 1e-9  # of the step: how far past a switch in the state a segment may end
_FINEST = 1e-9  # of t: the shortest step that a dip in a margin may ask for
_INCREMENT = 1e-6  # of the time scale, for the rate at which a margin falls
_NEAR = 1e3  # slacks, within which a margin is close to rounding
_DIPPING = 0.01  # a dip that has a part in choosing the step
_CRAWL = 1e-3  # of the longest step: a step that dips in the state hold below this is a crawl
_CRAWL_AT_ROUNDING = 6  # what it counts for if they are close to rounding
_HARMLESS = 0.05  # tolerances, by which a switch that needs no restart may move a step
_FADING = 0.97  # of the time scale, at each step
NO_SWITCH = -1


class Crossing(State):
    """Carries paths over a switch that each would meet at a slightly different time."""

    lag: Lanes  # by which a path meets the switch after the node
    guards: GuardValues
    y: Vector
    jump_in_f: Vector  # f⁻ - f⁺

    def measure(
        self, model: Model, family: Family, switch: int, time_scale: float, direction: float
    ) -> None:
        """Find the lag, by one step of Newton's method on the margin. The old modes still hold."""
        increment, f = max(_INCREMENT * time_scale, 64 * EPS * abs(family.t)), family.slope()
        model.guards(family.t, family.y, self.guards)
        margin = self.guards[switch] + 0.0
        slack = self.guards[model.counts.first_slack + switch] + 0.0
        earlier = family.t - direction * increment
        for c in model.components:
            self.y[c] = family.y[c] + (earlier - family.t) * f[c]
        model.guards(earlier, self.y, self.guards)
        lag = (margin - slack) * (earlier - family.t) / (margin - self.guards[switch])
        self.lag = where(abs(margin - slack) <= 2 * slack, 0.0, lag)

    def jump(self, model: Model, family: Family, time_scale: float) -> None:
        """Under the new modes: add what the old slope does for longer, (f⁻ - f⁺) times the lag."""
        model.slope(family.t, family.y, self.jump_in_f)
        f = family.slope()
        for c in model.components:
            self.jump_in_f[c] = f[c] - self.jump_in_f[c]
            gain = self.jump_in_f[c] * self.lag
            is_usable = (abs(self.lag) <= time_scale) & (abs(gain) <= HUGE)
            family.y[c] = family.y[c] + where(is_usable, gain, 0.0)


class SwitchDetector(State):
    """Tests the steps of a block of one path."""

    samples: Annotated[Array, "samples", "guards", "lanes"]  # at thirds of the step
    probe: GuardValues
    slack: GuardValues  # at the start of the step, in the place of each margin
    y: Vector
    f: Vector
    released: int  # how many margins and phases are not followed, since that stalled the run
    coarseness: float  # the step's length over the longest that resolves the guards
    time_scale: float
    longest: float  # trial so far
    crawl: int  # what the last trial counts for as a crawl, or 0
    first_length: float  # of the first trial of this step that met a switch, or 0
    is_aiming: int  # whether the next trial must end at the target
    target: float
    has_crossed: int  # whether the newest node lies on a switch
    crossed: int  # which, if it is one in the state
    restarted_by: int  # the same for the node that began this segment
    lingerings: int  # crossings in a row after which the path never got well clear of the switch
    lingering_since: float
    passes: int  # over switches that did not matter, since the last restart
    other_modes: Modes
    gap: Vector
    bracket: Bracket
    looks_ahead: int  # whether the new modes are those of y, at the target, and not the node's
    has_looked_ahead: int  # at the newest node. Once is enough, or the modes might flip for ever

    def settle(self, model: Model, family: Family) -> None:
        """Take the modes that are right from the newest node on."""
        if not self.looks_ahead:
            self.target = family.t
            model.copy(family.y, self.y)
        self.take_modes(model, model.confined(self.target))
        self.has_looked_ahead, self.looks_ahead = self.looks_ahead, 0

    def try_to_pass(self, model: Model, family: Family, norm: ErrorNorm, h: float) -> None:
        """At a switch in time: take the new modes, and go on without a restart if that is harmless.

        It is if the change in f, here and a step ahead, moves y by far less than the tolerance.
        """
        reach = max(abs(h), self.time_scale)
        for i in range(model.counts.switches):
            self.other_modes[i] = model.modes[i]
        self.settle(model, family)
        for ahead in range(2):
            t = family.t + ahead * (reach if h > 0 else -reach)
            for c in model.components:
                self.y[c] = family.y[c] + (t - family.t) * family.f_new[c]
            for _ in range(2):  # under the old modes, and then under the new ones
                for i in range(model.counts.switches):
                    model.modes[i], self.other_modes[i] = self.other_modes[i], model.modes[i]
                model.copy(self.f, self.gap)
                model.slope(t, self.y, self.f)
            for c in model.components:
                self.gap[c] = self.f[c] - self.gap[c]
            if not only(norm.of(model, reach, self.gap)) < _HARMLESS:
                return
        self.has_crossed, self.passes = 0, self.passes + 1

    def take_modes(self, model: Model, t: float) -> None:
        """Those of y at that time."""
        model.release_modes()
        model.evaluate_guards(t, self.y, self.probe)
        for i in range(self.released, model.counts.switches):
            model.modes[i] = only(self.probe[model.counts.first_mode + i])

    def note_restart(self, t: float, switch: int) -> None:
        self.has_crossed, self.restarted_by, self.passes = 0, switch, 0
        self.lingering_since = self.lingering_since if self.lingerings > 0 else t
        self.lingerings = 0 if switch == NO_SWITCH else self.lingerings + 1

    def begin_step(self, model: Model, family: Family) -> None:
        model.guards(family.t, family.y, self.samples[0])
        for i in range(model.counts.state_switches):
            self.slack[i] = self.samples[0, model.counts.first_slack + i]
        if model.counts.state_switches > 0 and self.restarted_by != NO_SWITCH:
            last = self.restarted_by
            if anywhere(self.samples[0, last] > _NEAR * self.slack[last]):
                self.lingerings = 0
        self.is_aiming, self.first_length, self.has_crossed, self.crossed = 0, 0.0, 0, NO_SWITCH

    def look_ahead(self, model: Model, family: Family, h: float, most: float) -> None:
        """At the start of a segment: cross a switch that the path lies on, if it is headed past.

        From rest it would take many short steps to leave the band, all under the wrong mode. Each
        round of Picard's iteration here brings in one more derivative, over a longer time.
        """
        self.begin_step(model, family)
        model.copy(family.slope(), self.f)
        is_in_a_band, ahead = self._is_in_a_band(model, self.samples[0]), h
        while is_in_a_band and abs(ahead) < most and not self.has_looked_ahead:
            for c in model.components:
                self.y[c] = family.y[c] + ahead * self.f[c]
            model.guards(family.t + ahead, self.y, self.probe)
            if self._is_past(model, self.probe):
                switch = self._which(model, self.probe)
                if anywhere(self.samples[0, switch] < 2 * self.slack[switch]):
                    self.has_crossed, self.crossed = 1, switch
                    self.looks_ahead, self.target = 1, family.t
                return
            model.slope(family.t + ahead, self.y, self.f)
            is_in_a_band, ahead = self._is_in_a_band(model, self.probe), 4 * ahead

    def resolves(self, model: Model, family: Family) -> bool:
        """Sample the guards over a trial step, and say whether that is short enough for them."""
        h, g = family.t_new - family.t, self.samples
        for k in range(1, 4):
            self._sample(model, family, family.t_new if k == 3 else family.t + k * h / 3, g[k])
        counts, sweeps = model.counts, model.full(0.0)
        in_state, near = self._dips(model, self.released, counts.state_switches)
        in_time = self._dips(model, max(self.released, counts.state_switches), counts.margins)[0]
        for i in each(max(self.released, counts.margins), counts.first_slack):
            sweep = abs(g[1, i] - g[0, i]) + abs(g[2, i] - g[1, i]) + abs(g[3, i] - g[2, i])
            sweeps = maximum(sweeps, peak(where(sweep <= HUGE, sweep, 0.0)))
        dip = max(in_state, in_time) ** 0.5 if abs(h) > _FINEST * abs(family.t) else 0.0
        self.coarseness = max(dip, only(sweeps) if abs(h) > 64 * EPS * abs(family.t) else 0.0)

        self.longest = max(self.longest, abs(h))
        is_crawling = in_state > _DIPPING and abs(h) < _CRAWL * self.longest
        is_rounding = near > _DIPPING or abs(h) < 100 * _FINEST * abs(family.t)
        self.crawl = int(is_crawling) * (_CRAWL_AT_ROUNDING if is_rounding else 1)
        return self.coarseness <= 1.0

    def _dips(self, model: Model, first: int, stop: int) -> tuple[float, float]:
        """The worst dip of those margins, and of those that are close to rounding."""
        g, worst, near = self.samples, model.full(0.0), model.full(0.0)
        for i in each(first, stop):
            slack = self.slack[i]  # so that rounding makes no dip
            dip = _dip(g[0, i] + slack, g[1, i] + slack, g[2, i] + slack, g[3, i] + slack)
            worst = maximum(worst, peak(dip))
            near = maximum(near, peak(where(g[0, i] < _NEAR * slack, dip, 0.0)))
        return only(worst), only(near)

    def ends_well(self, model: Model, family: Family) -> bool:
        """Whether that step crosses no switch, or ends just past one.

        If not, aim at the first, or say that the newest node has crossed it already.
        """
        h = family.t_new - family.t
        self.time_scale = max(abs(h), _FADING * self.time_scale)
        k = 1
        while k <= 3 and not self._is_past(model, self.samples[k]):
            k += 1
        if k > 3:
            return True

        before = family.t + (k - 1) * h / 3
        after = family.t_new if k == 3 else family.t + k * h / 3
        if self.first_length == 0:
            self.first_length = abs(h)
        switch = self._locate(model, family, before, after, k)
        after = only(self.bracket.after)
        is_in_state = switch < model.counts.state_switches
        if not self.has_looked_ahead and self._starts_on(model, family, switch, after):
            self._sample(model, family, after, self.probe)
            self.has_crossed, self.crossed = 1, switch if is_in_state else NO_SWITCH
            self.looks_ahead, self.target = 1, after
            return False

        # A switch in time alone can be met exactly. One in the state moves as the step is retaken.
        overshoot = (_OVERSHOOT if is_in_state else 2 * EPS) * self.first_length
        is_near = abs(family.t_new - after) <= overshoot + (
            4 * EPS * abs(after) if is_in_state else 0.0
        )
        if is_near or (is_in_state and k == 3 and self._ends_in_the_band(model)):
            self.has_crossed, self.crossed = 1, switch if is_in_state else NO_SWITCH
            return True
        beyond = overshoot / 2 if is_in_state else 0.0
        self.is_aiming, self.target = 1, after + (beyond if h > 0 else -beyond)
        return False

    def _locate(self, model: Model, family: Family, before: float, after: float, k: int) -> int:
        """Close the bracket on the first switch in the third that ends at sample k, and name it."""
        bracket, switch = self.bracket, self._which(model, self.samples[k])
        at_before = self._least(model, self.samples[k - 1], k)
        at_after = self._least(model, self.samples[k], k)
        bracket.open(model.full(before), model.full(after), at_before, at_after)
        bracket.resolution = model.full(EPS * self.first_length / 2)
        while anywhere(bracket.is_open()):
            t = bracket.next_point()
            self._sample(model, family, only(t), self.probe)
            is_past = self._is_past(model, self.probe)
            if is_past:
                switch = self._which(model, self.probe)
            bracket.narrow(t, self._least(model, self.probe, k), (model.full(0.0) < 1.0) & is_past)
        return switch

    def _least(self, model: Model, guards: GuardValues, k: int) -> Lanes:
        """The least margin, of those switches that sample k is past."""
        least = model.full(HUGE)
        for i in each(self.released, model.counts.switches):
            at_start = self.samples[0, i]
            margin = guards[i] - where(at_start < 0.0, at_start, 0.0)
            counts = self._is_below(self.samples[k, i], at_start) & (margin == margin)
            least = minimum(least, -peak(where(counts, -margin, -HUGE)))
        return least

    def _starts_on(self, model: Model, family: Family, switch: int, after: float) -> bool:
        """Whether the path stays in that switch's band from the newest node until it is past."""
        edge = 2 * self.slack[switch]
        if not anywhere(self.samples[0, switch] <= edge):
            return False
        self._sample(model, family, family.t + (after - family.t) / 2, self.probe)
        return anywhere(self.probe[switch] <= edge)

    def _is_in_a_band(self, model: Model, guards: GuardValues) -> bool:
        is_inside = model.full(0.0)
        for i in each(self.released, model.counts.state_switches):
            is_inside = maximum(is_inside, peak(where(guards[i] < 2 * self.slack[i], 1.0, 0.0)))
        return anywhere(is_inside > 0.0)

    def _ends_in_the_band(self, model: Model) -> bool:
        """Whether the step ends past no switch by more than its slack."""
        is_far = model.full(0.0)
        for i in each(self.released, model.counts.switches):
            is_far = maximum(is_far, peak(where(self.samples[3, i] < -self.slack[i], 1.0, 0.0)))
        return not anywhere(is_far > 0.0)

    def _sample(self, model: Model, family: Family, t: float, guards: GuardValues) -> None:
        """The guards on Hermite's cubic, which is all the better near the ends of the step."""
        h, f = family.t_new - family.t, family.slope()
        theta = (t - family.t) / h
        for c in model.components:
            rise = family.y_new[c] - family.y[c]
            bend = (1 - theta) * (h * f[c] - rise) + theta * (rise - h * family.f_new[c])
            early, late = theta * (rise + (1 - theta) * bend), (1 - theta) * (theta * bend - rise)
            self.y[c] = family.y[c] + early if theta < 0.5 else family.y_new[c] + late
        model.guards(t, self.y, guards)

    def _is_past(self, model: Model, guards: GuardValues) -> bool:
        is_past = model.full(0.0) > 0.0
        for i in each(self.released, model.counts.switches):
            is_past = is_past | (
                peak(where(self._is_below(guards[i], self.samples[0, i]), 1.0, 0.0)) > 0.0
            )
        return anywhere(is_past)

    def _which(self, model: Model, guards: GuardValues) -> int:
        """The first switch that those guards are past."""
        i = self.released
        while i + 1 < model.counts.switches and not anywhere(
            self._is_below(guards[i], self.samples[0, i])
        ):
            i += 1
        return i

    def _is_below(self, margin: Lanes, at_start: Lanes) -> Lanes:
        """A margin may start a little below 0 after a switch. It must then fall further."""
        return margin < where(at_start < 0.0, at_start, 0.0)


def _dip(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    """Above 1 if a margin with these four values, of one sign, may reach 0 between them.

    A parabola through two values stays above 0 if their sum exceeds half its second difference.
    This asks for four times that, and adds the third difference for what is no parabola.
    """
    first, second = (a - 2 * b + c) / b, (b - 2 * c + d) / b
    bend = maximum(maximum(first, second), 0.0) + abs(second - first)
    least = minimum(minimum(a / b + 1.0, 1.0 + c / b), (c + d) / b)
    has_one_sign = (a / b > 1e-6) & (c / b >= 0.0) & (d / b >= 0.0)  # and has not just left 0
    is_returning = (a == 0.0) & (b > 0.0) & (18 * b - 9 * c + 2 * d < -1e-9 * b)  # it fell at first
    dip = where(has_one_sign & (bend <= HUGE) & (least > 0.0), 2 * bend / least, 0.0)
    return where(is_returning, 100.0, dip)
