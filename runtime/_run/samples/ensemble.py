"""The sample paths of a run, and the estimate of fixed steps, beside the noise-free path."""

import numpy as np

from ..._backends.backend import Backend
from ..._kernels.noise.normals import path_normals
from ..._problem.floats import Array
from ..._problem.limits import MAX_STEPS
from ..._problem.options import Noise
from ..._problem.problem import Problem
from ..._results.result import Result
from ..chunks import Chunk, NoiseFree, interpolant_through, overrun
from ..error import checks
from ..observer import Observer
from ..progress import Report
from .coherent import Interpolated
from .diverged import Course, OwnPath, most_steps
from .shared_steps import Places, Stepped

ESTIMATE = Noise(coherent=True)  # with z = 1, the path is the noise-free one plus its error
_CHUNK_VALUES = 2**19  # the most numbers in the tables of one chunk


def sample_paths(
    problem: Problem, backend: Backend, times: Array, places: Places | None = None
) -> Stepped | Interpolated:
    noise, paths = problem.options.noise, problem.paths
    if noise.coherent:
        return Interpolated(problem, backend, path_normals(problem.key, paths), times, places)
    return Stepped(
        problem, backend, noise, np.full(len(paths), problem.options.scale), times, None, places
    )


class _Group:
    """Some paths, with an observer if the run has events or dense output."""

    def __init__(
        self, problem: Problem, paths: Stepped | Interpolated, observer: Observer | None
    ) -> None:
        self._problem, self.paths, self.observer = problem, paths, observer
        self.departed: dict[int, OwnPath] = {}  # by lane

    def advance(self, chunk: Chunk) -> None:
        record = self.paths.advance(chunk, with_record=self.observer is not None)
        if self.observer is not None:
            self.observer.feed(interpolant_through(self._problem.method, chunk.nodes, record))

    def finish_departed(self, backend: Backend, noise_free: NoiseFree, has_failed: bool) -> None:
        """Take the paths that left the grid to the end, by their own steps."""
        if not (departures := self.paths.departures):
            return
        nodes = noise_free.node_times()
        # Where the noise-free path failed, another may creep on without end.
        most = most_steps(len(nodes)) if has_failed else MAX_STEPS
        course = Course(noise_free.output_times, float(nodes[-1]), noise_free.stopped_at, most)
        for departure in departures:
            own = OwnPath(self._problem, backend, course, departure, float(nodes[departure.node]))
            own.write(self.paths.out, self.observer)
            self.departed[departure.lane] = own

    def outputs(self, result: Result) -> Array:
        """At the times of the result, as (times, size, members, paths), and NaN past a failure."""
        values = self.paths.out[: len(result.t)]
        if result.stopped_at is not None and self._problem.times.t_eval is None:
            assert self.observer is not None and self.observer.final_state is not None
            values = np.concatenate([values[: len(result.t) - 1], self.observer.final_state[None]])
        values = values.reshape(*result.y.shape, values.shape[2] // result.y.shape[2])
        for member, (_, count) in result.failures.items():
            values[count:, :, member] = np.nan
        return values


def follow(
    problem: Problem, backend: Backend, noise_free: NoiseFree, report: Report
) -> tuple[Result, list[int]]:
    """The result of a run, and the members of a batch that must be solved again alone."""
    options, times = problem.options, noise_free.output_times
    samples = estimate = None
    if problem.paths:
        observer = Observer(problem, backend, problem.paths) if options.needs_nodes else None
        samples = _Group(problem, sample_paths(problem, backend, times), observer)
    if options.estimate_error and problem.paths.start == 0 and not problem.method.adaptive:
        observer = Observer(problem, backend, range(1)) if options.needs_nodes else None
        estimate = _Group(problem, Stepped(problem, backend, ESTIMATE, np.ones(1), times), observer)
    groups = [group for group in (samples, estimate) if group is not None]

    lanes, last_node = problem.members * (1 + len(problem.paths)), None
    recorded = (
        lanes if options.needs_nodes else problem.members * (8 if options.noise.coherent else 1)
    )
    has_tables = bool(groups) or options.needs_nodes
    most = _CHUNK_VALUES // (2 * problem.system.size * recorded) if has_tables else MAX_STEPS
    for chunk in noise_free.chunks(lanes * backend.step_seconds, most, report):
        for group in groups:
            group.advance(chunk)
        if noise_free.stopped_at is not None:
            observers = [group.observer for group in groups if group.observer is not None]
            arrivals = [observer.reach(noise_free.stopped_at) for observer in observers]
            if all(arrivals):
                nodes = chunk.earlier_nodes + chunk.size
                last_node = last_node or overrun(nodes)
                if nodes >= last_node or not any(observer.is_waiting for observer in observers):
                    break

    result = noise_free.result()
    for group in groups:
        group.finish_departed(backend, noise_free, bool(result.failures))
    if estimate is not None:
        _add_estimate(problem, result, estimate)
    if samples is None:
        return result, []
    _add_samples(problem, result, samples)
    # The paths of a member that failed have gone on beyond its end, beside those of the others.
    again = set(result.failures.keys() & result.failed if problem.members > 1 else ())
    if isinstance(samples.paths, Interpolated):
        again.update(np.flatnonzero(samples.paths.rough).tolist())
    return result, sorted(again)


def _add_estimate(problem: Problem, result: Result, estimate: _Group) -> None:
    corrected = result.corrected = estimate.outputs(result)[..., 0]
    with np.errstate(all="ignore"):
        since = checks.first_void(problem, result.t, result.y, corrected - result.y)
    if estimate.observer is not None:
        estimate.observer.correct(result)
    checks.warn_of_void(result, since)


def _add_samples(problem: Problem, result: Result, samples: _Group) -> None:
    paths, observer = samples.paths, samples.observer
    result.paths = samples.outputs(result)
    last_y = paths.newest_y
    if observer is not None:
        result.sample_hits = observer.events.hits
        result.sample_interpolants = (
            [observer.interpolant()] if problem.options.dense_output else []
        )
        last_y = last_y if observer.final_state is None else observer.final_state

    has_failed: Array = ~np.asarray(np.isfinite(last_y).all(axis=0))
    for lane, own in samples.departed.items():
        has_failed[lane] = own.has_failed
        if own.interpolant is not None and problem.options.dense_output:
            result.own_interpolants[problem.paths[lane]] = own.interpolant
    if isinstance(paths, Stepped) and problem.method.milne:
        result.work = result.work.at_least(paths.paths.work(problem.method))
    checks.judge_samples(problem, result, has_failed, list(samples.departed))
