"""The sample paths of an adaptive run.

Those of a member that Adams has solved share its steps, for as long as the steps suit them. Those
of a member that is stiff or has resets cannot: `stiff` has them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._backends.backend import Backend
from ..._kernels.noise import reference
from ..._kernels.noise.local_errors import LocalErrors
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.result import Result
from ..driver import Driver
from ..further import Limits
from ..parallel import parts
from ..progress import ChunkSize, Report, part_of, quiet
from . import ensemble
from .chunks import Chunk
from .shared_steps import SHARED, Places, paths_at
from .stiff import StiffSamples

_MOST_PATHS = 1024  # of a member. More keep all lanes and threads busy by themselves


def add_samples(first: Driver, second: Result | None, result: Result, report: Report) -> Result:
    """The result with the sample paths of every member."""
    problem, limits = first.problem, Limits.after(first, result)
    parts.require_room_for_paths(problem, len(result.t), int(first.counts.sum()))
    lanes, done = parts.lanes_in_a_part(problem, first.backend), 0
    nodes, waiting = first.nodes() if second else [], list(_groups(problem, result))
    for members, is_stiff in waiting:
        own, part, ends = problem, result, limits
        if problem.members > 1:
            own, part = problem.of_members(members), result.of_members(members)
            ends = limits.of_members(members)
        share = part_of(report, done / problem.members, len(members) / problem.members)
        task: parts.Task
        if is_stiff:
            task = StiffSamples.of(first, nodes, second, members, part, ends).take
        else:
            task = partial(_follow, SharedRun.of(first, own, members, part, ends), waiting)
        part = parts.run(task, own, first.backend, lanes, share)
        if problem.members == 1:
            return part
        result.put(members, part)
        done = min(done + len(members), problem.members)
    return result


def _groups(problem: Problem, result: Result) -> Iterator[tuple[Array, bool]]:
    """The members whose samples are taken together, and whether they cannot share its steps."""
    is_stiff = np.full(problem.members, not problem.paths_may_share_steps)
    is_stiff |= False if result.used_bdf is None else result.used_bdf
    if problem.members == 1:
        yield np.zeros(1, int), bool(is_stiff[0])
        return
    is_alone = problem.options.needs_nodes or len(problem.paths) > _MOST_PATHS
    for kind in (False, True):
        members = np.flatnonzero(is_stiff == kind)
        for group in members[:, None] if is_alone or not len(members) else [members]:
            yield group, kind


@dataclass
class SharedRun:
    """Complete noise-free paths with their local errors, as plain data for samples anywhere."""

    members: Array  # their numbers in the batch
    whole: Chunk
    places: Places
    limits: Limits
    noise_free: Result

    @staticmethod
    def of(
        first: Driver, problem: Problem, members: Array, result: Result, limits: Limits
    ) -> "SharedRun":
        """The problem and the result are those of the members."""
        backend, steps = first.backend, first.store.steps
        places = Places(first.store.origins[members], first.counts[members])
        count, rows = int(places.lengths.max()), int((places.origins + places.lengths).max())
        errors = LocalErrors(True, backend.table(rows, 1), backend.table(rows, 1))
        t, y, f = (_by_member(values, places) for values in (steps.t, steps.y, steps.f))
        h = np.diff(t, axis=0, prepend=t[:1]).reshape(count, 1, -1)
        whole = Chunk(steps._replace(first=0, stop=count), errors, y, f, h)
        halves = paths_at(places, problem, backend, reference.measure, (problem.method,), range(1))
        halves.set(SHARED.family.y, problem.y0)
        size = ChunkSize(25 * backend.step_seconds * len(members), 1, count)
        for chunk in _cut(whole, size, quiet):
            halves.run(problem.times.segments, chunk.nodes, chunk.errors)
        return SharedRun(members, whole, places, limits, result)

    @property
    def output_times(self) -> Array:
        return self.limits.output_times

    def chunks(self, seconds: float, most: int, report: Report) -> Iterator[Chunk]:
        return _cut(self.whole, ChunkSize(3 * seconds, 1, most), report)

    has_stopped = False  # the stored steps end with any terminal event

    def result(self) -> Result:
        return self.noise_free.of_members(np.arange(len(self.members)))


def _by_member(values: Array, places: Places) -> Array:
    """Stored values with a last axis for the members. A short run repeats its last node."""
    if len(places.origins) == 1:
        return values[places.origins[0] :][: places.lengths[0]]
    rows = places.origins + np.minimum(np.arange(places.lengths.max())[:, None], places.lengths - 1)
    return values[rows] if values.ndim == 1 else values[rows, :, 0].transpose(0, 2, 1).copy()


def _cut(whole: Chunk, size: ChunkSize, report: Report) -> Iterator[Chunk]:
    first = 0
    while first < whole.size:
        stop = min(first + size.next(), whole.size)
        yield whole if stop - first == whole.size else whole.part(first, stop)
        first = stop
        report(first / whole.size)


def _follow(
    run: SharedRun,
    waiting: list[tuple[Array, bool]],
    problem: Problem,
    backend: Backend,
    report: Report,
) -> Result:
    """Members that need more collocation points than the others are added to ``waiting``."""
    result, rough = ensemble.follow(problem, backend, run, report, run.places, run.limits)
    waiting += [(run.members[[k]], False) for k in rough]
    return result
