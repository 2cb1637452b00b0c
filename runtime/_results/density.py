"""The log density of data about a solution whose own error is allowed for.

There is a rough path and a better one. The truth is taken to be the better plus z times their gap,
with z standard normal. In units of σ, with r the residuals and u that gap, z integrates out:

    log L = -(|r - ẑ u|² + ẑ² + log(1 + u·u)) / 2 - Σ log(σ √(2π)),   ẑ = r·u / (1 + u·u)
"""

import numpy as np

from .._problem.floats import Array
from .._problem.observations import Observations


class Density:
    """The two paths are (2, members, data), and the unknown σ (members, unknowns).

    ``value`` is -inf for a member whose path is not finite, or not positive for log-normal noise.
    """

    def __init__(self, data: Observations, paths: Array, unknown: Array) -> None:
        self._data, self._paths = data, paths
        sigma = data.sigma
        if data.unknowns:
            sigma = np.where(data.unknown < 0, sigma, unknown[:, data.unknown])
        self._weight = data.is_present / sigma
        with np.errstate(all="ignore"):
            rough, better = np.where(data.is_present, np.log(paths) if data.is_log else paths, 0)
            r = self._r = (data.values - better) * self._weight
            u = self._u = (better - rough) * self._weight
            self._spread = 1 + np.vecdot(u, u)[:, None]
            z = self._z = np.vecdot(r, u)[:, None] / self._spread
            rest = self._rest = r - z * u
            squares = np.vecdot(rest, rest) + (z * z + np.log(self._spread))[:, 0]
            value = data.constant - squares / 2 - np.log(sigma) @ data.is_present
        self.value = np.where(np.isfinite(value), value, -np.inf)

    def gradient(self, slopes: Array) -> Array:
        """From the paths' derivatives, (2, members, inputs, data). The σ come last."""
        data, r, u, rest = self._data, self._r, self._u, self._rest
        with np.errstate(all="ignore"):
            by_u = self._z * rest - u / self._spread  # and by r it is -rest
            rates = np.array([-by_u, by_u + rest]) * self._weight
            terms = (rates / self._paths if data.is_log else rates)[:, :, None] * slopes
            by_inputs = terms.sum(axis=(0, 3), where=data.is_present)
            by_sigma = (r * rest - u * by_u - 1) * self._weight
            is_own = data.unknown[:, None] == np.arange(data.unknowns)
            return np.concatenate([by_inputs, by_sigma @ is_own], axis=1)
