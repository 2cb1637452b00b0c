"""Make the edge of a function's domain a switch, where a test reads that function's value.

A test on NaN is false, so it can change its outcome where its operand turns NaN, or comes back.
"""

import numpy as np

from .._problem.floats import Array
from .graph import Graph
from .program import INPUTS, SPECIAL, Program, prune

_TESTS = ("less", "less_equal", "not_equal")  # the last is how isnan is written
# By function: the least and the greatest first operand at which it has a value.
_DOMAINS = {
    **dict.fromkeys(("sqrt", "power", "log", "log2", "log10"), (0.0, np.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "arccosh": (1.0, np.inf),
}
_NEVER_NEGATIVE = ("absolute", "sqrt", "exp", "hypot", "cosh")


def with_edges(program: Program, constants: Array) -> tuple[Program, Array]:
    """The same function, with a test at each edge that another test can notice."""
    nodes, read = program.nodes, _read_by_tests(program)
    if not read:
        return program, constants
    is_positive = _never_negative(program, constants)
    partial = {
        k
        for k in read
        for name, operands in [nodes[k]]
        if name.startswith(SPECIAL)
        or (name in _DOMAINS and not (_DOMAINS[name] == (0, np.inf) and is_positive[operands[0]]))
    }
    if not partial:
        return program, constants

    graph = Graph(10 * len(nodes) + 100)
    graph.constants += constants.tolist()
    new: list[int] = []
    for k, (name, operands) in enumerate(nodes):
        value = graph.node(name, *(operands if name in INPUTS else [new[x] for x in operands]))
        new.append(_with_edge(graph, value) if k in partial else value)
    return prune(graph.nodes, [new[k] for k in program.outputs]), np.array(graph.constants)


def _with_edge(graph: Graph, value: int) -> int:
    node, number = graph.node, graph.constant
    name, operands = graph.nodes[value]
    if name.startswith(SPECIAL):  # whose domain shows only in its value
        signed = node(
            "where", node("not_equal", value, value), number(-1), node("hypot", value, number(1))
        )
        return node("where", node("less", signed, number(0)), number(np.nan), value)
    (low, high), x = _DOMAINS[name], operands[0]
    outside = node("less", x, number(low))
    if high < np.inf:
        outside = node("add", outside, node("less", number(high), x))
    if name == "power":  # whole powers have no edge
        outside = node("multiply", outside, node("fmod", operands[1], number(1)))
    return node("where", outside, number(np.nan), value)


def _read_by_tests(program: Program) -> set[int]:
    read: set[int] = set()
    for k, (name, operands) in reversed(list(enumerate(program.nodes))):
        if name in _TESTS or (k in read and name not in INPUTS):
            read.update(operands)
    return read


def _never_negative(program: Program, constants: Array) -> list[bool]:
    """By node. This spares a distance, the root of a sum of squares, its test."""
    known: list[bool] = []
    for name, operands in program.nodes:
        if name in INPUTS:
            known.append(name == "constant" and constants[operands[0]] >= 0)
        elif name in ("add", "multiply", "divide"):
            is_square = name == "multiply" and operands[0] == operands[1]
            known.append(is_square or (known[operands[0]] and known[operands[1]]))
        else:
            known.append(name in _NEVER_NEGATIVE)
    return known
