"""Tests of the time against fixed times, in which the outcome of one can settle others."""

import math
from typing import NamedTuple

import numpy as np

from .._problem.floats import Array
from .graph import Graph
from .program import INPUTS, Inputs, Program, needed_for, prune

_SLACK = 1e-9  # relative: far more than the rounding errors of a threshold
_FEWEST_TABULATED = 16  # times
_MOST_ENTRIES = 2**20  # in the tables of one function
_MOST_VALUES = 2**24  # that are held while those are filled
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


def tabulated(program: Program, constants: Array) -> tuple[Program, Array]:
    """The same function, with all that changes only at fixed times looked up in tables.

    A long list of doses so becomes one switch, and a step's cost hardly depends on its length.
    """
    nodes, graph = program.nodes, Graph(4 * len(program.nodes) + 1000)
    graph.nodes, graph.constants = list(nodes), constants.tolist()
    schedule, times, is_fixed, is_stepwise = (
        Schedule(graph),
        set[float](),
        list[bool](),
        list[bool](),
    )
    for k, (name, operands) in enumerate(nodes):
        inner, own = () if name in INPUTS else operands, schedule.times_of(k)
        times.update(own)
        is_fixed.append(
            bool(own) or (all(is_fixed[x] for x in inner) if inner else name == "constant")
        )
        is_stepwise.append(bool(own) or (is_fixed[k] and any(is_stepwise[x] for x in inner)))
    read = [
        x
        for k, (name, operands) in enumerate(nodes)
        if name not in INPUTS and not is_fixed[k]
        for x in operands
    ]
    chosen, knots = (
        sorted({k for k in (*read, *program.outputs) if is_stepwise[k]}),
        np.array(sorted(times)),
    )
    if len(knots) < _FEWEST_TABULATED or len(chosen) * len(knots) > _MOST_ENTRIES:
        return program, constants
    reach = 1 + np.abs(knots).max()
    between = np.array([knots[0] - reach, *(knots[:-1] + knots[1:]) / 2, knots[-1] + reach])
    tables = dict(zip(chosen, _values_at(prune(nodes, chosen), constants, between), strict=True))
    graph, new = Graph(4 * len(nodes) + 1000), list[int]()
    graph.constants += constants.tolist()
    interval = graph.search(knots, graph.node("time", 0))
    for k, (name, operands) in enumerate(nodes):
        if k in tables:
            new.append(
                graph.node(
                    "lookup", graph.node("add", interval, graph.constant(graph.table(tables[k])))
                )
            )
        else:
            new.append(
                graph.node(name, *(operands if name in INPUTS else [new[x] for x in operands]))
            )
    return prune(graph.nodes, [new[k] for k in program.outputs]), np.array(graph.constants)


def _values_at(program: Program, constants: Array, times: Array) -> Array:
    """The outputs at those times, of which it takes few enough at once to fit in memory."""
    count, values = (
        max(_MOST_VALUES // len(program.nodes), 1),
        np.empty((len(program.outputs), len(times))),
    )
    for some in (slice(first, first + count) for first in range(0, len(times), count)):
        program.evaluate(Inputs([times[some]], (), (), constants), values[:, some])
    return values
