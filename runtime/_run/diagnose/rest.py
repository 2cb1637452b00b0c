"""Find the float at which a component comes to rest.

A tank that drains as a square root is empty after a finite time, at the edge of fun's domain or on
a kink. No step lands exactly there, so every step overshoots. But the slope is exactly 0 at one
float, and bisection finds it.
"""

import numpy as np

from ..._problem.floats import Array
from ..._problem.problem import Problem

_MOST_MOVE = 1e-3  # tolerances, by which a component may be moved ahead
_LEAST_MOVE = 1e-12  # of its size, that is searched in any case
_OVERSHOOT = 1e-8  # likewise, of what its slope does over the time scale
_STEPS_AHEAD = 64  # that its slope is followed for at most
_FADED = 0.5  # a slope that keeps more of itself over the last stretch jumps, and so chatters
_MOST_SEARCHED = 200  # components
_SIGN = 1 << 63


class RestSearch:
    """At one time. Each search gives, by component, the value at which its slope is 0."""

    def __init__(self, problem: Problem, t: float) -> None:
        self._problem, self._t = problem, t
        self.evaluations = 0

    def near(self, y: Array, inside: Array, h: float, time_scale: float) -> dict[int, float]:
        """Close to the state y, reached by steps of about h. fun has a value at ``inside``."""
        rtol, atol = self._problem.tolerances
        with np.errstate(all="ignore"):
            f, tolerance = self._slope(y), atol[:, 0] + rtol[:, 0] * np.abs(y)
            if np.isfinite(f).all():
                reach = np.minimum(_STEPS_AHEAD * h * np.abs(f), _MOST_MOVE * tolerance)
                least = _LEAST_MOVE * np.abs(y) + _OVERSHOOT * time_scale * np.abs(f)
                move = self._problem.times.direction * np.sign(f) * np.maximum(reach, least)
                return self._between(y, f, y + move)
            # BDF does not evaluate fun at its nodes, so some may lie beyond the edge.
            if np.isfinite(f := self._slope(inside)).all():
                rests = self._between(inside, f, y)
                return {c: x for c, x in rests.items() if abs(x - y[c]) <= tolerance[c]}
        return {}

    def _between(self, y: Array, f: Array, ahead: Array) -> dict[int, float]:
        """From y, whose slope is f, to that point. The components are moved one at a time."""
        y, rests = y.copy(), {}
        ceases = (np.abs(f) > 0) & ~(self._slope(ahead) * np.sign(f) > 0)
        nearest_first = np.argsort(np.abs(ahead - y) / np.abs(y))
        for c in nearest_first[ceases[nearest_first]][:_MOST_SEARCHED].tolist():
            if f[c] != 0 and (rest := self._bisect(y, c, ahead[c], np.sign(f[c]))) is not None:
                y[c] = rests[c] = rest
                f = self._slope(y)
        return rests

    def _bisect(self, y: Array, c: int, ahead: float, sign: float) -> float | None:
        """The first float from y[c] to that one at which the slope has ceased, if it fades to 0."""
        start, y = float(y[c]), y.copy()

        def speed_at(rank: int) -> float:
            y[c] = _float_of(rank)
            f = self._slope(y)
            return float(sign * f[c]) if np.isfinite(f).all() else np.nan

        near, far = _rank_of(start), _rank_of(ahead)
        if (last := speed_at(far)) > 0:
            return None
        while abs(far - near) > 1:
            middle = (near + far) // 2
            if near * far <= 0:  # most floats lie close to 0, so look there first
                middle = 0 if near * far else int(np.sign(near + far))
            if (speed := speed_at(middle)) > 0:
                near = middle
            else:
                far, last = middle, speed
        is_at_rest = last == 0 and speed_at(near) < _FADED * speed_at(_rank_of(2 * start - ahead))
        return _float_of(far) if is_at_rest else None

    def _slope(self, y: Array) -> Array:
        self.evaluations += 1
        return self._problem.system.slope(self._t, y, self._problem.args_of(0))


def _rank_of(x: float) -> int:
    """Neighbouring floats have neighbouring ranks."""
    bits = int(np.float64(x).view(np.uint64))
    return _SIGN - bits if bits >= _SIGN else bits


def _float_of(rank: int) -> float:
    return float(np.uint64(_SIGN - rank if rank < 0 else rank).view(np.float64))
