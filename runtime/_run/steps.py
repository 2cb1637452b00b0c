"""The store of the steps that adaptive paths take. It grows with them."""

import numpy as np

from .._backends.backend import Backend, counts_for
from .._kernels.adaptive.stored_steps import StoredSteps
from .._kernels.state import NO_TABLE
from .._problem.floats import Array
from .._problem.limits import MAX_STEPS, memory_limit
from .._problem.method import ADAMS, BDF, Method
from .._problem.problem import Problem
from .._results.interpolant import Interpolant
from .._results.result import Nodes

_FIRST_ROOM = 256  # nodes of each member
_FIRST_VALUES = 2**13  # a small problem gets more room, up to so many in a table
_MOST_VALUES = 2**18  # in a table that may be thinned
_FEWEST_ROWS = 16  # of that
_NO_LIST = NO_TABLE.ravel()
_NOTHING = StoredSteps(
    0, 0, 0, _NO_LIST, _NO_LIST, NO_TABLE, NO_TABLE, NO_TABLE, False, *[_NO_LIST] * 3
)
_LISTS, _TABLES, _MODES = ("t", "order"), ("y", "f", "estimate"), ("time_scale", "crossed", "modes")


def values_a_node(problem: Problem, backend: Backend) -> int:
    """How many numbers are stored for each node, at most."""
    modes = 2 + counts_for(problem, backend.guards).switches if problem.paths else 0
    return 2 + (5 if problem.paths else 2) * problem.system.size + modes


class StepStore:
    """Each member has ``room`` for that many nodes from its ``origins`` on, until it has ended.

    Of a long run that needs only its outputs, just the states of every stride-th node are kept.
    """

    def __init__(self, problem: Problem, backend: Backend, *, is_kept: bool) -> None:
        self._problem, self._backend, self.is_kept = problem, backend, is_kept
        members, size = problem.members, problem.system.size
        self.room = max(_FIRST_ROOM, 1 << (_FIRST_VALUES // (members * size)).bit_length() >> 2)
        self.origins, self.steps = np.arange(members) * self.room, _NOTHING
        self._switches = counts_for(problem, backend.guards).switches * bool(problem.paths)
        self._most_rows = np.inf
        needs_states = problem.times.t_eval is None or problem.options.samples
        if members == 1 and not (needs_states or problem.options.dense_output):
            self._most_rows = max(1 << (_MOST_VALUES // size).bit_length() >> 1, _FEWEST_ROWS)
        if is_kept:
            self.steps = self._allocated(members * self.room)
        else:
            self.room = 4 * MAX_STEPS

    def _allocated(self, nodes: int) -> StoredSteps:
        rows, table = int(min(nodes, self._most_rows)), self._backend.table
        y, f = table(rows, 1), table(rows, 1)
        estimate = table(rows, 1) if self._problem.paths else f  # else f is written over it
        modes = [
            np.empty(nodes * k) if self._switches else _NO_LIST for k in (1, 1, self._switches)
        ]
        t, order, has_modes = np.empty(nodes), np.empty(nodes), self._switches > 0
        return StoredSteps(0, 0, nodes // rows, t, order, y, f, estimate, has_modes, *modes)

    def window(self, first: int, stop: int) -> StoredSteps:
        """The settings of a call that takes those nodes."""
        return StoredSteps(first, stop, *self.steps[2:])

    @property
    def can_double(self) -> bool:
        lists = len(self.steps.t) * (2 + 2 * bool(self._switches) + self._switches)
        return 24 * (5 * self.steps.y.size + lists) <= memory_limit()

    def double(self, counts: Array, is_running: Array) -> None:
        """Double the room of the running members, all of which have filled theirs."""
        self.room *= 2
        rooms = np.where(is_running, self.room, counts)
        old, origins = self.steps, np.cumsum(rooms) - rooms
        new = self._allocated(int(rooms.sum()))
        places = list(zip(self.origins.tolist(), origins.tolist(), counts.tolist(), strict=True))
        thinning = new.stride // old.stride
        for name in (*_LISTS, *_TABLES, *_MODES[: 3 * bool(self._switches)]):
            source, target = getattr(old, name), getattr(new, name)
            if name in _TABLES and new.stride > 1:
                target[: len(source) // thinning] = source[thinning - 1 :: thinning]
                continue
            width = self._switches if name == "modes" else 1
            for was, now, count in places:
                target[now * width : (now + count) * width] = source[was * width :][: count * width]
        self.steps, self.origins = new, origins

    def places(self, member: int, count: int) -> slice:
        """Of a member's first nodes."""
        return slice(origin := self.origins.item(member), origin + count)

    def known(self, count: int) -> tuple[Array, Array, Array, Array]:
        """Of a single member's nodes: the times, orders, states and slopes of those kept whole."""
        steps, stride = self.steps, self.steps.stride
        t, order = (values[stride - 1 : count : stride] for values in (steps.t, steps.order))
        if stride > 1:  # a node that ends a segment counts as a restart
            following = np.append(steps.order[stride:count:stride], 0)
            order = order * (following[: len(t)] > 0)
        return t, order, steps.y[: len(t)], steps.f[: len(t)]


def interpolant_of(method: Method, nodes: Nodes, y: Array, f: Array) -> Interpolant:
    order, is_stiff = nodes.order.astype(int), method.stiff and method.family == ADAMS
    return Interpolant(nodes.t, y, f, order + 1, order, is_stiff | (nodes.families() == BDF))
