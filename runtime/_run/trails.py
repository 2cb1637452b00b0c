"""The nodes of a sweep's members, for their events and dense output."""

from collections import defaultdict

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.curve import Curve
from .._results.result import Hit, Result
from .adaptive import NODES_PAST_THE_END
from .events import Events, end_at

ROOM = 4096  # nodes of one member. A longer run is worth solving alone
_MOST_VALUES = 2**24  # in the room of all members, of which few are ever touched
_NODES_AT_ONCE = 2**16  # in a search for events
_T, _ORDER, _IS_STIFF, _ERROR, _Y = range(5)  # in a row, as `adaptive_steps` writes it. f follows


def most_members(problem: Problem) -> int:
    return _MOST_VALUES // (ROOM * (_Y + 2 * problem.system.size))


class Trails:
    """``ends`` are times at which the members may stop. If none are given, terminal events tell."""

    def __init__(self, problem: Problem, ends: Array | None = None) -> None:
        self._problem, self._ends, members = problem, ends, problem.members
        self._rows = np.empty((members, ROOM, _Y + 2 * problem.system.size))
        self.values, self.origins = self._rows.ravel(), np.arange(members) * self._rows[0].size
        self.events = Events(problem, problem.options.events or (), range(members))
        self.counts, self._searched = np.zeros((2, members), dtype=int)  # of nodes
        self._needed = np.full(members, ROOM + 1)  # nodes, once a member's end is known

    @property
    def has_ended(self) -> Array:
        """By member: whether it has reached its terminal event or its given end."""
        return np.asarray(self._needed <= ROOM)

    def extend(self, members: Array, counts: Array) -> Array:
        """Note how many nodes those members now have. Returns which of them need no more."""
        self.counts[members] = counts
        if self._problem.options.has_terminal_event:
            sign, ends, further = self._problem.times.direction, self._ends, 1
            if ends is None:
                self.search()
                ends, further = self.events.ended, NODES_PAST_THE_END
            last = self._rows[members, counts - 1, _T]
            for k in members[((last - ends[members]) * sign >= 0) & ~self.has_ended[members]]:
                earlier = np.searchsorted(sign * self._of(k)[:, _T], sign * ends[k])
                self._needed[k] = min(earlier + further, ROOM)
        np.minimum(self.counts, self._needed, out=self.counts)
        return np.asarray(counts >= self._needed[members])

    def search(self) -> None:
        """For the events of the nodes that are new."""
        members = np.flatnonzero(self.counts > self._searched)
        if not (self.events.are_sought and len(members)):
            return
        first = np.maximum(self._searched - self._problem.method.depth, 0)  # enough to interpolate
        lengths = self.counts - first
        groups = np.cumsum(lengths[members]) // _NODES_AT_ONCE
        for some in np.split(members, np.flatnonzero(np.diff(groups)) + 1):
            owners, stops = some.repeat(lengths[some]), np.cumsum(lengths[some])
            nodes = np.arange(stops[-1]) + (self.counts[some] - stops).repeat(lengths[some])
            is_wanted = nodes >= self._searched[owners] - 1
            curve = _curve(self._rows[owners, nodes])
            self.events.scan(curve, is_wanted[:, None], owners[:, None])
        self._searched[members] = self.counts[members]

    def last_times(self) -> Array:
        return np.asarray(self._rows[np.arange(len(self.counts)), self.counts - 1, _T])

    def sizes(self) -> tuple[Array, Array]:
        """The largest |y|, as (size, members), and the mean of the local errors."""
        rows, size = list(map(self._of, range(len(self.counts)))), self._problem.system.size
        largest = [np.abs(own[:, _Y : _Y + size]).max(axis=0) for own in rows]
        return np.transpose(largest), np.array([own[:, _ERROR].sum() for own in rows]) / self.counts

    def complete(self, results: dict[int, Result]) -> None:
        """Add to some members' own results their nodes, events and curves."""
        hits = self._hits()
        for member, result in results.items():
            rows = self._of(member)
            result.nodes = rows[:, _T].copy(), rows[:, _ORDER].copy()
            result.hits, result.curve = hits[member], self._dense(member)
            if result.has_used_bdf():
                result.bdf_steps = rows[rows[:, _ORDER] > 0, _IS_STIFF] > 0
            if not np.isnan(end := float(self.events.ended[member])):
                end_at(self._problem, result, end)

    def corrections(self) -> list[tuple[list[Hit], Curve | None]]:
        """Of second solves: each member's events and curve."""
        hits = self._hits()
        return [(hits[member], self._dense(member)) for member in range(len(self.counts))]

    def _of(self, member: int) -> Array:
        return np.asarray(self._rows[member, : self.counts[member]])

    def _hits(self) -> dict[int, list[Hit]]:
        hits = defaultdict(list)
        for hit in self.events.hits:
            hits[hit.path].append(Hit(hit.event, 0, hit.t, hit.state))
        return hits

    def _dense(self, member: int) -> Curve | None:
        return _curve(self._of(member)) if self._problem.options.dense_output else None


def _curve(rows: Array) -> Curve:
    order, middle = rows[:, _ORDER].astype(int), (_Y + rows.shape[1]) // 2
    y, f = rows[:, _Y:middle, None].copy(), rows[:, middle:, None].copy()
    return Curve(rows[:, _T].copy(), y, f, order + 1, order, rows[:, _IS_STIFF] > 0)
