"""The paths that share the noise-free path's steps: samples, and the estimate of fixed steps."""

import numpy as np

from ..._backends.backend import Backend
from ..._kernels.adaptive.stored_steps import StoredSteps
from ..._kernels.noise.normals import path_normals
from ..._problem.floats import Array
from ..._problem.limits import MAX_STEPS
from ..._problem.options import Noise
from ..._problem.problem import Problem
from ..._results.interpolant import Interpolant
from ..._results.result import Result
from ..error import checks
from ..events import Search, zeros_among
from ..further import Limits
from ..progress import Report, part_of, quiet
from .chunks import Chunk, NoiseFree
from .coherent import LEVELS, Interpolated
from .diverged import Diverged, Samples
from .shared_steps import SHARED, Places, Stepped

ESTIMATE = Noise(coherent=True)  # with z = 1, the path is the noise-free one plus its error
_CHUNK_VALUES = 2**19  # the most numbers in the tables of one chunk
_MOST_CHECKED = 1500  # nodes of collocation points, which then stay in the processor's cache


def sample_paths(
    problem: Problem, backend: Backend, times: Array, places: Places | None = None
) -> Stepped | Interpolated:
    noise, paths = problem.options.noise, problem.paths
    if noise.coherent:
        return Interpolated(problem, backend, path_normals(problem.key, paths), times, places)
    return Stepped(
        problem, backend, noise, np.full(len(paths), problem.options.scale), times, places
    )


class _Group:
    """Some paths, with their events and their interpolant if those are wanted."""

    def __init__(self, problem: Problem, backend: Backend, paths: Stepped | Interpolated) -> None:
        self._problem, self.paths, self._pieces = problem, paths, list[Interpolant]()
        self.search = (
            Search(problem, backend, paths.out.shape[2]) if problem.options.events else None
        )

    def advance(self, chunk: Chunk, origin: int) -> None:
        options = self._problem.options
        record = self.paths.advance(chunk, with_record=options.needs_nodes)
        if options.needs_nodes:
            piece = chunk.interpolant(self._problem.method, record, origin)
            self._pieces += [piece] * options.dense_output
            if self.search is not None:
                self.search.feed(piece)

    @property
    def is_waiting(self) -> bool:
        """Whether a live path has yet to meet its terminal event."""
        assert self.search is not None
        return bool(
            (np.isnan(self.search.ended_at) & np.isfinite(self.paths.newest_y).all(axis=0)).any()
        )

    def interpolant(self) -> Interpolant | None:
        return Interpolant.joined(self._pieces) if self._pieces else None


def follow(
    problem: Problem,
    backend: Backend,
    noise_free: NoiseFree,
    report: Report,
    places: Places | None = None,
    limits: Limits | None = None,
) -> tuple[Result, list[int]]:
    """The result of a run, and the members of a batch whose samples must be taken again alone.

    Adaptive steps come with their places among the stored ones, and with limits for own steps.
    """
    options, times = problem.options, noise_free.output_times
    samples = estimate = None
    if problem.paths:
        own = problem if limits is None else limits.pose(problem)
        samples = _Group(own, backend, sample_paths(own, backend, times, places))
    if options.estimate_error and problem.paths.start == 0 and not problem.method.adaptive:
        estimate = _Group(problem, backend, Stepped(problem, backend, ESTIMATE, np.ones(1), times))
    groups, chunk = [group for group in (samples, estimate) if group is not None], None
    lanes = problem.members * (1 + len(problem.paths))
    most = _longest_chunk(problem) if groups or options.needs_nodes else MAX_STEPS
    for chunk in noise_free.chunks(lanes * backend.step_seconds, most, part_of(report, 0, 0.9)):
        for group in groups:
            group.advance(chunk, 0 if places is None else int(places.origins[0]))
        if noise_free.has_stopped and not any(group.is_waiting for group in groups):
            break

    result = noise_free.result()
    if estimate is not None:
        _add_estimate(problem, result, estimate)
    if samples is None:
        return result, []
    rough = (
        samples.paths.rough.copy()
        if isinstance(samples.paths, Interpolated)
        else np.zeros(problem.members, bool)
    )
    found, drifting = _samples_of(problem, result, samples), None
    if places is not None and limits is not None and chunk is not None:
        assert isinstance(chunk.nodes, StoredSteps)
        if samples.paths.stepped.out is samples.paths.out or options.has_terminal_event:
            drifting, late = _diverged(problem, samples, chunk.nodes, places, result)
            found.take_own_steps(backend, limits, drifting, part_of(report, 0.9, 0.1))
            found.take_own_steps(backend, limits, late, quiet)
    elif problem.members > 1:  # the paths of a failed member have gone on beside the others'
        rough[[k for k in result.failures if found.has_failed[k].any()]] = True
    found.add_to(result, drifting)
    if problem.method.milne and isinstance(samples.paths, Stepped):
        result.work = np.maximum(result.work, samples.paths.paths.work())
    return result, np.flatnonzero(rough).tolist()


def _longest_chunk(problem: Problem) -> int:
    """In nodes, so that the tables of the paths that are recorded stay small."""
    options, values = problem.options, 2 * problem.system.size * problem.members
    if options.needs_nodes:
        return _CHUNK_VALUES // (values * (1 + len(problem.paths)))
    if options.noise.coherent:
        return min(_CHUNK_VALUES // (values * len(LEVELS[-1].z)), _MOST_CHECKED)
    return _CHUNK_VALUES // values


def _add_estimate(problem: Problem, result: Result, estimate: _Group) -> None:
    result.corrected = estimate.paths.out[: len(result.t)]
    for k, outcome in result.outcomes.items():
        if outcome.outputs is not None:
            result.corrected[outcome.outputs :, :, k] = np.nan
    if problem.options.needs_nodes:
        result[0].corrected_hits = zeros_among(estimate.search.hits) if estimate.search else None
        result[0].corrected_interpolant = estimate.interpolant()
    checks.warn_of_void(problem, result)


def _samples_of(problem: Problem, result: Result, group: _Group) -> Samples:
    out, members, count = group.paths.out, problem.members, len(problem.paths)
    values = out.reshape(*out.shape[:2], members, out.shape[2] // members)[..., :count]
    has_failed = np.zeros((members, count), bool)
    if not np.isfinite(group.paths.stepped.newest_y).all():
        has_failed = ~np.isfinite(group.paths.newest_y).all(axis=0).reshape(members, -1)[:, :count]
    samples, end = Samples(problem, values, has_failed), result.outcome(0).stopped_at
    if group.search is not None:
        samples.hits = zeros_among(group.search.hits)
        if end is not None:  # a path may fail beyond that
            has_failed[0] = (group.search.reached - end) * problem.times.direction < 0
    if (interpolant := group.interpolant()) is not None:
        samples.interpolants.append(interpolant)
    return samples


def _diverged(
    problem: Problem, group: _Group, steps: StoredSteps, places: Places, result: Result
) -> tuple[Diverged, Diverged]:
    """The paths that have left the stored steps, and those that are late for a terminal event."""
    stepped, count, sampled = group.paths.stepped, len(problem.paths), group.paths
    shape, size = (problem.members, -1), problem.system.size
    has_left = np.zeros((problem.members, count), bool)
    node, y = np.zeros(has_left.shape, int), np.empty((size, *has_left.shape))
    if stepped.out is sampled.out:  # else they are all interpolated, and none has left
        has_left = stepped.paths.get(SHARED.divergence.has_left).reshape(shape)[:, :count] > 0
        node = stepped.paths.get(SHARED.divergence.node).reshape(shape)[:, :count].astype(int)
        y = stepped.paths.get(SHARED.divergence.y).reshape(size, *shape)[..., :count]
    is_late = np.zeros_like(has_left)
    if group.search is not None and result.outcome(0).stopped_at is not None:
        is_late[0] = np.isnan(group.search.ended_at) & ~has_left[0]
        node[is_late], y[:, is_late] = places.lengths[0] - 1, sampled.newest_y[:, is_late[0]]

    def those(is_chosen: Array) -> Diverged:
        (member, path), nodes = is_chosen.nonzero(), node[is_chosen]
        t = steps.t[places.origins[member] + nodes]
        return Diverged(member, path, sampled.z[path], nodes, t, y[:, is_chosen].T)

    return those(has_left), those(is_late)
