"""A copy of the user's function in which `math`, array constructors and buffers accept tracers.

The user's own function and globals are never changed.
"""

import functools
import math
from collections.abc import Callable
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np

from .program import LIBRARY, VECTOR
from .scope import is_library, names_in
from .tracer import Tracer, apply, traced

_FLOAT_TYPES = (None, float, complex, np.float64, np.complex128, object)


class _Module:
    """A module with some of its functions replaced."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        return _REPLACEMENTS.get(id(value), value)


def _scalar(original: Callable[..., Any], name: str) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        if len(operands) == getattr(np, name).nin and any(isinstance(x, Tracer) for x in operands):
            return apply(name, *operands)
        return original(*operands)

    return function


def _filled(original: Callable[..., Any]) -> Callable[..., Any]:
    """For zeros, empty and the like: an array of floats becomes one that tracers can be put in."""

    def function(*args: Any, **options: Any) -> Any:
        array = (np.zeros if original is np.empty else original)(*args, **options)
        return traced(array.astype(object)) if array.dtype in (float, complex) else array

    return function


def _converted(original: Callable[..., Any]) -> Callable[..., Any]:
    """For array and asarray: a request for floats leaves tracers as they are."""

    def function(value: Any, dtype: Any = None, **options: Any) -> Any:
        array = original(value, **options)
        if array.dtype == object and dtype in _FLOAT_TYPES:
            return traced(array)
        return original(value, dtype, **options)

    return function


_MATH = {**{name: name for name in (*VECTOR, "fabs")}, **{c: name for name, c in LIBRARY.items()}}
_REPLACEMENTS: dict[int, Any] = {
    id(math): _Module(math),
    id(np): _Module(np),
    **{id(vars(math)[c]): _scalar(vars(math)[c], n) for c, n in _MATH.items() if c in vars(math)},
    **{id(original): _filled(original) for original in (np.zeros, np.ones, np.empty)},
    **{id(original): _converted(original) for original in (np.array, np.asarray)},
}


def stand_in(value: Any, copies: dict[int, Any]) -> Any:
    """The value as a trace should see it. ``copies`` maps ids to stand-ins, and is added to."""
    for table in (copies, _REPLACEMENTS):
        if id(value) in table:
            return table[id(value)]
    if isinstance(value, FunctionType):
        return value if is_library(value.__module__) else _copy(value, copies)
    if isinstance(value, MethodType):
        return MethodType(stand_in(value.__func__, copies), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(stand_in(value.func, copies), *value.args, **value.keywords)
    if type(value).__module__.startswith("numba") and hasattr(value, "py_func"):
        return stand_in(value.py_func, copies)
    return value


def callable_stand_in(function: Any, copies: dict[int, Any]) -> Any:
    """The same, for what may also be an object with a ``__call__`` of its own."""
    call = vars(type(function)).get("__call__")
    if isinstance(call, FunctionType) and not is_library(call.__module__):
        function = MethodType(call, function)
    return stand_in(function, copies)


def _copy(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    scope = dict(function.__globals__)
    originals = function.__closure__ or ()
    cells = tuple(CellType() for _ in originals)
    copy = copies[id(function)] = FunctionType(function.__code__, scope, closure=cells)
    copy.__defaults__ = tuple(stand_in(value, copies) for value in function.__defaults__ or ())
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, dict(function.__dict__)
    for name in names_in(function.__code__):
        if name in scope:
            scope[name] = stand_in(scope[name], copies)
    for cell, original in zip(cells, originals, strict=True):
        if original != CellType():
            cell.cell_contents = stand_in(original.cell_contents, copies)
    return copy
