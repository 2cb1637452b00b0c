"""Find the events of some paths as they advance, and keep their interpolant if asked."""

import numpy as np

from .._backends.backend import Backend
from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.interpolant import Interpolant
from .._results.result import Result
from .events import Events, end_at


class Observer:
    """Fed the nodes of some paths in order, one chunk at a time.

    Without a back end it serves only to `reach` a time.
    """

    def __init__(self, problem: Problem, backend: Backend | None, paths: range) -> None:
        self._problem, self._paths = problem, paths
        self.events = Events(problem, problem.options.events or () if backend else (), paths)
        self._final_time = np.nan
        self._kept: list[Interpolant] | None = (
            [] if backend and problem.options.dense_output else None
        )
        self.window: Interpolant | None = None  # the last chunk, and enough nodes before it
        self.final_state: Array | None = None  # at the time at which the noise-free path ended

    @property
    def is_waiting(self) -> bool:
        """Whether a live path has yet to meet its terminal event."""
        if not self.events.are_sought or self.window is None:
            return False
        return bool(
            (np.isnan(self.events.ended) & np.isfinite(self.window.y[-1]).all(axis=0)).any()
        )

    def interpolant(self) -> Interpolant:
        assert self._kept is not None
        return Interpolant.joined(self._kept)

    def feed(self, chunk: Interpolant) -> None:
        if self.window is None:
            self.window, known = chunk, 1
        else:
            self.window = Interpolant.joined([self.window[-self._problem.method.depth :], chunk])
            known = len(self.window.t) - len(chunk.t)
        if self._kept is not None:
            self._kept.append(chunk)
        if self.events.are_sought and known < len(self.window.t):
            is_wanted = np.arange(len(self.window.t))[:, None] >= known - 1
            self.events.scan(self.window, is_wanted, np.arange(len(self._paths))[None])

    def replace(self, lane: int, own: Interpolant) -> None:
        """From the start of this interpolant on, it is the lane's path."""
        sign = self._problem.times.direction
        if self.final_state is not None and (self._final_time - own.t[0]) * sign > 0:
            is_reached = (self._final_time - own.t[-1]) * sign <= 0
            self.final_state[:, lane] = (
                own(np.array([self._final_time]))[0, :, 0] if is_reached else np.nan
            )
        if self.events.are_sought and not (self.events.ended[lane] - own.t[0]) * sign <= 0:
            self.events.forget(lane, float(own.t[0]))
            self.events.scan(own, True, np.array([[lane]]))

    def reach(self, t: float) -> bool:
        """Take the states at time t as final, and say whether the paths have come that far."""
        window = self.window
        if self.final_state is None and window and window.t.min() <= t <= window.t.max():
            self.final_state, self._final_time = window(np.array([t]))[0], t
        return self.final_state is not None

    def stopped_at(self) -> float | None:
        """Of a noise-free path: the time of its terminal event, if it has had one."""
        if np.isnan(end := float(self.events.ended[0])):
            return None
        self.reach(end)
        return end

    def complete(self, result: Result) -> None:
        """Add a noise-free path's events and interpolant, and end its outputs at a terminal one."""
        result.hits, end = self.events.hits, self.stopped_at()
        if self.events.doubts:
            result.warn(0, self.events.doubts[0])
        result.interpolant = None if self._kept is None else self.interpolant()
        if end is None:
            return
        end_at(self._problem, result, end)
        if self._problem.times.t_eval is None:
            assert self.final_state is not None
            is_earlier = result.t != end
            result.t = np.append(result.t[is_earlier], end)
            result.y = np.concatenate([result.y[is_earlier], self.final_state[None]])

    def correct(self, result: Result) -> None:
        """Add the events and interpolant of the path that estimates the error."""
        result.corrected_hits = self.events.hits
        result.corrected_interpolant = None if self._kept is None else self.interpolant()
