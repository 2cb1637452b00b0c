"""What to do when an adaptive path stalls or is stuck.

It comes to rest if it can. If not, it stops following its switches, and goes on as if fun were a
black box.
"""

from dataclasses import dataclass

import numpy as np

from ..._backends.backend import MODEL, Backend, counts_for
from ..._kernels.adaptive import status
from ..._kernels.adaptive.own_steps import MOST_LINGERINGS
from ..._kernels.adaptive.switches import NO_SWITCH
from ..._kernels.model import EVALUATIONS
from ..._problem.method import BDF
from ..._problem.problem import Problem
from ..families import OWN, Families, MemberState
from .rest import RestSearch

_CRAWL = 0.01  # of the usual step, or of a share of the span: at a slower pace a stall goes on
_SHARE_OF_SPAN = 1e-4
_FAR = 5  # times as long as a path has lingered at a switch
_MOST_RESTARTS = 8  # since the last stall. More show that switches in time chatter
_DETECTOR = OWN.detector


@dataclass
class Stall:
    """What is known of one member's stalls."""

    node: int = 0  # of the last one
    t: float = 0.0
    restarts: int = 0  # before that
    in_a_row: int = 0
    crawl: float = 0.0  # the mean step below which the last one goes on
    stuck_at: int | None = None  # the node from which nothing has helped
    released_at: float | None = None  # the time from which switches are not followed
    blind_from: float | None = None  # and that from which the forcing is not either


class Stalls:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._counts = problem, counts_for(problem, backend.guards)
        self.by_member: dict[int, Stall] = {}

    def of(self, k: int) -> Stall | None:
        return self.by_member.get(k)

    def mend(self, state: Families) -> list[int]:
        """Let the stalled members go on, and the stuck ones if anything helps.

        Returns those for which nothing has been left to try from now on.
        """
        statuses, unmended = state[OWN.status], []
        for k in np.flatnonzero((statuses == status.STALLED) | (statuses == status.STUCK)).tolist():
            member, stall = state.of_member(k), self.by_member.setdefault(k, Stall())
            is_stuck = member[OWN.status] == status.STUCK
            if self._helps(k, member, stall, is_stuck):
                member[OWN.status] = status.RUNNING
            elif is_stuck:
                member[OWN.status] = member[OWN.cause]
            else:  # Newton's iteration cannot settle on a jump, where Adams takes far longer steps
                may_leave = member.family == BDF and self._problem.method.changes_family
                member[OWN.status] = status.UNSUITED if may_leave else status.RUNNING
            unmended += [k] * (stall.stuck_at == stall.node)
        return unmended

    def hasten(self, k: int, member: MemberState) -> bool:
        """Let a path that is too slow to finish go on without its guards, if it has any left."""
        return self._release(
            member, self.by_member.setdefault(k, Stall()), self._counts.first_slack
        )

    def give_up_switches(self, k: int, member: MemberState) -> None:
        self._release(member, self.by_member.setdefault(k, Stall()), self._counts.switches)

    def _helps(self, k: int, member: MemberState, stall: Stall, is_stuck: bool) -> bool:
        counts, restarts = self._counts, member[OWN.restarts] - stall.restarts
        self._count(member, stall)
        member[OWN.setbacks] = 0
        # Each component may come to rest in turn, and many switches may lie close together.
        system = self._problem.system
        may_rest = system.mass is None and stall.in_a_row <= 8 + system.size
        if may_rest and self._comes_to_rest(k, member):
            return True
        is_lingering = self._is_lingering(member)
        is_new = stall.in_a_row <= 2 + counts.switches // 4
        if is_new and not (is_stuck or stall.stuck_at or is_lingering):
            return True
        # Switches in time find doses, so they go only if they chatter by themselves.
        is_chattering = stall.in_a_row > 1 and restarts > _MOST_RESTARTS
        is_released = self._release(member, stall, counts.state_switches) or (
            is_chattering and self._release(member, stall, counts.first_slack)
        )
        if is_released or not stall.stuck_at:
            stall.stuck_at = stall.node
        if not is_released:  # the search was in vain, so the next may wait longer
            member[OWN.stall_delay] = 2 * member[OWN.stall_delay] + 1
        return is_released

    def _count(self, member: MemberState, stall: Stall) -> None:
        """Tell a new stall from the last one going on."""
        node, t = member[OWN.nodes], member[OWN.family.t]
        goes_on = stall.in_a_row and abs(t - stall.t) < max(node - stall.node, 1) * stall.crawl
        stall.node, stall.t, stall.restarts = node, t, member[OWN.restarts]
        stall.in_a_row = stall.in_a_row + 1 if goes_on else 1
        if not goes_on:
            span = abs(member[OWN.end] - self._problem.times.span[0])
            least = _SHARE_OF_SPAN * span if span < np.inf else member[_DETECTOR.time_scale]
            stall.crawl, stall.stuck_at = _CRAWL * max(member[OWN.usual_step], least), None
            member[OWN.stall_delay] = 0

    def _is_lingering(self, member: MemberState) -> bool:
        """Whether it swings about a switch at rounding level, with far to go at that pace."""
        if member[_DETECTOR.lingerings] <= MOST_LINGERINGS + self._counts.state_switches:
            return False
        member[_DETECTOR.lingerings], t = 0, member[OWN.family.t]
        return bool(abs(member[OWN.end] - t) > _FAR * abs(t - member[_DETECTOR.lingering_since]))

    def _release(self, member: MemberState, stall: Stall, guards: int) -> bool:
        """Stop following that many guards. False if that is so already."""
        if guards <= member[_DETECTOR.released]:
            return False
        member[_DETECTOR.released], stall.released_at = guards, member[OWN.family.t]
        if guards > self._counts.state_switches:
            stall.blind_from = member[OWN.family.t]
        _restart(member)
        return True

    def _comes_to_rest(self, k: int, member: MemberState) -> bool:
        """Move each component that is all but at rest to where its slope is exactly 0."""
        y = member[OWN.family.y]
        t = min(max(member[OWN.family.t], member[MODEL.low]), member[MODEL.high])
        h = max(abs(member[OWN.control.h]), member[_DETECTOR.first_length])
        inside = member[OWN.family.y_evaluated] if member.family == BDF else y
        search = RestSearch(self._problem.of_member(k), t)
        rests = search.near(y, inside, h, member[_DETECTOR.time_scale])
        member.paths.by_block(MODEL.work)[k, EVALUATIONS] += search.evaluations
        if rests:
            y[list(rests)] = list(rests.values())
            member[OWN.family.y] = y
            _restart(member)
        return bool(rests)


def _restart(member: MemberState) -> None:
    member[_DETECTOR.has_crossed], member[_DETECTOR.looks_ahead] = 1, 0
    member[_DETECTOR.crossed] = NO_SWITCH
