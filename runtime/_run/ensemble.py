"""Run one job on one back end: lead, follow, and gather the outcome."""

import numpy as np

from .._engines.engine import Engine
from .._methods import slots as at
from .._problem.job import Job
from .._problem.system import Array
from .._results.result import Outcome
from .adaptive import AdaptiveCourse, Reconsider
from .events import Gauge, Watcher, gauges_for
from .fixed import FixedCourse
from .followers import Course, Track, patience, stopped_at
from .progress import Pace, Report

_STRETCH_VALUES = 2**19  # the most kicks or recorded values that one stretch holds
_DRIFT_LIMIT = 1000.0  # a path's local error over the tolerance, beyond which it is reported


def integrate(
    job: Job, engine: Engine, report: Report, reconsider: Reconsider | None = None
) -> Outcome:
    options = job.options
    watching = options.dense_output or options.events is not None
    gauges = gauges_for(job, traced=engine.name == "compiled") if watching else []
    watcher = Watcher(job, range(1), gauges, keep=options.dense_output) if watching else None
    course: Course
    if job.grid is None:
        course = AdaptiveCourse(job, engine, watcher, report, reconsider)
    else:
        course = FixedCourse(job, engine, watcher)

    def follower(role: int, paths: range, gauges: list[Gauge], keep: bool) -> Track:
        own = Watcher(job, paths, gauges, keep=keep) if watching else None
        return Track(engine, engine.group(job, role, paths), course.count, course.outputs, own)

    ensemble = probe = None
    if job.paths:
        ensemble = follower(job.sample_role, job.paths, gauges, options.dense_output)
    if options.estimate_error and job.paths.start == 0:
        probe = follower(at.PROBE, range(1), [], False)
    followers = [track for track in (ensemble, probe) if track is not None]
    if followers or job.grid is not None:
        _travel(job, engine, course, followers, report)

    outcome = course.outcome()
    if ensemble is not None:
        outcome.paths = ensemble.out.reshape(*outcome.y.shape, len(job.paths))
        outcome.nfev = max(outcome.nfev, int(ensemble.group.lane[at.CALLS, 0]))
    if probe is not None:
        outcome.probe = probe.out
    if watcher is not None:
        _gather_watchers(job, outcome, watcher, ensemble, probe)
    if outcome.failures:
        _drop_what_follows_failure(outcome)
    if ensemble is not None:
        _name_bad_paths(job, outcome, ensemble)
        if not options.keep_paths:
            outcome.statistics()
            outcome.paths = None
    return outcome


def _travel(
    job: Job, engine: Engine, course: Course, followers: list[Track], report: Report
) -> None:
    """Take every leg in stretches, until the end, a failure, or the last terminal event."""
    lanes, watcher = job.members * (1 + len(job.paths)), course.watcher
    width = job.system.size * (job.members if watcher is None else lanes)
    most = _STRETCH_VALUES // (2 * width + (job.scheme.plan_width if job.grid is None else 0))
    if watcher is not None and job.options.has_terminal_event:
        most = min(most, 1 if engine.name == "numpy" else 1024)
    total = course.legs[-1].offset + course.legs[-1].steps
    limit = total

    for leg in course.legs:
        # The first stretch of a leg must hold enough nodes to interpolate its first step.
        pace, first = Pace(lanes * engine.lane_cost, job.scheme.depth, most), 0
        while True:
            stretch = course.lead(leg, first, min(first + pace.next(), leg.steps))
            if stretch is None:
                return
            for track in followers:
                track.march(stretch)
            first = stretch.last
            if watcher is not None and (end := stopped_at(watcher)) is not None:
                watchers = [watcher, *(track.watcher for track in followers if track.watcher)]
                for each in watchers:
                    each.note_end(end)
                if all(each.final_state is not None for each in watchers):
                    limit = min(limit, patience(leg.offset + first))
                    if leg.offset + first >= limit or not any(each.is_waiting for each in watchers):
                        return
            if first == leg.steps:
                break
            report(course.share + (1 - course.share) * (leg.offset + first) / total)


def _gather_watchers(
    job: Job, outcome: Outcome, watcher: Watcher, ensemble: Track | None, probe: Track | None
) -> None:
    """Collect events and curves, and end the outputs at the noise-free path's terminal event."""
    outcome.hits, outcome.stopped_at = watcher.hits, stopped_at(watcher)
    samples = ensemble.watcher if ensemble else None
    if samples is not None:
        outcome.sample_hits = samples.hits
    if job.options.dense_output:
        outcome.curves = watcher.curves()
        outcome.sample_curves = [samples.curves()] if samples else []
    end = outcome.stopped_at
    if end is None:
        return

    sign = np.sign(job.span[1] - job.span[0])
    appends = job.t_eval is None
    count = int(np.searchsorted(sign * outcome.t, sign * end, side="left" if appends else "right"))

    def cut(values: Array, source: Watcher | None) -> Array:
        assert source is not None and source.final_state is not None
        final = source.final_state.reshape(1, *values.shape[1:])
        return np.concatenate([values[:count], final[:appends]])

    outcome.t = np.append(outcome.t[:count], [end][:appends])
    outcome.y = cut(outcome.y, watcher)
    if outcome.paths is not None:
        outcome.paths = cut(outcome.paths, samples)
    if outcome.probe is not None:
        outcome.probe = cut(outcome.probe, probe.watcher if probe else None)
    if outcome.grid is not None:
        outcome.grid = outcome.grid[: np.searchsorted(sign * outcome.grid[:, 0], sign * end) + 1]


def _drop_what_follows_failure(outcome: Outcome) -> None:
    """A failed member's outputs become NaN. If it is the only one, they are cut off."""
    for member, (message, count) in outcome.failures.items():
        while count and not np.isfinite(outcome.y[count - 1, :, member]).all():
            count -= 1
        outcome.failures[member] = message, count
    alone = outcome.y.shape[2] == 1
    if alone:
        outcome.t = outcome.t[:count]
    for name in ("y", "paths", "probe"):
        values = getattr(outcome, name)
        if values is not None and alone:
            setattr(outcome, name, values[:count])
        elif values is not None:
            for member, (_, first_lost) in outcome.failures.items():
                values[first_lost:, :, member] = np.nan


def _name_bad_paths(job: Job, outcome: Outcome, ensemble: Track) -> None:
    group = ensemble.group
    dead: Array = group.lane[at.DEAD, : group.lanes] > 0
    if ensemble.watcher is not None and ensemble.watcher.final_state is not None:
        dead = np.asarray(~np.isfinite(ensemble.watcher.final_state).all(axis=0))
    if dead.any():
        assert outcome.paths is not None
        members, paths = np.divmod(np.flatnonzero(dead), len(job.paths))
        values = outcome.paths[:, :, members, paths]
        lost = ~np.isfinite(values).all(axis=1, keepdims=True)
        outcome.paths[:, :, members, paths] = np.where(lost, np.nan, values)
        for member, path in zip(members.tolist(), paths.tolist(), strict=True):
            outcome.failed.setdefault(member, []).append(job.paths[path])
    if job.grid is None and not outcome.failures:
        drifted = np.flatnonzero((group.lane[at.DRIFT, : group.lanes] > _DRIFT_LIMIT) & ~dead)
        if len(drifted):
            outcome.drifted[0] = (drifted + job.paths.start).tolist()
