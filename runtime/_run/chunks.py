"""A chunk: some consecutive nodes of the noise-free path, with what other paths need to follow."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .._kernels.adaptive import own_steps
from .._kernels.adaptive.switches import Switchings
from .._kernels.fixed import fixed_steps
from .._kernels.history import Record
from .._kernels.noise.local_errors import LocalErrors
from .._problem.floats import Array
from .._problem.method import Method
from .._results.interpolant import Interpolant
from .._results.result import Result
from .progress import Report

Nodes = fixed_steps.Nodes | own_steps.Nodes


NO_NOTES = Switchings(*np.zeros((3, 0)))


class Chunk(NamedTuple):
    nodes: Nodes
    errors: LocalErrors
    y: Array  # (nodes, size, members), if the noise is coherent
    f: Array
    notes: Switchings = NO_NOTES  # of the whole run, if it is adaptive

    @property
    def size(self) -> int:
        return self.nodes.stop - self.nodes.first

    @property
    def earlier_nodes(self) -> int:
        """About how many nodes of the run precede it."""
        nodes = self.nodes
        earlier = nodes.segment.earlier_steps if isinstance(nodes, fixed_steps.Nodes) else 0
        return earlier + nodes.first

    def steps(self) -> Array | float:
        """The signed step to each node, shaped to multiply a table."""
        nodes = self.nodes
        if isinstance(nodes, fixed_steps.Nodes):
            return nodes.segment.h
        t = nodes.t[nodes.first : nodes.stop]
        return np.diff(t, prepend=nodes.t[max(nodes.first - 1, 0)])[:, None, None]

    def part(self, first: int, stop: int) -> "Chunk":
        """Those of its nodes."""
        nodes, (are_wanted, signed, floor) = self.nodes, self.errors
        errors = LocalErrors(are_wanted, signed[first:stop], floor[first:stop])
        nodes = nodes._replace(first=nodes.first + first, stop=nodes.first + stop)
        return Chunk(nodes, errors, self.y[first:stop], self.f[first:stop], self.notes)


class NoiseFree(Protocol):
    """The noise-free paths of a run, which lead the others."""

    @property
    def output_times(self) -> Array: ...

    @property
    def stopped_at(self) -> float | None:
        """The time of a terminal event, once that is known."""

    def chunks(self, seconds: float, most: int, report: Report) -> Iterator[Chunk]:
        """The run until its end or failure, in chunks of at most that many nodes.

        ``seconds`` is a guess at the time that all paths together take for a node.
        """

    def node_times(self) -> Array:
        """Of all nodes, for paths that leave an adaptive grid."""

    def result(self) -> Result: ...


def interpolant_through(method: Method, nodes: Nodes, record: Record) -> Interpolant:
    """The interpolant of a call's nodes. Any further rows of the record are left out."""
    if isinstance(nodes, fixed_steps.Nodes):
        t = nodes.segment.times(nodes.first, nodes.stop)
        terms, earlier = np.full(len(t), method.order + 1), np.arange(nodes.first, nodes.stop)
    else:
        t = nodes.t[nodes.first : nodes.stop]
        earlier = nodes.order[nodes.first : nodes.stop].astype(int)
        terms = earlier + 1
    from_y = np.full(len(t), method.stiff)
    return Interpolant(t, record.y[: len(t)], record.f[: len(t)], terms, earlier, from_y)


def overrun(nodes: int) -> int:
    """How far other paths may seek a terminal event that the noise-free one met at that node."""
    return 2 * nodes + 16
