"""The noise-free paths of a fixed-step run. They go just one chunk ahead of the others."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from .._backends.backend import Backend, Constants, Routine
from .._kernels.fixed import fixed_steps
from .._kernels.fixed.start_up import extrapolation_for
from .._kernels.history import Outputs, Record
from .._kernels.noise.local_errors import LocalErrors
from .._problem.method import Method
from .._problem.problem import Problem
from .._results.interpolant import Interpolant
from .._results.result import Result
from .diagnose.fixed_warnings import FIXED, Signs, has_signs
from .diagnose.jumps import JumpFinder
from .events import Search, add_hits
from .progress import ChunkSize, Report
from .samples.chunks import Chunk

_JUMP_VALUES = 2**15  # in a chunk that is searched for jumps
_SPARE_STEPS = 16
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
        self._paths.set(FIXED.y, problem.y0)
        t_eval = times.clipped_t_eval
        self.output_times = times.grid.t.copy() if t_eval is None else t_eval
        count = len(self.output_times)
        self._outputs = Outputs(count, self.output_times, backend.table(count, problem.members))
        self._search = Search(problem, backend, 1) if problem.options.events else None
        self._pieces: list[Interpolant] = []
        guards = backend.guards
        self._jumps = (
            JumpFinder(problem, guards) if guards is not None and guards.may_jump else None
        )
        self._steps = 0  # that have been taken
        self._finite_steps = [0.0]  # of those, by member
        self._stopped_at: float | None = None
        self._last_step = times.grid.steps  # that other paths may take to meet a terminal event

    @property
    def has_stopped(self) -> bool:
        return self._stopped_at is not None

    def chunks(self, seconds: float, most: int, report: Report) -> Iterator[Chunk]:
        problem, backend = self._problem, self._backend
        if problem.options.has_terminal_event:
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
                if chunk.nodes.stop < nodes.stop or self._steps > self._last_step:
                    return
                first = nodes.stop
                if self._steps < self._grid.steps:
                    report(self._steps / self._grid.steps)

    def _advance(self, nodes: fixed_steps.Nodes) -> Chunk:
        """The chunk of those nodes, up to where the last member fails."""
        problem, table = self._problem, self._backend.table
        shape, options = (nodes.stop - nodes.first, problem.members), problem.options
        errors, record = _NO_ERRORS, _NO_RECORD
        if options.estimate_error or any(options.noise):
            errors = LocalErrors(True, table(*shape), table(*shape))
        if options.noise.coherent or options.needs_nodes or self._jumps is not None:
            record = Record(True, table(*shape), table(*shape))
        self._paths.run(nodes, errors, self._outputs, record)

        chunk = Chunk(
            nodes, errors, record.y, record.f, np.broadcast_to(nodes.segment.h, (shape[0], 1, 1))
        )
        self._steps = nodes.segment.earlier_steps + nodes.stop - 1
        self._finite_steps = self._paths.numbers(FIXED.finite_steps)
        if lost := self._steps - int(max(self._finite_steps)):
            chunk = chunk.part(0, chunk.size - lost)
        if self._jumps is not None and chunk.size and len(self._jumps.found) < problem.members:
            segment = nodes.segment
            t = np.clip(segment.times(nodes.first, chunk.nodes.stop), segment.low, segment.high)
            self._jumps.feed(t, chunk.y, starts_segment=nodes.first == 0)
        if options.needs_nodes and chunk.size:
            self._observe(chunk.interpolant(problem.method, record))
        return chunk

    def _observe(self, piece: Interpolant) -> None:
        self._pieces += [piece] * self._problem.options.dense_output
        if self._search is None or self.has_stopped:
            return
        self._search.feed(piece)
        if not np.isnan(end := self._search.ended_at.item(0)):
            self._stopped_at, self._last_step = end, 2 * self._steps + _SPARE_STEPS
            if self._problem.times.t_eval is None:  # the event becomes the last output of all paths
                row = self._outputs_before(end, "left")
                self.output_times[row], self._outputs.y[row, :, 0] = end, self._search.hits.y[-1]

    def _outputs_before(self, t: float, side: Literal["left", "right"]) -> int:
        sign = self._problem.times.direction
        return int(np.searchsorted(sign * self.output_times, sign * t, side))

    def result(self) -> Result:
        problem, t_eval = self._problem, self._problem.times.t_eval
        t, work = (self.output_times if t_eval is None else t_eval).copy(), self._paths.work()
        result = Result(t, self._outputs.y, work.repeat(problem.members, axis=1), self._grid.step)
        if self._pieces:
            result[0].interpolant = Interpolant.joined(self._pieces)
        if self._search is not None:
            add_hits(problem, 0, self._search.hits, result[0])
        if self._stopped_at is not None:
            result[0].stopped_at, result[0].ends_at_event = self._stopped_at, t_eval is None
            result.end_member(0, self._outputs_before(self._stopped_at, "right"))
        jumps = self._jumps.found if self._jumps else {}
        if jumps or min(self._finite_steps) < self._steps or has_signs(problem, self._paths):
            signs = Signs(problem, self._paths, result, self._stopped_at)
            self._report(result, signs.warnings(jumps))
        return result

    def _report(self, result: Result, warnings: dict[int, str]) -> None:
        has_diverged = self._paths.get(FIXED.newton.has_diverged)
        has_failed = (np.array(self._finite_steps) < self._steps) & (self._stopped_at is None)
        for member in np.flatnonzero(has_failed).tolist():
            t = self._grid.time_after(int(self._finite_steps[member]))
            cause = _DIVERGED if has_diverged[member] else _NOT_FINITE
            also = f" Also, {warnings.pop(member)}." if member in warnings else ""
            result[member].failed_at = t
            result[member].failure = f"Failed after t = {t:g}: {cause}.{also}"
            is_finite = np.isfinite(result.y[..., member]).all(axis=1)
            result.end_member(member, int(np.append(is_finite, False).argmin()))
        for member, warning in warnings.items():
            result[member].warn(warning)
