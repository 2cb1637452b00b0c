"""Room for the nodes of an adaptive path, which grows with it."""

import numpy as np

from .._engines.engine import Engine
from .._methods.adaptive_steps import Grid, Nodes, Path
from .._methods.switches import Switchings
from .._problem.floats import Array
from .._problem.limits import memory_limit
from .._problem.problem import Problem
from .chunks import NO_NOTES

_FIRST_ROOM = 256  # nodes
_MOST_VALUES, _FEWEST_ROWS = 2**18, 16  # in a table of states that may be thinned


class NodeStore:
    """Every node's time and order, and the states of every ``stride``-th.

    The stride exceeds 1 only in a large run that needs nothing but its outputs.
    """

    def __init__(self, problem: Problem, engine: Engine, switches: int) -> None:
        self._table, self._switches, self.stride = engine.table, switches, 1
        self._most_rows = np.inf
        if not (problem.times.t_eval is None or problem.paths or problem.options.needs_nodes):
            fitting = 1 << (_MOST_VALUES // problem.system.size).bit_length()
            self._most_rows = max(fitting // 2, _FEWEST_ROWS)
        self._allocate(_FIRST_ROOM)

    def _allocate(self, room: int) -> None:
        self.t, self.order, self.errors = np.empty(room), np.empty(room), np.empty(room)
        self.notes = NO_NOTES
        if self._switches:
            self.notes = Switchings(np.empty(room), np.empty(room), np.empty(room * self._switches))
        rows, table = int(min(room, self._most_rows)), self._table
        self.values = Path(table(rows, 1), table(rows, 1), table(rows, 1))
        self.stride = room // rows

    @property
    def can_double(self) -> bool:
        return 24 * (5 * self.values.y.size + 2 * len(self.t)) <= memory_limit()

    def double(self) -> None:
        """Call it when all room is in use."""
        lists, tables, stride = self._lists(), self.values, self.stride
        self._allocate(2 * len(self.t))
        kept = slice(None) if self.stride == stride else slice(1, None, 2)
        old = (*lists, *(table[kept] for table in tables))
        for new, values in zip((*self._lists(), *self.values), old, strict=True):
            new[: len(values)] = values

    def _lists(self) -> tuple[Array, ...]:
        return self.t, self.order, self.errors, *self.notes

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
