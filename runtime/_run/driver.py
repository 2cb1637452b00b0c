"""The driver: the one loop about the adaptive kernel.

It takes any members that choose their own steps: those of a solve, a batch or a likelihood, their
second solves, and samples that have diverged. All that it decides of a member, it decides from that
member's own state. So no member depends on the others.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from .._backends.backend import MODEL, Backend
from .._kernels.adaptive import status
from .._kernels.history import Outputs
from .._kernels.state import NO_TABLE
from .._problem.floats import Array
from .._problem.limits import MAX_STEPS
from .._problem.options import Noise
from .._problem.problem import Problem
from .._results.hits import Hits
from .._results.interpolant import Interpolant
from .._results.result import Nodes
from .diagnose.giving_up import Reviewer
from .diagnose.stalls import Stalls
from .events import LOCATOR, set_up_locator, take_hits
from .families import OWN, Families
from .progress import ChunkSize, Report, quiet
from .steps import StepStore, interpolant_of

# Told the number of steps so far, and whether they are stiff. It may raise to change the back end.
Reconsider = Callable[[int, bool], None]
NO_NOISE = Noise()
_NO_OUTPUTS = Outputs(0, np.empty(0), NO_TABLE)


class Crowded(Exception):
    """The steps of these members do not fit in memory together."""


class Driver:
    """Before `run`, the caller may set further fields of the ``state``."""

    def __init__(
        self, problem: Problem, backend: Backend, *, keeps_steps: bool, noise: Noise = NO_NOISE
    ) -> None:
        self.backend, self.state = backend, Families(problem, backend, noise)
        self.store = StepStore(problem, backend, is_kept=keeps_steps)
        self.problem, field, (start, end) = problem, self.state.first.by_block, problem.times.span
        field(OWN.family.y)[..., 0] = problem.y0.T
        field(OWN.family.t)[:] = field(OWN.needed_until)[:] = start
        field(OWN.last)[:] = end if problem.ends is None else problem.ends
        field(OWN.most_nodes)[:], field(OWN.origin)[:] = 2 * MAX_STEPS, self.store.origins
        if problem.options.events:
            set_up_locator(self.state.first, problem)
        self.outputs, times = _NO_OUTPUTS, problem.times.clipped_t_eval
        if times is not None:
            self.outputs = Outputs(
                len(times), times, self.backend.table(len(times), problem.members)
            )
        if (own := problem.own_times) is not None:
            self.outputs = self.outputs._replace(t=own.outputs.ravel())
            field(OWN.interpolator.origin)[:] = own.chosen * own.outputs.shape[1]
            field(OWN.segment)[:] = own.first_segments[own.chosen]
            field(OWN.later_segments)[:] = (
                own.first_segments[-1] - own.first_segments[own.chosen + 1]
            )
        self.stalls, self.reviewer = Stalls(problem, self.backend), Reviewer(problem, self.backend)
        field(OWN.review_at)[:] = self.reviewer.first_review
        self._hits: list[Hits] = []
        self._nodes, self._running = 0, range(problem.members)  # of the slowest, and which may run

    def run(self, report: Report = quiet, reconsider: Reconsider | None = None) -> Self:
        """Take every member to its end, its terminal event or its failure."""
        start, end = self.problem.times.span
        size = ChunkSize(10 * self.backend.step_seconds * self.problem.members, 1, MAX_STEPS)
        while self.advance(size.next()):
            if reconsider is not None:
                reconsider(self._nodes, self.problem.method.stiff or len(self.state.in_use) > 1)
            if report is not quiet:
                report(float((self.state[OWN.family.t].mean() - start) / (end - start)))
        if reconsider is not None:
            reconsider(int(self.counts.max()), self.problem.method.stiff)
        return self

    def advance(self, nodes: int) -> bool:
        """One round, in which the slowest takes up to that many nodes. False if all are done."""
        problem, state = self.problem, self.state
        stop = min(self._nodes + nodes, self.store.room)
        settings = problem.limits, problem.times.segments, self.store.window(self._nodes, stop)
        statuses: set[int] = set()
        for paths in state.in_use.values():
            paths.run(*settings, self.outputs, blocks=self._running)
            statuses.update(paths.by_block(OWN.status).tolist())
            if problem.options.events and (hits := take_hits(paths)) is not None:
                self._hits.append(hits)
        if not statuses.intersection(range(status.RUNNING, status.FINISHED)):
            return False
        if status.HITS_FULL in statuses:
            for paths in state.in_use.values():
                own = paths.by_block(OWN.status)
                own[own == status.HITS_FULL] = status.RUNNING
        if has_trouble := status.STALLED in statuses or status.STUCK in statuses:
            self.reviewer.watch(state, self.stalls.mend(state))
        if status.REVIEW_DUE in statuses:
            self.reviewer.review(state, self.stalls)
        if has_trouble or status.UNSUITED in statuses:
            self.reviewer.watch(state, state.change())
        return self._prepare_next_round()

    def _prepare_next_round(self) -> bool:
        state, store = self.state, self.store
        counts, members = self.counts, (state[OWN.status] == status.RUNNING).nonzero()[0]
        if not len(members):
            return False
        self._running, self._nodes = range(members[0], members[-1] + 1), int(counts[members].min())
        if self._nodes == store.room and store.can_double:
            store.double(counts, state[OWN.status] == status.RUNNING)
            state[OWN.origin] = store.origins
        elif self._nodes == store.room:
            if self.problem.members > 1:
                raise Crowded
            state.of_member(0)[OWN.status] = status.OUT_OF_MEMORY
        return True

    # What the members have done so far.

    @property
    def counts(self) -> Array:
        """Of each member's nodes."""
        return self.state[OWN.nodes]

    def work(self) -> Array:
        return self.state[MODEL.work].T.copy()

    def sizes(self) -> Array:
        """The largest |y| so far, as (size, members)."""
        return self.state[OWN.largest][..., 0].T

    def failed(self) -> list[int]:
        return [k for k, x in enumerate(self.state[OWN.status].tolist()) if x > status.FINISHED]

    def ended_at(self) -> dict[int, float]:
        """The times of the terminal events, by member."""
        if not self.problem.options.has_terminal_event:
            return {}
        has_ended, t = self.state[LOCATOR.has_ended].tolist(), self.state[LOCATOR.ended_at].tolist()
        return {k: t[k][0] for k in range(len(t)) if has_ended[k][0]}

    def hits(self) -> list[Hits]:
        """Of each member."""
        hits = Hits.joined(self._hits) if self._hits else Hits.none(self.problem.system.size)
        return hits.grouped(hits.path, self.problem.members)

    def nodes(self) -> list[Nodes]:
        """Of each member, if the steps are kept."""
        steps, nodes = self.store.steps, list[Nodes]()
        for count, changes in zip(self.counts.tolist(), self.state.changes(), strict=True):
            own = self.store.places(len(nodes), count)
            nodes.append(Nodes(steps.t[own].copy(), steps.order[own].copy(), changes))
        return nodes

    def interpolant(self, member: int, nodes: Nodes) -> Interpolant:
        own, steps = self.store.places(member, len(nodes.t)), self.store.steps
        return interpolant_of(self.problem.method, nodes, steps.y[own].copy(), steps.f[own].copy())

    def with_steps(self, member: int) -> "Driver":
        """One member alone with its steps, for a closer look. In a batch it takes them again."""
        if self.problem.members == 1 and self.store.is_kept:
            return self
        return Driver(self.problem.of_member(member), self.backend, keeps_steps=True).run()
