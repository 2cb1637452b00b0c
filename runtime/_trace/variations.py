"""A traced system, extended by its variational equations s' = (∂f/∂y) s + ∂f/∂p.

The extended state is y, then s for each parameter, then s for each initial value that is varied.
A parameter's s is multiplied by a scale, so that it has the units of y. The scales are further
parameters, after fun's own. A partial derivative that is not finite counts as 0, which is right
if it is so for an instant alone. `Singularities` finds the rest.

Where a switch with margin g is met, s jumps by (f⁻ - f⁺) τ, with τ = -(∂g/∂y s + ∂g/∂p) / (dg/dt)
the shift of its time. The program ``jumps`` reads one mode more than fun has. If that is the number
of a switch it gives τ, and if it is -1 it gives f, either in the place of each entry of s. With τ
it gives dg/dt in the first place of y.
"""

from dataclasses import replace

import numpy as np

from .._graph.derivatives import ROOTS, Tangent, Walk
from .._graph.graph import Graph
from .._graph.guards import Guards
from .._graph.program import MAX_OPERATIONS, Inputs, Node, Program, prune
from .._problem.floats import Array
from .capture import Trace

_STEEP = 1e100  # stands for an infinite partial derivative
_INSTANT = 1e-6  # of the span
_NEGLIGIBLE = 1e-4  # of a sensitivity's largest value
_PICARD_ROUNDS = 4


def seeds_for(graph: Graph, size: int, parameters: int, directions: int) -> dict[Node, Tangent]:
    node = graph.node
    seeds: dict[Node, Tangent] = {
        ("state", (i,)): {d: node("state", (1 + d) * size + i) for d in range(directions)}
        for i in range(size)
    }
    return seeds | {
        ("parameter", (k,)): {k: node("parameter", parameters + k)} for k in range(parameters)
    }


def _rates(walk: Walk, tangents: list[Tangent], directions: int) -> list[int]:
    return [tangent.get(d, walk.zero) for d in range(directions) for tangent in tangents]


def extended(
    trace: Trace, guards: Guards | None, parameters: int, directions: int
) -> tuple[Trace, Guards | None]:
    """It raises `TooLong` beyond the limit of operations."""
    graph, size = Graph(MAX_OPERATIONS), len(trace.program.outputs)
    graph.constants += (trace if guards is None else guards).constants.tolist()
    walk, seeds = Walk(graph, singular=0.0), seeds_for(graph, size, parameters, directions)
    f, tangents = walk.through(trace.program if guards is None else guards.held, seeds)
    program = prune(graph.nodes, f + _rates(walk, tangents, directions))
    if guards is not None:
        jumps = _jumps(graph, guards, seeds, f, directions) if guards.counts.switches else None
        counts = guards.counts._replace(jumps=int(jumps is not None))
        constants = np.array(graph.constants)
        guards = guards._replace(held=program, constants=constants, counts=counts, jumps=jumps)
    return replace(trace, program=program, constants=np.array(graph.constants)), guards


def _jumps(
    graph: Graph, guards: Guards, seeds: dict[Node, Tangent], f: list[int], directions: int
) -> Program:
    node, walk, count = graph.node, Walk(graph, singular=0.0), guards.counts.switches
    along = directions  # one more: along the path
    seeds = seeds | {("time", (0,)): {along: walk.one}}
    for i, slope in enumerate(f):
        seeds["state", (i,)] = {**seeds["state", (i,)], along: slope}
    margins = prune(guards.program.nodes, guards.program.outputs[:count])
    chosen, rates = node("mode", count), [walk.zero] * (directions + 1)
    for k, tangent in enumerate(walk.through(margins, seeds)[1]):
        is_chosen = node("equal", chosen, graph.constant(k))
        for d, rate in tangent.items():
            rates[d] = node("where", is_chosen, rate, rates[d])
    wants_f, outputs = node("below", chosen, walk.zero), [walk.zero] * len(f)
    outputs[0] = node("where", wants_f, walk.zero, rates[along])
    for rate in rates[:along]:
        shift = node("where", rate, node("divide", node("negative", rate), rates[along]), walk.zero)
        outputs += [node("where", wants_f, slope, shift) for slope in f]
    return prune(graph.nodes, outputs)


class Singularities:
    """Finds where a path stays at the root of 0, so that some of its sensitivities do not exist."""

    def __init__(self, trace: Trace, parameters: int, directions: int) -> None:
        self._fun, self._size = trace, len(trace.program.outputs)
        graph = Graph(2 * MAX_OPERATIONS)
        graph.constants += trace.constants.tolist()
        walk, seeds = Walk(graph, _STEEP), seeds_for(graph, self._size, parameters, directions)
        tangents = walk.through(trace.program, seeds)[1]
        self._rates = prune(graph.nodes, _rates(walk, tangents, directions))
        self._are_regular = prune(graph.nodes, walk.are_regular)
        self._constants = np.array(graph.constants)

    @staticmethod
    def may_lie_in(trace: Trace) -> bool:
        return any(name in ROOTS for name, _ in trace.program.nodes)

    def at(self, t: Array, states: Array, parameters: Array, span: float) -> Array:
        """(directions, times, members), from states (equations, times, members) and rows."""
        times, columns = t[:, None], parameters.T[:, None]

        def evaluate(program: Program, t: Array, states: Array) -> Array:
            out = np.empty((len(program.outputs), *states.shape[1:]))
            return program.evaluate(Inputs([t], states, columns, self._constants), out)

        count = len(states) // self._size - 1
        if evaluate(self._are_regular, times, states).all():
            return np.zeros((count, *states.shape[1:]), dtype=bool)
        largest = np.fmax.reduce(np.abs(states), axis=1, keepdims=True)
        later = np.where(np.abs(states) < _NEGLIGIBLE * largest, 0, states)
        y = later[: self._size] = states[: self._size]
        for _ in range(_PICARD_ROUNDS):
            slope = evaluate(self._fun.program, times + _INSTANT * span, later)
            later[: self._size] = y + _INSTANT * span * slope
        rates = evaluate(self._rates, times + _INSTANT * span, later)
        # What is left where sensitivities cancel is negligible too, as in that of y - level.
        uneven = 1 + np.cos(np.arange(len(states) - self._size) % self._size)
        later[self._size :] *= 1 + _NEGLIGIBLE * uneven[:, None, None]
        doubt = np.abs(evaluate(self._rates, times + _INSTANT * span, later) - rates)
        is_steep = np.abs(rates) > np.fmax(_STEEP**0.5, doubt)
        return np.asarray(is_steep.reshape(count, self._size, *states.shape[1:]).any(axis=1))


def may_shift_a_jump(guards: Guards | None) -> bool:
    """Whether the time of a jump in fun may depend on the state or on a parameter."""
    if guards is None or not guards.may_jump:
        return False
    margins = prune(guards.program.nodes, guards.program.outputs[: guards.counts.switches])
    return any(name in ("state", "parameter") for name, _ in margins.nodes)
