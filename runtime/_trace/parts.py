"""What an object is made of, as far as a function that reads it can tell."""

import abc
import functools
import sys
import typing
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from enum import Enum
from types import (
    BuiltinFunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
    WrapperDescriptorType,
)
from typing import Any

import numpy as np

from .closures import Opened
from .origins import Origin, is_built_in_ufunc, is_memoised, is_namespace, origin_of

_STATELESS = (
    object,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodDescriptorType,
    WrapperDescriptorType,
    type(namedtuple("Record", "field").field),  # type: ignore[attr-defined]
)
_PLAIN_BASES = (object, abc.ABC, typing.Generic, typing.Protocol)
_COLLECTIONS = (dict, list, OrderedDict, Counter)
# Classes of these modules keep all that they know in their attributes.
_TRANSPARENT = ("scipy.interpolate", "scipy.sparse._c", "scipy.sparse._dia", "numpy.polynomial")
_LARGEST_FRAME = 5000  # entries of a pandas table


def parts_of(value: Any) -> list[Any] | None:
    """Of a container or a wrapper of Python's own. None for any other object."""
    kind = type(value)
    if kind in (dict, MappingProxyType):
        return [*value, *value.values()]
    if kind is defaultdict and value.default_factory in (int, float):  # a read adds a 0
        return [x for item in value.items() if not _is_zero(item[1]) for x in item]
    if kind in (list, set, frozenset, deque) or isinstance(value, tuple):
        return [kind, *value]
    if kind is np.ndarray:
        return list(value.flat)
    if kind is MethodType:
        return [value.__func__, value.__self__]
    if kind is Opened:
        return list(vars(value).values())
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    if kind in (property, staticmethod, classmethod):
        return [value.fget if kind is property else value.__func__]
    if kind is BuiltinFunctionType:
        return [value.__name__, value.__self__]
    if is_built_in_ufunc(value) or kind is type(np.sum):
        return [value.__name__, id(value)]
    return None


def is_plain_object(value: Any) -> bool:
    """Whether it holds attributes alone, which only code that names them reads."""
    kind = type(value)
    return is_namespace(value) or (kind is not object and _has_bases(kind, _PLAIN_BASES))


def attributes_of(value: Any) -> dict[str, Any]:
    own = (x for base in type(value).__mro__ for x in vars(base).items())
    slots = [name for name, member in own if type(member) is MemberDescriptorType]
    found = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return found | getattr(value, "__dict__", {})


def known_parts_of(value: Any) -> tuple[list[Any], bool]:
    """Of any other object, and whether they are all that it holds."""
    kind = type(value)
    if kind in _STATELESS:
        return [], True
    if isinstance(value, dict | list):
        items = [*value.items()] if isinstance(value, dict) else [*value]
        own = [kind, attributes_of(value)] if origin_of(kind) is Origin.USER else []
        return own + items, _has_bases(kind, _PLAIN_BASES + _COLLECTIONS)
    if origin_of(kind) is Origin.USER:
        return [kind, attributes_of(value)], isinstance(value, Enum)
    if kind.__module__.startswith(_TRANSPARENT) or kind is np.poly1d:
        # A sparse matrix notes in such flags what it has found out about itself.
        return [x for name, x in attributes_of(value).items() if not name.startswith("_has_")], True
    pandas = sys.modules.get("pandas")
    if pandas and kind in (pandas.Series, pandas.DataFrame) and value.size <= _LARGEST_FRAME:
        return [x.to_numpy() for x in (value, *value.axes)], True
    if kind is functools.cached_property:
        return [value.func], True
    if hasattr(value, "py_func") or hasattr(value, "pyfunc"):  # Numba, np.vectorize
        return [getattr(value, "py_func", None) or value.pyfunc], True
    return ([value.__wrapped__], True) if is_memoised(value) else ([], False)


def is_python_module(module: ModuleType) -> bool:
    """Not an extension, whose state lies where Python cannot see it."""
    file = vars(module).get("__file__") or ".py"
    return type(module) is ModuleType and file.endswith((".py", ".pyc"))


def _has_bases(kind: type, allowed: tuple[Any, ...]) -> bool:
    """Whether it is made of the user's classes and those alone."""
    return all(base in allowed or _is_users_class(base) for base in kind.__mro__)


def _is_users_class(kind: type) -> bool:
    home = sys.modules.get(kind.__module__)
    return origin_of(kind) is Origin.USER and (home is None or is_python_module(home))


def _is_zero(value: Any) -> bool:
    return type(value) in (int, float) and value == 0
