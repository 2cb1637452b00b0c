"""The choice of step and order, from local errors in units of the tolerance."""

from .._problem.floats import EPS, HUGE, TINY
from .._problem.method import Method
from .._problem.problem import Tolerances
from .family import Family
from .model import Model
from .norm import ErrorNorm
from .state import State, only, root

_TARGET = 0.02  # the share of the tolerance that a step aims at
ALLOWED = 0.2  # and the share above which it is rejected
_EXCUSED = 1e6  # tolerances, for the shortest possible step of a young segment
_YOUNG = 8  # steps after a start, in which the order may be too low for the spacing of floats
_FIRST_SHARE = 7.390851332e-4  # of the segment at most. It is far from round, so nothing aliases
_MOST_SPACING = 3.0  # of the history, in steps, above which the order falls
_RESTART_AFTER = 3  # rejections in a row, after which the history is taken to be useless


class StepControl(State):
    """For a block of one path."""

    h: float  # signed
    order: int
    rejections: int  # of the step that is being tried
    error: float  # of its last trial
    age: int  # steps since the start
    is_shortest: int  # whether that trial was as short as a step can be
    norm: ErrorNorm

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
        self.rejections, self.error, self.age, self.is_shortest = 0, 0.0, 0, 0

    def next_time(self, tolerances: Tolerances, t: float, end: float) -> float:
        """Where to step to from t. That is t itself if no step is short enough, or none is left."""
        shortest = 4 * EPS * abs(t) + TINY
        if self.rejections > 0 and self.is_shortest > 0:
            return t
        length = max(min(abs(self.h), tolerances.max_step), shortest)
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
        self.error = only(self.norm.of(model, constant, difference))
        is_excused = self.is_shortest > 0 and self.age < _YOUNG
        is_given = self.age + self.rejections == 0 and tolerances.first_step > 0
        allowed = ALLOWED * tolerances.first_leeway if is_given else ALLOWED
        return self.error <= (_EXCUSED if is_excused else allowed)

    def shorten(self, coarseness: float) -> None:
        """Keep the next trial within what resolves the guards, after one of that coarseness."""
        self.h *= max(0.7 / coarseness, 0.1)

    def reject(self) -> None:
        self.rejections += 1
        self.h *= max(_growth(self.error, self.order), 0.1) if self.error <= HUGE else 0.25
        if self.rejections >= _RESTART_AFTER:
            self.order = 1

    def prepare_next_step(
        self, model: Model, method: Method, family: Family, coarseness: float
    ) -> None:
        """Take a neighbouring order if it would allow a longer step than this one does."""
        k = self.order
        own = self._error_at(model, method, family, k) + TINY
        growth, error = _growth(own, k), own
        # Nodes that lie many steps back add nothing to a formula, but shrink its error estimate.
        is_stale = family.spacing(k) > _MOST_SPACING * abs(self.h)
        is_unstable = not family.is_stable_at(k)
        if (method.free_order or is_unstable) and k > 1:
            lower = self._error_at(model, method, family, k - 1)
            if is_stale or is_unstable or lower + TINY < own * min(growth, 1e3):
                error, self.order = lower, k - 1
        may_rise = self.order == k and k < min(family.highest_order() - 1, method.order)
        if may_rise and family.is_stable_at(k + 1):
            higher = self._error_at(model, method, family, k + 1)
            if not method.free_order or higher * growth < own:
                error, self.order = higher, k + 1
        if self.order != k:
            growth = _growth(error, self.order)
        growth = min(growth, 0.8 / (coarseness + TINY))
        self.h *= min(
            max(growth, 0.5), 1.0 if self.rejections > 0 else family.most_growth(self.order)
        )
        self.rejections, self.age = 0, self.age + 1

    def _error_at(self, model: Model, method: Method, family: Family, order: int) -> float:
        constant, difference = family.error_at(method, order)
        return only(self.norm.of(model, constant, difference))


def _growth(error: float, order: int) -> float:
    """The factor on h that turns this error into the target."""
    return root((error + TINY) * (1 / _TARGET), -1 - order)
