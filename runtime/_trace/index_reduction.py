"""Constraints of index 2 and 3, brought down to index 1 by differentiating a trace.

A row 0 = c(t, y) that holds no algebraic variable is differentiated along the solution until it
does, k times. It is replaced by (d/dt + κ)ᵏ c = 0, so that c returns to 0 if it drifts (Baumgarte,
1972). κ is twice the rate at which the constraint's gradient turns: without that there is little
drift, and so no time scale needs to be given.

A start must meet c = 0 and its lower derivatives, which are the *hidden* constraints.
"""

from dataclasses import replace
from functools import partial, reduce
from math import comb
from typing import Any, NamedTuple

import numpy as np

from .._graph.derivatives import Tangent, Walk, pattern_of
from .._graph.graph import Graph
from .._graph.program import MAX_OPERATIONS, Inputs, Node, Program, prune
from .._problem.floats import EPS, Array
from .._problem.mass import Entries, Mass
from .._problem.problem import Problem
from .._problem.resets import Resets
from .._problem.system import System
from .capture import Trace

_MOST_DERIVATIVES, _MOST_ITERATIONS = 3, 50
_MOST_DENSE = 10**6  # entries of a gradient
_NOT_SMOOTH = {"where", "less", "less_equal", "absolute", "maximum", "minimum", "floor", "rint"}
_NOT_SMOOTH |= {"below", "equal", "not_equal", "fmod", "lookup"}


class _Level(NamedTuple):
    """The constraints, or their derivatives of one order."""

    length: int
    program: Program  # their values, and then the entries of their gradients
    rows: Array
    columns: Array


class Constraints(NamedTuple):
    """Those of higher index, and the hidden ones."""

    fun: Trace  # of index 1
    levels: list[_Level]
    weights: Array  # of the components, for the least move

    def imposed(self, problem: Problem) -> Problem:
        """The problem whose starts and resets meet them. A start that cannot is NaN."""
        system, resets = problem.system, problem.options.resets
        t, y0 = problem.times.span[0], np.broadcast_to(problem.y0, (system.size, problem.members))
        moved = [self._onto(t, y, problem.args_of(k)) for k, y in enumerate(y0.T)]
        posed = replace(problem, y0=np.transpose(moved), given_y0=problem.y0)
        if resets is not None:
            changes = (partial(self._after, system, resets, k) for k in range(len(resets.changes)))
            posed.options = problem.options._replace(resets=resets._replace(changes=tuple(changes)))
        return posed

    def _after(
        self, system: System, resets: Resets, number: int, t: float, y: Array, *args: Any
    ) -> Array:
        changed = resets.changed(system, number, t, system.pack(y), args)
        return system.unpack(self._onto(t, changed, args))

    def _onto(self, t: float, y: Array, args: tuple[Any, ...]) -> Array:
        """By Gauss and Newton, one level after another: positions first, and then velocities."""
        y, parameters, is_free = y.copy(), self.fun.parameters(args), np.ones(len(y), bool)
        for level in self.levels:
            previous, values = np.inf, np.empty(len(level.program.outputs))
            for _ in range(_MOST_ITERATIONS):
                level.program.evaluate(Inputs([t], y, parameters, self.fun.constants), values)
                misses, gradient = values[: level.length], values[level.length :]
                sizes = np.bincount(level.rows, np.abs(gradient * y[level.columns]), level.length)
                if not np.isfinite(values).all():
                    return np.nan * y
                worst = (np.abs(misses) / (sizes + 1e-300)).max()
                if worst <= 4 * EPS or previous / 2 < worst < 1e-10:
                    break
                scales, previous = is_free / np.sqrt(self.weights), worst
                entries = Entries(level.rows, level.columns, gradient * scales[level.columns])
                y -= scales * _least_solution(entries, misses, len(y))
            else:
                return np.nan * y
            is_free[level.columns] = False
        return y


def _least_solution(entries: Entries, right: Array, size: int) -> Array:
    if len(right) * size <= _MOST_DENSE:
        matrix = np.zeros((len(right), size))
        matrix[entries[:2]] = entries.values
        return np.asarray(np.linalg.lstsq(matrix, right)[0])
    from scipy.sparse import csr_array, linalg

    matrix = csr_array((entries.values, entries[:2]), shape=(len(right), size))
    return np.asarray(linalg.lsmr(matrix, right, atol=1e-12, btol=1e-12)[0])


class _Differentiator:
    def __init__(self, fun: Trace, mass: Mass, inverse: Entries) -> None:
        self.graph = graph = Graph(MAX_OPERATIONS)
        graph.constants += fun.constants.tolist()
        self.walk = Walk(graph)
        self.f = self.walk.through(fun.program, {})[0]
        self._seeds: dict[Node, Tangent] = {("time", (0,)): {0: self.walk.one}}
        for row, column, value in zip(*(x.tolist() for x in inverse), strict=True):
            term = self.f[column]
            term = term if value == 1 else graph.node("multiply", graph.constant(value), term)
            known = self._seeds.get(("state", (row,)))
            self._seeds["state", (row,)] = {0: graph.node("add", known[0], term) if known else term}
        self._units: dict[Node, Tangent] = {
            ("state", (j,)): {j: self.walk.one} for j in range(mass.size)
        }

    def rates(self, nodes: list[int]) -> list[int]:
        tangents = self.walk.through(prune(self.graph.nodes, nodes), self._seeds)[1]
        return [tangent.get(0, self.walk.zero) for tangent in tangents]

    def gradients(self, nodes: list[int]) -> list[Tangent]:
        return self.walk.through(prune(self.graph.nodes, nodes), self._units)[1]

    def total(self, terms: list[int]) -> int:
        return reduce(partial(self.graph.node, "add"), terms)


def _lack_algebraic(program: Program, mass: Mass) -> Array:
    """For each output: whether it is free of algebraic variables."""
    pattern = pattern_of(program, MAX_OPERATIONS * 10)
    is_free = np.full(len(program.outputs), pattern is not None)
    if pattern is not None:
        is_free[pattern[0][np.isin(pattern[1], mass.algebraic.rows)]] = False
    return is_free


def constraints_of(fun: Trace, system: System) -> Constraints | None:
    """None if there are none of higher index, or if differentiating them does not help."""
    mass = system.mass
    if mass is None or not len(rows := mass.zero_rows):
        return None
    own = prune(fun.program.nodes, [fun.program.outputs[row] for row in rows.tolist()])
    if not len(rows := rows[_lack_algebraic(own, mass)]) or (inverse := mass.inverse()) is None:
        return None
    calculus = _Differentiator(fun, mass, inverse)
    open_rows, levels = rows.tolist(), list[_Level]()
    chains = {row: [calculus.f[row]] for row in open_rows}
    while open_rows:
        if len(levels) == _MOST_DERIVATIVES:
            return None
        values = [chains[row][-1] for row in open_rows]
        levels.append(_level(calculus, values))
        rates = calculus.rates(values)
        for row, rate in zip(open_rows, rates, strict=True):
            chains[row].append(rate)
        open_rows = np.compress(
            _lack_algebraic(prune(calculus.graph.nodes, rates), mass), open_rows
        ).tolist()
    _require_support(system, levels)

    outputs = list(calculus.f)
    for row, rate in zip(chains, _turning(calculus, [x[0] for x in chains.values()]), strict=True):
        outputs[row] = _damped(calculus.graph, chains[row], rate)
    program, constants = prune(calculus.graph.nodes, outputs), np.array(calculus.graph.constants)
    weights = np.bincount(mass.entries.columns, np.abs(mass.entries.values), mass.size)
    reduced = replace(fun, program=program, constants=constants, is_reduced=True)
    return Constraints(reduced, levels, np.where(weights, weights, 1.0))


def _level(calculus: _Differentiator, values: list[int]) -> _Level:
    gradients = enumerate(calculus.gradients(values))
    places = [(row, column, node) for row, own in gradients for column, node in own.items()]
    rows, columns, nodes = np.array(places, dtype=np.intp).reshape(-1, 3).T
    return _Level(len(values), prune(calculus.graph.nodes, values + nodes.tolist()), rows, columns)


def _require_support(system: System, levels: list[_Level]) -> None:
    if system.jac is not None or system.pattern is not None:
        raise ValueError(
            "this mass and fun have index 2 or more, so the solver differentiates them, and jac, "
            "jac_sparsity, lband and uband do not apply. Leave those out"
        )
    values = (prune(x.program.nodes, x.program.outputs[: x.length]) for x in levels)
    if any(name in _NOT_SMOOTH for program in values for name, _ in program.nodes):
        raise ValueError(
            "with this mass a constraint has index 2 or more, and so must be smooth. But it has "
            "a kink, a jump or a table. Smooth it, or write it with its algebraic variable"
        )


def _turning(calculus: _Differentiator, constraints: list[int]) -> list[int]:
    """κ for each."""
    graph, node = calculus.graph, calculus.graph.node
    gradients = [list(x.values()) for x in calculus.gradients(constraints)]
    rates, found = iter(calculus.rates([x for own in gradients for x in own])), []
    for own in gradients:
        size, change = (
            calculus.total([graph.constant(1e-200), *(node("multiply", x, x) for x in entries)])
            for entries in (own, [next(rates) for _ in own])
        )
        found.append(
            node("multiply", graph.constant(2), node("sqrt", node("divide", change, size)))
        )
    return found


def _damped(graph: Graph, chain: list[int], rate: int) -> int:
    """(d/dt + κ)ᵏ c by Horner's rule, from c and its k derivatives."""
    total, k = chain[0], len(chain) - 1
    for n, derivative in enumerate(chain[1:], 1):
        term = graph.node("multiply", graph.constant(comb(k, n)), derivative)
        total = graph.node("add", graph.node("multiply", rate, total), term)
    return total
