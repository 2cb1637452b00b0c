"""The noise-free paths of a fixed-step run. They go just one chunk ahead of the others."""

from collections.abc import Iterator

import numpy as np

from .._backends.backend import Backend, Constants, Routine
from .._kernels.fixed import fixed_steps
from .._kernels.fixed.start_up import extrapolation_for
from .._kernels.history import Outputs, Record
from .._kernels.noise.local_errors import LocalErrors
from .._problem.floats import Array
from .._problem.method import Method
from .._problem.problem import Problem
from .._results.result import Result
from .chunks import Chunk, interpolant_through
from .diagnose.fixed_warnings import Signs, has_signs
from .diagnose.jumps import JumpFinder
from .observer import Observer
from .progress import ChunkSize, Report

_JUMP_VALUES = 2**15  # in a chunk that is searched for jumps
_DIVERGED = "Newton's iteration failed. The solution may blow up, or need a smaller step"
_NOT_FINITE = "the solution is not finite. It may blow up, or leave the domain of fun"
_NO_ERRORS, _NO_RECORD = LocalErrors(), Record()


def routine_for(method: Method) -> tuple[Routine, Constants]:
    return fixed_steps.noise_free, (method, extrapolation_for(method))


class FixedRun:
    """One noise-free path for each member."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        times = problem.times
        assert times.grid is not None
        self._problem, self._backend, self._grid = problem, backend, times.grid
        self._paths = backend.paths(problem, *routine_for(problem.method), range(1))
        self._paths.set("y", problem.y0)
        self.output_times = times.grid.t if times.clipped_t_eval is None else times.clipped_t_eval
        count = len(self.output_times)
        self._outputs = Outputs(count, self.output_times, backend.table(count, problem.members))
        needs_nodes = problem.options.needs_nodes
        self._observer = Observer(problem, backend, range(1)) if needs_nodes else None
        guards = backend.guards
        self._jumps = (
            JumpFinder(problem, guards) if guards is not None and guards.may_jump else None
        )
        self._steps = 0  # that have been taken
        self._finite_steps = [0.0]  # of those, by member
        self.stopped_at: float | None = None

    def chunks(self, seconds: float, most: int, report: Report) -> Iterator[Chunk]:
        problem, backend = self._problem, self._backend
        if self._observer is not None and problem.options.has_terminal_event:
            # A Python function may be undefined past the event, so look after every step.
            most = min(most, 1 if backend.calls_python else 1024)
        if self._jumps is not None:
            most = min(most, max(_JUMP_VALUES // (problem.members * problem.system.size), 1))
        for segment in self._grid.segments:
            # The first chunk must hold enough nodes to interpolate the first step.
            size, first = ChunkSize(seconds, problem.method.depth, most), 0
            while first <= segment.steps:
                nodes = fixed_steps.Nodes(
                    segment, first, min(first + size.next(), segment.steps + 1)
                )
                chunk = self._advance(nodes)
                if chunk.size:
                    yield chunk
                if chunk.nodes.stop < nodes.stop:
                    return
                first = nodes.stop
                if self._steps < self._grid.steps:
                    report(self._steps / self._grid.steps)

    def _advance(self, nodes: fixed_steps.Nodes) -> Chunk:
        """The chunk of those nodes, up to where the last member fails."""
        problem, table, observer = self._problem, self._backend.table, self._observer
        shape, options = (nodes.stop - nodes.first, problem.members), problem.options
        errors, record = _NO_ERRORS, _NO_RECORD
        if options.estimate_error or any(options.noise):
            errors = LocalErrors(True, table(*shape), table(*shape))
        if options.noise.coherent or observer is not None or self._jumps is not None:
            record = Record(True, table(*shape), table(*shape))
        self._paths.run(nodes, errors, self._outputs, record)

        chunk = Chunk(nodes, errors, record.y, record.f)
        self._steps = nodes.segment.earlier_steps + nodes.stop - 1
        self._finite_steps = self._paths.numbers("finite_steps")
        if lost := self._steps - int(max(self._finite_steps)):
            chunk = chunk.part(0, chunk.size - lost)
        if self._jumps is not None and chunk.size and len(self._jumps.found) < problem.members:
            segment = nodes.segment
            t = np.clip(segment.times(nodes.first, chunk.nodes.stop), segment.low, segment.high)
            self._jumps.feed(t, chunk.y, starts_segment=nodes.first == 0)
        if observer is not None and chunk.size:
            observer.feed(interpolant_through(problem.method, chunk.nodes, record))
            self.stopped_at = observer.stopped_at()
        return chunk

    def node_times(self) -> Array:
        return self._grid.t

    def result(self) -> Result:
        t = self._problem.times.t_eval
        t = (self.output_times if t is None else t).copy()
        result = Result(t, self._outputs.y, self._paths.work(self._problem.method), self._grid.step)
        if self._observer is not None:
            self._observer.complete(result)

        jumps = self._jumps.found if self._jumps else {}
        if jumps or min(self._finite_steps) < self._steps or has_signs(self._problem, self._paths):
            signs = Signs(self._problem, self._paths, result, self.stopped_at)
            self._report(result, signs.warnings(jumps))
        return result

    def _report(self, result: Result, warnings: dict[int, str]) -> None:
        has_diverged = self._paths.get("newton.has_diverged")
        has_failed = (np.array(self._finite_steps) < self._steps) & (self.stopped_at is None)
        for member in np.flatnonzero(has_failed).tolist():
            t = self._grid.time_after(int(self._finite_steps[member]))
            cause = _DIVERGED if has_diverged[member] else _NOT_FINITE
            also = f" Also, {warnings.pop(member)}." if member in warnings else ""
            count = int(np.append(np.isfinite(result.y[..., member]).all(axis=1), False).argmin())
            result.failures[member] = f"Failed after t = {t:g}: {cause}.{also}", count
            result.y[count:, :, member] = np.nan
            if len(has_failed) == 1:
                result.t, result.y = result.t[:count], result.y[:count]
        for member, warning in warnings.items():
            result.warn(member, warning)
