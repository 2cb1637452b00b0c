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
from .node_store import NodeStore

_RECENT = 100  # nodes before a stall, whose longest step shows the usual pace
_CRAWL = 0.01  # of that step, or of a share of the span: at a slower pace the stall goes on
_SHARE_OF_SPAN = 1e-4
_MOST_MOVE = 1e-3  # tolerances, by which a component may be moved to rest
_LEAST_MOVE = 1e-12  # of its size, that is searched in any case
_OVERSHOOT = 1e-8  # likewise, of what its slope does over the time scale
_STEPS_AHEAD = 64  # that its slope is followed for at most
_FADED = 0.5  # a slope that keeps more of itself over the last stretch jumps, and so chatters
_MOST_SEARCHED = 200  # components
_MOST_OUTSIDE = 16  # nodes
_SIGN = 1 << 63


class Stalls:
    """Those of one path."""

    def __init__(self, problem: Problem, counts: GuardCounts) -> None:
        self._problem, self._counts = problem, counts
        self._last = self._in_a_row = 0
        self._evaluations = 0
        self.crawl = 0.0  # the mean step below which the last stall goes on
        self.has_restarted = self.is_unmended = False
        self.released_at: int | None = None  # the node from which switches are not followed
        self.stuck_at: int | None = None  # that from which nothing has helped

    def mend(self, paths: Paths, store: NodeStore, count: int, *, has_failed: bool) -> bool:
        """Prepare a path of that many nodes to go on, if it can. One that has not failed can."""
        self._count(paths, store.t[:count])
        paths.set("setbacks", 0)
        self.is_unmended = False
        # Each component may come to rest in turn, and many switches may lie close together.
        may_rest = self._in_a_row <= 8 + self._problem.system.size
        if may_rest and self._come_to_rest(paths, store.kept(max(count - 1, 0))[2]):
            return True
        if not (has_failed or self.stuck_at) and self._in_a_row <= 2 + self._counts.switches // 4:
            return True
        if self._release(paths, store.order[:count]):
            self.released_at = self.stuck_at = count
            return True
        self.stuck_at, self.is_unmended = self.stuck_at or count, not has_failed
        paths.set("stall_delay", 2 * paths.number("stall_delay") + 1)  # as the search was in vain
        return not has_failed

    def _count(self, paths: Paths, t: Array) -> None:
        """Tell a new stall from the last one going on."""
        steps, self._last = max(len(t) - self._last, 1), len(t)
        if self._in_a_row and abs(t[-1] - t[max(len(t) - 1 - steps, 0)]) < steps * self.crawl:
            self._in_a_row += 1
            return
        span = abs(paths.number("end") - t[0])
        least = _SHARE_OF_SPAN * span if span < np.inf else paths.number("watch.time_scale")
        self.crawl = _CRAWL * float(np.abs(np.diff(t[-_RECENT:])).max(initial=least))
        self._in_a_row, self.stuck_at = 1, None
        paths.set("stall_delay", 0)

    def _release(self, paths: Paths, order: Array) -> bool:
        """The switches in the state. Those in time find doses, so they go only if they chatter."""
        counts, released = self._counts, paths.number("watch.released")
        if released == counts.state_switches and (order[-_RECENT // 4 :] == 0).mean() < 0.3:
            return False
        if released == counts.switches:
            return False
        paths.set(
            "watch.released",
            counts.switches if released >= counts.state_switches else counts.state_switches,
        )
        self._restart(paths)
        return True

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
            if np.isfinite(f).all():
                least = _LEAST_MOVE * np.abs(y) + _OVERSHOOT * paths.number(
                    "watch.time_scale"
                ) * np.abs(f)
                reach = np.maximum(
                    np.minimum(_STEPS_AHEAD * h * np.abs(f), _MOST_MOVE * tolerance), least
                )
                rests = self._rests(t, y, f, y + self._problem.times.direction * np.sign(f) * reach)
            else:  # BDF does not evaluate fun at its nodes, so some may lie beyond the edge
                rests = {}
                for inside in earlier[: -_MOST_OUTSIDE - 1 : -1, :, 0]:
                    if np.isfinite(f := self._slope(t, inside)).all():
                        rests = self._rests(t, inside, f, y)
                        break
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
