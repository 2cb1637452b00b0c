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
    places: Array  # (inputs + 1, data): in the parameter vector, and last that of σ

    @staticmethod
    def of(values: Array, experiments: Array, is_log: bool, places: Array) -> "Data":
        values = np.log(values) if is_log else values
        constant = -len(values) * np.log(2 * np.pi) / 2 - is_log * values.sum()
        firsts = np.flatnonzero(np.diff(experiments, prepend=-1))
        return Data(values[:, None], experiments, firsts, is_log, float(constant), places)


class Expected(NamedTuple):
    """What the model says of each datum, for each of some parameter vectors."""

    # (1 + inputs, paths, data, vectors): the values, and then any derivatives. There is a rough
    # path and a better one, or one alone.
    jets: Array
    sigma: Array  # (data, vectors)
    sigma_slopes: Array | None = None  # (inputs, data, vectors), if σ is a function


class Density:
    """``value`` is not finite for a vector with which the data is impossible.

    The caller silences NumPy's warnings.
    """

    def __init__(self, data: Data, expected: Expected) -> None:
        self.data, self.expected, sigma = data, expected, expected.sigma
        paths = np.log(expected.jets[0]) if data.is_log else expected.jets[0]
        r = self.residuals = (data.values - paths[-1]) / sigma
        u = self._gap = (paths[-1] - paths[0]) / sigma
        spread = 1.0 + np.add.reduceat(u * u, data.firsts)
        z = np.add.reduceat(r * u, data.firsts) / spread
        self._z, self._spread = z.take(data.experiments, 0), spread.take(data.experiments, 0)
        rest = self._rest = r - self._z * u
        of_data = np.add.reduce(0.5 * rest * rest + np.log(sigma))
        self.value = data.constant - of_data - 0.5 * np.add.reduce(z * z + np.log(spread))

    def gradient_terms(self) -> Array:
        """(inputs + 1, data, vectors): each is a term of the derivative by one of the places."""
        (jets, sigma, sigma_slopes), u, rest = self.expected, self._gap, self._rest
        by_gap = self._z * rest - u / self._spread  # and by r it is -rest
        by_better, by_rough = (rest + by_gap) / sigma, by_gap / sigma
        if self.data.is_log:
            by_better, by_rough = by_better / jets[0, -1], by_rough / jets[0, 0]
        by_inputs = by_better * jets[1:, -1] - by_rough * jets[1:, 0]
        by_sigma = (self.residuals * rest - u * by_gap - 1.0) / sigma
        if sigma_slopes is not None:
            by_inputs += by_sigma * sigma_slopes
        return np.concatenate([by_inputs, by_sigma[None]])

    def information_factors(self) -> tuple[Array, Array]:
        """A for the means and B for σ, with which Fisher's information is A Aᵀ + B Bᵀ.

        They are those of the first vector, and laid out as the places are.
        """
        (jets, sigma, sigma_slopes), data = self.expected, self.data
        sigma, u, spread = sigma[:, 0], self._gap[:, 0], self._spread[:, 0]
        of_means, of_sigma = np.zeros((2, *data.places.shape))
        of_means[:-1] = jets[1:, -1, :, 0] / (sigma * jets[0, -1, :, 0] if data.is_log else sigma)
        along_gap = u * np.add.reduceat(u * of_means, data.firsts, axis=1)[:, data.experiments]
        of_sigma[:-1], of_sigma[-1] = 0 if sigma_slopes is None else sigma_slopes[..., 0], 1
        return of_means - along_gap / (spread + np.sqrt(spread)), np.sqrt(2) * of_sigma / sigma
