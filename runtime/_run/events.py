"""Watch some paths as they advance: find their events, and keep their curve if asked."""

import numpy as np

from .._engines.engine import Engine
from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.curve import Curve
from .._results.result import Hit, Result
from .event_function import EventFunction
from .roots import Pieces, monotone_pieces, place, roots


class Observer:
    """Fed the nodes of some paths in order, one chunk at a time.

    Without an engine it looks for no events and keeps no curve, and serves only to `reach` a time.
    """

    def __init__(self, problem: Problem, engine: Engine | None, paths: range) -> None:
        self._problem, self._paths = problem, paths
        self._events = problem.options.events or () if engine else ()
        self._functions = [EventFunction(problem, event.function) for event in self._events]
        self._doubt: str | None = None
        self._final_time = np.nan
        self._kept: list[Curve] | None = [] if engine and problem.options.dense_output else None
        self._counts = np.zeros((len(self._events), len(paths)), dtype=int)
        self._ended = np.full(len(paths), np.nan)  # the time of each path's terminal event
        self.window: Curve | None = None  # the last chunk, and enough nodes before it
        self.hits: list[Hit] = []
        self.final_state: Array | None = None  # at the time at which the noise-free path ended

    @property
    def is_waiting(self) -> bool:
        """Whether a live path has yet to meet its terminal event."""
        if not self._events or self.window is None:
            return False
        return bool((np.isnan(self._ended) & np.isfinite(self.window.y[-1]).all(axis=0)).any())

    def curve(self) -> Curve:
        assert self._kept is not None
        return Curve.joined(self._kept)

    def feed(self, chunk: Curve) -> None:
        if self.window is None:
            self.window, known = chunk, 1
        else:
            self.window = Curve.joined([self.window[-self._problem.method.depth :], chunk])
            known = len(self.window.t) - len(chunk.t)
        if self._kept is not None:
            self._kept.append(chunk)
        if self._events and known < len(self.window.t):
            self._scan(self.window, known, np.arange(len(self._paths)))

    def replace(self, lane: int, own: Curve) -> None:
        """From the start of this curve on, it is the lane's path."""
        sign, path = self._problem.times.direction, self._paths[lane]
        if self.final_state is not None and (self._final_time - own.t[0]) * sign > 0:
            is_reached = (self._final_time - own.t[-1]) * sign <= 0
            self.final_state[:, lane] = (
                own(np.array([self._final_time]))[0, :, 0] if is_reached else np.nan
            )
        if self._events and not (self._ended[lane] - own.t[0]) * sign <= 0:
            self.hits = [h for h in self.hits if h.path != path or (h.t - own.t[0]) * sign <= 0]
            events = [hit.event for hit in self.hits if hit.path == path]
            self._counts[:, lane] = np.bincount(
                np.array(events, dtype=int), minlength=len(self._events)
            )
            self._ended[lane] = np.nan
            self._scan(own, 1, np.array([lane]))

    def reach(self, t: float) -> bool:
        """Take the states at time t as final, and say whether the paths have come that far."""
        window = self.window
        if self.final_state is None and window and window.t.min() <= t <= window.t.max():
            self.final_state, self._final_time = window(np.array([t]))[0], t
        return self.final_state is not None

    def stopped_at(self) -> float | None:
        """Of a noise-free path: the time of its terminal event, if it has had one."""
        if np.isnan(self._ended[0]):
            return None
        self.reach(float(self._ended[0]))
        return float(self._ended[0])

    def complete(self, result: Result) -> None:
        """Add a noise-free path's events and curve, and end its outputs at a terminal event."""
        result.hits, end = self.hits, self.stopped_at()
        if self._doubt is not None:
            result.warn(0, self._doubt)
        result.curve = None if self._kept is None else self.curve()
        if end is None:
            return
        assert self.final_state is not None
        result.stopped_at, sign = end, self._problem.times.direction
        if self._problem.times.t_eval is None:
            count = np.searchsorted(sign * result.t, sign * end)
            result.t = np.append(result.t[:count], end)
            result.y = np.concatenate([result.y[:count], self.final_state[None]])
        else:
            count = np.searchsorted(sign * result.t, sign * end, side="right")
            result.t, result.y = result.t[:count], result.y[:count]
        if result.nodes is not None:
            count = np.searchsorted(sign * result.nodes[0], sign * end) + 1
            result.nodes = result.nodes[0][:count], result.nodes[1][:count]

    def correct(self, result: Result) -> None:
        """Add the events and curve of the path that estimates the error."""
        result.corrected_hits = self.hits
        result.corrected_curve = None if self._kept is None else self.curve()

    def _scan(self, curve: Curve, known: int, lanes: Array) -> None:
        """Find the events of the steps from node ``known`` on. The curve's lanes are these."""
        times, states, sign = (
            curve.t[known - 1 :],
            curve.y[known - 1 :],
            self._problem.times.direction,
        )
        is_live = np.isfinite(states).all(axis=1) & np.isnan(self._ended[lanes])
        steps, columns = np.nonzero(is_live[:-1] & is_live[1:])
        if not len(steps):
            return
        found, gaps = [], []
        for index, (event, function) in enumerate(zip(self._events, self._functions, strict=True)):
            g, (rows, live) = np.full(is_live.shape, np.nan), np.nonzero(is_live)
            g[rows, live] = function(times[rows], states[rows, :, live].T)
            ends = np.array([g[steps, columns], g[steps + 1, columns]])
            whole = Pieces(steps + known, columns, np.array([0 * steps, 0 * steps + 1.0]), ends)
            pieces = monotone_pieces(curve, function, whole)
            before, after = pieces.g
            up, down = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
            # As in SciPy, leaving zero at the start counts.
            is_start = (pieces.theta[0] == 0) & (pieces.after == 1) & (before == 0)
            is_start &= curve.t[0] == self._problem.times.span[0]
            up, down = up | (is_start & (after >= 0)), down | (is_start & (after <= 0))
            crossing = pieces.chosen(up & (event.direction >= 0) | down & (event.direction <= 0))
            if len(crossing.after):
                t, y = roots(curve, function, crossing)
                found += [
                    Hit(index, *hit)
                    for hit in zip(lanes[crossing.lane].tolist(), t.tolist(), y, strict=True)
                ]
            undefined = pieces.chosen(np.isnan(after))
            if len(undefined.after):
                t, y = place(curve, undefined.after, undefined.lane, undefined.theta[1])
                first = (sign * t).argmin()
                gaps.append((index, int(lanes[undefined.lane[first]]), float(t[first]), y[first]))

        for hit in sorted(found, key=lambda hit: hit.t * sign):
            if np.isnan(self._ended[hit.path]):
                self.hits.append(hit._replace(path=self._paths[hit.path]))
                self._counts[hit.event, hit.path] += 1
                if self._counts[hit.event, hit.path] == self._events[hit.event].terminal:
                    self._ended[hit.path] = hit.t
        for index, lane, time, y in gaps:
            if not (time - self._ended[lane]) * sign > 0:  # past the end it does no harm
                self._functions[index].call(time, y)  # which raises any error of its own
                self._doubt = self._doubt or (
                    f"event function {index} is NaN at t = {time:g}, so later events may be missed"
                )
