"""The course of an adaptive run. Its noise-free path is complete before any other sets out."""

from collections.abc import Callable

import numpy as np

from ._checks import fits
from ._core import slots as at
from ._course import Stretch, patience, stopped_at
from ._events import Watcher
from ._grid import Leg, by_leg, split_span
from ._group import Engine
from ._job import Job
from ._outcome import Outcome
from ._pace import Pace, Report
from ._route import Route
from ._system import Array

Reconsider = Callable[[int], None]  # told the number of steps so far; may raise to change back end


class AdaptiveCourse:
    def __init__(
        self,
        job: Job,
        engine: Engine,
        watcher: Watcher | None,
        report: Report,
        reconsider: Reconsider | None,
    ) -> None:
        self._job, self._engine, self.watcher = job, engine, watcher
        self._pilot = engine.group(job, at.ALONE, range(1))
        self._shadow = engine.group(job, at.ALONE, range(1)) if job.scheme.guides else None
        self._routes: dict[float, Route] = {}
        self.share = 0.3 if job.scheme.guides else 1.0
        self._explore(report, reconsider)
        routes = list(self._routes.values())
        self.legs = [route.leg for route in routes]

        self.outputs: Array | None = None
        self._grid = _joined([route.grid for route in routes])
        if job.t_eval is None:
            self._t, self._y = self._grid[:, 0], _joined([route.states for route in routes])
        else:
            self._t, self._y, self.outputs = self._locate(job.t_eval)
        self.count = len(self._t)
        if job.paths:
            kept = job.options.samples if job.options.keep_paths else len(job.paths)
            nodes = self.count + 2 * len(self._grid) * job.options.dense_output
            cure = "Pass t_eval or keep_paths=False, or take fewer samples."
            fits(nodes * job.system.size * kept, f"{kept:,} paths of {nodes:,} values", cure)

    def _explore(self, report: Report, reconsider: Reconsider | None) -> None:
        job, watcher, steps = self._job, self.watcher, 0
        # A Python function may be undefined past a terminal event, so look after every step.
        careful = (
            watcher is not None and job.options.has_terminal_event and self._engine.name == "numpy"
        )
        pace = Pace(10 * self._engine.lane_cost, 1, 1 if careful else 2**20)
        limit = None
        for leg in split_span(job.span, job.options.discontinuities):
            route = Route(
                self._engine,
                self._pilot,
                self._shadow,
                leg._replace(offset=steps) if steps else leg,
            )
            while not route.is_over and (limit is None or steps < limit):
                before = route.steps
                try:
                    route.extend(pace.next() if limit is None else 1 if careful else limit - steps)
                except Exception:
                    if limit is None:
                        raise
                    limit = 0
                    break
                self._routes[leg.start] = route
                steps += route.steps - before
                if watcher is not None and limit is None:
                    watcher.feed(route.curve()[before + (before > 0) :], starts_leg=before == 0)
                    if (end := stopped_at(watcher)) is not None:
                        watcher.note_end(end)
                        later = np.count_nonzero(
                            (route.grid[:, 0] - end) * np.sign(leg.end - leg.start) > 0
                        )
                        limit = patience(steps - int(later)) if job.scheme.guides else 0
                if reconsider is not None:
                    reconsider(steps)
                if not route.is_over:
                    report(
                        self.share * (route.grid[-1, 0] - job.span[0]) / (job.span[1] - job.span[0])
                    )
            if job.scheme.guides:
                route.leg = route.leg._replace(steps=route.steps)
            if route.failure or (limit is not None and steps >= limit):
                break

    def _locate(self, t_eval: Array) -> tuple[Array, Array, Array]:
        """The times of t_eval that were reached, the path there, and their output table."""
        job, last = self._job, self._grid[-1, 0]
        times = job.clipped_t_eval
        assert times is not None
        if last != job.span[1]:
            times = times[(times - last) * np.sign(job.span[1] - job.span[0]) <= 0]
        if len(self.legs) == 1:
            return t_eval[: len(times)].copy(), *self._routes[job.span[0]].locate(times)
        parts = [self._routes[leg.start].locate(part) for leg, _, part in by_leg(self.legs, times)]
        y, table = map(np.concatenate, zip(*parts, strict=True))
        return t_eval[: len(times)].copy(), y, table

    def lead(self, leg: Leg, first: int, last: int) -> Stretch:
        return self._routes[leg.start].review(first, last)

    def outcome(self) -> Outcome:
        outcome = Outcome(self._t, self._y, int(self._pilot.lane[at.CALLS, 0]), grid=self._grid)
        failure = self._routes[self.legs[-1].start].failure
        if failure and stopped_at(self.watcher) is None:
            outcome.failures[0] = failure, self.count
        return outcome


def _joined(parts: list[Array]) -> Array:
    """The nodes of all legs in a fresh array, with those that two legs share taken once."""
    return (
        np.concatenate([parts[0], *(part[1:] for part in parts[1:])])
        if parts[1:]
        else parts[0].copy()
    )
