"""A check that the local error estimates of fixed steps vary smoothly, as valid ones do."""

from ..._problem.floats import EPS, HUGE, TINY
from ..._problem.grid import Segment
from ..._problem.method import Method
from ..history import History
from ..model import Model
from ..state import Lanes, State, Vector, anywhere, maximum, minimum, peak, total, where
from .formulas import NEW, OLD, local_error, mean

# Above this change from step to step, relative to their size, the estimates are no longer
# the leading term of a series.
_TOO_ROUGH = 0.8
_SLOW_CORRECTION = 0.65
_ROUNDING_MARGIN = 1000.0
_POWER_ITERATIONS = 4
_COLLAPSE = 2.5  # of the first estimate of a segment to the second


class Monitor(State):
    """An unstable step makes the estimates oscillate, and a coarse one makes them jump.

    Sums over the run weigh each place by its share of the error.
    """

    error_sum: Lanes
    jump_sum: Lanes
    rounding_sum: Lanes
    rough_since: Lanes  # the number of steps after which the estimates became too rough, or 0
    rough_y: Vector  # the state one step before that
    collapsed_after: Lanes  # the same for a segment's first estimates, if they fall abruptly
    collapsed_y: Vector

    def observe(self, model: Model, method: Method, history: History, h: float, steps: int) -> None:
        """Compare the estimates at the newest two nodes. The run has taken that many steps."""
        y, f = history.y[history.newest], history.f[history.newest]
        amplified = abs(method.error_constant) * (1 << method.order) / 100
        size, former = model.full(0.0), model.full(0.0)
        jump, level = model.full(0.0), model.full(0.0)
        for c in model.components:
            error = local_error(model, method, history, NEW, h, c)
            before = local_error(model, method, history, OLD, h, c)
            size, former = size + total(abs(error)), former + total(abs(before))
            jump = jump + total(abs(error - before))
            level = level + total(abs(y[c]) + amplified * abs(h * f[c]))
        if method.stiff and history.length == method.order + 2:
            falls = former > _COLLAPSE * size + _ROUNDING_MARGIN * EPS * level
            falls = falls & (self.collapsed_after < 1.0)
            self.collapsed_after = where(falls, float(steps), self.collapsed_after)
            for c in model.components:
                self.collapsed_y[c] = where(falls, y[c], self.collapsed_y[c])
        # An estimate that merely collapses, as after a damped transient, is not rough.
        jump = minimum(jump, 2 * size)
        if method.predicts:
            jump = jump + 10 * _slow_correction(model, method, history, h)
        self.error_sum = self.error_sum + (size + former) / 2
        self.jump_sum = self.jump_sum + jump
        self.rounding_sum = self.rounding_sum + _ROUNDING_MARGIN * EPS * level

        allowed = _TOO_ROUGH * self.error_sum + self.rounding_sum
        is_smooth = (self.jump_sum <= allowed) & (allowed <= HUGE)  # overflow must not clear it
        since = where(is_smooth, 0.0, self.rough_since)
        begins = (self.jump_sum > allowed) & (since < 1.0)
        self.rough_since = where(begins, float(steps), since)
        if anywhere(begins):
            for c in model.components:
                old = history.y[history.slot(model, OLD), c]
                self.rough_y[c] = where(begins, old, self.rough_y[c])


class ShortSegments(State):
    """A segment of a few steps has too few estimates to watch. This notes where to look instead."""

    stiffness: Lanes  # the largest |hλ| at the start of such a segment, roughly
    earlier_steps: Lanes  # of that segment
    y: Vector  # at its start
    direction: Vector
    shifted_y: Vector
    shifted_f: Vector

    def observe(self, model: Model, segment: Segment, y: Vector, f: Vector) -> None:
        """Power iteration on the Jacobian, by differences."""
        norm = model.full(0.0)
        for j in range(model.size):
            self.direction[j] = model.full(1.0 / (1 + j % 7) - j % 2)
            norm = maximum(norm, abs(y[j]))
        increment = EPS**0.5 * where(norm > 0.0, norm, 1.0)
        length = model.full(1.0)
        rate = model.full(0.0)
        for _ in range(_POWER_ITERATIONS):
            for c in model.components:
                self.shifted_y[c] = y[c] + increment * self.direction[c] / length
            model.slope(segment.start, self.shifted_y, self.shifted_f)
            former, length = length, model.full(TINY)
            for c in model.components:
                self.direction[c] = (self.shifted_f[c] - f[c]) / increment
                length = maximum(length, peak(abs(self.direction[c])))
            rate = (former * length) ** 0.5  # two iterations, for a pair of complex eigenvalues
        is_worst = rate * abs(segment.h) > self.stiffness
        self.stiffness = where(is_worst, rate * abs(segment.h), self.stiffness)
        self.earlier_steps = where(is_worst, float(segment.earlier_steps), self.earlier_steps)
        for c in model.components:
            self.y[c] = where(is_worst, y[c], self.y[c])


def _slow_correction(model: Model, method: Method, history: History, h: float) -> Lanes:
    """Positive if correcting again would move y about as far. A pair then grows, but smoothly."""
    y, excess = history.y[history.newest], model.full(0.0)
    for c in model.components:
        first = abs(y[c] - mean(model, method.predictor, history, OLD, h, c))
        second = abs(y[c] - mean(model, method.formula, history, NEW, h, c))
        excess = excess + total(second - _SLOW_CORRECTION * first)
    return where(excess > 0.0, excess, 0.0)
