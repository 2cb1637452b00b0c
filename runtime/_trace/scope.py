"""Everything outside its arguments that a function can read, to tell when any of it changes."""

import hashlib
import itertools
import operator
import sys
from collections.abc import Sequence
from types import BuiltinFunctionType, CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .._problem.floats import Array
from .bytecode import facts_of
from .origins import REACHES_OUTSIDE, Origin, is_built_in_ufunc, is_impure, origin_of
from .parts import attributes_of, is_plain_object, is_python_module, known_parts_of, parts_of

_ATOMS = {float, int, complex, bool, str, bytes, type(None), np.float64, np.int64, range, slice}
_IMPURE_NAMES = frozenset(("eval", "exec", "input", "open", "print"))
_UNWATCHABLE_NAMES = frozenset(("globals", "__globals__", "__import__"))
# Code that has one of these names may read attributes that it does not name.
_REFLECTIVE_FUNCTIONS = frozenset((
    *("getattr", "hasattr", "vars", "dir"),
    *("attrgetter", "methodcaller", "asdict", "astuple", "replace"),
))  # fmt: skip
_REFLECTIVE_NAMES = _REFLECTIVE_FUNCTIONS | {"__dict__", "__getattribute__", "__class__", "type"}
_NAMED = (FunctionType, BuiltinFunctionType, type)
_CONSTRUCTORS = frozenset(("__new__", "__init__", "__post_init__"))
# Special methods that have no part in what a function computes.
_ASIDE = frozenset((
    *("__repr__", "__str__", "__del__", "__getstate__", "__setstate__", "__getnewargs__"),
    *("__setattr__", "__delattr__", "__replace__", "__init_subclass__", "__annotate_func__"),
))  # fmt: skip
_LAZY = "a module's __getattr__"  # which most names never reach
_MOST_OBJECTS = 50_000
_EMPTY_CELL = CellType()


class _Doubt(Exception):
    """Not all that a function may read can be watched."""


class Snapshot:
    """The values reachable from some objects, each under the name by which it was reached.

    It ``is_whole`` if all of them are of kinds in which no change can be missed. ``objection`` is a
    reason why the function may give other results, or do more, than any trace of it would. An
    object such as a logger or a generator is none until it is used, but sets ``holds_impure``.

    Modules, classes and their instances hold much. So only the attributes that some visited code
    names are followed, and the special methods, which Python calls without their names.
    """

    __slots__ = (
        "_bindings",
        "_implied",
        "_is_held",
        "_is_wary",
        "_members",
        "_names",
        "_roots",
        "_seen",
        "arrays",
        "has_attributes",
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
        self.holds_impure = self._is_held = self._is_wary = False
        self.may_store = False  # whether any of the code can write into an array
        self.objection: str | None = None
        self._roots = roots
        # While functions are the only mutable things met: each, and all that it refers to.
        self._bindings: list[tuple[FunctionType, tuple[str, ...], list[Any]]] | None = []
        self._seen: dict[int, Any] = {}
        self.has_attributes = False  # whether it has met a module, class or object of the user's
        self._names = {"__call__", "__getattr__", "__getitem__"}
        self._implied = {_LAZY}  # and special methods
        self._members: list[tuple[dict[str, Any], bool]] = []  # not yet followed, and if held
        try:
            for root in roots:
                self._visit("its arguments or attributes", root)
            if self._members:
                self._follow_members()
            if len(self.values) >= _MOST_OBJECTS:
                raise RecursionError
        except RecursionError:
            self.objection = "it refers to too many Python objects to watch them for changes"
        if self.has_attributes and self.is_whole and not self.objection:
            self._follow_unnamed()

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

    def _follow_members(self) -> None:
        while named := [
            (key, members.pop(key), is_held)
            for members, is_held in self._members
            for key in sorted(self._names & members.keys())
        ]:
            for key, value, self._is_held in named:
                self._visit(key, value)

    def _follow_unnamed(self) -> None:
        """These may never be used. So what speaks against one is no objection, but a doubt.

        The first doubt ends the search, and so does another library, which could be vast.
        """
        values, arrays, holds_impure = len(self.values), len(self.arrays), self.holds_impure
        count, self._is_wary = -1, True
        try:
            while count < len(self.values):
                count = len(self.values)
                self._names |= self._implied
                if not _REFLECTIVE_NAMES.isdisjoint(self._names):
                    self._names |= _CONSTRUCTORS | self._ordinary_members()
                self._follow_members()
        except (_Doubt, RecursionError):
            self.is_whole = False
        self.is_whole &= not self.objection and len(self.values) < _MOST_OBJECTS
        self.objection, self.holds_impure = None, holds_impure
        if not self.is_whole:
            del self.values[values:], self.arrays[arrays:]

    def _ordinary_members(self) -> set[str]:
        """The names of those not yet followed, without special names and libraries."""
        return {
            key
            for members, _ in self._members
            for key, x in members.items()
            if not (key.startswith("__") or x is _RANDOM)
            and not (isinstance(x, ModuleType) and origin_of(x) is not Origin.USER)
        }

    def _visit(self, name: str, value: Any) -> None:
        kind = type(value)
        if kind not in _ATOMS:
            self._meet(value)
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

    def _meet(self, value: Any) -> None:
        """Each time that anything but a number or a text is reached."""
        if isinstance(value, type) and origin_of(value) is Origin.USER:
            self._implied |= _CONSTRUCTORS
        if type(value) in _NAMED and value.__name__ in _REFLECTIVE_FUNCTIONS:
            self._names.add(value.__name__)  # it may have been given another name
        if self._is_wary:
            is_code = isinstance(value, FunctionType | ModuleType)
            is_foreign = is_code and origin_of(value) is Origin.INSTALLED
            if is_foreign or self.objection or not self.is_whole:
                raise _Doubt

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
                self._members.append(({"random": _RANDOM}, False))
        elif isinstance(value, ModuleType):
            self.is_whole &= is_python_module(value)
            members = dict(vars(value))
            members[_LAZY] = members.pop("__getattr__", None)
            self._watch(members, is_held=False)
        elif origin is Origin.USER:
            self._visit_class(name, value)
        else:
            self.is_whole = False

    def _visit_class(self, name: str, kind: type) -> None:
        members = dict(vars(kind))
        self._watch(members, is_held=False)
        special = {key for key, x in members.items() if key.endswith("__") and callable(x)}
        self._implied |= special - _ASIDE - _CONSTRUCTORS
        for base in (*kind.__bases__, type(kind)):
            self._visit_kind(name, base)

    def _visit_kind(self, name: str, kind: type) -> None:
        """A class that is not itself at hand, so that nothing calls it."""
        implied = _CONSTRUCTORS & self._implied
        self._visit(name, kind)
        self._implied = self._implied - _CONSTRUCTORS | implied

    def _watch(self, members: dict[str, Any], *, is_held: bool) -> None:
        self._members.append((members, is_held))
        self.has_attributes = True

    def _visit_object(self, name: str, value: Any) -> None:
        if (parts := parts_of(value)) is None:
            parts = []
            if value is _RANDOM or is_impure(value):
                self._is_held = value is not _RANDOM
                self._object_to(name)
            elif is_plain_object(value):
                self.values.append((name, _Identity(value)))
                self._watch(attributes_of(value), is_held=True)
                self._visit_kind(name, type(value))
            else:
                self.values.append((name, _Identity(value)))
                parts, is_whole = known_parts_of(value)
                self.is_whole &= is_whole
                self.has_attributes = True
        self.values.append((name, len(parts)))
        for part in parts:
            self._visit(name, part)

    def _object_to(self, name: str) -> None:
        self.holds_impure = True
        if not self._is_held:
            self.objection = f"{REACHES_OUTSIDE}, through {name}"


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
