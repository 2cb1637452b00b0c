"""The sample paths of a sweep. Each block of them follows the steps of its own member."""

import numpy as np

from ..._backends.backend import Backend
from ..._kernels.noise import reference
from ..._kernels.noise.local_errors import LocalErrors
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.result import Result
from ..chunks import Chunk
from ..progress import ChunkSize, Report
from ..trails import Trails
from .coherent import Interpolated
from .ensemble import sample_paths
from .shared_steps import Places


def add_samples(
    problem: Problem,
    backend: Backend,
    trails: Trails,
    result: Result,
    members: Array,
    report: Report,
) -> Array:
    """Give those members their paths. Returns by member whether the shared steps suited all."""
    count, rows = len(problem.paths), len(trails.grid.nodes.t)
    paths = result.paths = np.full((*result.y.shape, count), np.nan)
    errors = LocalErrors(True, backend.table(rows, 1), backend.table(rows, 1))
    is_done, first = np.zeros(problem.members, dtype=bool), 0
    size = ChunkSize(backend.step_seconds * (count + 30) * trails.counts.mean(), 1, len(members))
    while first < len(members):
        some = members[first : first + size.next()]
        values, is_done[some] = _follow(problem.of_members(some), backend, trails, some, errors)
        paths[:, :, some[is_done[some]]] = values[:, :, is_done[some], :count]
        first += len(some)
        report(first / len(members))
    if not problem.options.keep_paths:
        result.statistics()
        result.paths = None
    return is_done


def _follow(
    problem: Problem, backend: Backend, trails: Trails, members: Array, errors: LocalErrors
) -> tuple[Array, Array]:
    """The paths, as (times, size, members, lanes), and which members' are sound."""
    places, times = Places(trails.origins[members], trails.counts[members]), problem.times
    _, notes, path, *_ = trails.grid
    nodes = trails.grid.nodes._replace(stop=int(places.lengths.max()))
    halves = places.paths(problem, backend, reference.measure, (problem.method,), range(1))
    halves.set("family.y", problem.y0)
    halves.run(problem.tolerances, times.segments, nodes, notes, path, errors)

    assert times.clipped_t_eval is not None
    samples, y = sample_paths(problem, backend, times.clipped_t_eval, places), path.y[:0]
    if isinstance(samples, Interpolated):
        rows = places.origins + np.minimum(np.arange(nodes.stop)[:, None], places.lengths - 1)
        y = path.y[rows, :, 0].transpose(0, 2, 1).copy()
    samples.advance(Chunk(nodes, errors, y, path.f[:0], notes), with_record=False)
    *shape, lanes = samples.out.shape
    values = samples.out.reshape(*shape, len(members), lanes // len(members))
    if isinstance(samples, Interpolated):
        return values, ~samples.rough
    is_finite = np.isfinite(samples.newest_y).all(axis=0).reshape(len(members), -1)
    return values, np.asarray(is_finite[:, : len(problem.paths)].all(axis=1))
