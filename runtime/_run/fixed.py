"""The course of a fixed-step run. Its noise-free paths march just ahead of the others."""

import numpy as np

from .._engines.engine import NOTHING, Engine
from .._methods import slots as at
from .._problem.grid import Leg
from .._problem.job import Job
from .._results.result import Outcome
from . import diagnosis as _diagnose
from .events import Watcher
from .followers import Stretch, Track, stopped_at

_MOST_DIAGNOSED = 20  # members of a batch; each diagnosis calls fun in Python


class FixedCourse:
    share = 0.0

    def __init__(self, job: Job, engine: Engine, watcher: Watcher | None) -> None:
        assert job.grid is not None
        self._job, self._engine, self._grid, self.watcher = job, engine, job.grid, watcher
        self.legs, self.count, self.outputs = job.grid.legs, job.grid.count, job.grid.outputs
        self._pilot = engine.group(job, at.PILOT if job.scheme.guides else at.ALONE, range(1))
        self._track = Track(engine, self._pilot, self.count, self.outputs, watcher)
        self._has_failed = False

    def lead(self, leg: Leg, first: int, last: int) -> Stretch | None:
        if self._has_failed:
            return None
        job, kicks = self._job, NOTHING
        if job.scheme.guides:
            kicks = self._engine.table(2 * (last - first), job.members)
        stretch = Stretch(leg, first, last, kicks)
        self._track.march(stretch)
        nodes = self._pilot.lane[at.REACHED]
        reached = int(nodes[0] if job.members == 1 else nodes.max())
        if reached < leg.offset + last:
            self._has_failed = True
            return stretch._replace(last=reached - leg.offset)
        return stretch

    def outcome(self) -> Outcome:
        job, grid, lane = self._job, self._grid, self._pilot.lane
        outcome = Outcome(grid.t.copy(), self._track.out, int(lane[at.CALLS, 0]), grid.step)
        # The kernel needs order + 1 steps to notice trouble.
        is_short = 0 < self.legs[0].steps <= job.scheme.order + 2
        if job.members == 1:
            troubled = [0] if is_short or lane[at.DEAD, 0] or lane[at.ROUGH_SINCE, 0] else []
        else:
            signs = lane[at.DEAD, : job.members] + lane[at.ROUGH_SINCE, : job.members] + is_short
            troubled = np.flatnonzero(signs).tolist()
        for rank, member in enumerate(troubled):
            warning = self._warning(member, closely=rank < _MOST_DIAGNOSED)
            if lane[at.DEAD, member] and stopped_at(self.watcher) is None:
                count = int(grid.outputs_by(lane[at.REACHED, member]))
                outcome.failures[member] = self._failure(member, warning), count
            elif warning:
                outcome.warnings[member] = warning
        return outcome

    def _warning(self, member: int, *, closely: bool) -> str | None:
        job, since = self._job, int(self._pilot.lane[at.ROUGH_SINCE, member])
        leg = next(leg for leg in self.legs if since <= leg.offset + leg.steps)
        t = min(max(self._grid.time_of(max(since - 1, 0)), leg.low), leg.high)
        end = stopped_at(self.watcher)
        if end is not None and (t - end) * leg.step > 0:
            return None
        if not closely:
            return f"the step is unstable or too coarse near t = {t:g}" if since else None
        if since:
            state = self._pilot.get(at.ROUGH_STATE)[:, member]
            return _diagnose.roughness(job, member, t, state, leg.step, leg.steps)
        state = job.y0[:, member % job.y0.shape[1]]
        return _diagnose.instability(job, member, t, state, leg.step, leg.steps)

    def _failure(self, member: int, warning: str | None) -> str:
        lane = self._pilot.lane
        t = self._grid.time_of(int(lane[at.REACHED, member]))
        if lane[at.DIVERGED, member]:
            cause = "Newton's iteration failed. The solution may blow up, or need a smaller step"
        else:
            cause = "the solution is not finite. It may blow up, or leave the domain of fun"
        return f"Failed after t = {t:g}: {cause}." + (f" Also, {warning}." if warning else "")
