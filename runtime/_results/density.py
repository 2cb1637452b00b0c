"""The log density of data about a solution whose own error is allowed for.

There is a rough path and a better one. The truth is taken to be the better plus z times their gap,
with z standard normal. In units of σ, with r the residuals and u that gap, z integrates out:

    log L = -(|r - ẑ u|² + ẑ² + log(1 + u·u)) / 2 - Σ log(σ √(2π)),   ẑ = r·u / (1 + u·u)
"""

import numpy as np

from .._problem.floats import Array
from .._problem.observations import Observations


class Density:
    """The paths are (members, observed components, times), and the unknown σ (members, unknowns).

    ``value`` is -inf for a member whose path is not finite, or not positive for log-normal noise.
    """

    def __init__(self, data: Observations, y: Array, corrected: Array, unknown: Array) -> None:
        self._data, self._paths, present = data, (y, corrected), data.is_present
        known = np.broadcast_to(data.sigma, y.shape)
        self._sigma = (
            np.where(data.unknown < 0, known, unknown[:, data.unknown]) if data.unknowns else known
        )
        with np.errstate(all="ignore"):
            plain, better = (np.log(x) if data.is_log else x for x in (y, corrected))
            r = self._r = np.where(present, data.values - better, 0) / self._sigma
            u = self._u = np.where(present, better - plain, 0) / self._sigma
            self._spread = 1 + _total(u * u)
            z = self._z = _total(r * u) / self._spread
            constants = np.log(self._sigma * (2 * np.pi) ** 0.5) + data.is_log * data.values
            squares = _total((r - z * u) ** 2) + z * z + np.log(self._spread)
            value = (-squares / 2 - _total(constants * present))[:, 0, 0]
        self.value = np.where(np.isfinite(value), value, -np.inf)

    def gradient(self, dy: Array, dcorrected: Array) -> Array:
        """From the paths' derivatives, (members, inputs, components, times). The σ come last."""
        data, r, u, z = self._data, self._r, self._u, self._z
        with np.errstate(all="ignore"):
            by_r = z * u - r
            by_u = -z * by_r - u / self._spread
            by_inputs = 0.0
            for rate, path, slopes in zip(
                (-by_u, by_u - by_r), self._paths, (dy, dcorrected), strict=True
            ):
                weight = (rate / self._sigma / (path if data.is_log else 1))[:, None]
                by_inputs += np.where(data.is_present, weight * slopes, 0).sum(axis=(2, 3))
            each = -(r * by_r + u * by_u + data.is_present) / self._sigma
            by_sigma = [each[:, data.unknown == k].sum(axis=1) for k in range(data.unknowns)]
        return np.column_stack([by_inputs, *by_sigma])


def _total(values: Array) -> Array:
    return np.asarray(values.sum(axis=(1, 2), keepdims=True))
