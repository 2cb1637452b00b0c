"""Entries that a traced mask or key picks from a table, as in ``rates[times <= t]``."""

import sys
from collections.abc import Callable, Iterable, Iterator, KeysView
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .bytecode import constants_of, facts_of
from .tracer import TracedArray, Tracer, decided, each, plain, traced

_MISSING = object()


class Selection(NDArrayOperatorsMixin):
    """``values[mask]``. Its sum needs no branch, but any other use branches on each entry."""

    def __init__(self, values: Any, mask: TracedArray) -> None:
        self._values, self._mask = values, mask

    def sum(self) -> Any:
        return each("where", self._mask, self._values, 0.0).sum()

    def _entries(self) -> Any:
        return self._values[decided(self._mask)]

    def _has_mask(self, mask: TracedArray) -> bool:
        return mask is self._mask or [_key(x) for x in mask.flat] == [
            _key(x) for x in self._mask.flat
        ]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        are_alike = all(
            x._has_mask(self._mask) if type(x) is Selection else plain(x).ndim == 0 for x in inputs
        )
        if method == "__call__" and ufunc.signature is None and are_alike and not options:
            whole = ufunc(*(x._values if type(x) is Selection else x for x in inputs))
            return Selection(whole, self._mask)
        options.pop("out", None)  # x += 1 rebinds it
        return getattr(ufunc, method)(*map(entries_of, inputs), **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.sum and len(args) == 1 and not options:
            return self.sum()
        return function(*map(entries_of, args), **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self._entries(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._entries(), name)

    def __getitem__(self, index: Any) -> Any:
        return self._entries()[index]

    def __iter__(self) -> Iterator[Any]:
        yield from self._entries()

    def __len__(self) -> int:
        return len(self._entries())

    def __bool__(self) -> bool:
        return bool(self._entries())

    def __float__(self) -> float:
        return float(self._entries())


def entries_of(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(entries_of, value))
    return traced(value._entries()) if type(value) is Selection else value


def _key(entry: Any) -> Any:
    return entry.value if type(entry) is Tracer else entry


def among(keys: Iterable[Any], key: Any) -> Any:
    """The one of these keys that a traced number equals, found by branching. Else none of them."""
    if type(key) is not Tracer:
        return key
    numbers = sorted({k for k in keys if isinstance(k, int | float | np.integer) and k == k})
    low, high = 0, len(numbers)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if key < numbers[middle] else (middle, high)
    return numbers[low] if numbers and key == numbers[low] else _MISSING


def keyed(kind: type) -> type:
    """That kind of dictionary or set, with look-ups that take a traced key."""

    def look_up(name: str) -> Callable[..., Any]:
        method = getattr(kind, name)
        return lambda self, key, *rest: method(self, among(self, key), *rest)

    members = {
        name: look_up(name)
        for name in ("__contains__", "__getitem__", "get")
        if hasattr(kind, name)
    }
    if hasattr(kind, "keys"):
        members["keys"] = lambda self: KeysView(self)
    if hasattr(kind, "default_factory"):  # a missing key is not to be stored
        members["__missing__"] = lambda self, key: self.default_factory()
    return type(kind.__name__, (kind,), members)


def hash_in_a_literal(key: Tracer) -> int:
    """The hash of a traced key, for a dictionary or set that the function makes itself."""
    frame = sys._getframe(1)
    literals = [x for x in frame.f_locals.values() if type(x) in (dict, set, frozenset)]
    is_ours = type(frame.f_builtins.get("float")) is not type
    if not (is_ours and (literals or facts_of(frame.f_code).has_keyed_literal)):
        key.__float__()
    for constant in constants_of(frame.f_code):
        literals.append(constant if isinstance(constant, tuple | frozenset) else [constant])
    return hash(among((k for literal in literals for k in literal), key))


Tracer.__hash__ = hash_in_a_literal  # type: ignore[assignment,method-assign]
