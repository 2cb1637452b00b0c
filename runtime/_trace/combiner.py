"""Put together the changes that tests make to an expression when each is flipped alone."""

from collections import Counter
from functools import partial, reduce
from itertools import chain

import numpy as np

from .._graph.graph import Graph
from .._graph.program import INPUTS, TooLong

Variants = tuple[tuple[int, int], ...]  # a condition, and the node that applies under it
Term = tuple[int, int]  # a sign and a node


def _may_be(graph: Graph, node: int, other: int) -> bool:
    name, operands = graph.nodes[node]
    return name == "where" and other in operands[1:]


class Combiner:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[tuple[int, Variants], int] = {}

    def combine(self, base: int, variants: Variants) -> int:
        variants = tuple(self._narrowed(base, *each) for each in variants if each[1] != base)
        if not variants:
            return base
        if (base, variants) not in self._known:
            self._known[base, variants] = self._combine(base, variants)
        return self._known[base, variants]

    def _narrowed(self, base: int, condition: int, node: int) -> tuple[int, int]:
        """A variant that is itself a choice between the base and a change, as that change alone."""
        graph = self._graph
        while _may_be(graph, node, base):
            test, then, otherwise = graph.nodes[node][1]
            zero = graph.constant(0)
            differs = graph.node("equal" if then == base else "not_equal", test, zero)
            condition = graph.node("where", condition, differs, zero)
            node = otherwise if then == base else then
        return condition, node

    def _combine(self, base: int, variants: Variants) -> int:
        graph = self._graph
        if len(variants) == 1:
            return graph.select(variants[0][0], [variants[0][1]], [base])[0]
        name, operands = graph.nodes[base]
        if name not in (*INPUTS, "add", "subtract") and all(
            graph.nodes[v][0] == name for _, v in variants
        ):
            parts = (
                tuple((c, graph.nodes[v][1][k]) for c, v in variants) for k in range(len(operands))
            )
            return graph.node(name, *map(self.combine, operands, parts))
        return self._combine_sums(base, variants)

    def _terms(self, node: int) -> tuple[list[Term], float]:
        """The node as a sum: its terms, and its constant."""
        terms, constant, waiting = [], 0.0, [(1, node)]
        while waiting:
            sign, node = waiting.pop()
            (name, operands), number = self._graph.nodes[node], self._graph.number_at(node)
            if name in ("add", "subtract"):
                waiting += (sign if name == "add" else -sign, operands[1]), (sign, operands[0])
            elif number is not None:
                constant += sign * number
            else:
                terms.append((sign, node))
            if len(terms) > 100_000:
                raise TooLong("its branches take too long to follow")
        return terms, constant

    def _combine_sums(self, base: int, variants: Variants) -> int:
        graph, (terms, constant) = self._graph, self._terms(base)
        zero = graph.constant(0)
        changes: list[list[tuple[int, int]]] = [[] for _ in terms]
        dropped: list[list[int]] = [[] for _ in terms]
        extra: list[Term] = []
        replacing: set[int] = set()  # the conditions that bring terms of their own
        for condition, node in variants:
            own, own_constant = self._terms(node)
            if own_constant != constant:
                extra.append(
                    (
                        1,
                        graph.node(
                            "where", condition, graph.constant(own_constant - constant), zero
                        ),
                    )
                )
            missing = Counter(terms) - Counter(own)
            added = list((Counter(own) - Counter(terms)).elements())
            for k, term in enumerate(terms):
                if missing[term]:
                    missing[term] -= 1
                    name, signed = graph.nodes[term[1]][0], [t for t in added if t[0] == term[0]]
                    like = chain(
                        (t for t in signed if _may_be(graph, t[1], term[1])),
                        (t for t in signed if len(terms) > 1 and graph.nodes[t[1]][0] == name),
                    )
                    if (twin := next(like, None)) is not None:
                        added.remove(twin)
                        changes[k].append((condition, twin[1]))
                    else:
                        dropped[k].append(condition)
            extra += [(sign, graph.node("where", condition, term, zero)) for sign, term in added]
            if added or own_constant != constant:
                replacing.add(condition)

        total = graph.constant(constant)
        for k, (sign, node) in enumerate([*terms, *extra]):
            if k < len(terms):
                node = self.combine(node, tuple(changes[k]))
                for condition in dropped[k]:
                    node = graph.node("where", condition, zero, node)
            total = graph.node("add" if sign > 0 else "subtract", total, node)
        for k in range(len(terms)):
            if not replacing.isdisjoint(dropped[k]):
                total = self._unless_two([*dropped[k], *(c for c, _ in changes[k])], total)
        return total

    def _unless_two(self, conditions: list[int], node: int) -> int:
        """NaN where two of them hold: each replaced one term, and no run has shown both at work."""
        if len(conditions) < 2:
            return node
        graph = self._graph
        count = reduce(partial(graph.node, "add"), conditions)
        graph.is_partial, is_unknown = True, graph.node("below", graph.constant(1), count)
        return graph.node("where", is_unknown, graph.constant(np.nan), node)
