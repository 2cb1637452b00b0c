"""The traced resets as one function of the rows that a kernel passes.

Sensitivities s need more than the change y ← R(t, y, p), as a trigger g moves its time by
τ = -(∂g/∂y s + ∂g/∂p) / (dg/dt). A reset that another one triggers has that one's τ. In stages:

    OWN_SHIFT, SAME_SHIFT    find τ or keep it, and follow the instant:  s ← s + f⁻ τ
    CHANGE                   s ← ∂R/∂y s + ∂R/∂p + ∂R/∂t τ
    UNSHIFT                  go back to a fixed time:  s ← s - f⁺ τ

The row of shifts has each direction's τ in the places of its s.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._graph.derivatives import Walk
from .._graph.graph import Graph
from .._graph.program import MAX_OPERATIONS, prune
from .._problem.resets import CHANGE, CODE, OWN_SHIFT, SHIFT, SLOPE, STAGES, UNSHIFT, Resets
from .capture import Trace
from .variations import Directions


def all_changes(resets: Resets, dim: int) -> Callable[..., list[Any]]:
    """The function to be traced: each new state, and then the value of each trigger."""
    changes, triggers = resets.changes, tuple(x.function for x in resets.triggers)

    def together(t: Any, y: Any, *args: Any) -> list[Any]:
        values: list[Any] = []
        for change in changes:
            state = change(t, y.copy(), *args)
            state = list(state) if isinstance(state, list | tuple | np.ndarray) else [state]
            values += state if len(state) == dim else [None]
        return values + [trigger(t, y.copy(), *args) for trigger in triggers]

    return together


class _Chooser:
    """A graph in which the code that the kernel passes selects among results."""

    def __init__(self, changes: Trace, size: int) -> None:
        self.graph, self._changes = Graph(4 * MAX_OPERATIONS), changes
        self.graph.constants += changes.constants.tolist()
        self.walk, self._size = Walk(self.graph, singular=0.0), size

    def entry(self, row: int, place: int) -> int:
        return self.graph.node("state", row * self._size + place)

    def choose(self, number: int, stage: int, values: list[int], otherwise: list[int]) -> list[int]:
        node = self.graph.node
        is_chosen = node("equal", self.entry(CODE, 0), self.graph.constant(STAGES * number + stage))
        pairs = zip(values, otherwise, strict=True)
        return [node("where", is_chosen, new, old) if new != old else old for new, old in pairs]

    def changed(self, states: list[list[int]]) -> list[int]:
        """By each reset's new state. An entry that a reset leaves alone costs nothing."""
        found = unchanged = [self.entry(0, place) for place in range(self._size)]
        for number, state in enumerate(states):
            own = [old if x == y else x for x, y, old in zip(state, unchanged, found, strict=True)]
            found = self.choose(number, CHANGE, own, found)
        return found

    def trace(self, outputs: list[int]) -> Trace:
        program, constants = prune(self.graph.nodes, outputs), np.array(self.graph.constants)
        return replace(self._changes, program=program, constants=constants)


def chosen_change(changes: Trace, count: int, size: int) -> Trace:
    """For a system with no sensitivities."""
    chooser = _Chooser(changes, size)
    values = chooser.walk.through(changes.program, {})[0]
    return chooser.trace(chooser.changed([values[k * size :][:size] for k in range(count)]))


def staged_resets(changes: Trace, resets: Resets, varied: Directions) -> Trace:
    """For the system that `variations.extended` gives."""
    layout, (size, directions) = varied.layout, varied.layout
    chooser, count = _Chooser(changes, layout.length), len(resets.changes)
    graph, node, walk, entry = chooser.graph, chooser.graph.node, chooser.walk, chooser.entry
    seeds, along = varied.seeds(graph), directions
    old_shifts = [entry(SHIFT, layout.place(0, d)) for d in range(directions)]
    places = [(i, d, layout.place(i, d)) for d in range(directions) for i in range(size)]

    nodes, outputs = changes.program
    moving = seeds | {("time", (0,)): dict(enumerate(old_shifts))}
    values, tangents = walk.through(prune(nodes, outputs[: count * size]), moving)
    states = []
    for first in range(0, count * size, size):
        states.append(values[first : first + size] + [walk.zero] * (layout.length - size))
        for i, d, place in places:
            states[-1][place] = tangents[first + i].get(d, walk.zero)
    state = chooser.changed(states)

    on_path = seeds | {("time", (0,)): {along: walk.one}}
    for i in range(size):
        on_path["state", (i,)] = {**seeds["state", (i,)], along: entry(SLOPE, i)}
    rates_of_triggers = walk.through(prune(nodes, outputs[count * size :]), on_path)[1]
    shifts = old_shifts
    for trigger, rate in zip(resets.triggers, rates_of_triggers, strict=True):
        if not resets.repeats_trigger(trigger):
            fall = node("negative", rate.get(along, walk.zero))
            own_rates = (rate.get(d, walk.zero) for d in range(directions))
            found = [node("where", x, node("divide", x, fall), walk.zero) for x in own_rates]
            shifts = chooser.choose(trigger.reset - 1, OWN_SHIFT, found, shifts)

    stage = node("fmod", entry(CODE, 0), graph.constant(STAGES))
    is_change, is_last = (node("equal", stage, graph.constant(x)) for x in (CHANGE, UNSHIFT))
    sign = node("where", is_change, walk.zero, node("where", is_last, graph.constant(-1), walk.one))
    row_of_shifts = [walk.zero] * layout.length
    for i, d, place in places:
        signed = node("multiply", sign, shifts[d])
        moved = node("where", signed, node("multiply", signed, entry(SLOPE, i)), walk.zero)
        state[place], row_of_shifts[place] = node("add", state[place], moved), shifts[d]
    return chooser.trace(state + row_of_shifts)
