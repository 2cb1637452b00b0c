"""A solution as a function of time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._problem.checks import finite_array, within
from .._problem.system import Array, as_complex, complex_std
from .curve import Curve
from .result import Moments, Outcome


class DenseOutput:
    """``sol.sol``. Each method takes a time, or an array of n times that adds a last axis."""

    def __init__(self, outcome: Outcome, y0: Array, scale: float, is_complex: bool) -> None:
        self._outcome, self._y0, self._scale, self._is_complex = outcome, y0, scale, is_complex
        end = outcome.curves[-1].t[-1] if outcome.stopped_at is None else outcome.stopped_at
        self._span = (float(outcome.curves[0].t[0]), float(end))
        self.t_min, self.t_max = sorted(self._span)

    def __call__(self, t: ArrayLike) -> Array:
        """The noise-free path: (dim,)."""
        return self._at(t, lambda times: self._values(self._y(times)[..., 0]))

    def samples(self, t: ArrayLike) -> Array:
        """Every path: (samples, dim)."""
        return self._at(t, lambda times: self._values(self._paths(times)))

    def mean(self, t: ArrayLike) -> Array:
        """The mean of the paths: (dim,)."""

        def mean(times: Array) -> Array:
            y = self._y(times)
            return self._values(Moments.of(self._paths(times)[:, :, None], y).mean(y)[..., 0])

        return self._at(t, mean) if self._outcome.sample_curves else self(t)

    def std(self, t: ArrayLike) -> Array:
        """Their standard deviation: (dim,)."""

        def std(times: Array) -> Array:
            y = self._y(times)
            moments = Moments.of(self._paths(times)[:, :, None], y)
            values = moments.std(y, self._y0, self._scale)[..., 0].T
            return complex_std(values) if self._is_complex else values

        return self._at(t, std)

    def _at(self, t: ArrayLike, evaluate: Callable[[Array], Array]) -> Array:
        times = finite_array("t", t)
        values = evaluate(within("t", times.ravel(), self._span))
        return values.reshape(*values.shape[:-1], *times.shape)

    def _values(self, states: Array) -> Array:
        return as_complex(states.T, -2) if self._is_complex else states.T

    def _y(self, times: Array) -> Array:
        return self._across_legs(self._outcome.curves, times)

    def _paths(self, times: Array) -> Array:
        shares = [self._across_legs(curves, times) for curves in self._outcome.sample_curves]
        paths = np.concatenate([np.empty((len(times), len(self._y0), 0)), *shares], axis=-1)
        return np.where(np.isfinite(paths), paths, np.nan)

    def _across_legs(self, curves: list[Curve], times: Array) -> Array:
        sign = 1 if self._span[1] >= self._span[0] else -1
        legs = np.searchsorted([sign * curve.t[-1] for curve in curves[:-1]], sign * times)
        values = np.empty((len(times), *curves[0].values.shape[2:]))
        for leg in np.unique(legs):
            values[legs == leg] = curves[leg](times[legs == leg])
        return values
