"""What the built-in functions and those of `_kernels.state` become in machine code."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._kernels import state as basics
from . import mathematics
from .ir import FLOAT, INT, Function, Value
from .views import View


class Range(NamedTuple):
    start: Any
    stop: Any
    step: int = 1
    is_unrolled: bool = False
    is_apart: bool = False
    is_whole: bool = False  # it fills whole vectors


def _extreme(relation: str, out: Function, a: Any, b: Any) -> Any:
    """b where it is so related to a, else a. So it is NaN if a is, like Python's max and min."""
    if not (isinstance(a, Value) or isinstance(b, Value)):
        return max(a, b) if relation == ">" else min(a, b)
    a, b = out.common(a, b)
    return b.compare(relation, a).select(b, a)


def _where(out: Function, condition: Value, a: Any, b: Any) -> Value:
    """Opaque, or LLVM turns ``x = where(c, a, x)`` into a masked store, which is slow on AMD's."""
    value = condition.select(a, b)
    return value.opaque() if value.width > 1 else value


def _over_components(join: Callable[[Value, Value], Value], out: Function, x: Any) -> Any:
    """Only a single path has several components in a vector. Elsewhere its lanes are paths."""
    while out.is_one_path and isinstance(x, Value) and (half := x.width // 2):
        x = join(x.lanes(0, half), x.lanes(half, half)) if half > 1 else join(x.lane(0), x.lane(1))
    return x


def _larger(a: Value, b: Value) -> Value:
    """NaN if either is."""
    return (b.compare(">", a) | b.compare("!=", b)).select(b, a)


def _as_int(out: Function, x: Any) -> Any:
    if not isinstance(x, Value):
        return int(x)
    return x.cast("fptosi", INT) if x.kind == FLOAT else out.value(x, INT, x.width)


BUILT_IN: dict[Any, Callable[..., Any]] = {
    abs: lambda out, x: abs(x),
    max: partial(_extreme, ">"),
    min: partial(_extreme, "<"),
    int: _as_int,
    float: lambda out, x: out.value(x, FLOAT, x.width) if isinstance(x, Value) else float(x),
    len: lambda out, x: x.length if isinstance(x, View) else len(x),
    range: lambda out, *ends: Range(*ends) if len(ends) > 1 else Range(0, *ends),
    basics.each: lambda out, start, stop: Range(start, stop),
    basics.apart: lambda out, rounds: rounds._replace(is_apart=True),
    basics.in_vectors: lambda out, count: Range(0, count, is_apart=True, is_whole=True),
    basics.unrolled: lambda out, start, stop: Range(start, stop, is_unrolled=True),
    basics.where: _where,
    basics.maximum: partial(_extreme, ">"),
    basics.minimum: partial(_extreme, "<"),
    basics.anywhere: lambda out, condition: condition.any(),
    basics.total: partial(_over_components, operator.add),
    basics.peak: partial(_over_components, _larger),
    basics.rough_log2: lambda out, x: mathematics.rough_log2(x),
    basics.nearest: lambda out, x: x.llvm("rint"),
    basics.or_all: lambda out, count, most: count,
    basics.together: lambda out, condition, beat, period: condition,
    basics.only: lambda out, x: x.lane(0),
}
