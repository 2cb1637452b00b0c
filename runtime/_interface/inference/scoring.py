"""Maximise a log-likelihood within bounds, by Fisher's method of scoring in a trust region."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._problem.floats import Array
from .information import Information

# Distances from the maximum, in standard errors.
CONVERGED = 0.02
_NEAR = 3e-4  # from here on the solver's errors may hide the gain of a step
_REACHED = 1e-6
_MOST_LAST_STEPS = 10
_NEGLIGIBLE = 0.01  # of its standard error: a parameter this small has no use for a log scale
_OFF_THE_BOUND = 1e-3  # of its scale, for a parameter that starts on one
_TOLERANCE = 1e-9  # on the step and the gradient, in the units of `_Coordinates`


class Score(NamedTuple):
    """The log-likelihood at x. If that is -inf, the derivatives mean nothing."""

    x: Array
    value: float
    gradient: Array
    information: Array


class Bounds(NamedTuple):
    low: Array
    high: Array

    def holding(self, score: Score) -> Array:
        """By parameter: whether the likelihood presses it against a bound that it has reached."""
        bound = np.where(score.gradient > 0, self.high, self.low)
        gain = np.abs(score.gradient * (bound - score.x))
        gap = np.abs(bound - score.x) * np.sqrt(np.diag(score.information))
        return np.asarray((gain < CONVERGED**2) & (gap < CONVERGED) & (score.gradient != 0))


def newton_step(score: Score, bounds: Bounds) -> tuple[Array, float]:
    """The step to the maximum of the quadratic model, and its length in standard errors."""
    free, step = np.flatnonzero(~bounds.holding(score)), np.zeros(len(score.x))
    step[free] = Information(score.information[np.ix_(free, free)]).solve(score.gradient[free])
    return step, math.sqrt(max(float(step @ score.gradient), 0))


class _Stop(Exception):
    """The search is near enough, or out of evaluations."""


class Search:
    """``best`` is the best point so far. The parameters that are ``positive`` never reach 0."""

    def __init__(
        self, score_at: Callable[[Array], Score], first: Score, bounds: Bounds, positive: Array
    ) -> None:
        self._score_at, self._bounds, self._positive = score_at, bounds, positive
        self.best, self.evaluations, self._most = first, 1, 1
        self.is_log = np.asarray(first.x > 0)

    def run(self, most_evaluations: int) -> None:
        """A parameter that sinks to 0 on the log scale goes on from there on a linear one."""
        self._most = most_evaluations
        with contextlib.suppress(_Stop):
            while True:
                self._climb()
                x, _, _, information = self.best
                has_sunk = x * np.sqrt(np.diag(information)) < _NEGLIGIBLE
                has_sunk &= self.is_log & ~self._positive & (self._bounds.low <= 0)
                if self.distance() <= CONVERGED or not has_sunk.any():
                    break
                self.is_log &= ~has_sunk
        with contextlib.suppress(_Stop):
            self._finish()

    @property
    def is_spent(self) -> bool:
        return self.evaluations >= self._most

    def distance(self) -> float:
        return newton_step(self.best, self._bounds)[1]

    def _evaluate(self, x: Array) -> Score:
        if self.is_spent:
            raise _Stop
        self.evaluations += 1
        return self._score_at(x)

    def _climb(self) -> None:
        """By SciPy's `least_squares`, its one trust-region method that has bounds and curvature.

        It gets residuals whose quadratic model is that of the likelihood. One more residual
        carries the value itself, which `_loss` takes for the cost.
        """
        from scipy.optimize import least_squares

        coordinates = _Coordinates(self.best, self._bounds, self.is_log)
        roots: dict[bytes, Array] = {}  # the Jacobian at the last point
        first = self.best

        def residuals(u: Array) -> Array:
            x = coordinates.point(u)
            score = first if np.array_equal(x, first.x) else self._evaluate(x)
            if score.value == -np.inf:
                return np.full(len(u) + 2, np.inf)
            if score.value >= self.best.value:
                self.best = score
                if self.distance() <= _NEAR:
                    raise _Stop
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
        least_squares(residuals, origin, jacobian, coordinates.bounds, max_nfev=10**9, **options)

    def _finish(self) -> None:
        """Plain steps for as long as they shrink, as they rest on the gradient alone."""
        low, high = self._bounds
        for _ in range(_MOST_LAST_STEPS):
            step, distance = newton_step(self.best, self._bounds)
            x, held = self.best.x, self._bounds.holding(self.best) & ~self._positive
            x = np.where(held, np.where(self.best.gradient > 0, high, low), x + step).clip(
                low, high
            )
            if distance > 1 or (distance <= _REACHED and (x == self.best.x)[held].all()):
                return
            score = self._evaluate(x)
            is_sound = score.value >= self.best.value - CONVERGED
            if not (is_sound and newton_step(score, self._bounds)[1] < max(distance, _REACHED)):
                return
            self.best = score


def _loss(squares: Array) -> Array:
    """The cost of each residual, and its two derivatives. The last two hold the whole cost."""
    loss = np.zeros((3, len(squares)))
    loss[0, -2:], loss[1] = 2 * squares[-2:] * [1, -1], 1
    return loss


class _Coordinates:
    """They are 0 at the start. A unit is a factor of e, or else about the parameter's size."""

    def __init__(self, start: Score, bounds: Bounds, is_log: Array) -> None:
        (low, high), x = bounds, start.x
        errors = 1 / np.sqrt(np.diag(start.information))
        sizes = np.where(is_log, x, np.maximum(np.abs(x), np.where(errors < np.inf, errors, 0)))
        self._sizes, self._is_log, self._bounds = np.where(sizes, sizes, 1), is_log, bounds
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
