"""Fixed steps of any linear multistep method, with or without noise."""

from typing import NamedTuple

from ..._problem.floats import EPS
from ..._problem.grid import Segment
from ..._problem.method import Method
from ..._problem.options import Noise
from ..._problem.resets import CHANGE
from ..history import History, Interpolator, Outputs, Record
from ..model import Model
from ..newton import Newton
from ..noise.local_errors import LocalErrors, Randomness, Rounding
from ..state import Component, Lanes, State, Vector, anywhere, maximum, where
from .formulas import NEW, OLD, local_error, mean, newest_lag, rise
from .monitor import Monitor, ShortSegments
from .start_up import Extrapolation, StartUp


class Nodes(NamedTuple):
    """The nodes of one call: those of a segment from ``first`` up to ``stop``. It starts at 0."""

    segment: Segment
    first: int
    stop: int

    def time(self, n: int) -> float:
        segment = self.segment
        return segment.end if n == segment.steps else segment.start + n * segment.h

    def up_to_output(self, outputs: Outputs, row: int) -> int:
        """The node after the first at which that output may be due, or else the end of these."""
        segment = self.segment
        if row == outputs.size or segment.steps == 0:
            return self.stop
        steps = (float(outputs.t[row]) - segment.start) / segment.h
        return int(min(max(steps, 0.0) + 1, float(self.stop)))


class _Paths(State):
    y: Vector  # at the last node of the last call, or the initial value
    history: History
    interpolator: Interpolator
    newton: Newton
    start_up: StartUp


class NoiseFree(_Paths):
    finite_steps: Lanes  # how many steps of the run have given a finite y
    rounding: Rounding
    monitor: Monitor
    short_segments: ShortSegments


class Perturbed(_Paths):
    randomness: Randomness
    alpha: Vector


def noise_free(
    model: Model,
    state: NoiseFree,
    method: Method,
    rule: Extrapolation,
    nodes: Nodes,
    errors: LocalErrors,
    outputs: Outputs,
    record: Record,
) -> None:
    """The classical method. It writes the local errors, and watches for signs of trouble."""
    history, segment = state.history, nodes.segment
    # Each estimate spans order + 1 values of f, so this stride misses none of them.
    stride = min(1 + segment.steps // 256, method.order + 1)
    due = (
        method.order + 1 + (max(nodes.first - method.order - 1, 0) + stride - 1) // stride * stride
    )

    _enter(model, state, nodes)
    if nodes.first == 0 and segment.steps > 0 and segment.steps <= method.order + 2:
        model.slope(segment.start, state.y, state.start_up.f)
        state.short_segments.observe(model, segment, state.y, state.start_up.f)
    _begin(model, state, rule, nodes)
    for n in range(nodes.first, nodes.stop):
        history.advance(model, nodes.time(n))
        steps = segment.earlier_steps + n
        if n > method.start_steps:
            _step(model, method, state, segment.h, None)
            if errors.are_wanted:
                _hand_on_error(model, method, state, segment.h, errors, n - nodes.first, steps)
        is_finite = model.is_finite(history.y[history.newest])
        if not anywhere(is_finite):
            state.interpolator.abandon(model, outputs)
            break
        state.finite_steps = where(is_finite, float(steps), state.finite_steps)
        if n == due:
            state.monitor.observe(model, method, history, segment.h, steps)
            due += stride
        _report(model, method, state, segment, outputs, record, n - nodes.first)
    model.copy(history.y[history.newest], state.y)


def perturbed(
    model: Model,
    state: Perturbed,
    method: Method,
    rule: Extrapolation,
    noise: Noise,
    nodes: Nodes,
    errors: LocalErrors,
    outputs: Outputs,
    record: Record,
) -> None:
    """Paths that have noise in each step after the start-up."""
    history, segment = state.history, nodes.segment
    _enter(model, state, nodes)
    _begin(model, state, rule, nodes)
    first = nodes.first
    while first < nodes.stop:
        stop = first + 1
        if not record.is_wanted:  # a loop with nothing else to do keeps its counters in registers
            stop = max(stop, nodes.up_to_output(outputs, state.interpolator.written))
        for n in range(first, stop):
            history.advance(model, nodes.time(n))
            if n > method.start_steps:
                step = segment.earlier_steps + n - 1
                state.randomness.prepare(model, noise, step)
                if noise.given_alpha:
                    old = history.slot(model, OLD)
                    model.alpha(model.confined(history.t[old]), history.y[old], state.alpha)
                draw = _Draw(noise, state, errors, n - nodes.first, step)
                _step(model, method, state, segment.h, draw)
        _report(model, method, state, segment, outputs, record, first - nodes.first)
        first = stop
    model.copy(history.y[history.newest], state.y)


class _Draw(NamedTuple):
    """The noise of one step."""

    noise: Noise
    state: Perturbed
    errors: LocalErrors
    row: int
    step: int

    def added_to(self, value: Lanes, model: Model, method: Method, h: float, c: Component) -> Lanes:
        noise, randomness = self.noise, self.state.randomness
        if noise.given_alpha:
            error = method.error_constant * h ** (method.order + 1.0) * self.state.alpha[c]
            if noise.coherent:
                return value + randomness.z * error
            return value + randomness.independent(self.step, c, abs(error))
        if noise.own_error:
            return value + self.from_own_error(model, method, h, c)
        if noise.coherent or noise.independent:
            return value + randomness.from_errors(noise, self.errors, self.row, self.step, c)
        return value

    def from_own_error(self, model: Model, method: Method, h: float, c: Component) -> Lanes:
        """The paper's noise, sized by each path's own estimate of its local error."""
        lag = NEW if method.milne else newest_lag(method)
        own = local_error(model, method, self.state.history, lag, h, c)
        deviation = maximum(abs(own), self.errors.floor[self.row, c])
        return self.state.randomness.independent(self.step, c, deviation)


def _step(model: Model, method: Method, state: _Paths, h: float, draw: _Draw | None) -> None:
    """Fill the newest slot of the history with y[n+1] and f[n+1]."""
    history, newton = state.history, state.newton
    t, y, f = history.t[history.newest], history.y[history.newest], history.f[history.newest]
    y_old = history.y[history.slot(model, OLD)]
    milne = method.milne and draw is not None and draw.noise.own_error

    # Predict: for a pair, as Newton's first guess, or to compare for Milne's device.
    if len(method.predictor.b) > 0 or milne:
        predictor = method.formula if milne else method.predictor
        for c in model.components:
            y[c] = mean(model, predictor, history, OLD, h, c)
        if not method.implicit or (draw is not None and draw.noise.own_error):
            model.slope(t, y, f)
    elif method.implicit:
        model.copy(y_old, y)

    if method.implicit:
        # The noise goes inside the equation y = known + h b[0] f(t, y).
        for c in model.components:
            zero = model.full(0.0)
            noise = zero if draw is None else draw.added_to(zero, model, method, h, c)
            f[c] = zero
            newton.known[c] = mean(model, method.formula, history, NEW, h, c) + noise
        newton.solve(model, t, h * method.formula.b[0], y_old, y, f)
    elif draw is not None and draw.noise.own_error:
        # In one loop, the sums for the mean and for the error would not fit in AVX2's registers.
        for c in model.components:
            y[c] = mean(model, method.formula, history, newest_lag(method), h, c)
        for c in model.components:
            y[c] += draw.from_own_error(model, method, h, c)
        model.slope(t, y, f)
    else:
        for c in model.components:
            value = mean(model, method.formula, history, newest_lag(method), h, c)
            y[c] = value if draw is None else draw.added_to(value, model, method, h, c)
        model.slope(t, y, f)


def _enter(model: Model, state: _Paths, nodes: Nodes) -> None:
    """At the start of a segment, take its limits of time and its resets."""
    segment = nodes.segment
    if nodes.first == 0:
        model.low, model.high = segment.low, segment.high
    if model.reset_count > 0 and nodes.first == 0:
        for k in range(len(segment.resets)):
            model.reset(segment.start, state.y, state.y, int(segment.resets[k]), CHANGE)
        state.interpolator.is_held = int(segment.ends_in_reset)
        state.interpolator.held_at = segment.end


def _begin(model: Model, state: _Paths, rule: Extrapolation, nodes: Nodes) -> None:
    """At the start of a segment, fill the history as far as the method needs it."""
    history, segment = state.history, nodes.segment
    if nodes.first == 0:
        history.clear(model)
        model.copy(state.y, history.y[0])
        model.slope(segment.start, history.y[0], history.f[0])
        if segment.steps > 0:
            state.start_up.fill(model, rule, state.newton, history, segment.start, segment.h)


def _hand_on_error(
    model: Model,
    method: Method,
    state: NoiseFree,
    h: float,
    errors: LocalErrors,
    row: int,
    steps: int,
) -> None:
    """The local error is h C ∇ᵖf, plus what the step left of its own formula.

    That remainder is rounding, and for a predictor-corrector pair the predictor's share.
    """
    history, lag = state.history, newest_lag(method)
    y, y_old = history.y[history.newest], history.y[history.slot(model, OLD)]
    for c in model.components:
        taken = y[c] - y_old[c]
        remainder = rise(model, method.formula, history, lag, h, c) - taken
        rounded_weights = method.weight_rounding * h * history.f[history.slot(model, lag), c]
        estimate = local_error(model, method, history, NEW if method.milne else lag, h, c)
        error = estimate + (remainder + rounded_weights)
        state.rounding.hand_on(errors, row, c, error, y[c], taken, steps)


def _report(
    model: Model,
    method: Method,
    state: _Paths,
    segment: Segment,
    outputs: Outputs,
    record: Record,
    row: int,
) -> None:
    """Record the newest node, and write the outputs that it completes."""
    history = state.history
    record.write(model, row, history.y[history.newest], history.f[history.newest])
    direction = segment.direction
    slack = 2 * EPS * max(abs(segment.start), abs(segment.end))
    terms = method.order + 1
    state.interpolator.write_due(model, history, outputs, terms, method.stiff, direction, slack)
