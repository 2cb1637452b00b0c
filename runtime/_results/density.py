"""The log density of data about a solution whose own error is allowed for.

There is a rough path and a better one. The truth is taken to be the better plus z times their gap,
with a standard normal z for each experiment. In units of σ, with r the residuals and u that gap,
z integrates out:

    log L = -(|r - ẑ u|² + ẑ² + log(1 + u·u)) / 2 - Σ log(σ √(2π)),   ẑ = r·u / (1 + u·u)
"""

from typing import NamedTuple

import numpy as np

from .._problem.floats import Array


class Data(NamedTuple):
    """Those of some experiments, one after another, with none missing."""

    values: Array  # a column, of their logarithms if ``is_log``
    experiments: Array  # of each datum
    firsts: Array  # the first datum of each experiment
    is_log: bool
    constant: float  # the part of the log density that no parameter changes
    # For each datum: where in the parameter vector its inputs are, and last its σ.
    places: Array

    @staticmethod
    def of(values: Array, experiments: Array, is_log: bool, places: Array) -> "Data":
        values = np.log(values) if is_log else values
        constant = -len(values) * np.log(2 * np.pi) / 2 - is_log * values.sum()
        firsts = np.flatnonzero(np.diff(experiments, prepend=-1))
        return Data(values[:, None], experiments, firsts, is_log, float(constant), places)


class Expected(NamedTuple):
    """What the model says of each datum, for each of some parameter vectors."""

    values: Array  # (data, paths, vectors): by the rough path and the better, or by one alone
    sigma: Array  # (data, vectors)
    slopes: Array | None = None  # (data, paths, inputs, vectors)
    sigma_slopes: Array | None = None  # (data, inputs, vectors), if σ is a function


class Density:
    """``value`` is not finite for a vector with which the data is impossible.

    The caller silences NumPy's warnings.
    """

    def __init__(self, data: Data, expected: Expected) -> None:
        self.data, self.expected, sigma = data, expected, expected.sigma
        paths = np.log(expected.values) if data.is_log else expected.values
        r = self.residuals = (data.values - paths[:, -1]) / sigma
        u = self._gap = (paths[:, -1] - paths[:, 0]) / sigma
        spread = 1 + self._sums(u * u)
        z = self._sums(r * u) / spread
        self._z, self._spread = z.take(data.experiments, 0), spread.take(data.experiments, 0)
        rest = self._rest = r - self._z * u
        of_data = np.add.reduce(rest * rest + 2 * np.log(sigma))
        self.value = data.constant - (of_data + np.add.reduce(z * z + np.log(spread))) / 2

    def gradient_terms(self) -> Array:
        """(data, inputs + 1, vectors): each is a term of the derivative by one of the places."""
        values, sigma, slopes, sigma_slopes = self.expected
        assert slopes is not None
        r, u, rest = self.residuals, self._gap, self._rest
        by_gap = self._z * rest - u / self._spread  # and by r it is -rest
        by_better, by_rough = (rest + by_gap) / sigma, by_gap / sigma
        if self.data.is_log:
            by_better, by_rough = by_better / values[:, -1], by_rough / values[:, 0]
        by_inputs = by_better[:, None] * slopes[:, -1] - by_rough[:, None] * slopes[:, 0]
        by_sigma = ((r * rest - u * by_gap - 1) / sigma)[:, None]
        if sigma_slopes is not None:
            by_inputs += by_sigma * sigma_slopes
        return np.concatenate([by_inputs, by_sigma], axis=1)

    def information_factor(self) -> Array:
        """(2, data, inputs + 1): the rows of an A for which AᵀA is Fisher's information.

        It is that of the first vector. The rows for the means come before those for σ.
        """
        values, sigma, slopes, sigma_slopes = self.expected
        assert slopes is not None
        sigma, u, spread = sigma[:, :1], self._gap[:, :1], self._spread[:, :1]
        means = slopes[:, -1, :, 0] / (sigma * values[:, -1, :1] if self.data.is_log else sigma)
        along_gap = u * self._sums(u * means)[self.data.experiments]
        factor = np.zeros((2, *self.data.places.shape))
        factor[0, :, :-1] = means - along_gap / (spread + np.sqrt(spread))
        factor[1, :, :-1], factor[1, :, -1] = 0 if sigma_slopes is None else sigma_slopes[..., 0], 1
        factor[1] *= np.sqrt(2) / sigma
        return factor

    def _sums(self, terms: Array) -> Array:
        """Over the data of each experiment."""
        return np.asarray(np.add.reduceat(terms, self.data.firsts))
