"""The zeros of an event function along a curve, also several within one step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._problem.floats import EPS, HUGE, Array
from .._results.curve import Curve

EventValues = Callable[
    [Array, Array], Array
]  # of times (n,) and states (size, n); NaN if undefined

_DEEPEST = 12  # divisions into thirds, in search of two zeros
_DEEPEST_TO_AN_EDGE = 33  # and of the last place at which the function is defined
_THIRDS = np.arange(4) / 3


class Pieces(NamedTuple):
    """Parts of steps, each of one lane. The fractions and values are (2, n): at both ends."""

    after: Array  # the node at which the step ends
    lane: Array
    theta: Array
    g: Array

    def chosen(self, which: Array) -> "Pieces":
        return Pieces(self.after[which], self.lane[which], self.theta[:, which], self.g[:, which])


def _joined(pieces: list[Pieces]) -> Pieces:
    return Pieces(
        *(np.concatenate(parts, axis=-1) for parts in zip(*map(iter, pieces), strict=True))
    )


def place(curve: Curve, after: Array, lanes: Array, theta: Array) -> tuple[Array, Array]:
    """The times, and the states as rows."""
    start, end = curve.t[after - 1], curve.t[after]
    t = np.where(theta == 1, end, start + theta * (end - start))
    return t, curve.inside(after, theta, lanes)[..., 0]


def monotone_pieces(curve: Curve, function: EventValues, steps: Pieces) -> Pieces:
    """Divide steps until the values at the ends of each piece tell whether it holds a zero.

    That is so once the second differences are small beside the values, or beside their change.
    """
    done, most = [], 4 * len(steps.after) + 1000
    for depth in range(_DEEPEST_TO_AN_EDGE):
        theta = steps.theta[0] + _THIRDS[:, None] * (steps.theta[1] - steps.theta[0])
        theta[3] = steps.theta[1]
        t, y = place(curve, np.tile(steps.after, 2), np.tile(steps.lane, 2), theta[1:3].ravel())
        g = np.vstack([steps.g[0], function(t, y.T).reshape(2, -1), steps.g[1]])
        thirds = _joined(
            [Pieces(steps.after, steps.lane, theta[k : k + 2], g[k : k + 2]) for k in range(3)]
        )
        with np.errstate(all="ignore"):
            bend = np.tile(np.abs(np.diff(g, 2, axis=0)).max(axis=0), 3)
            is_unsure = ~(np.abs(thirds.g).sum(axis=0) >= 2 * bend) & (depth < _DEEPEST)
        is_defined = ~np.isnan(thirds.g)
        is_unsure = is_defined[0] & (~is_defined[1] | (is_unsure & (thirds.g != 0).any(axis=0)))
        if is_unsure.sum() > most:  # the function is noise
            is_unsure &= ~is_defined[1]
        done.append(thirds.chosen(~is_unsure))
        steps = thirds.chosen(is_unsure)
        if not len(steps.after):
            break
    return _joined([*done, steps])


def roots(curve: Curve, function: EventValues, pieces: Pieces) -> tuple[Array, Array]:
    """The time and state at which the function first leaves its sign at the start of each piece.

    This is the Anderson-Björck method, with bisection where that is slow or the function is 0.
    """
    (low, high), (at_low, at_high) = pieces.theta.copy(), pieces.g.copy()
    sign, kept = np.sign(at_low), np.zeros(len(low))  # which end stayed in the last round
    high = np.where(sign == 0, low, high)
    for count in range(200):
        k = np.flatnonzero(high - low > 2 * EPS)
        if not len(k):
            break
        with np.errstate(all="ignore"):
            share = np.clip(at_low[k], -HUGE, HUGE) / (at_low[k] - at_high[k])
        width = high[k] - low[k]
        share = np.where((count % 4 == 3 and count > 8) | ~(share >= 0), 0.5, share)
        theta = low[k] + np.minimum(np.maximum(share * width, EPS), width - EPS)
        t, y = place(curve, pieces.after[k], pieces.lane[k], theta)
        g = function(t, y.T)
        is_before = g * sign[k] > 0
        with np.errstate(all="ignore"):
            fall = 1 - g / np.where(is_before, at_low[k], at_high[k])
        fall = np.where((fall > 0) & (fall <= 1), fall, 0.5)
        fall = np.where(kept[k] == np.where(is_before, 1, -1), fall, 1)
        at_low[k] = np.where(is_before, g, fall * at_low[k])
        at_high[k] = np.where(is_before, fall * at_high[k], g)
        low[k], high[k] = np.where(is_before, theta, low[k]), np.where(is_before, high[k], theta)
        kept[k] = np.where(is_before, 1, -1)
    return place(curve, pieces.after, pieces.lane, high)
