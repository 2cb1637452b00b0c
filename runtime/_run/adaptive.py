"""The noise-free path of an adaptive run. It is complete before any other path sets out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._backends.backend import Backend
from .._kernels.adaptive.own_steps import Nodes
from .._kernels.noise.local_errors import LocalErrors
from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.result import Result
from .adaptive_path import AdaptivePath
from .chunks import Chunk, overrun
from .observer import Observer
from .parallel.parts import require_room_for_paths
from .progress import ChunkSize, Report

# Told the number of steps so far, and whether they are stiff. It may raise to change the back end.
Reconsider = Callable[[int, bool], None]
NODES_PAST_THE_END = 3  # for the second solve, whose terminal event may be later


def find_path(
    problem: Problem, backend: Backend, report: Report, reconsider: Reconsider | None
) -> tuple[AdaptivePath, Result]:
    """Take the path to the end, to its failure, or some way past its terminal event."""
    options, (start, end) = problem.options, problem.times.span
    path, last_node = AdaptivePath(problem, backend), None
    observer = Observer(problem, backend, range(1)) if options.needs_nodes else None
    # A Python function may be undefined past a terminal event, so look after every step.
    is_careful = observer is not None and backend.calls_python and options.has_terminal_event
    most = int(min(2**20, 256 + options.policy.steps_an_output))
    size = ChunkSize(10 * backend.step_seconds, 1, 1 if is_careful else most)
    while not path.is_over and (last_node is None or path.count < last_node):
        known = path.count
        try:
            path.extend(size.next() if last_node is None else min(size.next(), last_node - known))
        except Exception:
            if last_node is None:
                raise
            break
        if observer is not None and last_node is None and path.count > known:
            observer.feed(path.interpolant(known))
            if (stop := observer.stopped_at()) is not None:
                earlier = int(((path.t - stop) * problem.times.direction < 0).sum())
                last_node = overrun(earlier) if problem.paths else earlier + NODES_PAST_THE_END
        if options.policy.steps_an_output < path.count:
            path.limit_steps_between_outputs()
        if reconsider is not None:
            reconsider(path.count, path.is_stiff or path.is_unsuited)
        if not path.is_over:
            report((path.t[-1] - start) / (end - start))

    path.count = min(path.count, last_node or path.count)  # wherever the last chunk ended
    if problem.times.t_eval is None:
        reported = _reported(path)
        result = Result(
            path.t[reported].copy(), path.store.values.y[: path.count][reported], path.families.work
        )
    else:
        y = path.outputs
        result = Result(problem.times.t_eval[: len(y)].copy(), y, path.families.work)
    result.nodes = path.t, path.order
    if path.families.has_used_bdf:
        result.used_bdf = np.ones(1, dtype=bool)
        result.bdf_steps = path.families.is_bdf(0, path.count)[path.order > 0]
    result.has_chattered = path.has_chattered
    if (node := path.stalls.released_at) is not None and node < path.count:
        result.released[0] = float(path.t[node])
    if path.stalls.blind_from is not None and not path.failure:
        result.warn(
            0,
            f"from t = {path.stalls.blind_from:g} fun changes too often to be followed, so a "
            "pulse after that may be missed. Name its times in discontinuities, or set max_step",
        )
    if observer is not None:
        observer.complete(result)
    result.known_nodes = path.store.kept(len(result.nodes[0]))
    if path.failure and result.stopped_at is None:
        result.failures[0] = path.failure, len(result.t)
    return path, result


def _reported(path: AdaptivePath) -> Array | slice:
    """The nodes without those that repeat a time."""
    return np.append(True, path.order[1:] > 0) if path.may_restart else slice(None)


@dataclass
class AdaptiveRun:
    """A complete noise-free path with its local errors, as plain data for paths anywhere."""

    whole: Chunk
    output_times: Array
    stopped_at: float | None
    _result: Result
    _careful_from: int  # the node from which to stop and look after every step

    @staticmethod
    def along(
        problem: Problem, backend: Backend, path: AdaptivePath, result: Result, report: Report
    ) -> "AdaptiveRun":
        count = path.count
        t, order, y = path.t, path.order, path.store.values.y[:count]
        times = problem.times.clipped_t_eval
        times = t[_reported(path)] if times is None else times
        require_room_for_paths(problem, len(times), count)

        errors = LocalErrors(True, backend.table(count, 1), backend.table(count, 1))
        whole = Chunk(
            Nodes(0, count, t, order), errors, y, path.store.values.f[:count], path.store.notes
        )
        for chunk in _cut(whole, ChunkSize(25 * backend.step_seconds, 1, count), count, report):
            assert isinstance(chunk.nodes, Nodes)
            path.measure(chunk.nodes, chunk.errors)
        is_careful = backend.calls_python and result.stopped_at is not None
        careful_from = len(result.nodes[0]) if is_careful and result.nodes else count
        return AdaptiveRun(whole, times, result.stopped_at, result, careful_from)

    def chunks(self, seconds: float, most: int, report: Report) -> Iterator[Chunk]:
        size = ChunkSize(3 * seconds, 1, most)
        return _cut(self.whole, size, self._careful_from, report)

    def node_times(self) -> Array:
        assert isinstance(self.whole.nodes, Nodes)
        return self.whole.nodes.t

    def result(self) -> Result:
        return self._result.copy()


def _cut(whole: Chunk, size: ChunkSize, singly_from: int, report: Report) -> Iterator[Chunk]:
    first = 0
    while first < whole.size:
        stop = max(min(first + size.next(), singly_from), first + 1)
        yield whole if stop - first == whole.size else whole.part(first, stop)
        first = stop
        report(first / whole.size)
