"""A copy of the user's function, and of what it reads, in which everything accepts tracers.

The user's own objects are never changed. A function that tries to change its copies is refused.
"""

import dataclasses
import functools
from collections import deque
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from .._problem.floats import Array
from . import numpy_functions, scipy_objects, tables  # noqa: F401
from .built_ins import BUILT_INS, REPLACEMENTS
from .bytecode import facts_of
from .origins import Origin, is_library, origin_of
from .program import Untraceable
from .tracer import Tracer, call_numpy, is_traced, plain, traced

_ATOMS = frozenset((float, int, complex, bool, str, bytes, type(None), np.float64, Tracer))


class StandIns:
    """``buffers`` are the stand-ins of arrays that the function writes to, by their ids."""

    def __init__(self, buffers: dict[int, Array]) -> None:
        self._known: dict[int, tuple[Any, Any]] = {key: (None, b) for key, b in buffers.items()}
        self._containers: list[tuple[Any, list[Any]]] = []

    def __call__(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) not in self._known:
            self._known[id(value)] = value, value  # for an object that holds itself
            self._known[id(value)] = value, self._make(value)
        return self._known[id(value)][1]

    def proxy(self, record: Any) -> Any:
        """For an object whose attributes hold stand-ins already."""
        for item in (getattr(record, field.name, None) for field in dataclasses.fields(record)):
            self._known.setdefault(id(item), (item, item))
        return self(record)

    def check_unchanged(self) -> None:
        for container, items in self._containers:
            now = _items(container)
            if len(now) != len(items) or any(a is not b for a, b in zip(now, items, strict=True)):
                raise Untraceable(
                    f"it keeps state between calls, in a {type(container).__mro__[-2].__name__}"
                )

    def _make(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in REPLACEMENTS:
            return REPLACEMENTS[id(value)]
        if kind is FunctionType and not is_library(value):
            return self._function(value)
        if kind is MethodType and not is_library(value.__func__):
            return MethodType(self(value.__func__), self(value.__self__))
        if kind is MethodType and self(value.__self__) is not value.__self__:
            return getattr(self(value.__self__), value.__name__)
        if kind is functools.partial:
            keywords = {key: self(item) for key, item in value.keywords.items()}
            return functools.partial(self(value.func), *map(self, value.args), **keywords)
        if kind is np.ndarray and value.dtype.kind in "biufc":
            table = value.view(_Array)
            table.flags.writeable = False
            return table
        if isinstance(value, tuple) and (kind is tuple or hasattr(kind, "_make")):
            return _Tuple(map(self, value)) if kind is tuple else value._make(map(self, value))  # type: ignore[attr-defined]
        if kind in (list, dict, set, deque):
            copy = (
                {key: self(item) for key, item in value.items()}
                if kind is dict
                else (_List if kind is list else kind)(map(self, value))
            )
            self._containers.append((copy, _items(copy)))
            return copy
        if kind is type(np.sum) or kind is np.ufunc:
            return _NumpyFunction(value)
        if kind is np.vectorize:
            return np.vectorize(self(value.pyfunc), otypes=[object])
        if kind.__module__.startswith("numba") and hasattr(value, "py_func"):
            return self(value.py_func)
        if kind is SimpleNamespace or isinstance(value, ModuleType) or _is_users_object(value):
            return _Proxy(value, self)
        home = value.__module__ if isinstance(value, FunctionType | type) else kind.__module__
        return scipy_objects.stand_in(value) if home.startswith("scipy") else value

    def _function(self, function: FunctionType) -> FunctionType:
        scope = {**function.__globals__, "__builtins__": BUILT_INS}
        originals = function.__closure__ or ()
        cells = tuple(CellType() for _ in originals)
        copy = FunctionType(function.__code__, scope, closure=cells)
        self._known[id(function)] = function, copy
        copy.__defaults__ = tuple(map(self, function.__defaults__ or ()))
        copy.__kwdefaults__ = {key: self(x) for key, x in (function.__kwdefaults__ or {}).items()}
        copy.__dict__ = self(function.__dict__)
        for name in facts_of(function.__code__).names:
            if name in function.__globals__:
                scope[name] = self(function.__globals__[name])
        for cell, original in zip(cells, originals, strict=True):
            if original != CellType():
                cell.cell_contents = self(original.cell_contents)
        return copy


def _items(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _is_users_object(value: Any) -> bool:
    """An instance of a class that is plain Python, and whose operators need not be passed on."""
    bases = type(value).__mro__[:-1]
    is_plain = all(
        origin_of(base) is Origin.USER or base.__module__ in ("abc", "typing") for base in bases
    )
    return (
        bool(bases) and is_plain and all(vars(base).keys().isdisjoint(_OPERATORS) for base in bases)
    )


_OPERATORS = ("__add__", "__mul__", "__matmul__", "__float__", "__array__", "__lt__", "__enter__")


class _Proxy:
    """A module or an object, whose attributes are stand-ins and whose methods get this as self."""

    def __init__(self, original: Any, stand_in: StandIns) -> None:
        object.__setattr__(self, "_parts", (original, stand_in))

    def __getattribute__(self, name: str) -> Any:
        original, stand_in = object.__getattribute__(self, "_parts")
        if name == "__class__":
            return type(original)
        member = getattr(type(original), name, None)
        if type(member) is property:
            return stand_in(member.fget)(self)
        return stand_in(getattr(original, name))

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise Untraceable(f"it keeps state between calls, in {name}")

    def __bool__(self) -> bool:
        return bool(object.__getattribute__(self, "_parts")[0])

    def __eq__(self, other: object) -> bool:
        theirs = object.__getattribute__(other, "_parts")[0] if type(other) is _Proxy else other
        return bool(object.__getattribute__(self, "_parts")[0] == theirs)

    def __hash__(self) -> int:
        return hash(object.__getattribute__(self, "_parts")[0])


def _passed_on(name: str) -> Any:
    return lambda self, *args, **options: getattr(self, name)(*args, **options)


for _name in ("__call__", "__getitem__", "__iter__", "__len__", "__contains__"):
    setattr(_Proxy, _name, _passed_on(_name))


class _NumpyFunction:
    """NumPy would take a list of tracers for an array of objects, and not call back."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if not is_traced([*args, *options.values()]):
            return self._original(*args, **options)
        if type(self._original) is np.ufunc:
            return self._original(
                *(
                    traced(plain(x)) if isinstance(x, list | tuple | np.ndarray) else x
                    for x in args
                ),
                **options,
            )
        return call_numpy(self._original, *args, **options)


def _look_up(table: Any, index: Tracer) -> Any:
    """From a table of numbers at once, and from any other by trying each index."""
    try:
        numbers = np.asarray(None if is_traced(table) else table)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iufc" or not len(numbers):
        return table[index.__index__()]
    return traced(tables.entry(numbers * 1.0, index))


class _Array(np.ndarray[Any, Any]):
    def __getitem__(self, index: Any) -> Any:
        if type(index) is Tracer:
            return _look_up(self, index)
        places = (
            [k for k, x in enumerate(index) if type(x) is Tracer] if type(index) is tuple else []
        )
        if len(places) == 1 and all(type(x) in (int, slice, Tracer) for x in index):
            others = tuple(slice(None) if type(x) is Tracer else x for x in index)
            axis = sum(type(x) is slice for x in index[: places[0]])
            return _look_up(np.moveaxis(self[others], axis, 0), index[places[0]])
        return super().__getitem__(index)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return (
            array[()]
            if return_scalar
            else traced(array)
            if array.dtype == object
            else array.view(_Array)
        )

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return traced(np.asarray(self).dot(plain(other)))

    def copy(self, order: Any = "C") -> Any:
        """It is usually made to be written to."""
        array = np.array(self, order=order)
        return traced(array.astype(object)) if array.dtype in (float, complex) else array


class _List(list[Any]):
    def __getitem__(self, index: Any) -> Any:
        return _look_up(self, index) if type(index) is Tracer else super().__getitem__(index)


class _Tuple(tuple[Any, ...]):
    def __getitem__(self, index: Any) -> Any:
        return _look_up(self, index) if type(index) is Tracer else super().__getitem__(index)
