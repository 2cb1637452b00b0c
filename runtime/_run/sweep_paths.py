"""The noise-free paths of a sweep. Each member takes the very steps that it would take alone."""

from dataclasses import dataclass

import numpy as np

from .._backends.backend import Backend, Paths
from .._kernels.adaptive.own_steps import (
    FINISHED,
    RUNNING,
    STALLED,
    STEP_TOO_SMALL,
    UNSUITED,
    Grid,
    Keep,
)
from .._kernels.history import Outputs
from .._problem.floats import Array
from .._problem.limits import MAX_STEPS
from .._problem.method import SWITCHING, Method
from .._problem.options import Noise
from .._problem.problem import Problem
from .._results.result import Result, Work
from . import families, trails
from .adaptive_path import MOST_STIFF_STEPS, STEPS_BEFORE_DESPAIR
from .progress import ChunkSize, Report

_FIRST_SEARCH = 32  # nodes, after which to look for terminal events
_WORK = ("model.evaluations", "model.jacobians", "model.factorisations")
_OWN = ("error_sum", "largest", "switch_delay", "origin")
_CARRIED = (*families.NUMBERS, *families.ARRAYS, *_WORK, *_OWN)


@dataclass
class _Turn:
    """Some members under one family."""

    members: Array
    method: Method
    paths: Paths


class Sweep:
    """The arrays have a last axis for the members, and hold for those that are done."""

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        report: Report,
        most_nodes: int = MAX_STEPS,
        ends: Array | None = None,
    ) -> None:
        self._problem, self._backend, self._report = problem, backend, report
        self._settings = problem.tolerances, problem.times.segments
        self._most_nodes, count = most_nodes, problem.members
        self.is_done, self.is_left, self.used_bdf = np.zeros((3, count), dtype=bool)
        self.sizes, self._work = np.zeros((problem.system.size, count)), np.zeros((3, count), int)
        self.trails = trails.Trails(problem, backend, ends) if trails.are_needed(problem) else None
        self.nodes, self.mean_error, self._covered = np.zeros((3, count))
        self._changed_at = np.full(count, -np.inf)  # the node of the last change of family
        self._looked_at = np.full(count, problem.times.span[0])  # the time at the last review

        turn: _Turn | None = self._begin(np.arange(count), problem.method)
        assert turn is not None
        turn.paths.set("family.y", problem.y0)
        if self.trails is not None:
            turn.paths.by_block("origin")[:] = self.trails.origins
        self.y = self._take(turn)
        while turn := self._hand_over(turn):
            is_new = np.arange(len(self.y))[:, None] >= turn.paths.by_block("interpolator.written")
            old = self.y[..., turn.members]
            self.y[..., turn.members] = np.where(is_new[:, None], self._take(turn), old)
        self.work = Work(*self._work.max(axis=1).tolist())
        if self.trails is not None:
            self.trails.search()
            self.is_done |= self.trails.has_ended  # it may fail beyond its end
            self.is_done[list(self.trails.events.doubts)] = False
            if problem.options.estimate_error and ends is None:
                self.sizes, self.mean_error = self.trails.sizes()

    def result_of(self, member: int, t: Array) -> Result:
        own, work = slice(member, member + 1), Work(*self._work[:, member].tolist())
        return Result(t, self.y[..., own], work, used_bdf=self.used_bdf[own])

    def _begin(self, members: Array, method: Method) -> _Turn:
        problem = self._problem.of_members(members)
        has_trail = self.trails is not None
        keep = Keep(has_trail, problem.options.estimate_error and not has_trail, is_sweep=True)
        constants = method, Noise(), keep
        paths = self._backend.paths(problem, families.routine_for(method), constants, range(1))
        self.used_bdf[members] |= method.is_bdf
        return _Turn(members, method, paths)

    def _take(self, turn: _Turn) -> Array:
        """Step until each member has finished or failed, or asks for the other family."""
        problem, paths, times = self._problem, turn.paths, self._problem.times.clipped_t_eval
        assert times is not None
        outputs = Outputs(len(times), times, self._backend.table(len(times), paths.lanes))
        size = ChunkSize(self._backend.step_seconds * paths.lanes, 16, 2**20)
        may_be_stiff = not (turn.method.stiff or turn.method.changes_family)
        review = 128 if may_be_stiff else STEPS_BEFORE_DESPAIR // 2
        policy = problem.options.policy
        most_left = MOST_STIFF_STEPS if may_be_stiff and not policy.is_terse else policy.most_steps
        (start, end), field = problem.times.span, paths.by_block
        while (is_running := field("status") == RUNNING).any():
            first = int(field("nodes")[is_running].min())
            review <<= (first // review).bit_length()
            stop = min(first + size.next(), review)
            if self.trails is not None:
                self._leave_trails(turn, self.trails, first, stop, outputs)
            else:
                paths.run(*self._settings, Grid.without_room(first, stop), outputs)
            if stop == review and not problem.options.has_terminal_event:
                self._review(turn, stop, most_left)
            if not turn.method.is_bdf and (field("status") == UNSUITED).any():
                self._weigh_bdf(turn)
            self._covered[turn.members] = (field("family.t") - start) / (end - start or 1)
            self._report(float(self._covered.mean()))

        is_left = (field("status") == STALLED) | (field("damped_at") > 0)
        self.is_done[turn.members] = (field("status") == FINISHED) & ~is_left
        self.is_left[turn.members] |= is_left
        self.nodes[turn.members] = field("nodes")
        self.sizes[:, turn.members] = field("largest")[..., 0].T
        self.mean_error[turn.members] = field("error_sum") / field("nodes")
        self._work[:, turn.members] = [field(name) for name in _WORK]
        return outputs.y

    def _leave_trails(
        self, turn: _Turn, kept: trails.Trails, first: int, stop: int, outputs: Outputs
    ) -> None:
        """Run some way, and stop those that have ended or have no more room."""
        if self._problem.options.has_terminal_event:
            stop = min(stop, max(2 * first, _FIRST_SEARCH))
        turn.paths.run(*self._settings, kept.between(first, stop), outputs)
        status, nodes = map(turn.paths.by_block, ("status", "nodes"))
        status[(nodes == trails.ROOM) & (status != FINISHED)] = STEP_TOO_SMALL
        status[kept.extend(turn.members, nodes, turn.method.stiff)] = FINISHED

    def _review(self, turn: _Turn, nodes: int, most_left: int) -> None:
        """Stop those that have just doubled their nodes, if their pace is too slow."""
        field = turn.paths.by_block
        due = np.flatnonzero((field("nodes") == nodes) & (field("status") == RUNNING))
        t, members = field("family.t")[due], turn.members[due]
        pace = np.abs(t - self._looked_at[members]) / (nodes / 2)
        is_slow = np.abs(field("end")[due] - t) > most_left * pace
        field("status")[due[is_slow | (nodes > self._most_nodes)]] = STEP_TOO_SMALL
        self._looked_at[members] = t

    def _weigh_bdf(self, turn: _Turn) -> None:
        """Send on those that ask for BDF, but would not repay it."""
        field = turn.paths.by_block
        status = field("status")
        if self._backend.jacobians.is_large:  # all at once might not fit in memory
            self.is_left[turn.members[status == UNSUITED]] = True
            status[status == UNSUITED] = STEP_TOO_SMALL
            return
        jacobian_cost = field("jacobian_cost")[:] = families.jacobian_cost_of_bdf(self._backend)
        repays = families.repays(
            self._problem, field("family.t"), field("control.h"), jacobian_cost
        )
        status[(status == UNSUITED) & ~repays] = RUNNING

    def _hand_over(self, old: _Turn) -> _Turn | None:
        chosen = np.flatnonzero(old.paths.by_block("status") == UNSUITED)
        if not len(chosen):
            return None
        new = self._begin(old.members[chosen], SWITCHING[not old.method.is_bdf])
        field = new.paths.by_block
        for name in _CARRIED:
            field(name)[:] = old.paths.by_block(name)[chosen]
        lasted = field("nodes") - self._changed_at[new.members]
        field("switch_delay")[:] = families.switch_delay_after(lasted, field("switch_delay"))
        field("takes_over")[:], self._changed_at[new.members] = 1, field("nodes")
        return new
