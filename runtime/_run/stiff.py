"""The error estimate and the sample paths of an adaptive run that has met stiffness.

No path can follow the noise-free path's grid here: one that is late reaches a relaxation jump where
the steps are long. So the estimate comes from a second solve at far tighter tolerances, coherent
paths are blends of the two solves, and independent paths take steps of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._engines.engine import Engine
from .._methods.normals import LARGEST_NORMAL, path_normals
from .._problem.floats import Array
from .._problem.method import BDF
from .._problem.options import LEAST_RTOL
from .._problem.problem import Problem, Tolerances
from .._results.blend import Alignment, aligned
from .._results.curve import Curve
from .._results.result import Result
from . import verdicts
from .adaptive_path import AdaptivePath
from .events import Observer
from .followers import Departure
from .own_paths import Course, OwnPath, complete
from .parts import require_room_for_paths
from .progress import Report

_TIGHTER = (100, 10)  # the second is for a fun that is too noisy for the first
_MOST_STEPS_A_STEP, _SPARE_STEPS = 20, 2000  # of further paths, unless the first has failed
_NEGLIGIBLE = 1000  # atol
_VALUES_AT_ONCE = 2**17


def _second_solve(problem: Problem, engine: Engine, course: Course) -> AdaptivePath:
    rest = problem.from_node(problem.times.span[0], problem.y0, course.output_times, course.end)
    (rtol, atol, _, max_step), method = problem.tolerances, problem.method
    for factor in _TIGHTER:
        tighter = Tolerances(
            np.maximum(rtol / factor, LEAST_RTOL), atol / factor, 0.0, max_step / 2
        )
        path = AdaptivePath(
            replace(rest, tolerances=tighter, method=method if method.free_order else BDF), engine
        )
        if complete(path, engine, course):
            break
    return path


@dataclass
class StiffRun:
    """The noise-free path with its error, as plain data for paths anywhere."""

    result: Result
    course: Course
    error: Array  # at the output times
    alignment: Alignment | None  # if the noise is coherent

    @classmethod
    def along(cls, problem: Problem, engine: Engine, path: AdaptivePath, result: Result) -> Self:
        options, times = problem.options, problem.times.clipped_t_eval
        times = result.t if times is None else times[: len(result.t)]
        require_room_for_paths(problem, len(times), path.count)
        most = path.count * (1 if result.failures else _MOST_STEPS_A_STEP) + _SPARE_STEPS
        course = Course(times, float(path.t[path.count - 1]), result.stopped_at, most)
        run = cls(result, course, np.zeros_like(result.y), None)
        if options.estimate_error or options.noise.coherent:
            run._measure(problem, engine, path)
        return run

    def _measure(self, problem: Problem, engine: Engine, path: AdaptivePath) -> None:
        result, options, course = self.result, problem.options, self.course
        if course.stopped_at is not None and not options.noise.coherent:
            course = course._replace(end=course.stopped_at)
        second = _second_solve(problem, engine, course)
        corrected = np.full_like(result.y, np.nan)
        corrected[: len(second.outputs)] = second.outputs
        self.error = corrected - result.y

        def align(first: Curve) -> Alignment:
            largest_z = LARGEST_NORMAL * max(options.scale, 1)
            return aligned(first, second.curve(0), _NEGLIGIBLE * problem.tolerances.atol, largest_z)

        if options.noise.coherent:
            self.alignment = align(path.curve(0))
        if options.estimate_error:
            result.corrected = corrected
            since = verdicts.first_void(problem, result.t, result.y, self.error)
            if since and result.nodes is not None:  # a jump that is a little late is no loss
                u, _, _, gap = self.alignment or align(path.curve(0))
                nodes = slice(max(len(result.nodes[0]) - (result.stopped_at is not None), 1))
                since = verdicts.first_void(problem, u.t[nodes], u.y[nodes], gap[nodes])
            verdicts.warn_of_void(result, since)

    def follow(self, problem: Problem, engine: Engine, report: Report) -> Result:
        """The result with the problem's sample paths."""
        result = self.result.copy()
        if problem.paths:
            _Samples(self, problem, engine, result).take(report)
        return result


class _Samples:
    def __init__(self, run: StiffRun, problem: Problem, engine: Engine, result: Result) -> None:
        self._run, self._problem, self._engine, self._result = run, problem, engine, result
        options, count = problem.options, len(problem.paths)
        self._observer = Observer(problem, engine, problem.paths) if options.needs_nodes else None
        self._z = np.full(count, options.scale)
        self._out = result.y.repeat(count, axis=2)
        self._has_failed = np.zeros(count, dtype=bool)
        if run.alignment is not None:
            self._z *= path_normals(problem.key, problem.paths)
            self._blend(run.alignment)

    def take(self, report: Report) -> None:
        problem, result, departed = self._problem, self._result, []
        for lane in range(len(self._z)):
            if problem.options.noise.independent:
                start = Departure(lane, problem.options.noise, self._z[lane], 0, problem.y0)
                self._add_curve(self._step_alone(start, problem.times.span[0]))
            elif self._run.alignment is None:  # there is no noise
                self._repeat_noise_free(lane)
            elif not self._watch(self._run.alignment, lane):
                departed.append(lane)
            report((lane + 1) / len(self._z))
        result.paths = self._out[:, :, None]
        result.sample_hits = self._observer.hits if self._observer else []
        verdicts.judge_samples(problem, result, self._has_failed, departed)

    def _add_curve(self, curve: Curve | None) -> None:
        if curve is not None and self._problem.options.dense_output:
            self._result.sample_curves.append(curve)

    def _repeat_noise_free(self, lane: int) -> None:
        self._add_curve(self._result.curve)
        if self._observer is not None:
            path = self._problem.paths[lane]
            self._observer.hits += [hit._replace(path=path) for hit in self._result.hits]

    def _blend(self, alignment: Alignment) -> None:
        """The outputs of all coherent paths."""
        (u, _, shift, _), times = alignment, self._run.course.output_times
        self._out += self._z * self._run.error
        if shift.any():
            after = u.steps_at(times)[0]
            rows = np.flatnonzero((shift[after - 1] != 0) | (shift[after] != 0))
            width = max(_VALUES_AT_ONCE // (len(rows) * self._out.shape[1] + 1), 1)
            for first in range(0, len(self._z) if len(rows) else 0, width):
                lanes = slice(first, first + width)
                self._out[rows, :, lanes] = alignment.paths_at(self._z[lanes], times[rows])

    @cached_property
    def _largest_z(self) -> Array:
        """At each node, of the coherent paths that have stayed near the noise-free one so far."""
        assert self._run.alignment is not None
        u, _, _, gap = self._run.alignment
        with np.errstate(all="ignore"):
            room = verdicts.limits(self._problem, u.y, verdicts.MEANINGLESS) / np.abs(gap)
        room = np.where(gap == 0, np.inf, np.nan_to_num(room, nan=0.0))
        return np.minimum.accumulate(room.min(axis=(1, 2)))

    def _watch(self, alignment: Alignment, lane: int) -> bool:
        """Observe a coherent path. False if it strays so far that it takes steps of its own."""
        z = self._z[lane]
        stays = bool(self._largest_z[-1] > abs(z))
        if stays and self._observer is None:
            return True
        curve = alignment.path(z)
        self._add_curve(curve)
        if self._observer is not None:
            self._observer.replace(lane, curve)
        if not stays:
            node = max(int(np.argmin(self._largest_z > abs(z))) - 1, 0)
            departure = Departure(lane, self._problem.options.noise, z, node, curve.y[node])
            self._step_alone(departure, float(curve.t[node]))
        return stays

    def _step_alone(self, departure: Departure, start: float) -> Curve | None:
        problem, lane = self._problem, departure.lane
        own = OwnPath(problem, self._engine, self._run.course, departure, start)
        own.write(self._out, self._observer)
        self._has_failed[lane] = own.has_failed
        if own.curve is not None and problem.options.dense_output:
            self._result.own_curves[problem.paths[lane]] = own.curve
        return own.curve
