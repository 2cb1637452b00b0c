"""Derivatives of a program, in forward mode, and the pattern of its Jacobian."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._problem.floats import EPS, Array
from .graph import Graph
from .program import INPUTS, MAX_OPERATIONS, SPECIAL, Node, Program, prune

Tangent = Mapping[int, int]  # by direction: the node of a derivative. Those left out are 0
_NO_TANGENT: Tangent = {}
_FLAT = ("less", "below", "less_equal", "equal", "not_equal", "floor", "rint", "lookup")
ROOTS = ("sqrt", "cbrt", "power", "hypot", "arcsin", "arccos", "arccosh", "arctan2")
_POLES = ("divide", "power", "log", "log2", "log10", "log1p")


class _Term(NamedTuple):
    """A node, with arithmetic that lets a rule read as its formula."""

    graph: Graph
    node: int

    def of(self, name: str, *operands: Any) -> "_Term":
        graph = self.graph
        nodes = [x.node if isinstance(x, _Term) else graph.constant(x) for x in operands]
        return _Term(graph, graph.node(name, *nodes))

    def __call__(self, name: str, *others: Any) -> "_Term":
        return self.of(name, self, *others)

    def __add__(self, other: Any) -> "_Term":
        return self("add", other)

    def __sub__(self, other: Any) -> "_Term":
        return self("subtract", other)

    def __rsub__(self, other: Any) -> "_Term":
        return self.of("subtract", other, self)

    def __mul__(self, other: Any) -> "_Term":
        return self("multiply", other)

    def __truediv__(self, other: Any) -> "_Term":
        return self("divide", other)

    def __rtruediv__(self, other: Any) -> "_Term":
        return self.of("divide", other, self)

    def __neg__(self) -> "_Term":
        return self("negative")


# For each operand, the partial derivative from the result r and the operands.
_RULES: dict[str, tuple[Callable[..., _Term], ...]] = {
    "multiply": (lambda r, a, b: b, lambda r, a, b: a),
    "divide": (lambda r, a, b: 1 / b, lambda r, a, b: -r / b),
    "power": (
        lambda r, a, b: b * a("power", b - 1),
        lambda r, a, b: r("where", r * a("log"), 0),
    ),
    "hypot": (lambda r, a, b: a / r, lambda r, a, b: b / r),
    "arctan2": (lambda r, a, b: b / (a * a + b * b), lambda r, a, b: -a / (a * a + b * b)),
    "fmod": (lambda r, a, b: r.of("add", 0, 1), lambda r, a, b: ((r - a) / b)("rint")),
    "absolute": (lambda r, a: a("below", 0)("where", -1, 1),),
    "sqrt": (lambda r, a: 0.5 / r,),
    "cbrt": (lambda r, a: (1 / 3) / (r * r),),
    "exp": (lambda r, a: r,),
    "exp2": (lambda r, a: r * math.log(2),),
    "expm1": (lambda r, a: a("exp"),),
    "log": (lambda r, a: 1 / a,),
    "log2": (lambda r, a: (1 / math.log(2)) / a,),
    "log10": (lambda r, a: (1 / math.log(10)) / a,),
    "log1p": (lambda r, a: 1 / (a + 1),),
    "sin": (lambda r, a: a("cos"),),
    "cos": (lambda r, a: -a("sin"),),
    "tan": (lambda r, a: r * r + 1,),
    "sinh": (lambda r, a: a("cosh"),),
    "cosh": (lambda r, a: a("sinh"),),
    "tanh": (lambda r, a: 1 - r * r,),
    "arcsin": (lambda r, a: 1 / (1 - a * a)("sqrt"),),
    "arccos": (lambda r, a: -1 / (1 - a * a)("sqrt"),),
    "arctan": (lambda r, a: 1 / (a * a + 1),),
    "arcsinh": (lambda r, a: 1 / a("hypot", 1),),
    "arccosh": (lambda r, a: 1 / (a * a - 1)("sqrt"),),
    "arctanh": (lambda r, a: 1 / (1 - a * a),),
}


def _carriers(node: Node) -> Sequence[int]:
    """The operands through which a derivative passes."""
    name, operands = node
    if name in INPUTS or name in _FLAT or name in ("cell", "interval"):
        return ()
    return operands[1:] if name == "where" else operands[:1] if name == "remainder" else operands


def pattern_of(program: Program, most: int) -> tuple[Array, Array] | None:
    """The rows and columns in which ∂f/∂y may be other than 0. None if they are more than most."""
    states: list[frozenset[int]] = []
    work_left = 50 * len(program.nodes) + 4 * most
    for node in program.nodes:
        reached = [states[k] for k in _carriers(node) if states[k]]
        if len(reached) > 1:
            states.append(reached[0].union(*reached[1:]))
            work_left -= len(states[-1])
            if work_left < 0:
                return None
        else:
            states.append(reached[0] if reached else frozenset(node[1] * (node[0] == "state")))
    counts = [len(states[k]) for k in program.outputs]
    if sum(counts) > most:
        return None
    columns = np.array([j for k in program.outputs for j in sorted(states[k])], dtype=np.intp)
    return np.arange(len(counts)).repeat(counts), columns


class Derivative(NamedTuple):
    """The outputs of ``program`` are those of the function, for each direction in turn."""

    program: Program
    constants: Array


def derivative_of(
    program: Program, constants: Array, seeds: Mapping[Node, int], most: int = MAX_OPERATIONS
) -> Derivative:
    """In direction d, the inputs whose seed is d all rise at the rate 1.

    It raises `TooLong` if that takes more than ``most`` operations.
    """
    graph = Graph(most)
    graph.constants += constants.tolist()
    walk = Walk(graph)
    tangents = walk.through(program, {node: {d: walk.one} for node, d in seeds.items()})[1]
    directions = range(max(seeds.values()) + 1)
    outputs = [tangent.get(d, walk.zero) for d in directions for tangent in tangents]
    return Derivative(prune(graph.nodes, outputs), np.array(graph.constants))


class Walk:
    """Writes programs and their derivatives into a graph that has their constants.

    A partial derivative that is not finite, as a root's at 0, is replaced by ``singular`` if that
    is given. It then spoils no direction in which its operand stands still.
    """

    def __init__(self, graph: Graph, singular: float | None = None) -> None:
        self._graph, self._node, self._singular = graph, graph.node, singular
        self._unbounded: set[int] = set()  # nodes that may be infinite where the outputs are not
        self.are_regular: list[int] = []  # for each partial derivative of a root: whether finite
        self.zero, self.one = graph.constant(0), graph.constant(1)

    def through(
        self, program: Program, seeds: Mapping[Node, Tangent]
    ) -> tuple[list[int], list[Tangent]]:
        """The nodes of the outputs and their tangents, from the tangents of some inputs."""
        values, tangents = list[int](), list[Tangent]()
        for node in program.nodes:
            name, operands = node
            inner = operands if name in INPUTS else [values[k] for k in operands]
            values.append(self._node(name, *inner))
            if name in _POLES or (name not in INPUTS and not self._unbounded.isdisjoint(inner)):
                self._unbounded.add(values[-1])
            carried = [tangents[k] for k in _carriers(node)]
            if any(carried):
                tangents.append(self._tangent(name, values[-1], inner, carried))
            else:
                tangents.append(seeds.get(node, _NO_TANGENT))
        return [values[k] for k in program.outputs], [tangents[k] for k in program.outputs]

    def _tangent(
        self, name: str, result: int, operands: Sequence[int], carried: list[Tangent]
    ) -> Tangent:
        node = self._node
        match name:
            case "add":
                return self._sum(*carried)
            case "subtract":
                return self._sum(
                    carried[0], {d: node("negative", x) for d, x in carried[1].items()}
                )
            case "negative":
                return {d: node("negative", x) for d, x in carried[0].items()}
            case "remainder":
                return carried[0]
            case "where":
                return self._either(operands[0], *carried)
            case "maximum" | "minimum":
                return self._either(node("equal", result, operands[0]), *carried)
        terms, total = [_Term(self._graph, k) for k in (result, *operands)], _NO_TANGENT
        for place, tangent in enumerate(carried):
            if tangent:
                is_special = name.startswith(SPECIAL)
                rule = _central_difference(name, place) if is_special else _RULES[name][place]
                factor = rule(*terms).node
                if self._singular is not None and (name in ROOTS or result in self._unbounded):
                    factor = self._finite(factor, name)
                scaled = {
                    d: factor if x == self.one else node("multiply", factor, x)
                    for d, x in tangent.items()
                }
                total = self._sum(total, scaled)
        return total

    def _finite(self, factor: int, name: str) -> int:
        assert self._singular is not None
        is_finite = self._node("equal", self._node("subtract", factor, factor), self.zero)
        if name in ROOTS:
            self.are_regular.append(is_finite)
        return self._node("where", is_finite, factor, self._graph.constant(self._singular))

    def _sum(self, a: Tangent, b: Tangent) -> Tangent:
        if not a or not b:
            return a or b
        self._graph.work_left -= (len(a) + len(b)) // 16
        return {**a, **b, **{d: self._node("add", a[d], b[d]) for d in sorted(a.keys() & b.keys())}}

    def _either(self, condition: int, a: Tangent, b: Tangent) -> Tangent:
        return {
            d: self._node("where", condition, a.get(d, self.zero), b.get(d, self.zero))
            for d in {**a, **b}
        }


def _central_difference(name: str, place: int) -> Callable[..., _Term]:
    """The rule for a function of `scipy.special`, good to about ten digits."""

    def rule(result: _Term, *operands: _Term) -> _Term:
        x = operands[place]
        increment = x("hypot", 1e-3) * EPS ** (1 / 3)
        above, below = (
            result.of(name, *operands[:place], moved, *operands[place + 1 :])
            for moved in (x + increment, x - increment)
        )
        slope: _Term = (above - below) / ((x + increment) - (x - increment))
        return slope

    return rule
