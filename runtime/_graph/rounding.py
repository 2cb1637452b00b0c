"""How large the rounding errors of the state are by the time that they reach a switch."""

from functools import partial, reduce

from .._problem.floats import HUGE
from .graph import Graph

_SLACK = 1e-13  # of the size of a switch's operands
_DEEPEST = 12  # operations between a switch and a term whose size is looked at
# Near their zeros, these pass on the errors of their operands at about full size.
_LIKE_SUMS = (
    *("add", "subtract", "negative", "absolute", "hypot", "sin", "cos", "tan", "sinh", "tanh"),
    *("arcsin", "arctan", "arcsinh", "arctanh", "expm1", "log1p"),
)


class Sizes:
    """The *size* of a node is what its rounding errors are relative to, as its terms may cancel.

    That of x - 1 is |x|. Only nodes that move with the state have one.
    """

    def __init__(self, graph: Graph, in_state: set[int]) -> None:
        self._graph, self._in_state = graph, in_state
        self._known: dict[int, int] = {}

    def slack(self, operands: tuple[int, ...]) -> int:
        """Of a switch with those operands."""
        node, number = self._graph.node, self._graph.constant
        slack = node("multiply", number(_SLACK), self._sum(operands, 0))
        return node("where", node("below", slack, number(HUGE)), slack, number(0))

    def _sum(self, terms: tuple[int, ...], depth: int) -> int:
        sizes = [self._size(k, depth + 1) for k in terms if k in self._in_state]
        return reduce(partial(self._graph.node, "add"), sizes) if sizes else self._graph.constant(0)

    def _size(self, k: int, depth: int) -> int:
        if depth > _DEEPEST:
            return self._graph.node("absolute", k)
        if k not in self._known:
            self._known[k] = self._by_rule(k, depth)
        return self._known[k]

    def _by_rule(self, k: int, depth: int) -> int:
        graph = self._graph
        (name, operands), node = graph.nodes[k], graph.node

        def size(x: int) -> int:
            return self._sum((x,), depth)

        def scaled(operation: str, a: int, b: int) -> int:
            return node(operation, size(a), node("absolute", b))

        if name in _LIKE_SUMS:
            return self._sum(operands, depth)
        match name:
            case "where":
                return node("where", operands[0], size(operands[1]), size(operands[2]))
            case "multiply":
                pairs = [pair for pair in (operands, operands[::-1]) if pair[0] in self._in_state]
                return reduce(partial(node, "add"), [scaled(name, *pair) for pair in pairs])
            case "divide":
                return node("add", scaled(name, *operands), node("absolute", k))
            case "log" | "log2" | "log10":
                return scaled("divide", operands[0], operands[0])
            case "sqrt":
                least = node("sqrt", node("multiply", graph.constant(_SLACK), size(operands[0])))
                return node("divide", size(operands[0]), node("add", k, least))
        return node("absolute", k)
