"""The noise-free paths of an adaptive batch, all at once in compiled code.

Each member takes the very steps that it would take alone. One that fails, is lost, or may have to
be given up is solved again alone, which finds the words for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._engines.engine import Engine, Paths
from .._methods.adaptive_steps import FINISHED, RUNNING, STEP_TOO_SMALL, UNSUITED, Grid, Keep
from .._methods.history import Outputs
from .._problem.floats import Array
from .._problem.limits import MAX_STEPS
from .._problem.method import SWITCHING, Method
from .._problem.options import Noise
from .._problem.problem import Problem
from .._results.result import Result, Work
from . import estimate, families, trails, verdicts
from .adaptive_path import MOST_STIFF_STEPS, STEPS_BEFORE_DESPAIR
from .own_paths import most_steps
from .progress import ChunkSize, Report, part_of
from .sweep_samples import add_samples

_MOST_MEMBERS = 4096  # at once, so that their states stay in the processor's cache
_FEWEST = 8  # members for whose nodes there must be room
_MOST_PATHS = 1024  # of a member. More keep all lanes and threads busy by themselves
_FIRST_SEARCH = 32  # nodes, after which to look for terminal events
_WORK = ("model.evaluations", "model.jacobians", "model.factorisations")
_OWN = ("error_sum", "largest", "reluctance", "origin")
_CARRIED = (*families.NUMBERS, *families.ARRAYS, *_WORK, *_OWN)


def suits(problem: Problem, engine: Engine) -> bool:
    if engine.name == "numpy" or not trails.are_needed(problem):
        return engine.name != "numpy"
    if problem.paths and (problem.options.needs_nodes or not problem.method.predicts):
        return False
    # A Python function gains little, and may be undefined past a terminal event.
    is_small = len(problem.paths) <= _MOST_PATHS and most_members(problem, engine) >= _FEWEST
    return is_small and not engine.calls_python


def most_members(problem: Problem, engine: Engine) -> int:
    """In one sweep."""
    return trails.most_members(problem, engine) if trails.are_needed(problem) else _MOST_MEMBERS


def sweep(problem: Problem, engine: Engine, report: Report) -> tuple[Result, list[int]]:
    """The result, and the members that must be solved again alone."""
    wants_estimate, t_eval = problem.options.estimate_error, problem.times.t_eval
    is_terse = problem.options.habits.is_terse
    assert t_eval is not None
    share = 0.2 if problem.paths else 1.0  # of the time, that the noise-free paths take
    first = _Sweep(problem, engine, part_of(report, 0, share * (0.4 if wants_estimate else 1)))
    result = Result(t_eval.copy(), first.y, first.work, used_bdf=first.used_bdf)
    is_settled, has_failed = first.is_done, ~(first.is_done | first.is_left)
    is_over: Array | bool = False
    if first.trails is not None and problem.options.needs_nodes:
        result.alone = {
            k: first.result_of(k, result.t) for k in np.flatnonzero(is_settled).tolist()
        }
        first.trails.complete(result.alone)
        is_over = (t_eval[:, None, None] - first.trails.events.ended) * problem.times.direction > 0
        np.copyto(result.y, np.nan, where=is_over)
    if wants_estimate:
        corrected, is_estimated = _second_solves(
            problem, engine, first, result.alone, part_of(report, 0.4 * share, 0.6 * share)
        )
        np.copyto(corrected, np.nan, where=is_over)
        sizes = np.minimum(first.sizes, np.fmax.reduce(np.abs(corrected), initial=0))
        limits = np.inf if is_terse else verdicts.limits(problem, sizes[None], verdicts.MEANINGLESS)
        is_sound = (np.abs(corrected - result.y) <= limits) | is_over
        result.corrected, is_settled = corrected, is_estimated & is_sound.all(axis=(0, 1))
    if first.trails is not None and problem.paths:
        members, rest = (
            np.flatnonzero(is_settled & ~first.used_bdf),
            part_of(report, share, 1 - share),
        )
        is_settled = add_samples(problem, engine, first.trails, result, members, rest)
    elif is_terse:
        result.failures = dict.fromkeys(np.flatnonzero(has_failed).tolist(), ("", 0))
        is_settled = is_settled | has_failed
    return result, np.flatnonzero(~is_settled).tolist()


def _second_solves(
    problem: Problem, engine: Engine, first: "_Sweep", alone: dict[int, Result], report: Report
) -> tuple[Array, Array]:
    """Their outputs, and which members have them. Results of their own are corrected too."""
    corrected, members = np.full_like(first.y, np.nan), np.flatnonzero(first.is_done)
    is_done, ends = first.is_done.copy(), first.trails.last_times() if first.trails else None
    each = estimate.tighter(problem.tolerances, first.sizes[:, members], first.mean_error[members])
    columns = np.concatenate(np.broadcast_arrays(each.rtol, each.atol))
    kinds, kind_of = np.unique(columns, axis=1, return_inverse=True)
    for k, kind in enumerate(kinds.T):
        alike, (rtol, atol) = members[kind_of == k], kind.copy().reshape(2, -1, 1)
        tolerances = each._replace(rtol=rtol, atol=atol)
        method = estimate.second_method(problem.method)
        second = _Sweep(
            replace(
                problem.of_members(alike), method=method, tolerances=tolerances, paths=range(0)
            ),
            engine,
            part_of(report, k / kinds.shape[1], 1 / kinds.shape[1]),
            most_steps(int(first.nodes[alike].max())),
            None if ends is None else ends[alike],
        )
        corrected[..., alike] = np.where(second.is_done, second.y, np.nan)
        is_done[alike] = second.is_done
        if second.trails is not None:
            for member, found in zip(alike.tolist(), second.trails.corrections(), strict=True):
                own = alone[member]
                own.corrected = corrected[: len(own.t), :, member : member + 1]
                own.corrected_hits, own.corrected_curve = found
    return corrected, is_done


@dataclass
class _Turn:
    """Some members under one family."""

    members: Array
    method: Method
    paths: Paths


class _Sweep:
    """The arrays have a last axis for the members, and hold for those that are done."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        report: Report,
        most_nodes: int = MAX_STEPS,
        ends: Array | None = None,
    ) -> None:
        self._problem, self._engine, self._report = problem, engine, report
        self._settings = problem.tolerances, problem.times.segments
        self._most_nodes, count = most_nodes, problem.members
        self.is_done, self.is_left, self.used_bdf = np.zeros((3, count), dtype=bool)
        self.sizes, self._work = np.zeros((problem.system.size, count)), np.zeros((3, count), int)
        self.trails = trails.Trails(problem, engine, ends) if trails.are_needed(problem) else None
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
        paths = self._engine.paths(problem, families.routine_for(method), constants, range(1))
        self.used_bdf[members] |= method.is_bdf
        return _Turn(members, method, paths)

    def _take(self, turn: _Turn) -> Array:
        """Step until each member has finished or failed, or asks for the other family."""
        problem, paths, times = self._problem, turn.paths, self._problem.times.clipped_t_eval
        assert times is not None
        outputs = Outputs(len(times), times, self._engine.table(len(times), paths.lanes))
        size = ChunkSize(self._engine.step_seconds * paths.lanes, 16, 2**20)
        may_be_stiff = not (turn.method.stiff or turn.method.switches)
        review = 128 if may_be_stiff else STEPS_BEFORE_DESPAIR // 2
        habits = problem.options.habits
        most_left = MOST_STIFF_STEPS if may_be_stiff and not habits.is_terse else habits.most_steps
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

        self.is_done[turn.members] = field("status") == FINISHED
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
        if self._engine.jacobians.is_large:  # all at once might not fit in memory
            self.is_left[turn.members[status == UNSUITED]] = True
            status[status == UNSUITED] = STEP_TOO_SMALL
            return
        outlay = field("outlay")[:] = families.outlay_of_bdf(self._engine)
        repays = families.repays(self._problem, field("family.t"), field("control.h"), outlay)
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
        field("reluctance")[:] = families.reluctance_after(lasted, field("reluctance"))
        field("takes_over")[:], self._changed_at[new.members] = 1, field("nodes")
        return new
