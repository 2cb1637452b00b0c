"""Everything outside its arguments that a function can read, to tell when any of it changes."""

import functools
import hashlib
import itertools
import random
import sys
from collections import deque
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .._problem.floats import Array

_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "sympy", "mpmath", "numba"}
_ATOMS = {float, int, complex, bool, str, bytes, type(None), np.float64, np.int64}
_MOST_OBJECTS = 50_000
_EMPTY_CELL = CellType()


@functools.lru_cache(maxsize=1024)
def names_in(code: CodeType) -> tuple[str, ...]:
    """The global and attribute names in the code and in the functions it defines."""
    inner = (names_in(c) for c in code.co_consts if isinstance(c, CodeType))
    return tuple(dict.fromkeys(itertools.chain(code.co_names, *inner)))


def is_library(module: str | None) -> bool:
    """Whether the module is one whose contents are taken never to change."""
    return module is not None and module.partition(".")[0] in _LIBRARIES


class Snapshot:
    """The values reachable from some objects, each under the name by which it was reached."""

    __slots__ = ("_members", "_names", "_seen", "arrays", "is_complete", "values")

    def __init__(self, *roots: Any) -> None:
        self.values: list[tuple[str, Any]] = []
        self.arrays: list[tuple[str, Array, bytes]] = []
        self._seen: dict[int, Any] = {}
        # Modules and classes hold much. Only members that some visited code names are followed.
        self._names = {"__call__"}
        self._members: list[dict[str, Any]] = []
        try:
            for root in roots:
                self._visit("its arguments or attributes", root)
            while self._members and self._follow_members():
                pass
            self.is_complete = len(self.values) < _MOST_OBJECTS
        except RecursionError:
            self.is_complete = False

    def same(self, other: "Snapshot") -> bool:
        return self.values == other.values and not (self.arrays and self.changed_arrays(other))

    def changed_name(self, other: "Snapshot") -> str | None:
        """The first thing that differs, apart from the contents of arrays."""
        pairs = itertools.zip_longest(self.values, other.values)
        return next(((ours or theirs)[0] for ours, theirs in pairs if ours != theirs), None)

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
        if kind in _ATOMS or (kind is tuple and _ATOMS.issuperset(map(type, value))):
            self.values.append((name, value))
        elif id(value) in self._seen:
            self.values.append((name, self._seen[id(value)][0]))
        elif len(self.values) < _MOST_OBJECTS:
            self._seen[id(value)] = (len(self._seen),), value  # holding it keeps its id unique
            if kind is FunctionType:
                self._visit_function(name, value)
            elif isinstance(value, ModuleType | type):
                self.values.append((name, value))
                is_class = isinstance(value, type)
                if not is_library(value.__module__ if is_class else value.__name__):
                    self._members.append(dict(vars(value)))
                    for base in value.__bases__ if isinstance(value, type) else ():
                        self._visit(name, base)
            elif isinstance(value, np.generic):
                self.values.append((name, value.tobytes()))
            elif isinstance(value, np.ndarray) and value.dtype != object:
                self.values.append((name, (value.shape, value.dtype)))
                self.arrays.append((name, value, _contents(np.asarray(value))))
            else:
                self._visit_object(name, value)

    def _visit_function(self, name: str, function: FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        self.values.append((name, code))
        names = names_in(code)
        if names and not is_library(function.__module__):
            self._names.update(names)
            for key in names:
                if key in scope:
                    self._visit(key, scope[key])
        for k, cell in enumerate(function.__closure__ or ()):
            if cell != _EMPTY_CELL:
                self._visit(code.co_freevars[k], cell.cell_contents)
        for extra in (function.__defaults__, function.__kwdefaults__, function.__dict__):
            if extra:
                self._visit(name, extra)

    def _visit_object(self, name: str, value: Any) -> None:
        kind = type(value)
        parts: list[Any]
        if isinstance(value, dict):
            parts = [*value, *value.values()]
        elif isinstance(value, list | tuple | set | frozenset | deque):
            parts = list(value)
        elif isinstance(value, np.ndarray):
            parts = list(value.flat)
        elif isinstance(value, MethodType):
            parts = [value.__func__, value.__self__]
        elif isinstance(value, functools.partial):
            parts = [value.func, value.args, value.keywords]
        elif isinstance(value, property | staticmethod | classmethod):
            parts = [value.fget if isinstance(value, property) else value.__func__]
        elif isinstance(value, np.random.Generator):
            parts = [str(value.bit_generator.state)]
        elif isinstance(value, np.random.RandomState):
            parts = list(value.get_state())
        elif isinstance(value, random.Random | itertools.count):
            parts = [hash(value.getstate()) if isinstance(value, random.Random) else repr(value)]
        elif kind is SimpleNamespace or not is_library(kind.__module__):
            slots = [getattr(value, slot, None) for slot in getattr(kind, "__slots__", ())]
            parts = [kind, getattr(value, "__dict__", None), *slots]
        else:
            self.values.append((name, _Identity(value)))
            # SciPy's sparse matrices and interpolants keep their numbers in plain attributes.
            attributes = getattr(value, "__dict__", {}) if "scipy" in kind.__module__ else {}
            parts = [v for v in attributes.values() if isinstance(v, np.ndarray)]
        self.values.append((name, len(parts)))
        for part in parts:
            self._visit(name, part)


def _contents(array: Array) -> bytes:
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
