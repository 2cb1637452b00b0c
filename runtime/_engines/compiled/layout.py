"""Where a state and its settings lie in memory. Python writes them there, and kernels read them.

Everything takes eight bytes. A block's state is its numbers, then its short lists, then the arrays
that have lanes. Settings are packed field by field, with an array as the address of
its NumPy object, from which a kernel reads where its data is.
"""

import struct
from array import array
from collections.abc import Callable, Iterator
from ctypes import addressof, c_char
from functools import cache
from math import prod
from typing import Any, NamedTuple, get_origin

import numpy as np

from ..._methods.state import FIXED_LENGTHS, Field, MemberTable, Table, fields_of, members_of
from ..._problem.floats import Array
from ..._trace.guards import GuardCounts
from ..engine import Routine, state_of
from .model import CompiledModel

DATA_OFFSET = object.__basicsize__ // 8  # of that pointer, which NumPy's C interface fixes
ALIGNMENT = 8  # doubles in a cache line


class Lengths(NamedTuple):
    """Of the axes of a state."""

    size: int
    depth: int
    columns: int
    unknowns: int  # of a linear system that the kernel solves itself: the size, or 0
    counts: GuardCounts


class Linear(NamedTuple):
    """What an implicit method needs. The contexts are for the trampoline, or 0."""

    groups: Array = np.zeros(0)
    owners: Array = np.zeros(0)
    is_grouped: bool = False
    exact: int = 0  # the function for the Jacobian
    exact_context: int = 0
    trampoline: int = 0
    given_context: int = 0
    adopt_context: int = 0
    factor_context: int = 0
    solve_context: int = 0


class Link(NamedTuple):
    """The first settings of every call: the lengths of the axes, and the user's functions.

    A function is the address of ``void function(context, t, y, parameters, out, modes)``, or 0.
    """

    lengths: Lengths
    offsets: Array  # from `arrange`
    lanes: int
    fun: int
    fun_context: int
    alpha: int
    alpha_context: int
    guards: int  # it has fun's context
    parameters: Array  # one row for each member, or one for all
    parameter_stride: int  # from one member's row to the next
    key_low: int
    key_high: int
    linear: Linear


def by_axis(lengths: Lengths, width: int) -> dict[str, Any]:
    size, depth, columns, unknowns, counts = lengths
    named = {"size": size, "depth": depth, "columns": columns, "unknowns": unknowns, "lanes": width}
    return {**named, "guards": counts.outputs, "switches": counts.switches + 1, **FIXED_LENGTHS}


@cache
def fields_with_model(routine: Routine) -> list[Field]:
    """All fields of a block, in the order in which they lie."""
    fields = [*fields_of(CompiledModel, "model."), *fields_of(state_of(routine))]
    return sorted(fields, key=lambda field: ("lanes" in field.axes, len(field.axes)))


def arrange(fields: list[Field], lengths: dict[str, int]) -> list[int]:
    """The offset of each field, and then the length of the block, in doubles."""
    offsets, end = [], 0
    for field in fields:
        end += -end % lengths["lanes"] if "lanes" in field.axes else 0
        offsets.append(end)
        end += prod(lengths[axis] for axis in field.axes)
    return [*offsets, end]


NUMBER, TEXT, TUPLE, ARRAY, TABLE, RECORD = range(6)


@cache
def parts_of(record: type) -> tuple[tuple[int, Any], ...]:
    """How each field of some settings is packed, and its annotation."""

    def form(kind: Any) -> int:
        if kind is Table or kind is MemberTable:
            return TABLE  # the array, and the length of its last axis
        if get_origin(kind) is tuple:
            return TUPLE  # the address of a copy, and its length
        if kind in (int, bool, float):
            return NUMBER
        return TEXT if kind is str else RECORD if hasattr(kind, "_fields") else ARRAY

    return tuple((form(kind), kind) for kind in members_of(record).values())


def _words(record: type, source: str) -> Iterator[tuple[str, str]]:
    """The struct codes of some settings, and the Python expressions for their values."""
    for k, (form, kind) in enumerate(parts_of(record)):
        value = f"{source}[{k}]"
        array_object = f"id({value}) if {value}.flags.c_contiguous else None"  # None is refused
        if form == NUMBER:
            yield "d" if kind is float else "q", value
        elif form == TUPLE:
            yield "qq", f"*copied({value}, keep)"
        elif form == ARRAY:
            yield "q", array_object
        elif form == TABLE:
            yield "qq", f"{array_object}, {value}.shape[2]"
        elif form == RECORD:
            yield from _words(kind, value)


def _copied(values: tuple[float, ...], keep: list[Any]) -> tuple[int, int]:
    keep.append(copy := array("d", values))
    return copy.buffer_info()


@cache
def packer_for(record: Any) -> Callable[[Any, list[Any]], bytes]:
    """pack(settings, keep). Both must outlive the call of the kernel that reads the bytes.

    It is written out as one expression, since a short solve spends much of its time here.
    """
    codes, values = zip(*_words(record, "settings"), strict=True)
    scope = {"pack": struct.Struct("".join(codes)).pack, "copied": _copied}
    packer: Callable[..., bytes] = eval(f"lambda settings, keep: pack({', '.join(values)})", scope)
    return packer


def address_of(values: Array) -> int:
    """Quicker than ``values.ctypes.data``, and refuses what is not contiguous and writable."""
    return addressof(c_char.from_buffer(values)) if values.size else 0  # type: ignore[arg-type]
