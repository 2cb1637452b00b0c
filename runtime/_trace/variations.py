"""A traced system, extended by its variational equations s' = (∂f/∂y) s + ∂f/∂p.

There is one s for each *direction*: first the parameters that are varied, and then the initial
values. A parameter's s is multiplied by a scale, so that it has the units of y. The scales are
further parameters, after fun's own. A partial derivative that is not finite counts as 0, which is
right if it is so for an instant alone. `Singularities` finds the rest.

Where a switch with margin g is met, s jumps by (f⁻ - f⁺) τ, with τ = -(∂g/∂y s + ∂g/∂p) / (dg/dt)
the shift of its time. The program ``jumps`` reads one mode more than fun has. If that is the number
of a switch it gives τ, and if it is -1 it gives f, either in the place of each entry of s. With τ
it gives dg/dt in the first place of y.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .._graph.derivatives import ROOTS, Tangent, Walk, pattern_of
from .._graph.graph import Graph
from .._graph.guards import Guards
from .._graph.partials import Partials
from .._graph.program import MAX_OPERATIONS, Inputs, Node, Program, TooLong, prune
from .._problem.extended import ExtendedLayout
from .._problem.floats import Array
from .capture import Trace

_STEEP = 1e100  # stands for an infinite partial derivative
_INSTANT = 1e-6  # of the span
_NEGLIGIBLE = 1e-4  # of a sensitivity's largest value
_PICARD_ROUNDS = 4
_ENTRIES_AN_OPERATION = 4  # of ∂f/∂y, beyond which its products cost more than they save


class Directions(NamedTuple):
    layout: ExtendedLayout
    varied: Sequence[int]  # the parameters of the first ones
    parameters: int  # how many fun has

    def of_parameters(self, graph: Graph, first: int = 0) -> dict[Node, Tangent]:
        """Their seeds, with the directions numbered from ``first``."""
        return {
            ("parameter", (k,)): {first + d: graph.node("parameter", self.parameters + d)}
            for d, k in enumerate(self.varied)
        }

    def seeds(self, graph: Graph) -> dict[Node, Tangent]:
        """With which a walk gives the derivatives along each s."""
        layout, every = self.layout, range(self.layout.directions)
        seeds: dict[Node, Tangent] = {
            ("state", (i,)): {d: graph.node("state", layout.place(i, d)) for d in every}
            for i in range(layout.size)
        }
        return seeds | self.of_parameters(graph)


def extended(
    trace: Trace, guards: Guards | None, directions: Directions
) -> tuple[Trace, Guards | None]:
    """It raises `TooLong` beyond the limit of operations."""
    program, constants = (guards.held, guards.constants) if guards else _parts(trace)
    partials, constants = _partials(program, constants, directions, singular=0.0)
    if guards is not None:
        jumps = None
        if guards.counts.switches:
            jumps, constants = _jumps(guards, constants, directions)
        counts = guards.counts._replace(jumps=int(jumps is not None))
        guards = guards._replace(constants=constants, counts=counts, jumps=jumps)
    return replace(trace, program=program, constants=constants, partials=partials), guards


def _parts(trace: Trace) -> tuple[Program, Array]:
    return trace.program, trace.constants


def _walk(constants: Array, singular: float) -> tuple[Graph, Walk]:
    graph = Graph(MAX_OPERATIONS)
    graph.constants += constants.tolist()
    return graph, Walk(graph, singular)


def _partials(
    program: Program, constants: Array, directions: Directions, singular: float
) -> tuple[Partials, Array]:
    """With their constants. A dense ∂f/∂y is not formed: all of S' then counts as B."""
    if pattern_of(program, _ENTRIES_AN_OPERATION * len(program.nodes)) is not None:
        try:
            return _entries(program, constants, directions, singular, directions.layout.size)
        except TooLong:
            pass
    return _entries(program, constants, directions, singular, 0)


def _entries(
    program: Program, constants: Array, directions: Directions, singular: float, columns: int
) -> tuple[Partials, Array]:
    """The walk's first directions are that many columns of ∂f/∂y: all, or none."""
    (graph, walk), layout = _walk(constants, singular), directions.layout
    seeds = directions.of_parameters(graph, columns) if columns else directions.seeds(graph)
    seeds |= {("state", (j,)): {j: walk.one} for j in range(columns)}
    tangents = walk.through(program, seeds)[1]
    found = [(i, j, x) for i, tangent in enumerate(tangents) for j, x in tangent.items()]
    found.sort(key=itemgetter(1))  # so that a sum does not wait for the one just before it
    of_y = np.array([entry for entry in found if entry[1] < columns], np.intp).reshape(-1, 3)
    others = [(layout.place(i, j - columns), x) for i, j, x in found if j >= columns]
    places = np.array([place for place, _ in others], np.intp)
    entries = prune(graph.nodes, [*of_y[:, 2].tolist(), *(x for _, x in others)])
    return Partials(entries, layout, of_y[:, 0], of_y[:, 1], places), np.array(graph.constants)


def _jumps(guards: Guards, constants: Array, directions: Directions) -> tuple[Program, Array]:
    (graph, walk), layout, count = _walk(constants, 0.0), directions.layout, guards.counts.switches
    node, f = graph.node, walk.through(guards.held, {})[0]
    along = layout.directions  # one more: along the path
    seeds = directions.seeds(graph) | {("time", (0,)): {along: walk.one}}
    for i, slope in enumerate(f):
        seeds["state", (i,)] = {**seeds["state", (i,)], along: slope}
    margins = prune(guards.program.nodes, guards.program.outputs[:count])
    chosen, rates = node("mode", count), [walk.zero] * (along + 1)
    for k, tangent in enumerate(walk.through(margins, seeds)[1]):
        is_chosen = node("equal", chosen, graph.constant(k))
        for d, rate in tangent.items():
            rates[d] = node("where", is_chosen, rate, rates[d])
    wants_f, outputs = node("below", chosen, walk.zero), [walk.zero] * layout.length
    outputs[0] = node("where", wants_f, walk.zero, rates[along])
    for d, rate in enumerate(rates[:along]):
        shift = node("where", rate, node("divide", node("negative", rate), rates[along]), walk.zero)
        for i, slope in enumerate(f):
            outputs[layout.place(i, d)] = node("where", wants_f, slope, shift)
    return prune(graph.nodes, outputs), np.array(graph.constants)


class Singularities:
    """Finds where a path stays at the root of 0, so that some of its sensitivities do not exist."""

    def __init__(self, trace: Trace, directions: Directions) -> None:
        self._fun, self._directions = trace, directions
        graph, walk = _walk(trace.constants, _STEEP)
        moving: list[Node] = [("state", (i,)) for i in range(directions.layout.size)]
        moving += [("parameter", (k,)) for k in directions.varied]
        walk.through(trace.program, {node: {0: walk.one} for node in moving})
        self._are_regular = prune(graph.nodes, walk.are_regular), np.array(graph.constants)

    @staticmethod
    def may_lie_in(trace: Trace) -> bool:
        return any(name in ROOTS for name, _ in trace.program.nodes)

    @cached_property
    def _steep(self) -> tuple[Partials, Array]:
        return _partials(*_parts(self._fun), self._directions, _STEEP)

    def at(self, t: Array, states: Array, parameters: Array, span: float) -> Array | None:
        """(directions, times, members), or None if there are none.

        t is (times, members or 1), and the extended states are (length, times, members).
        """
        layout, columns, y = self._directions.layout, parameters.T[:, None], states
        size = layout.size

        def evaluate(program: Program, constants: Array) -> Array:
            out = np.empty((len(program.outputs), *states.shape[1:]))
            return program.evaluate(Inputs([t], y, columns, constants), out)

        def rates() -> Array:
            partials, constants = self._steep
            inputs = Inputs([t], y, columns, constants)
            return layout.rows(partials.rates(inputs, np.empty(y.shape)))[:, : layout.directions]

        is_lost = np.isnan(states[0])
        if (evaluate(*self._are_regular) + is_lost).all():
            return None
        largest = np.fmax.reduce(np.abs(states), axis=1, keepdims=True)
        t, y = t + _INSTANT * span, np.where(np.abs(states) < _NEGLIGIBLE * largest, 0, states)
        y[:size] = states[:size]
        for _ in range(_PICARD_ROUNDS):
            y[:size] = states[:size] + _INSTANT * span * evaluate(*_parts(self._fun))
        if (evaluate(*self._are_regular) + is_lost).all():
            return None
        found = rates()
        # What is left where sensitivities cancel is negligible too, as in that of y - level.
        layout.rows(y)[...] *= 1 + _NEGLIGIBLE * (1 + np.cos(np.arange(size)))[:, None, None, None]
        is_steep = np.abs(found) > np.fmax(_STEEP**0.5, np.abs(rates() - found))
        return np.asarray(is_steep.any(axis=0)) if is_steep.any() else None


def may_shift_a_jump(guards: Guards | None) -> bool:
    """Whether the time of a jump in fun may depend on the state or on a parameter."""
    if guards is None or not guards.may_jump:
        return False
    margins = prune(guards.program.nodes, guards.program.outputs[: guards.counts.switches])
    return any(name in ("state", "parameter") for name, _ in margins.nodes)
