"""A copy of the user's function, and of what it reads, in which everything accepts tracers.

The user's own objects are never changed. A function that tries to change its copies is refused.
"""

import dataclasses
import functools
from collections import Counter, OrderedDict, defaultdict, deque
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np

from .._graph.program import Impure, Untraceable
from .._problem.floats import Array
from . import data_frames, numpy_functions, scipy_objects, tables  # noqa: F401
from .built_ins import BUILT_INS, REPLACEMENTS
from .bytecode import facts_of
from .closures import Opened
from .constants import ConstantArray, ConstantList, ConstantTuple, constant
from .origins import (
    REACHES_OUTSIDE,
    Origin,
    is_impure,
    is_library,
    is_memoised,
    is_namespace,
    origin_of,
)
from .selections import keyed
from .tracer import Tracer, call_numpy, is_traced, plain, traced

_ATOMS = frozenset((float, int, complex, bool, str, bytes, type(None), np.float64, Tracer))
_CODE = (ModuleType, FunctionType)
_KEYED = {kind: keyed(kind) for kind in (dict, OrderedDict, Counter, defaultdict, set, frozenset)}


class Proxies:
    """``buffers`` are the proxies of arrays that the function writes to, by their ids."""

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

    def adopt(self, container: Any) -> Any:
        """For a list, dictionary or dataclass that holds proxies already."""
        if type(container) in (list, dict):
            return self._watched((_KEYED[dict] if type(container) is dict else list)(container))
        for field in dataclasses.fields(container):
            item = getattr(container, field.name, None)
            self._known.setdefault(id(item), (item, item))
        return self(container)

    def _watched(self, container: Any) -> Any:
        self._containers.append((container, _items(container)))
        return container

    def check_unchanged(self) -> None:
        for container, items in self._containers:
            now = _items(container)
            if len(now) != len(items) or any(a is not b for a, b in zip(now, items, strict=True)):
                raise Untraceable(
                    f"it keeps state between calls, in a {type(container).__mro__[-2].__name__}"
                )

    def _make(self, value: Any) -> Any:
        kind: Any = type(value)
        if id(value) in REPLACEMENTS:
            return REPLACEMENTS[id(value)]
        if origin_of(value) is Origin.IMPURE if kind in _CODE else is_impure(value):
            return _Forbidden(getattr(value, "__name__", f"a {kind.__name__}"))
        if is_memoised(value):
            return self(value.__wrapped__)
        if kind is BuiltinFunctionType and type(value.__self__) in (list, deque, *_KEYED):
            return getattr(self(value.__self__), value.__name__)
        if kind is FunctionType and not is_library(value):
            return self._function(value)
        if kind is MethodType and not is_library(value.__func__):
            return MethodType(self(value.__func__), self(value.__self__))
        if kind is MethodType and self(value.__self__) is not value.__self__:
            return getattr(self(value.__self__), value.__name__)
        if kind is Opened:
            return dataclasses.replace(value, template=self(value.template))
        if kind is functools.partial:
            keywords = {key: self(item) for key, item in value.keywords.items()}
            return functools.partial(self(value.func), *map(self, value.args), **keywords)
        if kind is np.ndarray and value.dtype.kind in "biufcV":
            table = value.view(ConstantArray)
            table.flags.writeable = False
            return table
        if isinstance(value, tuple) and (kind is tuple or hasattr(kind, "_make")):
            return (ConstantTuple if kind is tuple else kind._make)(map(self, value))
        if kind in (list, deque):
            items = map(self, value)
            return self._watched(
                ConstantList(items) if kind is list else deque(items, value.maxlen)
            )
        if kind in (set, frozenset):
            return self._watched(_KEYED[kind](map(self, value)))
        if kind in _KEYED:
            factory = [self(value.default_factory)] if kind is defaultdict else []
            return self._watched(_KEYED[kind](*factory, {key: self(x) for key, x in value.items()}))
        if kind is type(np.sum) or kind is np.ufunc:
            return _NumpyFunction(value)
        if kind is np.vectorize:
            return np.vectorize(self(value.pyfunc), otypes=[object])
        if kind.__module__.startswith("numba") and hasattr(value, "py_func"):
            return self(value.py_func)
        if is_namespace(value) or isinstance(value, ModuleType) or _is_users_object(value):
            return _Proxy(value, self)
        if kind.__module__.startswith("pandas"):
            return data_frames.proxy(value)
        home = value.__module__ if isinstance(value, FunctionType | type) else kind.__module__
        return scipy_objects.proxy(value) if home.startswith("scipy") else value

    def _function(self, function: FunctionType) -> FunctionType:
        scope = {**function.__globals__, "__builtins__": BUILT_INS}
        originals = function.__closure__ or ()
        cells = tuple(CellType() for _ in originals)
        copy = FunctionType(function.__code__, scope, closure=cells)
        self._known[id(function)] = function, copy
        copy.__defaults__ = tuple(map(self, function.__defaults__ or ()))
        copy.__kwdefaults__ = {key: self(x) for key, x in (function.__kwdefaults__ or {}).items()}
        copy.__dict__ = self(function.__dict__)
        for name in facts_of(function.__code__).global_names:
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
    """A module or an object, whose attributes are proxies and whose methods get this as self."""

    def __init__(self, original: Any, proxy: Proxies) -> None:
        object.__setattr__(self, "_parts", (original, proxy))

    def __getattribute__(self, name: str) -> Any:
        original, proxy = object.__getattribute__(self, "_parts")
        if name == "__class__":
            return type(original)
        member = getattr(type(original), name, None)
        if type(member) is property:
            return proxy(member.fget)(self)
        return proxy(getattr(original, name))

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


class _Forbidden:
    """A logger, a generator of random numbers or the like: the function may hold it, not use it."""

    def __init__(self, name: str) -> None:
        self._reason = f"{REACHES_OUTSIDE}, through {name}"

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise Impure(self._reason)

    __getattr__ = __call__ = __getitem__ = __iter__ = __next__ = __bool__ = __eq__ = _refuse
    __hash__ = object.__hash__


class _NumpyFunction:
    """NumPy would take a list of tracers for an array of objects, and not call back."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if not is_traced([*args, *options.values()]):
            return constant(self._original(*args, **options))
        if type(self._original) is np.ufunc:
            return self._original(
                *(
                    traced(plain(x)) if isinstance(x, list | tuple | np.ndarray) else x
                    for x in args
                ),
                **options,
            )
        return call_numpy(self._original, *args, **options)
