"""The event locator: it finds the zeros of the user's event functions g within each step.

A step is searched in *pieces*, on the interpolant that dense output uses. Each piece is sampled at
its thirds, and is cut shorter if those values bend so much that two zeros might hide between them.
A place in a step is the fraction θ of it.
"""

from typing import Annotated, NamedTuple

from .._problem.floats import EPS, HUGE, NAN, TINY, Array
from .._problem.method import Method
from .history import History
from .model import Model
from .roots import Bracket
from .state import (
    Coefficients,
    EventValues,
    Lanes,
    State,
    Table,
    Vector,
    anywhere,
    each,
    maximum,
    minimum,
    peak,
    where,
)
from .weights import chord_moments, match_moments

_SHORTEST_PIECE = 3.0**-12
_COARSEST = 1024.0  # roundings of a step, to which a zero is found however late it is
# Rounding noise in g would have every piece cut without end. So cuts have a budget.
_MOST_CUTS, _CUTS_A_STEP = 500.0, 2.0


class Step(NamedTuple):
    """The step that ends ``lag`` nodes before the newest, and how it is interpolated."""

    history: History
    lag: int
    terms: int
    from_y: bool

    def end(self, model: Model) -> int:
        return self.history.slot(model, self.lag)

    def start(self, model: Model) -> int:
        """The first node of a segment counts as a step of no length."""
        return self.history.slot(model, min(self.lag + 1, self.history.length - 1))

    def length(self, model: Model) -> float:
        return self.history.t[self.end(model)] - self.history.t[self.start(model)]


class EventLocator(State):
    # The caller sets these five.
    number: EventValues  # from 1
    direction: EventValues
    until_terminal: EventValues  # occurrences. It never falls to 0 if the event is not terminal
    reset: EventValues  # the number from 1 of the reset that it triggers, or 0
    first_time: float  # of the run. As in SciPy, a function that leaves 0 there has an event

    has_ended: Lanes  # 1 once the path has met a terminal event
    ended_at: Lanes
    has_met_nan: Lanes
    # The hits that the caller has yet to take, in order.
    hits: int
    hit_number: Annotated[Array, "hits", "lanes"]  # 0 for none, and negative where g turns NaN
    hit_t: Annotated[Array, "hits", "lanes"]
    hit_y: Annotated[Array, "hits", "size", "lanes"]

    # The search of a step ends at the first trigger.
    is_cut: int
    cut_t: Lanes
    cut_y: Vector
    at_cut: EventValues
    has_fired: EventValues  # 1 for those with a hit at the time of the last
    fired_at: Lanes
    came_from: EventValues  # the sign that each of those had
    offset: EventValues  # these two move a function's zero by rounding, as `Resetter.rearm` says
    side: EventValues

    is_searching: int  # whether the search of a step is unfinished
    piece_start: Lanes
    piece_end: Lanes
    next_width: Lanes
    cuts: Lanes  # that count against the budget
    g: Annotated[Array, "samples", "events", "lanes"]  # at the thirds of the piece
    thirds: int  # how many of those have been looked at
    is_crossing: EventValues  # 1 for the events of the last of those that are not yet hits
    is_wanted: EventValues  # 1 for the functions to evaluate
    trial: EventValues
    at_root: EventValues
    bracket: Bracket
    t: Lanes  # the point that was last interpolated
    y: Vector
    nodes: Coefficients
    weights: Annotated[Array, "depth", "lanes"]

    def begin(self, model: Model, step: Step) -> None:
        """Take up the step after the one that was searched last."""
        is_live = model.is_finite(step.history.y[step.end(model)]) & (self.has_ended < 1.0)
        self.piece_end, self.next_width = where(is_live, 0.0, 1.0), model.full(1.0)
        self.cuts = maximum(self.cuts - _CUTS_A_STEP, 0.0)
        self.is_searching, self.thirds = 1, 3
        if model.reset_count > 0:
            self.is_cut, self.fired_at = 0, model.full(NAN)

    def search(self, model: Model, step: Step) -> None:
        """Go on until the step is done, or there is no room for another hit."""
        while self.is_searching and self.hits < model.room_for_hits:
            if anywhere(_any_of(model, self.is_crossing)):
                self._locate_first(model, step)
                self._note_hit(model)
            elif model.reset_count > 0 and self.is_cut:
                self.is_searching = 0
            elif self.thirds < 3:
                self._mark_crossings(model, step)
            elif anywhere(self.piece_end < 1.0):
                self._sample_next_piece(model, step)
            else:
                self.is_searching = 0

    def look_along(
        self, model: Model, t: float, y: Vector, f: Vector, reach: float, g: EventValues
    ) -> None:
        """All the functions, that much later on the tangent."""
        self.t = model.full(t + reach)
        for c in model.components:
            self.y[c] = y[c] + reach * f[c]
        self._evaluate_all(model, g)

    def _evaluate_all(self, model: Model, g: EventValues) -> None:
        for i in each(0, model.event_count):
            self.is_wanted[i] = model.full(1.0)
        self._evaluate(model, g)

    def _evaluate(self, model: Model, g: EventValues) -> None:
        model.events(self.t, self.y, self.is_wanted, g)
        if model.reset_count > 0:
            for i in each(0, model.event_count):
                g[i] = (g[i] - self.offset[i]) + self.side[i]

    def _sample_next_piece(self, model: Model, step: Step) -> None:
        g, is_live = self.g, self.piece_end < 1.0
        self.piece_start = self.piece_end
        self.piece_end = minimum(self.piece_start + self.next_width, 1.0)
        for i in each(0, model.event_count):
            g[0, i], self.is_wanted[i] = g[3, i], where(is_live, 1.0, 0.0)
        for k in range(1, 4):
            self._interpolate(model, step, self._third(k))
            self._evaluate(model, g[k])

        may_hide, may_cross = model.full(0.0), model.full(0.0)
        for i in each(0, model.event_count):
            a, b, c, d = g[0, i], g[1, i], g[2, i], g[3, i]
            bend = maximum(abs(a - 2 * b + c), abs(b - 2 * c + d))
            clearance = minimum(minimum(_clearance(a, b), _clearance(b, c)), _clearance(c, d))
            may_hide = maximum(may_hide, peak(where(clearance < 2 * bend, 1.0, 0.0)))
            keeps_sign = (a * b > 0.0) & (b * c > 0.0) & (c * d > 0.0)
            may_cross = maximum(may_cross, peak(where(keeps_sign, 0.0, 1.0)))
        width = self.piece_end - self.piece_start
        is_cut = (may_hide > 0.0) & (width > _SHORTEST_PIECE) & (self.cuts < _MOST_CUTS)
        is_cut = is_cut & (step.length(model) != 0.0)
        self.cuts = where(is_cut, self.cuts + 1.0, self.cuts)
        self.next_width = where(is_cut, width / 3, 2 * width)
        self.piece_end = where(is_cut, self.piece_start, self.piece_end)
        for i in each(0, model.event_count):
            g[3, i] = where(is_cut | ~is_live, g[0, i], g[3, i])
        self.thirds = 0 if anywhere(may_cross > 0.0) else 3

    def _mark_crossings(self, model: Model, step: Step) -> None:
        """Those of the next third, in their events' directions."""
        k, has_length = self.thirds, step.length(model) != 0.0
        is_live = (self.piece_end > self.piece_start) & (self.has_ended < 1.0)
        begins_run = has_length and k == 0 and step.history.t[step.start(model)] == self.first_time
        for i in each(0, model.event_count):
            before, after, direction = self.g[k, i], self.g[k + 1, i], self.direction[i]
            leaves_zero = (before == 0.0) & (self.piece_start == 0.0) & begins_run
            if model.reset_count > 0:  # a ball that is thrown up from the floor does not bounce
                leaves_zero = leaves_zero & ((self.reset[i] == 0.0) | (direction != 0.0))
            rises = ((before < 0.0) | leaves_zero) & (after >= 0.0) & (direction >= 0.0)
            falls = ((before > 0.0) | leaves_zero) & (after <= 0.0) & (direction <= 0.0)
            # A zero may lie just before the edge of the function's domain.
            is_undefined = (after != after) & ((before == before) | (self.has_met_nan < 1.0))
            crosses = rises | falls | (is_undefined & has_length)
            self.is_crossing[i] = where(is_live & crosses, 1.0, 0.0)
        self.thirds += 1

    def _locate_first(self, model: Model, step: Step) -> None:
        """Interpolate where the first crossing function leaves its sign. Those stay wanted."""
        before, after, bracket = self.g[self.thirds - 1], self.g[self.thirds], self.bracket
        for i in each(0, model.event_count):
            self.is_wanted[i] = where(abs(before[i]) > 0.0, 0.0, self.is_crossing[i])
        is_at_start = _any_of(model, self.is_wanted)
        for i in each(0, model.event_count):
            self.is_wanted[i] = where(is_at_start, self.is_wanted[i], self.is_crossing[i])
            self.at_root[i] = after[i]
        low, h = self._third(self.thirds - 1), abs(step.length(model))
        is_sought = _any_of(model, self.is_wanted) & ~is_at_start & (h > 0.0)
        high = where(is_sought, self._third(self.thirds), low)
        bracket.open(low, high, model.full(1.0), self._least_share(model, before, after))
        # Below the spacing of times, a function is mostly noise.
        spacing = abs(step.history.t[step.end(model)]) / (2 * h + TINY)
        bracket.resolution = model.full(EPS * min(max(spacing, 1.0), _COARSEST))
        while True:
            is_open = bracket.is_open()
            theta = where(is_open, bracket.next_point(), bracket.after)
            self._interpolate(model, step, theta)
            if not anywhere(is_open):
                break
            self._evaluate(model, self.trial)
            share = self._least_share(model, before, self.trial)
            is_past = is_open & ~(share > 0.0)
            for i in each(0, model.event_count):
                is_later = is_past & (_share(before[i], self.trial[i]) > 0.0)
                self.is_wanted[i] = where(is_later, 0.0, self.is_wanted[i])
                self.at_root[i] = where(is_past, self.trial[i], self.at_root[i])
            bracket.narrow(theta, share, is_past)

    def _least_share(self, model: Model, before: EventValues, values: EventValues) -> Lanes:
        """Of the wanted functions. It is 1 at the start, and falls to 0 at the first root."""
        least = model.full(HUGE)
        for i in each(0, model.event_count):
            share = where(self.is_wanted[i] > 0.0, _share(before[i], values[i]), HUGE)
            least = minimum(least, -peak(-share))
        return least

    def _note_hit(self, model: Model) -> None:
        """Make a hit of the first wanted event, at the point that was last interpolated."""
        before, first = self.g[self.thirds - 1], model.full(HUGE)
        for i in each(0, model.event_count):
            first = minimum(first, -peak(where(self.is_wanted[i] > 0.0, -self.number[i], -HUGE)))
        is_root, is_nan, is_terminal = model.full(0.0), model.full(0.0), model.full(0.0)
        for i in each(0, model.event_count):
            is_first, is_defined = self.number[i] == first, self.at_root[i] == self.at_root[i]
            counts = is_first & is_defined & ~(before[i] * self.direction[i] > 0.0)
            self.until_terminal[i] = self.until_terminal[i] - where(counts, 1.0, 0.0)
            is_root = maximum(is_root, peak(where(counts, 1.0, 0.0)))
            is_nan = maximum(is_nan, peak(where(is_first & ~is_defined, 1.0, 0.0)))
            ends = counts & (self.until_terminal[i] == 0.0)
            is_terminal = maximum(is_terminal, peak(where(ends, 1.0, 0.0)))
        for i in each(0, model.event_count):
            is_done = (self.number[i] == first) | (is_terminal > 0.0)
            self.is_crossing[i] = where(is_done, 0.0, self.is_crossing[i])
        if model.reset_count > 0 and anywhere(is_root > 0.0):
            self._note_firing(model, first)
        row = self.hits
        self.hit_number[row] = where(
            is_root > 0.0, first, where(is_nan > self.has_met_nan, -first, 0.0)
        )
        self.hit_t[row], self.hits = self.t, row + 1
        model.copy(self.y, self.hit_y[row])
        self.has_met_nan = maximum(self.has_met_nan, is_nan)
        self.has_ended = maximum(self.has_ended, is_terminal)
        self.ended_at = where(is_terminal > 0.0, self.t, self.ended_at)

    def _note_firing(self, model: Model, first: Lanes) -> None:
        """If that event is a trigger, the others count only if they are past their zeros too."""
        if self.is_cut:
            self.t = self.cut_t
        is_trigger = model.full(0.0)
        for i in each(0, model.event_count):
            is_first = self.number[i] == first
            kept = where(self.t == self.fired_at, self.has_fired[i], 0.0)
            self.has_fired[i] = where(is_first, 1.0, kept)
            before, after = self.g[self.thirds - 1, i], self.g[self.thirds, i]
            sign = where(where(before == 0.0, -after, before) > 0.0, 1.0, -1.0)
            self.came_from[i] = where(is_first, sign, self.came_from[i])
            is_trigger = maximum(is_trigger, peak(where(is_first, self.reset[i], 0.0)))
        self.fired_at = self.t
        if anywhere(is_trigger > 0.0) and not self.is_cut:
            self.is_cut, self.cut_t = 1, self.t
            model.copy(self.y, self.cut_y)
            self._evaluate_all(model, self.at_cut)
            for i in each(0, model.event_count):
                is_later = _share(self.g[self.thirds - 1, i], self.at_cut[i]) > 0.0
                is_later = is_later & (self.g[self.thirds - 1, i] != 0.0)
                self.is_crossing[i] = where(is_later, 0.0, self.is_crossing[i])

    def _third(self, k: int) -> Lanes:
        start, end = self.piece_start, self.piece_end
        return end if k == 3 else start + (end - start) * (k / 3)

    def _interpolate(self, model: Model, step: Step, theta: Lanes) -> None:
        """The formula of `history.Interpolator`, with a θ for each lane."""
        history, start, end = step.history, step.start(model), step.end(model)
        h, terms = step.length(model), step.terms if anywhere(theta < 1.0) else 1
        self.t = where(theta < 1.0, history.t[start] + theta * h, history.t[end])
        if terms > 1:
            for j in range(terms):
                self.nodes[j] = (history.t[history.slot(model, j)] - history.t[start]) / h
            chord_moments(theta, h, terms, step.from_y, self.weights)  # type: ignore[arg-type]
            match_moments(self.nodes, terms, self.weights)  # type: ignore[arg-type]
        values = history.y if step.from_y else history.f
        for c in model.components:
            gap = (theta - 1.0) * (history.y[end, c] - history.y[start, c])
            for j in range(1, terms):
                older = values[history.slot(model, j), c]
                gap = gap + self.weights[j] * (older - values[history.newest, c])
            self.y[c] = where(theta > 0.0, history.y[end, c] + gap, history.y[start, c])


def _any_of(model: Model, flags: EventValues) -> Lanes:
    found = model.full(0.0)
    for i in each(0, model.event_count):
        found = maximum(found, peak(flags[i]))
    return found > 0.0


def _share(before: Lanes, value: Lanes) -> Lanes:
    """The value over what it was before, positive while it keeps its sign. NaN gives -1."""
    kept = where(before < 0.0, -value, value)
    share = kept / minimum(abs(before) + TINY, HUGE)
    return where(kept > 0.0, maximum(share, TINY), where(share <= 0.0, share, -1.0))


def _clearance(a: Lanes, b: Lanes) -> Lanes:
    """How far two neighbouring values are from 0. A function that stays at 0 hides nothing."""
    return where((a == 0.0) & (b == 0.0), HUGE, abs(a) + abs(b))


class KnownSteps(NamedTuple):
    """Some consecutive nodes of paths that have taken them already, as in an `Interpolant`."""

    first: int
    stop: int
    t: Array
    terms: Array  # 1 at the start of a segment
    from_y: Array
    y: Table
    f: Table


class EventSearch(State):
    events: EventLocator
    history: History
    node: int  # the next of the call's to read
    waiting: int  # steps. The first of a segment wait for the nodes that interpolate them
    reached: Lanes  # the time of the last node at which the path is finite


def along_steps(model: Model, state: EventSearch, method: Method, steps: KnownSteps) -> None:
    """Find the events of paths that did not choose their steps, until there is no room for hits."""
    history, events = state.history, state.events
    while events.hits < model.room_for_hits:
        n = max(state.node - 1, 0)
        step = Step(history, max(state.waiting - 1, 0), int(steps.terms[n]), steps.from_y[n] > 0.0)
        if state.node > 0 and state.waiting > 0 and history.length >= step.terms:
            if not events.is_searching:
                events.begin(model, step)
            events.search(model, step)
            state.waiting -= 1 - events.is_searching
        elif state.node < steps.stop:
            _read_node(model, state, steps)
        else:
            break


def _read_node(model: Model, state: EventSearch, steps: KnownSteps) -> None:
    history, n = state.history, state.node
    if steps.terms[n] == 1.0:
        history.clear(model)
        state.waiting = 0
    history.advance(model, float(steps.t[n]))
    for c in model.components:
        history.y[history.newest, c], history.f[history.newest, c] = steps.y[n, c], steps.f[n, c]
    is_finite = model.is_finite(history.y[history.newest])
    state.reached = where(is_finite, float(steps.t[n]), state.reached)
    state.node, state.waiting = n + 1, state.waiting + 1
