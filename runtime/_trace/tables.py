"""Tables of constants at a traced place: indices, searches and piecewise polynomials."""

from typing import Any

import numpy as np

from .._graph.graph import Value
from .._graph.program import Untraceable
from .._problem.floats import Array
from .tracer import Tracer, apply, is_traced

_MOST_TRACED = 64  # entries


def short_or_constant_table(values: Any) -> Array:
    """The entries of a short one may be traced, as when they are parameters to be fitted."""
    if is_traced(values) and len(values) <= _MOST_TRACED:
        return np.array(list(values), dtype=object)
    return constant_table(values) * 1.0


def constant_table(values: Any) -> Array:
    if is_traced(values):
        raise Untraceable("it looks up a table that depends on its input")
    table = np.asarray(values)
    return np.array(table.tolist()) if table.dtype == object else table


def _lookup(table: Array, index: Tracer) -> Any:
    """table[index], for an index that is in range."""
    if table.ndim > 1:
        columns = np.empty(table.shape[1:], dtype=object)
        for place in np.ndindex(columns.shape):
            columns[place] = _lookup(table[:, *place], index)
        return columns
    if table.dtype == object:
        value = table[0]
        for k in range(1, len(table)):
            value = apply("where", index == k, table[k], value)
        return value
    if table.dtype.kind == "c":
        return _lookup(table.real, index) + 1j * _lookup(table.imag, index)
    graph = index.graph
    return Tracer(graph, Value(graph.node("lookup", (index + graph.table(table)).value.real)))


def entry(table: Array, index: Tracer) -> Any:
    """table[index] as Python has it, with NaN in place of an IndexError."""
    index.graph.is_partial = True
    index = apply("where", index < 0, index + len(table), index)
    is_inside = (index >= 0) & (index < len(table))
    return _lookup(table, apply("where", is_inside, index, 0)) * apply(
        "where", is_inside, 1, np.nan
    )


def search(knots: Array, x: Tracer, side: str = "right") -> Tracer:
    return Tracer(x.graph, Value(x.graph.search(knots, x.value.real, side)))


def piecewise_polynomial(knots: Array, coefficients: Array, x: Tracer, side: str = "right") -> Any:
    """As SciPy's PPoly, whose end pieces extend. Coefficients are (power, piece, ...), falling."""
    piece = search(knots[1:-1], x, side)
    offset, value = x - _lookup(knots[:-1], piece), _lookup(coefficients[0], piece)
    for row in coefficients[1:]:
        value = value * offset + _lookup(row, piece)
    return value


def outside(x: Tracer, low: float, high: float, value: Any, below: Any, above: Any) -> Any:
    """The value within the closed interval, and the others on either side."""
    return np.where(x < low, below, np.where(x > high, above, value))
