"""Look up in tables whatever changes only at fixed times.

A long list of doses so becomes one switch, and a step's cost hardly depends on its length.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from .._problem.floats import Array
from .graph import Graph
from .program import INPUTS, Inputs, Program, prune, value_of
from .schedule import Schedule

_FEWEST_TIMES = 16
_MOST_ENTRIES = 2**20  # in the tables of one function


class _Steps(NamedTuple):
    """A step function on the intervals between the fixed times."""

    firsts: Array  # the interval at which each value begins
    values: Array


def tabulated(program: Program, constants: Array) -> tuple[Program, Array]:
    """The same function, with tables if it has many fixed times."""
    nodes, times_of = program.nodes, _stepwise(program, constants)
    read = {x for k in range(len(nodes)) if k not in times_of for x in _operands(program, k)}
    chosen = sorted(times_of.keys() & {*read, *program.outputs})
    knots = np.array(sorted({t for times in times_of.values() for t in times}))
    if len(knots) < _FEWEST_TIMES or len(chosen) * len(knots) > _MOST_ENTRIES:
        return program, constants
    tables = _tables(program, constants, times_of, knots, chosen)
    graph, new = Graph(4 * len(nodes) + 1000), list[int]()
    graph.constants += constants.tolist()
    interval = graph.search(knots, graph.node("time", 0))
    for k, (name, operands) in enumerate(nodes):
        if k in tables:
            place = graph.node("add", interval, graph.constant(graph.table(tables[k])))
            new.append(graph.node("lookup", place))
        else:
            new.append(
                graph.node(name, *(operands if name in INPUTS else [new[x] for x in operands]))
            )
    return prune(graph.nodes, [new[k] for k in program.outputs]), np.array(graph.constants)


def _operands(program: Program, node: int) -> tuple[int, ...]:
    name, operands = program.nodes[node]
    return () if name in INPUTS else operands


def _stepwise(program: Program, constants: Array) -> dict[int, list[float]]:
    """The nodes that change only at fixed times. Those that are tests have their times."""
    graph = Graph(len(program.nodes))
    graph.nodes, graph.constants = list(program.nodes), constants.tolist()
    schedule, fixed, times_of = Schedule(graph), set[int](), dict[int, list[float]]()
    for k, (name, _) in enumerate(program.nodes):
        operands, times = _operands(program, k), schedule.times_of(k)
        if times or name == "constant" or (operands and fixed.issuperset(operands)):
            fixed.add(k)
            if times or any(x in times_of for x in operands):
                times_of[k] = times
    return times_of


def _tables(
    program: Program,
    constants: Array,
    times_of: dict[int, list[float]],
    knots: Array,
    chosen: list[int],
) -> dict[int, Array]:
    """The chosen nodes on every interval. Each node is evaluated only where it may change."""
    reach = 1 + np.abs(knots).max()
    between = np.array([knots[0] - reach, *(knots[:-1] + knots[1:]) / 2, knots[-1] + reach])
    uses = Counter([*chosen, *(x for k in times_of for x in _operands(program, k))])
    known: dict[int, _Steps] = {}

    def values_on(intervals: Array, node: int) -> Array:
        if node in known:
            firsts, values = known[node]
            return values[firsts.searchsorted(intervals, "right") - 1]
        operands = {x: values_on(intervals, x) for x in _operands(program, node)}
        inputs = Inputs([between[intervals]], (), (), constants)
        return np.asarray(value_of(program.nodes[node], operands, inputs), float)

    for k, times in times_of.items():
        operands = [x for x in _operands(program, k) if x in known]
        changes = [np.zeros(1, int), knots.searchsorted(times) + 1]
        firsts = np.sort(
            np.concatenate(changes + [known[x].firsts for x in operands]), kind="stable"
        )
        firsts = firsts[np.append(True, firsts[1:] > firsts[:-1])]
        with np.errstate(all="ignore"):
            known[k] = _Steps(firsts, values_on(firsts, k))
        for x in operands:
            uses[x] -= 1
            if not uses[x]:
                del known[x]
    return {k: values_on(np.arange(len(between)), k) for k in chosen}
