"""Where code comes from, and so what a trace may assume of it."""

import os
import sys
import sysconfig
from enum import Enum
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_PURE = frozenset((
    *("abc", "bisect", "builtins", "cmath", "collections", "copy", "dataclasses", "decimal"),
    *("enum", "fractions", "functools", "itertools", "math", "numbers", "operator", "types"),
    *("typing", "mpmath", "numba", "numpy", "scipy", "sympy"),
))  # fmt: skip
_IMPURE_PARTS = ("numpy.random", "scipy.stats")
REACHES_OUTSIDE = "it keeps state or reaches outside itself"


class Origin(Enum):
    PURE = "a library whose results depend on their arguments alone"
    IMPURE = "the rest of the standard library, and random numbers"
    INSTALLED = "any other installed package"
    USER = "the user's own code"


@cache
def _standard_folders() -> tuple[Path, ...]:
    """With links resolved. On Homebrew's Python the prefix is one, and modules name its target."""
    folders = [sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")]
    return tuple(Path(folder).resolve() for folder in (*folders, os.path.dirname(os.__file__)))


@lru_cache(maxsize=4096)
def _origin(name: str, file: str | None) -> Origin:
    package = name.partition(".")[0].lstrip("_")
    is_installed = file is not None and not {"site-packages", "dist-packages"}.isdisjoint(
        Path(file).parts
    )
    # A user's module may have the name of a standard one.
    is_standard = package in sys.stdlib_module_names and (
        file is None or any(map(Path(file).resolve().is_relative_to, _standard_folders()))
    )
    if name.startswith(_IMPURE_PARTS):
        return Origin.IMPURE
    if package in _PURE and (is_standard or package not in sys.stdlib_module_names):
        return Origin.PURE
    if is_standard and not is_installed:
        return Origin.IMPURE
    return Origin.INSTALLED if is_installed else Origin.USER


def origin_of(value: Any) -> Origin:
    """Of a module, a function or a class."""
    if isinstance(value, ModuleType):
        scope = vars(value)
    elif hasattr(value, "__code__") and not isinstance(value, type):
        scope = value.__globals__
    else:
        name = getattr(value, "__module__", None) or "builtins"
        scope = vars(sys.modules[name]) if name in sys.modules else {}
    name, file = scope.get("__name__") or "__main__", scope.get("__file__")
    is_built_in = name in sys.builtin_module_names
    # Code that was run from a string has no file, whatever it is called.
    return _origin(name, file) if file or is_built_in else Origin.USER


def is_library(value: Any) -> bool:
    return origin_of(value) in (Origin.PURE, Origin.IMPURE)


def is_namespace(value: Any) -> bool:
    """Whether it is an object of the standard library's that only holds attributes."""
    return type(value) in (SimpleNamespace, getattr(sys.modules.get("argparse"), "Namespace", None))


def is_impure(value: Any) -> bool:
    """Whether it is an object whose use may change it, or do something: a file, say."""
    kind = type(value)
    return hasattr(kind, "__next__") or (
        origin_of(kind) is Origin.IMPURE and not is_namespace(value)
    )


def is_memoised(value: Any) -> bool:
    return type(value) is type(_origin)


def is_built_in_ufunc(value: Any) -> bool:
    """Not one that was made of a Python function, which may read anything."""
    if type(value) is not np.ufunc:
        return False
    homes = (np, sys.modules.get("scipy.special._ufuncs"))
    return any(getattr(home, value.__name__, None) is value for home in homes)
