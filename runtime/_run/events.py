"""The events of some paths: those of one member, or the noise-free ones of a batch."""

import numpy as np

from .._problem.floats import Array
from .._problem.options import Event
from .._problem.problem import Problem
from .._results.interpolant import Interpolant
from .._results.result import Hit, Result
from .event_function import EventFunction
from .roots import Along, Pieces, monotone_pieces, roots


class Events:
    """It is shown each path's steps in order. Paths count from 0, but a hit has their number."""

    def __init__(self, problem: Problem, events: tuple[Event, ...], numbers: range) -> None:
        self._problem, self._events, self._numbers = problem, events, numbers
        self._functions = [EventFunction(problem, event.function) for event in events]
        self._counts = np.zeros((len(events), len(numbers)), dtype=int)
        self.are_sought = bool(events)
        self.ended = np.full(len(numbers), np.nan)  # the time of each path's terminal event
        self.hits: list[Hit] = []
        self.doubts: dict[int, str] = {}

    def forget(self, path: int, t: float) -> None:
        """The path's events after that time, by which it had not ended."""
        sign, number = self._problem.times.direction, self._numbers[path]
        self.hits = [hit for hit in self.hits if hit.path != number or (hit.t - t) * sign <= 0]
        events = np.array([hit.event for hit in self.hits if hit.path == number], dtype=int)
        self._counts[:, path] = np.bincount(events, minlength=len(self._events))
        self.ended[path] = np.nan

    def scan(self, interpolant: Interpolant, is_wanted: Array | bool, paths: Array) -> None:
        """Search the steps between wanted nodes. Both arrays broadcast to (nodes, lanes)."""
        sign, is_batch = self._problem.times.direction, self._problem.members > 1
        is_live = is_wanted & np.isfinite(interpolant.y).all(axis=1) & np.isnan(self.ended[paths])
        paths = np.broadcast_to(paths, is_live.shape)
        before, lanes = np.nonzero(is_live[:-1] & is_live[1:] & (paths[:-1] == paths[1:]))
        if not len(before):
            return
        members, (nodes, live) = paths[:, 0] * is_batch, np.nonzero(is_live)
        is_start = (np.diff(members, prepend=-1) != 0) & (
            interpolant.t == self._problem.times.span[0]
        )
        found, gaps = [], []
        for index, (event, function) in enumerate(zip(self._events, self._functions, strict=True)):
            along, g = Along(interpolant, function, members), np.full(is_live.shape, np.nan)
            g[nodes, live] = function(
                interpolant.t[nodes], interpolant.y[nodes, :, live].T, members[nodes]
            )
            ends = np.array([g[before, lanes], g[before + 1, lanes]])
            steps = Pieces(before + 1, lanes, np.array([0 * before, 0 * before + 1.0]), ends)
            pieces = monotone_pieces(along, steps)
            crossing = pieces.chosen(_crosses(event, pieces, is_start))
            if len(crossing.after):
                found += _hits(index, crossing, paths, *roots(along, crossing))
            undefined = pieces.chosen(np.isnan(pieces.g[1]))
            if len(undefined.after):
                t, y = along.place(undefined.after, undefined.lane, undefined.theta[1])
                order = np.argsort(sign * t, kind="stable")
                first = order[np.unique(members[undefined.after[order]], return_index=True)[1]]
                gaps += _hits(index, undefined.chosen(first), paths, t[first], y[first])

        for hit in sorted(found, key=lambda hit: hit.t * sign):
            if np.isnan(self.ended[hit.path]):
                self.hits.append(hit._replace(path=self._numbers[hit.path]))
                self._counts[hit.event, hit.path] += 1
                if self._counts[hit.event, hit.path] == self._events[hit.event].terminal:
                    self.ended[hit.path] = hit.t
        for index, path, time, state in gaps:
            if not (time - self.ended[path]) * sign > 0:  # past the end it does no harm
                self._functions[index].call(time, state, path * is_batch)  # to raise its own error
                doubt = f"event function {index} is NaN at t = {time:g}"
                self.doubts.setdefault(path, f"{doubt}, so later events may be missed")


def _crosses(event: Event, pieces: Pieces, is_start: Array) -> Array:
    """In the event's direction. As in SciPy, leaving zero at the start counts."""
    before, after = pieces.g
    leaves = is_start[pieces.after - 1] & (pieces.theta[0] == 0) & (before == 0)
    up, down = ((before < 0) | leaves) & (after >= 0), ((before > 0) | leaves) & (after <= 0)
    return np.asarray(up & (event.direction >= 0) | down & (event.direction <= 0))


def _hits(event: int, pieces: Pieces, paths: Array, t: Array, y: Array) -> list[Hit]:
    places = paths[pieces.after, pieces.lane].tolist(), t.tolist(), y
    return [Hit(event, *hit) for hit in zip(*places, strict=True)]


def end_at(problem: Problem, result: Result, end: float) -> None:
    """Drop the outputs and nodes of a noise-free path that follow its terminal event."""
    result.stopped_at, sign = end, problem.times.direction
    count = np.searchsorted(sign * result.t, sign * end, side="right")
    result.t, result.y = result.t[:count], result.y[:count]
    if result.nodes is not None:
        count = np.searchsorted(sign * result.nodes[0], sign * end) + 1
        result.nodes = result.nodes[0][:count], result.nodes[1][:count]
