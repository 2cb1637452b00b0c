"""The mean and spread of sample paths."""

from typing import NamedTuple

import numpy as np

from .._problem.floats import EPS, TINY, Array

_VALUES_AT_ONCE = 2**15
_LONG_ROW = 256


class Moments(NamedTuple):
    """Statistics of the finite paths, about the noise-free one. Each is (times, size, members)."""

    number: Array
    shift: Array  # the mean less the noise-free path
    norm: Array  # of the deviations from the mean; its square might underflow or overflow

    @staticmethod
    def of(paths: Array, y: Array) -> "Moments":
        count = paths.shape[-1]
        rows = paths.reshape(y.size, paths.shape[-1])
        centre = y.reshape(-1, 1)
        (total, squares), ones = np.empty((2, y.size)), np.ones(count)
        buffer = np.empty((max(_VALUES_AT_ONCE // max(count, 1), 1), count))
        with np.errstate(all="ignore"):
            if count >= _LONG_ROW:  # NumPy would copy several rows to its buffer at a time
                np.setbufsize(_LONG_ROW)
            for start in range(0, y.size, len(buffer)):
                part = slice(start, start + len(buffer))
                deviations = np.subtract(rows[part], centre[part], out=buffer[: y.size - start])
                np.vecdot(deviations, ones, out=total[part])
                np.vecdot(deviations, deviations, out=squares[part])
            shift = total / max(count, 1)
            norm = np.sqrt(squares - total * shift)
            moments = np.array([np.full(y.size, float(count)), shift, norm])
            is_plain = (total * shift < 0.9 * squares) & (norm > 1e-140) & (norm < 1e140)
            hard = np.flatnonzero(~is_plain)
            for start in range(0, len(hard), len(buffer)):
                some = hard[start : start + len(buffer)]
                if (deviations := rows[some] - centre[some]).any():
                    moments[:, some] = _with_care(deviations)
        return Moments(*moments.reshape(3, *y.shape))

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets of paths together."""
        number = self.number + other.number
        with np.errstate(all="ignore"):
            gap, share = other.shift - self.shift, other.number / np.maximum(number, 1)
            norm = np.hypot(np.hypot(self.norm, other.norm), gap * np.sqrt(self.number * share))
            return Moments(number, self.shift + gap * share, norm)

    def mean(self, y: Array) -> Array:
        return np.where(self.number > 0, y + self.shift, np.nan)

    def std(self, y: Array, y0: Array, scale: float) -> Array:
        """NaN with fewer than two paths. Once y has moved, never less than its own rounding."""
        std = self.norm / np.sqrt(np.where(self.number > 1, self.number - 1, np.nan))
        rounding = min(scale, 1) * EPS * np.abs(y) * (y != y0)
        return np.asarray(np.maximum(std, rounding))


def _with_care(deviations: Array) -> tuple[Array, Array, Array]:
    """The moments of rows that have gaps, a large mean, or squares beyond the range of floats."""
    is_finite = np.isfinite(deviations)
    number = is_finite.sum(axis=1)
    shift = deviations.sum(axis=1, where=is_finite) / np.maximum(number, 1)
    centred = np.where(is_finite, deviations - shift[:, None], 0)
    scale = np.abs(centred).max(axis=1, initial=TINY)
    centred /= scale[:, None]
    return number, shift, scale * np.sqrt(np.einsum("ik,ik->i", centred, centred))
