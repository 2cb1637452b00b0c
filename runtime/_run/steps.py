"""Room for the nodes of an adaptive path, which grows with it."""

import numpy as np

from .._backends.backend import Backend
from .._kernels.adaptive.own_steps import Grid, Nodes, Path
from .._kernels.adaptive.switches import Switchings
from .._problem.floats import Array
from .._problem.limits import memory_limit
from .._problem.problem import Problem
from .chunks import NO_NOTES

_FIRST_ROOM = 256  # nodes
_MOST_VALUES, _FEWEST_ROWS = 2**18, 16  # in a table of states that may be thinned


def _longer(values: Array, room: int) -> Array:
    longer = np.empty(room)
    longer[: len(values)] = values
    return longer


class NodeStore:
    """Every node's time and order, and the states of every ``stride``-th.

    The stride exceeds 1 only in a large run that needs nothing but its outputs.
    """

    def __init__(self, problem: Problem, backend: Backend, switches: int) -> None:
        self._table, self._switches = backend.table, switches
        self._most_rows = np.inf
        if not (problem.times.t_eval is None or problem.paths or problem.options.needs_nodes):
            fitting = 1 << (_MOST_VALUES // problem.system.size).bit_length()
            self._most_rows = max(fitting // 2, _FEWEST_ROWS)
        self.t, self.order, self.notes = np.empty(0), np.empty(0), NO_NOTES
        self._lengthen(_FIRST_ROOM)
        rows = int(min(_FIRST_ROOM, self._most_rows))
        # Only sample paths need the local errors. Without them, f is written over each.
        self._tables = [backend.table(rows, 1) for _ in range(3 if problem.paths else 2)]
        self.errors, self.stride = np.empty(rows), _FIRST_ROOM // rows

    def _lengthen(self, room: int) -> None:
        """One list at a time, so that few are held twice."""
        self.t = _longer(self.t, room)
        self.order = _longer(self.order, room)
        if self._switches:
            rooms = room, room, room * self._switches
            self.notes = Switchings(*map(_longer, self.notes, rooms))

    @property
    def values(self) -> Path:
        return Path(self._tables[0], self._tables[1], self._tables[-1])

    @property
    def can_double(self) -> bool:
        lists = len(self.t) * (2 + 2 * bool(self._switches) + self._switches)
        return 24 * (5 * self.values.y.size + lists) <= memory_limit()

    def double(self) -> None:
        """Call it when all room is in use."""
        self._lengthen(2 * len(self.t))
        rows = int(min(len(self.t), self._most_rows))
        kept = slice(None) if rows > len(self.errors) else slice(1, None, 2)
        self.errors, self.stride = _longer(self.errors[kept], rows), len(self.t) // rows
        for k in range(len(self._tables)):  # one at a time again
            old, self._tables[k] = self._tables[k][kept], self._table(rows, 1)
            self._tables[k][: len(old)] = old

    def forget_half(self) -> None:
        """The earlier half, in place of `double`."""
        for values in (self.t, self.order, *self.notes, *self._tables, self.errors):
            values[: len(values) // 2] = values[len(values) // 2 :]

    def grid(self, first: int, stop: int) -> Grid:
        nodes = Nodes(first, stop, self.t, self.order)
        return Grid(nodes, self.notes, self.values, self.errors, self.stride)

    def kept(self, count: int) -> tuple[Array, Array, Array]:
        """Of that many nodes: the times, orders and states of those whose states are known."""
        stride = self.stride
        nodes = slice(stride - 1, count, stride)
        t, order = self.t[nodes], self.order[nodes]
        if stride > 1:  # a node that ends a segment counts as a restart
            following = np.append(self.order[stride:count:stride], 0)
            order = order * (following[: len(t)] > 0)
        return t, order, self.values.y[: len(t)]
