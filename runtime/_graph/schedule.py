"""Tests of the time against fixed times, in which the outcome of one can settle others."""

import math
from typing import NamedTuple

from .graph import Graph
from .program import needed_for

_SLACK = 1e-9  # relative: far more than the rounding errors of a threshold
_DEEPEST = 6  # operations between the clock and its test


class _Line(NamedTuple):
    """slope * clock + offset. ``size`` bounds the numbers that went into the offset."""

    clock: int | None
    slope: float
    offset: float
    size: float


class Threshold(NamedTuple):
    """A test that changes its outcome between ``low`` and ``high``, as the clock rises."""

    clock: int  # a node: the time, or its remainder
    low: float
    high: float
    holds_after: bool


class Schedule:
    """The thresholds among a graph's conditions, and what one run has learnt of each clock."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._thresholds: dict[int, Threshold | None] = {}
        self._bounds: dict[int, tuple[float, float]] = {}
        self.count = 0  # of the thresholds so far

    def begin_run(self) -> None:
        self._bounds.clear()

    def implied(self, condition: int) -> bool | None:
        """The outcome, if those of this run so far leave only one."""
        if condition not in self._thresholds:
            self._thresholds[condition] = self._threshold(condition)
            self.count += self._thresholds[condition] is not None
        test = self._thresholds[condition]
        if test is None or test.clock not in self._bounds:
            return None
        low, high = self._bounds[test.clock]
        return (low > test.high) == test.holds_after if low > test.high or high < test.low else None

    def learn(self, condition: int, outcome: bool) -> None:
        if (test := self._thresholds[condition]) is not None:
            low, high = self._bounds.get(test.clock, (-math.inf, math.inf))
            is_after = outcome == test.holds_after
            bounds = (max(low, test.low), high) if is_after else (low, min(high, test.high))
            self._bounds[test.clock] = bounds

    def times_of(self, condition: int) -> list[float]:
        """When a test of the time, or of its distance from a fixed time, changes its outcome."""
        nodes, (name, operands) = self._graph.nodes, self._graph.nodes[condition]
        if name not in ("less", "less_equal"):
            return []
        line, levels = self._combined("subtract", operands, 0), [0.0]
        for distance, other in (operands, operands[::-1]):
            if nodes[distance][0] == "absolute" and (width := self._graph.number_at(other)):
                line, levels = self._line(nodes[distance][1][0], 0), [-width, width]
        if line is None or line.clock is None or nodes[line.clock][0] != "time" or not line.slope:
            return []
        times = [(level - line.offset) / line.slope for level in levels]
        return times if math.isfinite(sum(times)) else []

    def _threshold(self, condition: int) -> Threshold | None:
        name, operands = self._graph.nodes[condition]
        line = self._combined("subtract", operands, 0) if name in ("less", "less_equal") else None
        if line is None or line.clock is None or not 0 < abs(line.slope) < math.inf:
            return None
        at, slack = -line.offset / line.slope, _SLACK * line.size / abs(line.slope) + 1e-300
        is_usable = math.isfinite(at + slack)
        return Threshold(line.clock, at - slack, at + slack, line.slope < 0) if is_usable else None

    def _line(self, node: int, depth: int) -> _Line | None:
        nodes, number = self._graph.nodes, self._graph.number_at(node)
        name, operands = nodes[node]
        if number is not None:
            return _Line(None, 0.0, number, abs(number))
        if name == "time" or (
            name == "remainder" and all(nodes[k][0] != "state" for k in needed_for(nodes, {node}))
        ):
            return _Line(node, 1.0, 0.0, 0.0)
        is_linear = name in ("add", "subtract", "multiply", "divide") and depth < _DEEPEST
        return self._combined(name, operands, depth + 1) if is_linear else None

    def _combined(self, name: str, operands: tuple[int, ...], depth: int) -> _Line | None:
        a, b = (self._line(k, depth) for k in operands)
        if a is None or b is None or None not in (a.clock, b.clock):
            return None
        if name in ("add", "subtract"):
            sign, clock = 1 if name == "add" else -1, b.clock if a.clock is None else a.clock
            return _Line(
                clock, a.slope + sign * b.slope, a.offset + sign * b.offset, a.size + b.size
            )
        if name == "multiply" and b.clock is not None:
            a, b = b, a
        if b.clock is not None or b.offset == 0:
            return None
        factor = b.offset if name == "multiply" else 1 / b.offset
        return _Line(a.clock, a.slope * factor, a.offset * factor, a.size * abs(factor))
