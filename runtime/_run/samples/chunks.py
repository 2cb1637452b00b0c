"""A chunk: some consecutive nodes of the noise-free paths, with what samples need of them."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..._kernels.adaptive.stored_steps import StoredSteps
from ..._kernels.fixed.fixed_steps import Nodes
from ..._kernels.history import Record
from ..._kernels.noise.local_errors import LocalErrors
from ..._problem.floats import Array
from ..._problem.method import Method
from ..._results.interpolant import Interpolant
from ..._results.result import Result
from ..progress import Report


class Chunk(NamedTuple):
    nodes: Nodes | StoredSteps
    errors: LocalErrors
    y: Array  # (nodes, size, members), if the noise is coherent
    f: Array
    h: Array  # the step to each node, as (nodes, 1, members)

    @property
    def size(self) -> int:
        return self.nodes.stop - self.nodes.first

    @property
    def earlier_nodes(self) -> int:
        """About how many nodes of the run precede it."""
        nodes = self.nodes
        return nodes.first + (nodes.segment.earlier_steps if isinstance(nodes, Nodes) else 0)

    def part(self, first: int, stop: int) -> "Chunk":
        """Those of its nodes."""
        nodes, (are_wanted, signed, floor) = self.nodes, self.errors
        errors = LocalErrors(are_wanted, signed[first:], floor[first:])
        nodes = nodes._replace(first=nodes.first + first, stop=nodes.first + stop)
        return Chunk(nodes, errors, self.y[first:stop], self.f[first:stop], self.h[first:stop])

    def interpolant(self, method: Method, record: Record, origin: int = 0) -> Interpolant:
        """Of paths that have taken its nodes. If those are stored, they begin at the origin."""
        nodes = self.nodes
        if isinstance(nodes, Nodes):
            t = nodes.segment.times(nodes.first, nodes.stop)
            terms, earlier = np.full(len(t), method.order + 1), np.arange(nodes.first, nodes.stop)
        else:
            own = slice(origin + nodes.first, origin + nodes.stop)
            t, earlier = nodes.t[own], nodes.order[own].astype(int)
            terms = earlier + 1
        from_y = np.full(len(t), method.stiff)
        return Interpolant(t, record.y[: len(t)], record.f[: len(t)], terms, earlier, from_y)


class NoiseFree(Protocol):
    """The noise-free paths of a run, which lead the others."""

    @property
    def output_times(self) -> Array: ...

    @property
    def has_stopped(self) -> bool:
        """Whether it is past a terminal event, and goes on only for the other paths."""

    def chunks(self, seconds: float, most: int, report: Report) -> Iterator[Chunk]:
        """The run until its end or failure, in chunks of at most that many nodes.

        ``seconds`` is a guess at the time that all paths together take for a node.
        """

    def result(self) -> Result: ...
