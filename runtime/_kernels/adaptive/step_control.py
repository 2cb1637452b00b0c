"""The choice of step and order, from local errors in units of the tolerance.

Rounding noise must decide nothing here, or the answer would jump by the tolerance when a parameter
moves by 1e-8, as it does in a fit. So errors below a floor count as equal, and steps grow by whole
rungs of a ladder. Nearby problems then get the very same grid.
"""

import math

from ..._problem.floats import EPS, HUGE, TINY
from ..._problem.method import Method
from ..._problem.problem import StepLimits
from ..model import Model
from ..norm import ErrorNorm
from ..state import State, maximum, nearest, only, peak, rough_log2, total
from .family import Family

_TARGET = 0.02  # the share of the tolerance that a step aims at
ALLOWED = 0.2  # and the share above which it is rejected
_LOG_TARGET = math.log2(_TARGET)
_LOG_FLOOR = math.log2(1e-5)
_QUARTER_LOG_2 = math.log(2) / 4
_RUNGS = 8  # of the ladder, to each doubling of the step
_ORDER_IN_A_TIE = 3  # up to which the order rises while its errors are below the floor
_EXCUSED = 1e6  # tolerances, for the shortest possible step of a young segment
_YOUNG = 8  # steps after a start, in which the order may be too low for the spacing of floats
# With next to no atol, a component that leaves 0 as a power of t asks for steps below that spacing.
_JUST_BEGUN = 1e4  # shortest steps after a start, within which it is excused
_NEGLIGIBLE = 1e-12  # if its error is no more than this share of the largest component
_CLIMB = 12  # steps after a start, in each of which the order may change
_SPANS = 20  # of a segment, which cap its first step as a max_step would
# RK45 is far better than its tolerance where max_step or a short span holds its steps back. To
# match that, a tie raises the order further from this share of the longest possible step on.
_NEAR_LONGEST, _ORDER_NEAR_LONGEST = 0.015, 6
_STRETCH = 1.001  # of a step, to reach the end. Else rounding would decide between two halves
_UNSEEN = EPS / 32  # of y: a local error that even thousands of steps leave below their rounding
_MOST_SPACING = 3.0  # of the history, in steps, above which the order falls
_MOST_SPACING_TO_RISE = 1.5
# An error of this many tolerances shows a jump in fun, where high orders underrate their errors.
_ABRUPT = 5.0
_RESTART_AFTER = 3  # rejections in a row, after which the history is taken to be useless


class StepControl(State):
    """For a block of one path."""

    h: float  # signed
    longest: float  # that any step of this segment can be
    order: int
    rejections: int  # of the step that is being tried
    squared_error: float  # of its last trial
    began_at: float
    age: int  # steps since then
    is_shortest: int  # whether that trial was as short as a step can be
    norm: ErrorNorm

    @property
    def error(self) -> float:
        return float(self.squared_error**0.5)

    def start(self, model: Model, limits: StepLimits, family: Family, end: float) -> None:
        """Begin at order 1. If y has one time scale, the step's error is near the target."""
        self.norm.scale(model, family.y, family.y)
        length, span = limits.first_step, abs(end - family.t)
        self.longest, self.began_at = min(limits.max_step, span), family.t
        if length == 0:
            size = only(self.norm.of(model, 1.0, family.y))
            speed = only(self.norm.of(model, 1.0, family.f_new))
            guess = (_TARGET * max(size, 1.0)) ** 0.5 / (speed + TINY)
            spans = _SPANS * (span if span <= HUGE else 1.0)
            cap = limits.first_share * min(spans, limits.max_step)
            length = cap
            while length > guess and length > 1e-12 * cap:
                length = length / 2
        self.h, self.order = length if end > family.t else -length, 1
        self.rejections, self.squared_error, self.age, self.is_shortest = 0, 0.0, 0, 0

    def next_time(self, limits: StepLimits, t: float, end: float) -> float:
        """Where to step to from t. That is t itself if no step is short enough, or none is left."""
        length, left = min(abs(self.h), limits.max_step), end - t
        shortest = 4 * EPS * abs(t) + TINY
        if self.is_shortest or length <= shortest or not 2 * length < min(abs(left), HUGE - abs(t)):
            stretched = min(_STRETCH * abs(self.h), limits.max_step)
            length = stretched if stretched >= abs(left) else length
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

    def test_error(self, model: Model, method: Method, limits: StepLimits, family: Family) -> bool:
        self.h = family.t_new - family.t
        self.norm.scale(model, family.y, family.y_new)
        constant, difference = family.trial_error(method)
        self.squared_error = only(self.norm.squared(model, constant, difference))
        if self.squared_error <= ALLOWED**2 or self._is_excused(limits):
            return True
        if self.is_shortest == 0 or abs(family.t - self.began_at) > _JUST_BEGUN * abs(self.h):
            return False
        error, size = model.full(0.0), model.full(0.0)
        for c in model.components:
            error = error + total(abs(constant * difference[c]))
            size = maximum(size, peak(abs(family.y_new[c])))
        return only(error) <= _NEGLIGIBLE * only(size)

    def _is_excused(self, limits: StepLimits) -> bool:
        is_excused = self.is_shortest > 0 and self.age < _YOUNG
        is_given = self.age + self.rejections == 0 and limits.first_step > 0
        allowed = ALLOWED * limits.first_leeway if is_given else ALLOWED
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
        elif self.squared_error > _ABRUPT**2 and self.order > 1:
            self.order, self.age = 1, 1

    def prepare_next_step(
        self,
        model: Model,
        method: Method,
        limits: StepLimits,
        family: Family,
        coarseness: float,
        is_review: bool,
    ) -> None:
        """Adams has so many orders that it loses nothing by changing them only at a review."""
        k, error = self.order, rough_log2(self.squared_error) / 2
        is_climbing = self.age < _CLIMB if method.free_order else k < method.order
        is_near_max_step = abs(self.h) > _NEAR_LONGEST * limits.max_step
        is_climbing = is_climbing or (is_near_max_step and self.age < 2 * _CLIMB)
        if not family.has_many_orders() or is_review or is_climbing:
            error = self._choose_order(model, method, limits, family)
        growth = _growth(_gain(max(error, _LOG_FLOOR), self.order))
        if model.counts.margins + model.counts.phases > 0:
            growth = min(growth, 0.8 / (coarseness + TINY))
        # Adams of low order loses nothing by growing fast, while its errors are below the floor.
        may_hurry = error <= _LOG_FLOOR and self.order <= _ORDER_IN_A_TIE
        may_hurry = (
            may_hurry and family.has_many_orders() and abs(self.h) < _NEAR_LONGEST * self.longest
        )
        most = 1.0 if self.rejections > 0 else family.most_growth(1 if may_hurry else self.order)
        self.h *= min(max(growth, 0.5), most)
        self.rejections, self.age = 0, self.age + 1

    def _choose_order(
        self, model: Model, method: Method, limits: StepLimits, family: Family
    ) -> float:
        """Take a neighbouring order if it would allow a longer step. Returns the order's error.

        At max_step no step is longer, so there the order with the least error is the best, down
        to the rounding of y. The errors and the gain in step are logarithms to base 2.
        """
        k, floor = self.order, _LOG_FLOOR
        is_at_max_step = _STRETCH * abs(self.h) > limits.max_step
        if is_at_max_step:
            rounding = only(self.norm.squared(model, _UNSEEN, family.y))
            floor = min(floor, rough_log2(rounding) / 2)
        own = max(self._error_at(model, method, family, k), floor)
        gain, error = min(_gain(own, k), 0.0 if is_at_max_step else HUGE), own
        # Nodes that lie many steps back add nothing to a formula, but shrink its error estimate.
        spacing = family.spacing(k) / abs(self.h)
        is_stale, is_shrinking = spacing > _MOST_SPACING, spacing > _MOST_SPACING_TO_RISE
        is_unstable = not family.is_stable_at(k)
        if (method.free_order or is_unstable) and k > 1:
            lower = max(self._error_at(model, method, family, k - 1), floor)
            is_better = own > floor and lower < own + gain
            is_enough = is_at_max_step and lower == floor and k > _ORDER_IN_A_TIE
            if is_stale or is_unstable or is_better or is_enough:
                error, self.order = lower, k - 1
        highest = min(family.highest_order(), method.order)
        if self.order == k and k < highest and family.is_stable_at(k + 1):
            is_nearing = abs(self.h) > _NEAR_LONGEST * self.longest and not is_at_max_step
            in_a_tie = _ORDER_NEAR_LONGEST if is_nearing else _ORDER_IN_A_TIE
            if self.age == 0 or (own == floor and k < in_a_tie):
                self.order = k + 1
            elif k + 1 < family.highest_order():
                higher = max(self._error_at(model, method, family, k + 1), floor)
                if not method.free_order or (higher + gain < own and not is_shrinking):
                    error, self.order = higher, k + 1
        return error

    def _error_at(self, model: Model, method: Method, family: Family, order: int) -> float:
        constant, difference = family.error_at(method, order)
        return rough_log2(only(self.norm.squared(model, constant, difference))) / 2


def _gain(log_error: float, order: int) -> float:
    """The logarithm of the factor on h that turns this error into the target."""
    return (_LOG_TARGET - log_error) / (order + 1)


def _growth(gain: float) -> float:
    """2 ** gain on the nearest rung, to 1% from a half to two. Far beyond that it levels off."""
    x = nearest(_RUNGS * max(gain, -5.0)) * (_QUARTER_LOG_2 / _RUNGS)
    quarter = 1 + x * (1 + x / 2)
    half = quarter * quarter
    return half * half
