"""Everything outside its arguments that a function can read, to tell when any of it changes."""

import functools
import hashlib
import itertools
import operator
import sys
from collections import defaultdict, deque
from collections.abc import Sequence
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from .._problem.floats import Array
from .bytecode import facts_of
from .closures import Opened
from .origins import (
    REACHES_OUTSIDE,
    Origin,
    is_built_in_ufunc,
    is_impure,
    is_memoised,
    is_namespace,
    origin_of,
)

_ATOMS = {float, int, complex, bool, str, bytes, type(None), np.float64, np.int64, range, slice}
_IMPURE_NAMES = frozenset(("eval", "exec", "input", "open", "print"))
_UNWATCHABLE_NAMES = frozenset(("globals", "__globals__", "__import__"))
_MOST_OBJECTS = 50_000
_EMPTY_CELL = CellType()


class Snapshot:
    """The values reachable from some objects, each under the name by which it was reached.

    It ``is_whole`` if all of them are of kinds in which no change can be missed. ``objection`` is a
    reason why the function may give other results, or do more, than any trace of it would. An
    object such as a logger or a generator is none until it is used, but sets ``holds_impure``.
    """

    __slots__ = (
        "_bindings",
        "_is_held",
        "_members",
        "_names",
        "_roots",
        "_seen",
        "arrays",
        "holds_impure",
        "is_whole",
        "may_store",
        "objection",
        "values",
    )

    def __init__(self, *roots: Any) -> None:
        self.values: list[tuple[str, Any]] = []
        self.arrays: list[tuple[str, Array, bytes]] = []
        self.is_whole = True
        self.holds_impure = self._is_held = False
        self.may_store = False  # whether any of the code can write into an array
        self.objection: str | None = None
        self._roots = roots
        # While functions are the only mutable things met: each, and all that it refers to.
        self._bindings: list[tuple[FunctionType, tuple[str, ...], list[Any]]] | None = []
        self._seen: dict[int, Any] = {}
        # Modules and classes hold much. Only members that some visited code names are followed.
        self._names = {"__call__", "__getattr__", "__getitem__"}
        self._members: list[dict[str, Any]] = []
        try:
            for root in roots:
                self._visit("its arguments or attributes", root)
            while self._members and self._follow_members():
                pass
            if len(self.values) >= _MOST_OBJECTS:
                raise RecursionError
        except RecursionError:
            self.objection = "it refers to too many Python objects to watch them for changes"

    def again(self, roots: Sequence[Any] | None = None) -> "Snapshot":
        """A snapshot of these objects now, or of others in their place.

        That is this one if they are the same, and plainly have not changed.
        """
        if roots is not None and not all(map(operator.is_, roots, self._roots)):
            return Snapshot(*roots)
        if self._bindings is None or self.objection:
            return Snapshot(*self._roots)
        for function, names, bound in self._bindings:
            now = _bound_by(function, names)
            if len(now) != len(bound) or not all(map(operator.is_, bound, now)):
                return Snapshot(*self._roots)
        return self

    def same(self, other: "Snapshot") -> bool:
        if other is self:
            return True
        return self.values == other.values and not (self.arrays and self.changed_arrays(other))

    def changed_name(self, other: "Snapshot") -> str | None:
        """The first thing that differs, apart from the contents of arrays."""
        if self.values == other.values:
            return None
        pairs = itertools.zip_longest(self.values, other.values)
        return next((ours or theirs)[0] for ours, theirs in pairs if ours != theirs)

    def changed_arrays(self, other: "Snapshot") -> list[tuple[str, Array]]:
        pairs = zip(self.arrays, other.arrays, strict=False)
        return [(name, array) for (name, array, ours), (_, _, theirs) in pairs if ours != theirs]

    def _follow_members(self) -> bool:
        named = [
            (key, members.pop(key))
            for members in self._members
            for key in sorted(self._names & members.keys())
        ]
        for key, value in named:
            self._visit(key, value)
        return bool(named)

    def _visit(self, name: str, value: Any) -> None:
        kind = type(value)
        if kind in _ATOMS:
            self.values.append((name, value))
        elif kind in (tuple, list) and _ATOMS.issuperset(map(type, value)):
            self.values.append((name, kind(value)))
            self._bindings = self._bindings if kind is tuple else None
        elif id(value) in self._seen:
            self.values.append((name, self._seen[id(value)][0]))
        elif len(self.values) < _MOST_OBJECTS:
            self._seen[id(value)] = (len(self._seen),), value  # holding it keeps its id unique
            is_fixed = is_built_in_ufunc(value) or (
                kind is ModuleType and origin_of(value) is Origin.PURE
            )
            if kind is not FunctionType and not is_fixed:
                self._bindings = None
            was_held = self._is_held
            if kind is FunctionType:
                self._visit_function(name, value)
            elif isinstance(value, ModuleType | type):
                self._visit_namespace(name, value)
            elif isinstance(value, np.generic):
                self.values.append((name, value.tobytes()))
            elif isinstance(value, np.ndarray) and value.dtype != object:
                self.values.append((name, (value.shape, value.dtype)))
                self.arrays.append((name, value, contents_of(np.asarray(value))))
                self.is_whole &= kind is np.ndarray
            else:
                self._is_held = True
                self._visit_object(name, value)
            self._is_held = was_held

    def _visit_function(self, name: str, function: FunctionType) -> None:
        code, scope, origin = function.__code__, function.__globals__, origin_of(function)
        self.values.append((name, code))
        if self._bindings is not None and not function.__kwdefaults__:
            names = facts_of(code).global_names
            self._bindings.append((function, names, _bound_by(function, names)))
        else:
            self._bindings = None
        if origin is Origin.IMPURE:
            self._object_to(name)
        elif origin is not Origin.PURE:
            facts, self._is_held = facts_of(code), False
            self.may_store |= facts.may_store
            self.is_whole &= _UNWATCHABLE_NAMES.isdisjoint(facts.names)
            if facts.catches:
                self.objection = (
                    f"{function.__name__} catches exceptions, which a trace never raises"
                )
            if facts.assigned:
                self.objection = f"it keeps state between calls, in {facts.assigned[0]}"
            self._names.update(facts.names)
            for key in facts.global_names:
                if key in scope:
                    self._visit(key, scope[key])
                elif key in _IMPURE_NAMES:
                    self._object_to(key)
            for key in facts.imports:
                self._bindings = None
                self._visit(key, sys.modules.get(key))
        for k, cell in enumerate(function.__closure__ or ()):
            if cell != _EMPTY_CELL:
                self._visit(code.co_freevars[k], cell.cell_contents)
        for extra in (function.__defaults__, function.__kwdefaults__):
            if extra:
                self._visit(name, extra)
        for key, value in vars(function).items() if origin is not Origin.PURE else ():
            self._visit(key, value)

    def _visit_namespace(self, name: str, value: Any) -> None:
        self.values.append((name, value))
        origin = origin_of(value)
        if origin is Origin.IMPURE:
            self._object_to(name)
        elif origin is Origin.PURE:
            if value is np:
                self._members.append({"random": _RANDOM})
        else:
            self.is_whole = False
            if origin is Origin.USER or isinstance(value, ModuleType):
                self._members.append(dict(vars(value)))
                for base in getattr(value, "__bases__", ()):
                    self._visit(name, base)

    def _visit_object(self, name: str, value: Any) -> None:
        kind = type(value)
        parts: list[Any] = []
        if kind is dict:
            parts = [*value, *value.values()]
        elif kind is defaultdict and value.default_factory in (int, float):
            parts = [
                x for item in value.items() if not _is_zero(item[1]) for x in item
            ]  # a read adds a 0
        elif kind in (list, set, frozenset, deque) or isinstance(value, tuple):
            parts = [kind, *value]
        elif kind is np.ndarray:
            parts = list(value.flat)
        elif kind is MethodType:
            parts = [value.__func__, value.__self__]
        elif kind is Opened:
            parts = list(vars(value).values())
        elif kind is functools.partial:
            parts = [value.func, value.args, value.keywords]
        elif kind in (property, staticmethod, classmethod):
            parts = [value.fget if kind is property else value.__func__]
        elif kind is BuiltinFunctionType:
            parts = [value.__name__, value.__self__]
        elif is_built_in_ufunc(value) or kind is type(np.sum):
            parts = [value.__name__, id(value)]
        elif value is _RANDOM:
            self._is_held = False
            self._object_to(name)
        elif is_impure(value):
            self._object_to(name)
        else:
            self.is_whole = False
            self.values.append((name, _Identity(value)))
            if is_namespace(value) or origin_of(kind) is Origin.USER:
                slots = [slot for base in kind.__mro__ for slot in vars(base).get("__slots__", ())]
                parts = [
                    kind,
                    getattr(value, "__dict__", None),
                    *(getattr(value, s, None) for s in slots),
                ]
            elif hasattr(value, "py_func") or hasattr(value, "pyfunc"):  # Numba, np.vectorize
                parts = [getattr(value, "py_func", None) or value.pyfunc]
            elif is_memoised(value):
                parts = [value.__wrapped__]
            if isinstance(value, dict | list):
                parts += value.items() if isinstance(value, dict) else value
        self.values.append((name, len(parts)))
        for part in parts:
            self._visit(name, part)

    def _object_to(self, name: str) -> None:
        self.holds_impure = True
        if not self._is_held:
            self.objection = f"{REACHES_OUTSIDE}, through {name}"


def _is_zero(value: Any) -> bool:
    return type(value) in (int, float) and value == 0


def _bound_by(function: FunctionType, names: tuple[str, ...]) -> list[Any]:
    bound: list[Any] = [
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        *vars(function),
        *vars(function).values(),
    ]
    bound += map(function.__globals__.get, names)
    for cell in function.__closure__ or ():
        try:
            bound.append(cell.cell_contents)
        except ValueError:
            bound.append(_EMPTY_CELL)
    return bound


_RANDOM = object()  # stands for np.random, which NumPy loads only when it is asked for


def contents_of(array: Array) -> bytes:
    """The bytes of a small array, or a digest of a large one."""
    if array.nbytes < 2**16:
        return array.tobytes()
    return hashlib.sha256(array.ravel(order="K").view(np.uint8).data).digest()


class _Identity:
    """Compares objects without calling their own ``==``."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
