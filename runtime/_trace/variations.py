"""A traced system, extended by its variational equations s' = (∂f/∂y) s + ∂f/∂p.

The extended state is y, then s for each parameter, then s for each initial value that is varied.
A parameter's s is multiplied by that parameter's size, so that it has the units of y.

Where a switch with margin g is met, s jumps by (f⁻ - f⁺) τ, with τ = -(∂g/∂y s + ∂g/∂p) / (dg/dt)
the shift of its time. The program ``jumps`` reads one mode more than fun has. If that is the number
of a switch it gives τ, and if it is -1 it gives f, either in the place of each entry of s. With τ
it gives dg/dt in the first place of y.
"""

from dataclasses import replace

import numpy as np

from .capture import Trace
from .derivatives import Tangent, Walk
from .graph import Graph
from .guards import Guards
from .program import MAX_OPERATIONS, Node, Program, prune


def extended(
    trace: Trace, guards: Guards | None, parameters: int, directions: int
) -> tuple[Trace, Guards | None]:
    """It raises `TooLong` beyond the limit of operations."""
    graph, size = Graph(MAX_OPERATIONS), len(trace.program.outputs)
    graph.constants += (trace if guards is None else guards).constants.tolist()
    node, walk = graph.node, Walk(graph)
    seeds: dict[Node, Tangent] = {
        ("state", (i,)): {d: node("state", (1 + d) * size + i) for d in range(directions)}
        for i in range(size)
    }
    for k in range(parameters):
        value = node("parameter", k)
        seeds["parameter", (k,)] = {k: node("where", value, node("absolute", value), walk.one)}

    f, tangents = walk.through(trace.program if guards is None else guards.held, seeds)
    rates = [tangent.get(d, walk.zero) for d in range(directions) for tangent in tangents]
    program = prune(graph.nodes, f + rates)
    if guards is not None:
        jumps = _jumps(graph, guards, seeds, f, directions) if guards.counts.switches else None
        counts = guards.counts._replace(jumps=int(jumps is not None))
        constants = np.array(graph.constants)
        guards = guards._replace(held=program, constants=constants, counts=counts, jumps=jumps)
    return replace(trace, program=program, constants=np.array(graph.constants)), guards


def _jumps(
    graph: Graph, guards: Guards, seeds: dict[Node, Tangent], f: list[int], directions: int
) -> Program:
    node, walk, count = graph.node, Walk(graph), guards.counts.switches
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


def may_shift_a_jump(guards: Guards | None) -> bool:
    """Whether the time of a jump in fun may depend on the state or on a parameter."""
    if guards is None or not guards.may_jump:
        return False
    margins = prune(guards.program.nodes, guards.program.outputs[: guards.counts.switches])
    return any(name in ("state", "parameter") for name, _ in margins.nodes)
