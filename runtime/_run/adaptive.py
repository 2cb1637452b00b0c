"""The course of an adaptive run. Its noise-free path is complete before any other sets out."""

from collections.abc import Callable

import numpy as np

from .._engines.engine import Engine
from .._methods import slots as at
from .._problem.checks import fits
from .._problem.grid import Leg, by_leg, split_span
from .._problem.job import Job
from .._problem.system import Array
from .._results.result import Outcome
from .adaptive_path import Route
from .events import Watcher
from .followers import Stretch, patience, stopped_at
from .progress import Pace, Report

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
        self._routes: dict[float, Route] = {}  # by the start of their leg
        self.legs: list[Leg] = []
        self.share = 0.3 if job.scheme.guides else 1.0
        self._explore(report, reconsider)

        self.outputs: Array | None = None
        self._grid = _joined([route.grid for route in self._routes.values()])
        if job.t_eval is None:
            self._t = self._grid[:, 0].copy()
            self._y = _joined([route.states for route in self._routes.values()])
        else:
            self._t, self._y, self.outputs = self._locate(job.t_eval)
        self.count = len(self._t)
        if job.paths:
            kept = job.options.samples if job.options.keep_paths else len(job.paths)
            nodes = self.count + 2 * len(self._grid) * job.options.dense_output
            cure = "Pass t_eval or keep_paths=False, or take fewer samples."
            fits(nodes * job.system.size * kept, f"{kept:,} paths of {nodes:,} values", cure)

    def _explore(self, report: Report, reconsider: Reconsider | None) -> None:
        """Take the path to the end, to its failure, or some way past its terminal event."""
        job, steps, limit = self._job, 0, None
        # A Python function may be undefined past a terminal event, so look after every step.
        careful = self._engine.name == "numpy" and job.options.has_terminal_event
        pace = Pace(10 * self._engine.lane_cost, 1, 1 if careful else 2**20)
        for leg in split_span(job.span, job.options.discontinuities):
            leg = leg._replace(offset=steps) if steps else leg
            route = Route(self._engine, self._pilot, self._shadow, leg)
            while not route.is_over and (limit is None or steps < limit):
                before = route.steps
                try:
                    route.extend(pace.next() if limit is None else min(pace.next(), limit - steps))
                except Exception:
                    if limit is None:
                        raise
                    limit = 0
                steps += route.steps - before
                if self.watcher is not None and limit is None:
                    limit = self._watch(self.watcher, route, before)
                if reconsider is not None:
                    reconsider(steps)
                if not route.is_over:
                    done = (route.grid[-1, 0] - job.span[0]) / (job.span[1] - job.span[0])
                    report(self.share * done)
            if route.steps or limit is None:
                self._routes[leg.start] = route
                self.legs.append(leg._replace(steps=route.steps) if job.scheme.guides else leg)
            if route.failure or (limit is not None and steps >= limit):
                return

    def _watch(self, watcher: Watcher, route: Route, seen: int) -> int | None:
        """Look for events in the new steps. After a terminal one, how many steps to take in all."""
        watcher.feed(route.curve()[seen + (seen > 0) :], starts_leg=seen == 0)
        end = stopped_at(watcher)
        if end is None:
            return None
        watcher.note_end(end)
        earlier = (route.grid[:, 0] - end) * np.sign(route.leg.end - route.leg.start) < 0
        return patience(route.leg.offset + int(earlier.sum())) if self._job.scheme.guides else 0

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
    """The nodes of all legs, with those that two legs share taken once."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([parts[0], *(part[1:] for part in parts[1:])])
