"""The choice of step and order, from local errors in units of the tolerance."""

import math

from .._problem.floats import EPS, HUGE, TINY
from .._problem.method import Method
from .._problem.problem import Tolerances
from .family import Family
from .model import Model
from .norm import ErrorNorm
from .state import State, only, rough_log2

_TARGET = 0.02  # the share of the tolerance that a step aims at
ALLOWED = 0.2  # and the share above which it is rejected
_LOG_TARGET, _QUARTER_LOG_2 = math.log2(_TARGET), math.log(2) / 4
_EXCUSED = 1e6  # tolerances, for the shortest possible step of a young segment
_YOUNG = 8  # steps after a start, in which the order may be too low for the spacing of floats
_CLIMB = 12  # steps after a start, in each of which the order may change
_FIRST_SHARE = 7.390851332e-4  # of the segment at most. It is far from round, so nothing aliases
_MOST_SPACING = 3.0  # of the history, in steps, above which the order falls
_RESTART_AFTER = 3  # rejections in a row, after which the history is taken to be useless


class StepControl(State):
    """For a block of one path."""

    h: float  # signed
    order: int
    rejections: int  # of the step that is being tried
    squared_error: float  # of its last trial
    age: int  # steps since the start
    is_shortest: int  # whether that trial was as short as a step can be
    norm: ErrorNorm

    @property
    def error(self) -> float:
        return float(self.squared_error**0.5)

    def start(self, model: Model, tolerances: Tolerances, family: Family, end: float) -> None:
        """Begin at order 1. If y has one time scale, the step's error is near the target."""
        self.norm.scale(model, tolerances, family.y, family.y)
        length = tolerances.first_step
        if length == 0:
            size = only(self.norm.of(model, 1.0, family.y))
            speed = only(self.norm.of(model, 1.0, family.f_new))
            guess = (_TARGET * max(size, 1.0)) ** 0.5 / (speed + TINY)
            span = min(abs(end - family.t), 10 * tolerances.max_step)
            cap = _FIRST_SHARE * (span if span <= HUGE else 1.0)
            length = max(guess if guess < cap else cap, 1e-12 * cap)
        self.h, self.order = length if end > family.t else -length, 1
        self.rejections, self.squared_error, self.age, self.is_shortest = 0, 0.0, 0, 0

    def next_time(self, tolerances: Tolerances, t: float, end: float) -> float:
        """Where to step to from t. That is t itself if no step is short enough, or none is left."""
        length, left = min(abs(self.h), tolerances.max_step), end - t
        shortest = 4 * EPS * abs(t) + TINY
        if self.is_shortest or length <= shortest or not 2 * length < min(abs(left), HUGE - abs(t)):
            return self._time_near_a_limit(t, end, max(length, shortest), shortest)
        return t + (length if left > 0 else -length)

    def _time_near_a_limit(self, t: float, end: float, length: float, shortest: float) -> float:
        if self.rejections > 0 and self.is_shortest > 0:
            return t
        self.is_shortest = int(min(length, abs(end - t)) <= shortest)
        h = length if end > t else -length
        if length >= abs(end - t) and abs(end) <= HUGE:
            return end
        if not abs(t + h) <= HUGE:
            return t
        return t + (h if 2 * length < abs(end - t) else (end - t) / 2)

    def test_error(
        self, model: Model, method: Method, tolerances: Tolerances, family: Family
    ) -> bool:
        self.h = family.t_new - family.t
        self.norm.scale(model, tolerances, family.y, family.y_new)
        constant, difference = family.trial_error(method)
        self.squared_error = only(self.norm.squared(model, constant, difference))
        return self.squared_error <= ALLOWED**2 or self._is_excused(tolerances)

    def _is_excused(self, tolerances: Tolerances) -> bool:
        is_excused = self.is_shortest > 0 and self.age < _YOUNG
        is_given = self.age + self.rejections == 0 and tolerances.first_step > 0
        allowed = ALLOWED * tolerances.first_leeway if is_given else ALLOWED
        return self.error <= (_EXCUSED if is_excused else allowed)

    def shorten(self, coarseness: float) -> None:
        """Keep the next trial within what resolves the guards, after one of that coarseness."""
        self.h *= max(0.7 / coarseness, 0.1)

    def reject(self) -> None:
        self.rejections += 1
        gain = _gain(rough_log2(self.squared_error) / 2, self.order)
        self.h *= max(_growth(gain), 0.1) if self.squared_error <= HUGE else 0.25
        if self.rejections >= _RESTART_AFTER:
            self.order = 1

    def prepare_next_step(
        self, model: Model, method: Method, family: Family, coarseness: float, is_review: bool
    ) -> None:
        """Adams has so many orders that it loses nothing by changing them only at a review."""
        k, error = self.order, rough_log2(self.squared_error) / 2
        is_climbing = self.age < _CLIMB if method.free_order else k < method.order
        if method.is_bdf or is_review or is_climbing:
            error = self._choose_order(model, method, family)
        growth = _growth(_gain(error, self.order))
        if model.counts.margins + model.counts.phases > 0:
            growth = min(growth, 0.8 / (coarseness + TINY))
        self.h *= min(
            max(growth, 0.5), 1.0 if self.rejections > 0 else family.most_growth(self.order)
        )
        self.rejections, self.age = 0, self.age + 1

    def _choose_order(self, model: Model, method: Method, family: Family) -> float:
        """Take a neighbouring order if it would allow a longer step. Returns the order's error.

        The errors and the gain in step are logarithms to base 2.
        """
        k = self.order
        own = self._error_at(model, method, family, k)
        gain, error = _gain(own, k), own
        # Nodes that lie many steps back add nothing to a formula, but shrink its error estimate.
        is_stale = family.spacing(k) > _MOST_SPACING * abs(self.h)
        is_unstable = not family.is_stable_at(k)
        if (method.free_order or is_unstable) and k > 1:
            lower = self._error_at(model, method, family, k - 1)
            if is_stale or is_unstable or lower < own + min(gain, 10.0):
                error, self.order = lower, k - 1
        may_rise = self.order == k and k < min(family.highest_order() - 1, method.order)
        if may_rise and family.is_stable_at(k + 1):
            higher = self._error_at(model, method, family, k + 1)
            if not method.free_order or higher + gain < own:
                error, self.order = higher, k + 1
        return error

    def _error_at(self, model: Model, method: Method, family: Family, order: int) -> float:
        constant, difference = family.error_at(method, order)
        return rough_log2(only(self.norm.squared(model, constant, difference))) / 2


def _gain(log_error: float, order: int) -> float:
    """The logarithm of the factor on h that turns this error into the target."""
    return (_LOG_TARGET - log_error) / (order + 1)


def _growth(gain: float) -> float:
    """2 ** gain, to 1% from a half to two. Beyond what any step may change by, it levels off."""
    x = max(gain, -5.0) * _QUARTER_LOG_2
    quarter = 1 + x * (1 + x / 2)
    half = quarter * quarter
    return half * half
