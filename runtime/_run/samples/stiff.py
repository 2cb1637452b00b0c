"""The sample paths of an adaptive run that has met stiffness.

No path can follow the noise-free path's grid here: one that is late reaches a relaxation jump where
the steps are long. So coherent paths are blends of that path and the second solve, and independent
paths take steps of their own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._backends.backend import Backend
from ..._kernels.noise.normals import LARGEST_NORMAL, path_normals
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.blend import Alignment, aligned
from ..._results.interpolant import Interpolant
from ..._results.result import Result
from ..adaptive_path import AdaptivePath
from ..error import checks
from ..error.second_solve import corrected_outputs, course_of
from ..observer import Observer
from ..parallel.parts import require_room_for_paths
from ..progress import Report
from .diverged import Course, OwnPath
from .shared_steps import Departure

_NEGLIGIBLE = 1000  # atol
_VALUES_AT_ONCE = 2**17


@dataclass
class StiffRun:
    """The noise-free path with its error, as plain data for paths anywhere."""

    result: Result
    course: Course
    error: Array  # at the output times
    alignment: Alignment | None  # if the noise is coherent

    @classmethod
    def along(
        cls, problem: Problem, path: AdaptivePath, second: AdaptivePath | None, result: Result
    ) -> Self:
        require_room_for_paths(problem, len(result.t), path.count)
        course = course_of(problem, path, result)
        if second is None or not problem.options.noise.coherent:
            return cls(result, course, np.zeros(0), None)
        negligible = _NEGLIGIBLE * problem.tolerances.atol
        largest_z = LARGEST_NORMAL * max(problem.options.scale, 1)
        alignment = aligned(path.interpolant(0), second.interpolant(0), negligible, largest_z)
        return cls(result, course, corrected_outputs(second, result) - result.y, alignment)

    def follow(self, problem: Problem, backend: Backend, report: Report) -> Result:
        """The result with the problem's sample paths."""
        result = self.result.copy()
        _Samples(self, problem, backend, result).take(report)
        return result


class _Samples:
    def __init__(self, run: StiffRun, problem: Problem, backend: Backend, result: Result) -> None:
        self._run, self._problem, self._backend, self._result = run, problem, backend, result
        options, count = problem.options, len(problem.paths)
        self._observer = Observer(problem, backend, problem.paths) if options.needs_nodes else None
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
                self._add_interpolant(self._step_alone(start, problem.times.span[0]))
            elif self._run.alignment is None:  # there is no noise
                self._repeat_noise_free(lane)
            elif not self._watch(self._run.alignment, lane):
                departed.append(lane)
            report((lane + 1) / len(self._z))
        result.paths = self._out[:, :, None]
        result.sample_hits = self._observer.events.hits if self._observer else []
        checks.judge_samples(problem, result, self._has_failed, departed)

    def _add_interpolant(self, interpolant: Interpolant | None) -> None:
        if interpolant is not None and self._problem.options.dense_output:
            self._result.sample_interpolants.append(interpolant)

    def _repeat_noise_free(self, lane: int) -> None:
        self._add_interpolant(self._result.interpolant)
        if self._observer is not None:
            path = self._problem.paths[lane]
            self._observer.events.hits += [hit._replace(path=path) for hit in self._result.hits]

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
            room = checks.limits(self._problem, u.y, checks.MEANINGLESS) / np.abs(gap)
        room = np.where(gap == 0, np.inf, np.nan_to_num(room, nan=0.0))
        return np.minimum.accumulate(room.min(axis=(1, 2)))

    def _watch(self, alignment: Alignment, lane: int) -> bool:
        """Observe a coherent path. False if it strays so far that it takes steps of its own."""
        z = self._z[lane]
        stays = bool(self._largest_z[-1] > abs(z))
        if stays and self._observer is None:
            return True
        interpolant = alignment.path(z)
        self._add_interpolant(interpolant)
        if self._observer is not None:
            self._observer.replace(lane, interpolant)
        if not stays:
            node = max(int(np.argmin(self._largest_z > abs(z))) - 1, 0)
            departure = Departure(lane, self._problem.options.noise, z, node, interpolant.y[node])
            self._step_alone(departure, float(interpolant.t[node]))
        return stays

    def _step_alone(self, departure: Departure, start: float) -> Interpolant | None:
        problem, lane = self._problem, departure.lane
        own = OwnPath(problem, self._backend, self._run.course, departure, start)
        own.write(self._out, self._observer)
        self._has_failed[lane] = own.has_failed
        if own.interpolant is not None and problem.options.dense_output:
            self._result.own_interpolants[problem.paths[lane]] = own.interpolant
        return own.interpolant
