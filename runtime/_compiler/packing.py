"""A kernel's settings as bytes. Python writes them, and `views.unpack` reads them.

They are packed field by field, in eight bytes each. An array is the address of its NumPy object,
from which a kernel reads where its data is.
"""

import struct
from array import array
from collections.abc import Callable, Iterator
from ctypes import addressof, c_char
from functools import cache
from typing import Any, get_origin

from .._kernels.state import MemberTable, Table, members_of
from .._problem.floats import Array

DATA_OFFSET = object.__basicsize__ // 8  # of that pointer, which NumPy's C interface fixes
ALIGNMENT = 8  # doubles in a cache line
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
