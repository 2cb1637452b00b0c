"""A further path that takes steps of its own, from the start or from where it left the grid."""

from typing import NamedTuple

import numpy as np

from ..._backends.backend import Backend
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..adaptive_path import AdaptivePath
from ..observer import Observer
from ..progress import ChunkSize
from .shared_steps import Departure

_MOST_STEPS_A_STEP, SPARE_STEPS = 20, 2000


class Course(NamedTuple):
    """What the noise-free path asks of the others."""

    output_times: Array
    end: float  # its last node
    stopped_at: float | None  # its terminal event, beyond which they may fail
    most_steps: int


def most_steps(nodes: int) -> int:
    """Of a further path, if the first has that many nodes."""
    return nodes * _MOST_STEPS_A_STEP + SPARE_STEPS


def complete(path: AdaptivePath, backend: Backend, course: Course) -> bool:
    """Take the path along the course. False if it falls short."""
    stop, most = course.stopped_at, course.most_steps
    size = ChunkSize(10 * backend.step_seconds, 2, most)

    def has_arrived() -> bool:
        if path.count == 0:
            return False
        start, t = path.t[0], path.t[-1]
        needed = course.end if stop is None else stop
        return bool((t - needed) * (course.end - start) >= 0)

    while not path.is_over and path.count + path.forgotten < most:
        try:
            # A Python function may be undefined past a terminal event.
            path.extend(1 if stop is not None and backend.calls_python else size.next())
        except Exception:
            if not has_arrived():
                raise
            break
    return has_arrived()


class OwnPath:
    def __init__(
        self, problem: Problem, backend: Backend, course: Course, departure: Departure, start: float
    ) -> None:
        times, sign = course.output_times, problem.times.direction
        self._lane, self.start = departure.lane, start
        self._rows = slice(
            *np.searchsorted(sign * times, [sign * start, sign * course.end], "right")
        )
        rest = problem.from_node(start, departure.y, times[self._rows], course.end)
        path = AdaptivePath(rest, backend, departure)
        self.has_failed = not complete(path, backend, course)
        self._values = path.outputs[..., 0]
        self.interpolant = path.interpolant(0) if problem.options.needs_nodes else None

    def write(self, out: Array, observer: Observer | None) -> None:
        """Put the path in place of what its lane has had since it left."""
        rows = out[self._rows, :, self._lane]
        rows[: len(self._values)], rows[len(self._values) :] = self._values, np.nan
        if observer is not None and self.interpolant is not None:
            observer.replace(self._lane, self.interpolant)
