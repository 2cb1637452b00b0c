"""Maximise a log-likelihood within bounds, by Fisher's method of scoring in a trust region."""

import contextlib
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._problem.floats import Array
from .information import Information

# Distances from the maximum, in standard errors.
CONVERGED = 0.02
_NEAR = 3e-4  # from here on the solver's errors may hide the gain of a step
_REACHED = 1e-6
_CLEARLY = 2.0  # how far below 0 the data must put a positive parameter, for it to go there

_MOST_LAST_STEPS = 10
_LONGEST_LAST_STEP = 0.1  # in the units of `_Coordinates`
_TOLERANCE = 1e-9  # on the step and the gradient, likewise
_OFF_THE_BOUND = 1e-3  # likewise, for a parameter that starts on one
_NEGLIGIBLE = 0.01  # of its standard error: a parameter this small has no use for a log scale
_FAR_LOWER = 1e-30  # the factor that shows whether a parameter is as good as 0
_LEAST_GAIN = 1e-3  # for which a search that has converged goes on along a ridge
_PATIENCE = 20  # evaluations that may be taken for that gain


class Score(NamedTuple):
    """The log-likelihood at x. If that is -inf, the derivatives mean nothing."""

    x: Array
    value: float
    gradient: Array
    information: Array


class Bounds(NamedTuple):
    low: Array
    high: Array


class _Stop(Exception):
    """The search is out of evaluations."""


class _Near(Exception):
    """It is near enough to the maximum."""


class Search:
    """``best`` is the best point so far.

    A parameter that starts positive is on a log scale, and has 0 for a bound if it is given none.
    Those that ``must_be_positive`` never reach that.
    """

    def __init__(
        self,
        score_at: Callable[[Array], Score],
        first: Score,
        bounds: Bounds,
        must_be_positive: Array,
    ) -> None:
        self._score_at, self._must_be_positive = score_at, must_be_positive
        self.best, self.evaluations, self._most = first, 1, 1
        self._is_log = np.asarray(first.x > 0)
        self.has_assumed_bound = self._is_log & (bounds.low == -np.inf)
        self.bounds = Bounds(np.where(self.has_assumed_bound, 0, bounds.low), bounds.high)

    def run(self, most_evaluations: int) -> None:
        self._most = most_evaluations
        with contextlib.suppress(_Stop):
            self._climb()
            while self._leave_log_scale() or self._drop_assumed_bounds():
                self._climb()
            self._finish()

    @property
    def is_spent(self) -> bool:
        return self.evaluations >= self._most

    def distance(self) -> float:
        """From the best point to the maximum, in standard errors."""
        return self._newton_step(self.best, self.bounds)[1]

    def is_held(self) -> Array:
        """By parameter: whether the likelihood presses it against a bound that it has reached."""
        return self._holding(self.best, self.bounds)

    def _holding(self, score: Score, bounds: Bounds) -> Array:
        bound = np.where(score.gradient > 0, bounds.high, bounds.low)
        gap = np.abs(bound - score.x)
        is_near = (gap * np.abs(score.gradient) < CONVERGED**2) & (gap < CONVERGED * _errors(score))
        is_near &= ~self._is_log | (gap < CONVERGED * bound)
        return np.asarray(is_near & (score.gradient != 0))

    def _newton_step(self, score: Score, bounds: Bounds) -> tuple[Array, float]:
        """To the maximum of the quadratic model, and its length in standard errors.

        On a log scale that model holds for a factor of e or so, which counts as an error too.
        """
        free, step = np.flatnonzero(~self._holding(score, bounds)), np.zeros(len(score.x))
        sizes = np.where(self._is_log, score.x, 1)[free]
        matrix = score.information[np.ix_(free, free)] * sizes * sizes[:, None]
        information = Information(matrix + np.diag(self._is_log[free]))
        step[free] = sizes * information.solve(sizes * score.gradient[free])
        return step, math.sqrt(max(float(step @ score.gradient), 0))

    def _leave_log_scale(self) -> bool:
        """For parameters that have sunk to 0, where it would hold them whatever the data."""
        best, errors, was_log = self.best, _errors(self.best), self._is_log.copy()
        is_small = (best.x < _NEGLIGIBLE * errors) & (np.abs(best.gradient) * errors > CONVERGED)
        may_be_zero = ~self._must_be_positive & (self.bounds.low <= 0)
        for k in np.flatnonzero(was_log & is_small & may_be_zero):
            lower = best.x.copy()
            lower[k] *= _FAR_LOWER  # one that is too large to matter looks the same from here
            self._is_log[k] = self._evaluate(lower).value < best.value - CONVERGED
        return bool((self._is_log != was_log).any())

    def _drop_assumed_bounds(self) -> bool:
        """Those that the data is clearly against."""
        for k in np.flatnonzero(self.has_assumed_bound & self.is_held()):
            without = self.bounds._replace(low=self.bounds.low.copy())
            without.low[k] = -np.inf
            if self._newton_step(self.best, without)[1] > _CLEARLY:
                self.bounds, self.has_assumed_bound[k], self._is_log[k] = without, False, False
                return True
        return False

    def _evaluate(self, x: Array) -> Score:
        if self.is_spent:
            raise _Stop
        self.evaluations += 1
        return self._score_at(x)

    def _climb(self) -> None:
        """By SciPy's `least_squares`, its one trust-region method that has bounds and curvature.

        It gets residuals whose quadratic model is that of the likelihood. Two more residuals
        carry the value itself, which `_loss` takes for the cost.
        """
        from scipy.optimize import least_squares

        coordinates = _Coordinates(self.best, self.bounds, self._is_log)
        roots: dict[bytes, Array] = {}  # the Jacobian at the last point
        first, values = self.best, deque([-np.inf], _PATIENCE)

        def residuals(u: Array) -> Array:
            x = coordinates.point(u)
            score = first if np.array_equal(x, first.x) else self._evaluate(x)
            if score.value == -np.inf:
                return np.full(len(u) + 2, np.inf)
            if score.value >= self.best.value:
                self.best = score
                is_slow = score.value - values[0] < _LEAST_GAIN
                if self.distance() <= (CONVERGED if is_slow else _NEAR):
                    raise _Near
            values.append(self.best.value)
            root, descent = Information(score.information).least_squares(score.gradient)
            roots.clear()
            roots[u.tobytes()] = np.vstack([root * coordinates.rates(x), np.zeros((2, len(u)))])
            loss = first.value - score.value
            return np.append(-descent, np.sqrt([max(loss, 0), max(-loss, 0)]))

        def jacobian(u: Array) -> Array:
            if u.tobytes() not in roots:
                residuals(u)
            return roots[u.tobytes()].copy()

        options = {"loss": _loss, "ftol": None, "xtol": _TOLERANCE, "gtol": _TOLERANCE}
        origin = np.zeros(len(first.x))
        with contextlib.suppress(_Near):
            least_squares(
                residuals, origin, jacobian, coordinates.bounds, max_nfev=10**9, **options
            )

    def _finish(self) -> None:
        """Plain steps for as long as they shrink, as they rest on the gradient alone."""
        for _ in range(_MOST_LAST_STEPS):
            (step, distance), best = self._newton_step(self.best, self.bounds), self.best
            is_held = self.is_held() & ~self._must_be_positive
            bound = np.where(best.gradient > 0, self.bounds.high, self.bounds.low)
            is_long = np.abs(step) > _LONGEST_LAST_STEP * _units(best, self._is_log)
            if is_long.any() or (distance <= _REACHED and (bound == best.x)[is_held].all()):
                return
            self._is_log &= ~is_held
            score = self._evaluate(np.where(is_held, bound, best.x + step).clip(*self.bounds))
            if score.value < best.value - CONVERGED:
                return
            if not self._newton_step(score, self.bounds)[1] < max(distance, _REACHED):
                return
            self.best = score


def _errors(score: Score) -> Array:
    """The standard error that each parameter would have, were all others known."""
    return np.asarray(1 / np.sqrt(np.diag(score.information)))


def _units(score: Score, is_log: Array) -> Array:
    """The size of each parameter. On a linear scale it is at least its standard error."""
    errors = _errors(score)
    sizes = np.maximum(np.abs(score.x), np.where(is_log | (errors == np.inf), 0, errors))
    return np.where(sizes, sizes, 1)


def _loss(squares: Array) -> Array:
    """The cost of each residual, and its two derivatives. The last two hold the whole cost."""
    loss = np.zeros((3, len(squares)))
    loss[0, -2:], loss[1] = 2 * squares[-2:] * [1, -1], 1
    return loss


class _Coordinates:
    """They are 0 at the start. A unit is a factor of e, or else about the parameter's size."""

    def __init__(self, start: Score, bounds: Bounds, is_log: Array) -> None:
        (low, high), x = bounds, start.x
        self._sizes, self._is_log, self._bounds = _units(start, is_log), is_log, bounds
        margin = _OFF_THE_BOUND * np.minimum(self._sizes, high - low)
        self._origin = x.clip(low + margin, high - margin)
        self.bounds = [
            np.where(
                is_log, np.log(np.maximum(x, 0) / self._origin), (x - self._origin) / self._sizes
            )
            for x in bounds
        ]

    def point(self, u: Array) -> Array:
        x = np.where(self._is_log, self._origin * np.exp(u), self._origin + self._sizes * u)
        return np.asarray(x.clip(*self._bounds))

    def rates(self, x: Array) -> Array:
        """Of the parameters by the coordinates."""
        return np.where(self._is_log, x, self._sizes)
