"""The data that the algorithms work on, and the few operations that they may use.

A *block* of paths advances together, one path in each *lane*. A `Lanes` value has one number for
each: it is a NumPy array on one back end and a SIMD vector on the other. A plain ``int`` or
``float`` is common to all lanes, and only those may steer ``if``, ``for`` and ``while``.

A path that chooses its own steps has a block to itself. A fused kernel may run several such blocks
side by side as a *masked batch*, where every number has lanes and a branch becomes a mask.

Vectors are handled as ``for c in model.components: y[c] = ...``. Compiled, c counts the components.
On NumPy it is one slice of them all, so ``y[c]`` is a view there: do not keep it past a write.

Besides arithmetic, comparisons and calls of each other, the algorithms use ``abs``, ``min``,
``max``, ``int``, ``float``, ``len``, ``range`` and the functions below. A local name keeps one
type, and the translator refuses all else. Settings
are named tuples, and what changes from step to step is a `State`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from types import SimpleNamespace
from typing import Annotated, Any, NamedTuple, TypeVar, get_origin, get_type_hints

import numpy as np

from .._problem.floats import HUGE, TINY, Array

NORMALS_AT_ONCE = 8
FIXED_LENGTHS = {"normals": NORMALS_AT_ONCE, "points": 8, "samples": 4, "work": 3}
Component = int | slice
_Procedure = TypeVar("_Procedure", bound=Callable[..., None])

# The fields of a State, by their axes. A matrix belongs to `Model.base`.
Lanes = Annotated[Array, "lanes"]
Vector = Annotated[Array, "size", "lanes"]
Vectors = Annotated[Array, "depth", "size", "lanes"]
Matrix = Annotated[Array, "columns", "base", "lanes"]
Normals = Annotated[Array, "normals", "size", "lanes"]
LagrangeWeights = Annotated[Array, "points", "lanes"]
GuardValues = Annotated[Array, "guards", "lanes"]
EventValues = Annotated[Array, "events", "lanes"]
ResetRows = Annotated[Array, "reset_rows", "size", "lanes"]  # as in `_problem.resets`
Modes = Annotated[list[float], "switches"]
Coefficients = Annotated[list[float], "depth"]

# Arrays in the settings, read and written as table[row, c]. Their last axis covers all blocks.
Table = Annotated[Array, "rows", "size", "paths"]
MemberTable = Annotated[Array, "rows", "size", "members"]  # a lane sees its member's column
NO_TABLE = np.zeros((0, 1, 1))

where, maximum, minimum = np.where, np.maximum, np.minimum


def each(start: int, stop: int) -> Iterable[Component]:
    """Those entries of an array, to be handled as components are."""
    return [slice(start, stop)] if start < stop else []


def apart(components: Iterable[Component]) -> Iterable[Component]:
    """The same, for a loop whose rounds share nothing. A single path takes several at once."""
    return components


def in_vectors(count: int) -> range:
    """A range of whole vectors, whose rounds meet only through `total` and `peak`."""
    return range(count)


def unrolled(start: int, stop: int) -> range:
    """A range that a fused kernel, which knows its length, writes out."""
    return range(start, stop)


def anywhere(condition: Lanes) -> bool:
    """Whether it holds in any lane."""
    return bool(condition.any())


def total(values: Lanes) -> Lanes:
    """The sum over those components that ``c`` stands for."""
    return values[0] if len(values) == 1 else np.add.reduce(values)


def peak(values: Lanes) -> Lanes:
    """Their maximum."""
    return np.maximum.reduce(values)


def only(values: Lanes) -> float:
    """The number of a block that has a single lane."""
    return float(values[0])


def rough_log2(x: float) -> float:
    """Of x ≥ 0: exact at the powers of 2, and linear between them. It lies within ±1025."""
    mantissa, exponent = math.frexp(max(x, TINY) if x <= HUGE else HUGE)
    return exponent + 2 * mantissa - 2


def nearest(x: float) -> float:
    """The nearest whole number to a finite x."""
    return float(round(x))


def or_all(count: int, most: int) -> int:
    """The length of a loop that may as well go on to ``most``, which spares a mask."""
    return count


def together(condition: bool, beat: int, period: int) -> bool:
    """The test of a routine's main loop. A masked batch replaces a block for which it fails.

    ``beat`` counts the rounds modulo the period. A block that joins the batch waits until it is in
    time with the others, so that work which falls on one beat is skipped on the rest.
    """
    return condition


def usual(procedure: _Procedure) -> _Procedure:
    """Mark a procedure that most often all blocks call at once, which repays an unmasked copy."""
    procedure.is_usual = True  # type: ignore[attr-defined]
    return procedure


class State:
    """A record whose annotated fields a back end allocates, as zeros. They may be States too."""


_Record = TypeVar("_Record", bound=State)


class Field(NamedTuple):
    name: str  # with dots, if it lies in an inner record
    kind: type  # int or float
    axes: tuple[str, ...]


members_of: Callable[[Any], dict[str, Any]] = cache(partial(get_type_hints, include_extras=True))


def fields_of(record: type[State], prefix: str = "") -> Iterator[Field]:
    """The numbers and arrays of a record, and of the records within it."""
    for name, kind in members_of(record).items():
        if get_origin(kind) is Annotated:
            yield Field(prefix + name, float, kind.__metadata__)
        elif issubclass(kind, State):
            yield from fields_of(kind, f"{prefix}{name}.")
        else:
            yield Field(prefix + name, kind, ())


def names_of(record: type[_Record], prefix: str = "") -> _Record:
    """The record with each field's dotted name as its value.

    Python reaches a kernel's fields through this, so that mypy checks their names.
    """
    names: Any = SimpleNamespace()
    for name, kind in members_of(record).items():
        is_record = get_origin(kind) is None and issubclass(kind, State)
        setattr(names, name, names_of(kind, f"{prefix}{name}.") if is_record else prefix + name)
    return names
