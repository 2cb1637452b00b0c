"""What to do when an adaptive path stalls: let it come to rest, or stop following its switches.

A tank that drains as a square root is empty after a finite time, at the edge of fun's domain or on
a kink. No step lands exactly there, so every step overshoots. But the slope is exactly 0 at one
float, and a search finds it. If there is none, the path goes on as if fun were a black box.
"""

import numpy as np

from .._engines.engine import Paths
from .._methods.switches import NO_SWITCH
from .._problem.floats import Array
from .._problem.problem import Problem
from .._trace.guards import GuardCounts

_SAME_STALL = 300  # nodes, within which another stall shows that the last one was not mended
_MOST_MOVE = 1e-3  # tolerances, by which a component may be moved to rest
_LEAST_MOVE = 1e-12  # of its size, that is searched in any case
_OVERSHOOT = 1e-8  # likewise, of what its slope does over the time scale
_STEPS_AHEAD = 64  # that its slope is followed for at most
_FADED = 0.5  # a slope that keeps more of itself over the last stretch jumps, and so chatters
_MOST_SEARCHED = 200  # components
_SIGN = 1 << 63


class Stalls:
    """Those of one path."""

    def __init__(self, problem: Problem, counts: GuardCounts) -> None:
        self._problem, self._counts = problem, counts
        self._last = self._in_a_row = 0
        self._evaluations = 0
        self.has_restarted = self.is_unmended = False
        self.released_at: int | None = None  # the node from which switches are not followed
        self.stuck_at: int | None = None  # that from which nothing has helped

    def mend(self, paths: Paths, node: int, earlier: Array, *, has_failed: bool) -> bool:
        """Prepare the path to go on, if it can. One that has not failed always can.

        ``earlier`` holds the state at a node shortly before, if there is one.
        """
        self._in_a_row = self._in_a_row + 1 if node - self._last < _SAME_STALL else 1
        self._last, delay = node, paths.number("stall_delay")
        paths.set("setbacks", 0)
        self.is_unmended = False
        # Each component may come to rest in turn, and many switches may lie close together.
        may_rest = self._in_a_row <= 8 + self._problem.system.size
        if may_rest and self._come_to_rest(paths, earlier):
            self.stuck_at = None
            return True
        if not (has_failed or self.stuck_at) and self._in_a_row <= 2 + self._counts.switches // 4:
            return True
        if self._release(paths):
            self.released_at = self.stuck_at = node
            return True
        self.stuck_at, self.is_unmended = self.stuck_at or node, not has_failed
        paths.set("stall_delay", 2 * delay + 1)  # so that fruitless searches cost little
        return not has_failed

    def _release(self, paths: Paths) -> bool:
        """First the switches in the state, so that doses are still found, and then all."""
        released = paths.number("watch.released")
        for count in (self._counts.state_switches, self._counts.switches):
            if count > released:
                paths.set("watch.released", count)
                self._restart(paths)
                self._in_a_row = 0
                return True
        return False

    def _restart(self, paths: Paths) -> None:
        paths.set("watch.has_crossed", 1)
        paths.set("watch.crossed", NO_SWITCH)
        paths.set("watch.looks_ahead", 0)
        self.has_restarted = True

    def _come_to_rest(self, paths: Paths, earlier: Array) -> bool:
        """Move each component that is all but at rest to where its slope is exactly 0."""
        t = min(
            max(paths.number("family.t"), paths.number("model.low")), paths.number("model.high")
        )
        y, (rtol, atol, *_) = paths.get("family.y")[:, 0], self._problem.tolerances
        h = max(abs(paths.number("control.h")), paths.number("watch.first_length"))
        self._evaluations = paths.number("model.evaluations")
        with np.errstate(all="ignore"):
            f, tolerance = self._slope(t, y), atol[:, 0] + rtol[:, 0] * np.abs(y)
            if np.isfinite(f).all() or not len(earlier):
                least = _LEAST_MOVE * np.abs(y) + _OVERSHOOT * paths.number(
                    "watch.time_scale"
                ) * np.abs(f)
                reach = np.maximum(
                    np.minimum(_STEPS_AHEAD * h * np.abs(f), _MOST_MOVE * tolerance), least
                )
                rests = self._rests(t, y, f, y + self._problem.times.direction * np.sign(f) * reach)
            else:  # BDF does not evaluate fun at its nodes, so one may lie beyond the edge
                inside = earlier[0, :, 0]
                rests = self._rests(t, inside, self._slope(t, inside), y)
                rests = {c: rest for c, rest in rests.items() if abs(rest - y[c]) <= tolerance[c]}
        paths.set("model.evaluations", self._evaluations)
        if rests:
            y[list(rests)] = list(rests.values())
            paths.set("family.y", y[:, None])
            self._restart(paths)
        return bool(rests)

    def _rests(self, t: float, y: Array, f: Array, ahead: Array) -> dict[int, float]:
        """By component: where it comes to rest between y, whose slope is f, and that point."""
        y, rests = y.copy(), {}
        ceases = (np.abs(f) > 0) & ~(self._slope(t, ahead) * np.sign(f) > 0)
        nearest_first = np.argsort(np.abs(ahead - y) / np.abs(y))
        for c in nearest_first[ceases[nearest_first]][:_MOST_SEARCHED].tolist():
            if f[c] != 0 and (rest := self._rest(t, y, c, ahead[c], f[c])) is not None:
                y[c] = rests[c] = rest
                f = self._slope(t, y)
        return rests

    def _rest(self, t: float, y: Array, c: int, ahead: float, slope: float) -> float | None:
        """The first float from y[c] to that one at which the slope has ceased, if it fades to 0."""
        start, y = float(y[c]), y.copy()

        def at(rank: int) -> float:
            y[c] = _float_of(rank)
            f = self._slope(t, y)
            return float(f[c] * np.sign(slope)) if np.isfinite(f).all() else np.nan

        near, far = _rank_of(start), _rank_of(ahead)
        if (last := at(far)) > 0:
            return None
        while abs(far - near) > 1:
            middle = (near + far) // 2
            if near * far <= 0:  # most floats lie close to 0, so look there first
                middle = 0 if near * far else int(np.sign(near + far))
            if (value := at(middle)) > 0:
                near = middle
            else:
                far, last = middle, value
        is_at_rest = last == 0 and at(near) < _FADED * at(_rank_of(2 * start - ahead))
        return _float_of(far) if is_at_rest else None

    def _slope(self, t: float, y: Array) -> Array:
        self._evaluations += 1
        return self._problem.system.slope(t, y, self._problem.args_of(0))


def _rank_of(x: float) -> int:
    """Neighbouring floats have neighbouring ranks."""
    bits = int(np.float64(x).view(np.uint64))
    return _SIGN - bits if bits >= _SIGN else bits


def _float_of(rank: int) -> float:
    return float(np.uint64(_SIGN - rank if rank < 0 else rank).view(np.float64))
