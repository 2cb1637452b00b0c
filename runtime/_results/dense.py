"""A solution as a function of time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._problem.checks import finite_array, within
from .._problem.floats import Array
from .._problem.system import as_complex, complex_std
from .moments import Moments
from .result import Description, Outcome


class DenseOutput:
    """``sol.sol``. Each method takes a time, or an array of n times that adds a last axis."""

    def __init__(self, outcome: Outcome, description: Description, member: int) -> None:
        assert outcome.interpolant is not None
        self._outcome, self._y, self._scale = outcome, outcome.interpolant, description.scale
        self._y0 = description.y0[:, [min(member, description.y0.shape[1] - 1)]]
        self._is_complex = description.is_complex
        end = self._y.t[-1] if outcome.stopped_at is None else outcome.stopped_at
        self._span = (float(self._y.t[0]), float(end))
        self._sign, self._samples = 1 if end >= self._span[0] else -1, description.samples
        self.t_min, self.t_max = sorted(self._span)

    def __call__(self, t: ArrayLike) -> Array:
        """The noise-free path: (dim,)."""
        if isinstance(t, float) and self.t_min <= t <= self.t_max:
            state = self._y.at_one_time(t)
            return state.view(complex) if self._is_complex else state
        return self._at(t, lambda times: self._values(self._y(times)[..., 0]))

    def samples(self, t: ArrayLike) -> Array:
        """Every path: (samples, dim)."""
        return self._at(t, lambda times: self._values(self._paths(times)))

    def mean(self, t: ArrayLike) -> Array:
        """The mean of the paths: (dim,)."""

        def mean(times: Array) -> Array:
            y = self._y(times)
            return self._values(Moments.of(self._paths(times)[:, :, None], y).mean(y)[..., 0])

        return self._at(t, mean) if self._outcome.sample_interpolants else self(t)

    def std(self, t: ArrayLike) -> Array:
        """Their standard deviation: (dim,)."""

        def std(times: Array) -> Array:
            y = self._y(times)
            moments = Moments.of(self._paths(times)[:, :, None], y)
            values = moments.std(y, self._y0, self._scale)[..., 0].T
            return complex_std(values) if self._is_complex else values

        return self._at(t, std)

    def error_estimate(self, t: ArrayLike) -> Array:
        """The exact solution minus the noise-free path: (dim,). Needs ``estimate_error=True``."""
        corrected = self._outcome.corrected_interpolant
        if corrected is None:
            raise ValueError("solve with estimate_error=True to have the error_estimate")
        return self._at(t, lambda x: self._values((corrected.within(x) - self._y(x))[..., 0]))

    def _at(self, t: ArrayLike, evaluate: Callable[[Array], Array]) -> Array:
        times = finite_array("t", t)
        values = evaluate(within("t", times.ravel(), self._span))
        return values.reshape(*values.shape[:-1], *times.shape)

    def _values(self, states: Array) -> Array:
        return as_complex(states.T, -2) if self._is_complex else states.T

    def _paths(self, times: Array) -> Array:
        parts = [interpolant(times) for interpolant in self._outcome.sample_interpolants]
        paths = np.concatenate([np.empty((len(times), len(self._y0), 0)), *parts], axis=-1)
        sign = self._sign
        for path, interpolant in self._outcome.own_interpolants:
            is_own = (times - interpolant.t[0]) * sign > 0
            is_reached = (times[is_own] - interpolant.t[-1]) * sign <= 0
            paths[is_own, :, path] = np.where(
                is_reached[:, None], interpolant(times[is_own])[..., 0], np.nan
            )
        return np.where(np.isfinite(paths), paths, np.nan)


class BatchOutput:
    """``batch.sol``. Its methods are a `DenseOutput`'s, with a first axis for the members.

    A member is NaN beyond its own end.
    """

    def __init__(self, members: list[DenseOutput]) -> None:
        self._members = members

    def __call__(self, t: ArrayLike) -> Array:
        return self._at(t, DenseOutput.__call__)

    def samples(self, t: ArrayLike) -> Array:
        return self._at(t, DenseOutput.samples)

    def mean(self, t: ArrayLike) -> Array:
        return self._at(t, DenseOutput.mean)

    def std(self, t: ArrayLike) -> Array:
        return self._at(t, DenseOutput.std)

    def error_estimate(self, t: ArrayLike) -> Array:
        return self._at(t, DenseOutput.error_estimate)

    def _at(self, t: ArrayLike, method: Callable[[DenseOutput, Array], Array]) -> Array:
        times, rows = finite_array("t", t), []
        for member in self._members:
            own = np.clip(times, member.t_min, member.t_max)
            is_reached = np.abs(own - times) <= 1e-14 * np.abs(own)
            rows.append(np.where(is_reached, method(member, own), np.nan))
        return np.array(rows)
