"""The rule for giving up an adaptive path, which is reviewed at ever longer intervals."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends.backend import Backend
from ..._kernels.adaptive import status
from ..._problem.limits import MAX_STEPS
from ..._problem.method import BDF
from ..._problem.problem import Problem
from ..families import OWN, Families, MemberState
from . import stability
from .stalls import Stalls

_FIRST_REVIEW = 4096  # nodes
_EARLY_REVIEW = 128  # nodes into a stall, or into a run that cannot turn to BDF
_MOST_STIFF_STEPS = 20_000  # a stiff problem that Adams can finish within these is finished
_MOST_PASSES = 300_000  # over switches that do not matter. More are not worth following
_PATIENCE = 2**17  # nodes, before which no path is too slow, as its pace may change at once
_SHORT_PATIENCE = 2**13  # for a likelihood, and for Adams on NumPy
# A stall that nothing mends ends the run once the steps that it has taken, times those that the
# span would take at its pace, pass this. So it takes about a million steps at most.
_MOST_STALLING = 2.5e11
_SPEEDING_UP = 3.0  # a gain in pace at which a stall may be ending


class _Review(NamedTuple):
    node: int
    t: float
    pace: float  # the mean step since the review before


class Reviewer:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend, method = problem, backend, problem.method
        self._has_bdf = method.changes_family or method.family == BDF
        self.first_review = _FIRST_REVIEW if self._has_bdf else _EARLY_REVIEW
        self._last: dict[int, _Review] = {}
        self.stiffness: dict[int, str] = {}  # the diagnosis of each member that is too stiff

    def watch(self, state: Families, stalled: list[int]) -> None:
        """Review those members soon."""
        for k in stalled:
            member = state.of_member(k)
            self._last[k] = _Review(member[OWN.nodes], member[OWN.family.t], math.nan)
            member[OWN.review_at] = member[OWN.nodes] + _EARLY_REVIEW

    def review(self, state: Families, stalls: Stalls) -> None:
        """Let the members that are due go on, or give them a status that says why not."""
        for k in np.flatnonzero(state[OWN.status] == status.REVIEW_DUE).tolist():
            member, last = state.of_member(k), self._last.get(k, _Review(0, math.nan, math.nan))
            node, t, stall = member[OWN.nodes], member[OWN.family.t], stalls.of(k)
            pace = abs(t - last.t) / (node - last.node)
            gain, left = pace / (last.pace or math.nan), self._steps_left(member, pace)
            self._last[k] = _Review(node, t, pace)
            member[OWN.review_at] = 2 * node - ((stall and stall.stuck_at) or 0)
            member[OWN.status] = status.RUNNING
            is_crawling = stall is not None and pace < stall.crawl and gain <= _SPEEDING_UP
            if is_crawling and stall and (node - (stall.stuck_at or node)) * left > _MOST_STALLING:
                has_switches = stall.released_at is not None
                member[OWN.status] = status.CHATTERING if has_switches else status.AT_DOMAIN_EDGE
            elif left > _MOST_STIFF_STEPS and self._is_too_stiff(state, k, pace):
                member[OWN.status] = status.STIFF
            elif left > _MOST_PASSES and member[OWN.detector.passes] > _FIRST_REVIEW // 2:
                stalls.give_up_switches(k, member)
            elif self._is_too_slow(member, left, gain):
                is_limited = self._problem.options.policy.most_steps < MAX_STEPS
                if is_limited or not stalls.hasten(k, member):
                    member[OWN.status] = status.TOO_SLOW

    def _steps_left(self, member: MemberState, pace: float) -> float:
        """In this segment. A terminal event may come at any time."""
        left: float = abs(member[OWN.end] - member[OWN.family.t]) / (pace or math.nan)
        return min(left, member[OWN.nodes]) if self._problem.options.is_open_ended else left

    def _is_too_stiff(self, state: Families, k: int, pace: float) -> bool:
        member = state.of_member(k)
        has_restarted = abs(member[OWN.family.t] - member[OWN.restarted_at]) < _EARLY_REVIEW * pace
        if has_restarted or (self._has_bdf and state.refusal is None):
            return False
        point = member[OWN.family.t], member[OWN.family.y], member[OWN.family.f_new]
        h, order = self._problem.times.direction * pace, member[OWN.control.order]
        if cause := stability.stiffness(self._problem.of_member(k), *point, h, order):
            self.stiffness[k] = cause
        return cause is not None

    def _is_too_slow(self, member: MemberState, steps_left: float, gain: float) -> bool:
        """Whether it would pass the limit on its steps, even if it goes on gaining pace."""
        policy, nodes = self._problem.options.policy, member[OWN.nodes]
        is_costly = self._backend.name == "numpy" and not member[OWN.took_over_at]
        if nodes < (_SHORT_PATIENCE if policy.is_terse or is_costly else _PATIENCE):
            return False
        doublings = math.log2(policy.most_steps / nodes)
        hope = (min(gain, 1e3) if gain > 1 else 1.0) ** (2 * max(doublings, 0))
        return bool(doublings < -1 or steps_left > policy.most_steps * hope)
