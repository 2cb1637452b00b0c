"""The zeros of an event function along an interpolant, also several within one step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._problem.floats import EPS, HUGE, Array
from .._results.interpolant import Interpolant

# Of times (n,), states (size, n) and the members that they belong to. NaN where it is undefined.
EventValues = Callable[[Array, Array, Array], Array]

_DEEPEST = 12  # divisions into thirds, in search of two zeros
_DEEPEST_TO_AN_EDGE = 33  # and of the last place at which the function is defined
_COARSEST = 1024  # roundings of a step, to which a zero is found however late it is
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


class Along(NamedTuple):
    """An event function along an interpolant."""

    interpolant: Interpolant
    function: EventValues
    members: Array  # of each node. The interpolants of several may lie end to end

    def place(self, after: Array, lanes: Array, theta: Array) -> tuple[Array, Array]:
        """The times, and the states as rows."""
        interpolant = self.interpolant
        start, end = interpolant.t[after - 1], interpolant.t[after]
        t, width = np.where(theta == 1, end, start + theta * (end - start)), interpolant.y.shape[2]
        if width > 1:  # lanes at the same place share the weights
            is_new = np.append(True, (after[1:] != after[:-1]) | (theta[1:] != theta[:-1]))
            if is_new.sum() * width <= 4 * len(after):
                return t, interpolant.inside(after[is_new], theta[is_new])[
                    is_new.cumsum() - 1, :, lanes
                ]
        return t, interpolant.inside(after, theta, lanes)[..., 0]

    def values(self, after: Array, lanes: Array, theta: Array) -> Array:
        t, y = self.place(after, lanes, theta)
        return self.function(t, y.T, self.members[after])


def monotone_pieces(along: Along, steps: Pieces) -> Pieces:
    """Divide steps until the values at the ends of each piece tell whether it holds a zero.

    That is so once the second differences are small beside the values, or beside their change.
    Pieces that plainly hold none are left out.
    """
    done, most = [], 4 * np.bincount(along.members[steps.after]) + 1000
    for depth in range(_DEEPEST_TO_AN_EDGE):
        theta = steps.theta[0] + _THIRDS[:, None] * (steps.theta[1] - steps.theta[0])
        theta[3] = steps.theta[1]
        inner = along.values(np.tile(steps.after, 2), np.tile(steps.lane, 2), theta[1:3].ravel())
        g = np.vstack([steps.g[0], inner.reshape(2, -1), steps.g[1]])
        with np.errstate(all="ignore"):
            bend = np.abs(np.diff(g, 2, axis=0)).max(axis=0)
            is_unsure = ~(np.abs(g[:-1]) + np.abs(g[1:]) >= 2 * bend) & (depth < _DEEPEST)
            third, k = np.nonzero(is_unsure | ~(g[:-1] * g[1:] > 0))
        ends = np.array([third, third + 1])
        thirds = Pieces(steps.after[k], steps.lane[k], theta[ends, k], g[ends, k])
        is_unsure = is_unsure[third, k] & (thirds.g != 0).any(axis=0)
        is_defined, members = ~np.isnan(thirds.g), along.members[thirds.after]
        is_unsure = is_defined[0] & (~is_defined[1] | is_unsure)
        is_noise = np.bincount(members[is_unsure], minlength=len(most)) > most
        is_unsure &= ~(is_defined[1] & is_noise[members])
        done.append(thirds.chosen(~is_unsure))
        steps = thirds.chosen(is_unsure)
        if not len(steps.after):
            break
    return _joined([*done, steps])


def roots(along: Along, pieces: Pieces) -> tuple[Array, Array]:
    """The time and state at which the function first leaves its sign at the start of each piece.

    This is the Anderson-Björck method, with bisection where that is slow or the function is 0.
    """
    (low, high), (at_low, at_high) = pieces.theta.copy(), pieces.g.copy()
    sign, kept = np.sign(at_low), np.zeros(len(low))  # which end stayed in the last round
    high = np.where(sign == 0, low, high)
    start, end = along.interpolant.t[pieces.after - 1], along.interpolant.t[pieces.after]
    with np.errstate(all="ignore"):  # Below the spacing of times, the function is mostly noise.
        grain = EPS * np.fmin(np.fmax(np.abs(start / (end - start)) / 2, 1), _COARSEST)
    for count in range(200):
        k = np.flatnonzero(high - low > 2 * grain)
        if not len(k):
            break
        with np.errstate(all="ignore"):
            share = np.clip(at_low[k], -HUGE, HUGE) / (at_low[k] - at_high[k])
        width = high[k] - low[k]
        share = np.where((count % 4 == 3 and count > 8) | ~(share >= 0), 0.5, share)
        theta = low[k] + np.minimum(np.maximum(share * width, grain[k]), width - grain[k])
        g = along.values(pieces.after[k], pieces.lane[k], theta)
        is_before = g * sign[k] > 0
        with np.errstate(all="ignore"):
            fall = 1 - g / np.where(is_before, at_low[k], at_high[k])
        fall = np.where((fall > 0) & (fall <= 1), fall, 0.5)
        fall = np.where(kept[k] == np.where(is_before, 1, -1), fall, 1)
        at_low[k] = np.where(is_before, g, fall * at_low[k])
        at_high[k] = np.where(is_before, fall * at_high[k], g)
        low[k], high[k] = np.where(is_before, theta, low[k]), np.where(is_before, high[k], theta)
        kept[k] = np.where(is_before, 1, -1)
    return along.place(pieces.after, pieces.lane, high)
