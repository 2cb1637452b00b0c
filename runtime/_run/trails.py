"""The nodes of a sweep's members, for their events, dense output and sample paths."""

from collections import defaultdict

import numpy as np

from .._backends.backend import Backend, counts_for
from .._kernels.adaptive.own_steps import Grid, Nodes, Path
from .._kernels.adaptive.switches import Switchings
from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.interpolant import Interpolant
from .._results.result import Hit, Result
from .adaptive import NODES_PAST_THE_END
from .events import Events, end_at

ROOM = 4096  # nodes of one member. A longer run is worth solving alone
_MOST_VALUES = 2**24  # in the room of all members, of which few are ever touched
_NODES_AT_ONCE = 2**16  # in a search for events


def are_needed(problem: Problem) -> bool:
    return problem.options.needs_nodes or bool(problem.paths)


def most_members(problem: Problem, backend: Backend) -> int:
    tables, switches = 3 + 2 * bool(problem.paths), counts_for(problem, backend.guards).switches
    return _MOST_VALUES // (ROOM * (3 + tables * problem.system.size + switches))


class Trails:
    """``ends`` are times at which the members may stop. If none are given, terminal events tell."""

    def __init__(self, problem: Problem, backend: Backend, ends: Array | None = None) -> None:
        self._problem, self._ends, members = problem, ends, problem.members
        rows, switches = members * ROOM, counts_for(problem, backend.guards).switches
        self._t, self._order, errors = np.empty((3, rows))
        time_scale, crossed = np.empty((2, rows * (switches > 0)))
        notes = Switchings(time_scale, crossed, np.empty(rows * switches))
        path = Path(*(backend.table(rows, 1) for _ in Path._fields))
        self.grid = Grid(Nodes(0, 0, self._t, self._order), notes, path, errors, 1)
        self._is_stiff = np.zeros(rows, dtype=bool)
        self.origins = np.arange(members) * ROOM
        self.events = Events(problem, problem.options.events or (), range(members))
        self.counts, self._searched = np.zeros((2, members), dtype=int)  # of nodes
        self._needed = np.full(members, ROOM + 1)  # nodes, once a member's end is known

    @property
    def has_ended(self) -> Array:
        """By member: whether it has reached its terminal event or its given end."""
        return np.asarray(self._needed <= ROOM)

    def between(self, first: int, stop: int) -> Grid:
        return self.grid._replace(nodes=Nodes(first, min(stop, ROOM), self._t, self._order))

    def extend(self, members: Array, counts: Array, is_stiff: bool) -> Array:
        """Note how many nodes those members now have. Returns which of them need no more."""
        for k, count in zip(members, counts, strict=True) if is_stiff else ():
            self._is_stiff[self.origins[k] :][self.counts[k] : count] = True
        self.counts[members] = counts
        if self._problem.options.has_terminal_event:
            sign, ends, further = self._problem.times.direction, self._ends, 1
            if ends is None:
                self.search()
                ends, further = self.events.ended, NODES_PAST_THE_END
            last = self.last_times()[members]
            for k in members[((last - ends[members]) * sign >= 0) & ~self.has_ended[members]]:
                earlier = np.searchsorted(sign * self._t[self._of(k)], sign * ends[k])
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
            interpolant = self._interpolant(self.origins[owners] + nodes)
            self.events.scan(interpolant, is_wanted[:, None], owners[:, None])
        self._searched[members] = self.counts[members]

    def last_times(self) -> Array:
        return np.asarray(self._t[self.origins + self.counts - 1])

    def sizes(self) -> tuple[Array, Array]:
        """The largest |y|, as (size, members), and the mean of the local errors."""
        rows = list(map(self._of, range(len(self.counts))))
        largest = np.hstack([np.abs(self.grid.path.y[own]).max(axis=0) for own in rows])
        return largest, np.array([self.grid.errors[own].sum() for own in rows]) / self.counts

    def complete(self, results: dict[int, Result]) -> None:
        """Add to some members' own results their nodes, events and interpolants."""
        hits = self._hits()
        for member, result in results.items():
            own = self._of(member)
            result.nodes = self._t[own].copy(), self._order[own].copy()
            result.hits, result.interpolant = hits[member], self._dense(member)
            if result.has_used_bdf():
                result.bdf_steps = self._is_stiff[own][self._order[own] > 0]
            if not np.isnan(end := float(self.events.ended[member])):
                end_at(self._problem, result, end)

    def corrections(self) -> list[tuple[list[Hit], Interpolant | None]]:
        """Of second solves: each member's events and interpolant."""
        hits = self._hits()
        return [(hits[member], self._dense(member)) for member in range(len(self.counts))]

    def _of(self, member: int) -> slice:
        return slice(self.origins[member], self.origins[member] + self.counts[member])

    def _hits(self) -> dict[int, list[Hit]]:
        hits = defaultdict(list)
        for hit in self.events.hits:
            hits[hit.path].append(Hit(hit.event, 0, hit.t, hit.state))
        return hits

    def _dense(self, member: int) -> Interpolant | None:
        if not self._problem.options.dense_output:
            return None
        return self._interpolant(self.origins[member] + np.arange(self.counts[member]))

    def _interpolant(self, nodes: Array) -> Interpolant:
        y, f = (table.take(nodes, axis=0) for table in self.grid.path[:2])
        order = self._order[nodes].astype(int)
        return Interpolant(self._t[nodes], y, f, order + 1, order, self._is_stiff[nodes])
