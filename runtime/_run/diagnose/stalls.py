"""What to do when an adaptive path stalls.

It comes to rest if it can. If not, it stops following its switches, and goes on as if fun were a
black box.
"""

import numpy as np

from ..._backends.backend import Paths
from ..._graph.guards import GuardCounts
from ..._kernels.adaptive.own_steps import MOST_LINGERINGS
from ..._kernels.adaptive.switches import NO_SWITCH
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..steps import NodeStore
from .rest import RestSearch

_RECENT = 100  # nodes before a stall, whose longest step shows the usual pace
_CRAWL = 0.01  # of that step, or of a share of the span: at a slower pace the stall goes on
_SHARE_OF_SPAN = 1e-4
_FAR = 20  # times the time that those nodes took
_MOST_RESTARTS = 8  # since the last stall. More show that switches in time chatter


class Stalls:
    """Those of one path."""

    def __init__(self, problem: Problem, counts: GuardCounts) -> None:
        self._problem, self._counts = problem, counts
        self._last = self._in_a_row = 0
        self.crawl = 0.0  # the mean step below which the last stall goes on
        self.has_restarted = self.is_unmended = False
        self.released_at: int | None = None  # the node from which switches are not followed
        self.blind_from: float | None = None  # the time from which the forcing is not either
        self.stuck_at: int | None = None  # that from which nothing has helped

    def mend(self, paths: Paths, store: NodeStore, count: int, *, has_failed: bool) -> bool:
        """Prepare a path of that many nodes to go on, if it can. One that has not failed can."""
        restarts = int((store.order[self._last : count] == 0).sum())
        self._count(paths, store.t[:count])
        paths.set("setbacks", 0)
        self.is_unmended = False
        # Each component may come to rest in turn, and many switches may lie close together.
        may_rest = self._in_a_row <= 8 + self._problem.system.size
        if may_rest and self._come_to_rest(paths, store.kept(max(count - 1, 0))[2]):
            return True
        counts = self._counts
        is_lingering = self._is_lingering(paths, store.t[:count])
        is_new = self._in_a_row <= 2 + counts.switches // 4
        if is_new and not (has_failed or self.stuck_at or is_lingering):
            return True
        # Switches in time find doses, so they go only if they chatter by themselves.
        is_chattering = self._in_a_row > 1 and restarts > _MOST_RESTARTS
        if self._release(paths, count, counts.state_switches) or (
            is_chattering and self._release(paths, count, counts.first_slack)
        ):
            self.stuck_at = count
            return True
        self.stuck_at, self.is_unmended = self.stuck_at or count, not has_failed
        paths.set("stall_delay", 2 * paths.number("stall_delay") + 1)  # as the search was in vain
        return not has_failed

    def hasten(self, paths: Paths, count: int) -> bool:
        """Let a path that is too slow to finish go on without its guards, if it has any left."""
        return self._release(paths, count, self._counts.first_slack)

    def _is_lingering(self, paths: Paths, t: Array) -> bool:
        """Whether it swings about a switch at rounding level, with far to go at that pace."""
        if paths.number("detector.lingerings") <= MOST_LINGERINGS + self._counts.state_switches:
            return False
        paths.set("detector.lingerings", 0)
        recent = t[-_RECENT:]
        return bool(abs(paths.number("end") - t[-1]) > _FAR * abs(recent[-1] - recent[0]))

    def _count(self, paths: Paths, t: Array) -> None:
        """Tell a new stall from the last one going on."""
        steps, self._last = max(len(t) - self._last, 1), len(t)
        if self._in_a_row and abs(t[-1] - t[max(len(t) - 1 - steps, 0)]) < steps * self.crawl:
            self._in_a_row += 1
            return
        span = abs(paths.number("end") - t[0])
        least = _SHARE_OF_SPAN * span if span < np.inf else paths.number("detector.time_scale")
        self.crawl = _CRAWL * float(np.abs(np.diff(t[-_RECENT:])).max(initial=least))
        self._in_a_row, self.stuck_at = 1, None
        paths.set("stall_delay", 0)

    def _release(self, paths: Paths, count: int, guards: int) -> bool:
        """Stop following that many guards from that node on. False if that is so already."""
        if guards <= paths.number("detector.released"):
            return False
        paths.set("detector.released", guards)
        if guards > self._counts.state_switches:
            self.blind_from = paths.number("family.t")
        self.released_at = count
        self._restart(paths)
        return True

    def _restart(self, paths: Paths) -> None:
        paths.set("detector.has_crossed", 1)
        paths.set("detector.crossed", NO_SWITCH)
        paths.set("detector.looks_ahead", 0)
        self.has_restarted = True

    def _come_to_rest(self, paths: Paths, earlier: Array) -> bool:
        """Move each component that is all but at rest to where its slope is exactly 0."""
        number, y = paths.number, paths.get("family.y")[:, 0]
        t = min(max(number("family.t"), number("model.low")), number("model.high"))
        h = max(abs(number("control.h")), number("detector.first_length"))
        search = RestSearch(self._problem, t)
        rests = search.near(y, earlier[..., 0], h, number("detector.time_scale"))
        paths.set("model.evaluations", number("model.evaluations") + search.evaluations)
        if rests:
            y[list(rests)] = list(rests.values())
            paths.set("family.y", y[:, None])
            self._restart(paths)
        return bool(rests)
