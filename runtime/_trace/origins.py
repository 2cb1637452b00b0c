"""Where code comes from, and so what a trace may assume of it."""

import sys
import sysconfig
from enum import Enum
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

_PURE = frozenset((
    *("abc", "bisect", "builtins", "cmath", "collections", "copy", "dataclasses", "decimal"),
    *("enum", "fractions", "functools", "itertools", "math", "numbers", "operator", "types"),
    *("typing", "mpmath", "numba", "numpy", "scipy", "sympy"),
))  # fmt: skip
_IMPURE_PARTS = ("numpy.random", "scipy.stats")


class Origin(Enum):
    PURE = "a library whose results depend on their arguments alone"
    IMPURE = "the rest of the standard library, and random numbers"
    INSTALLED = "any other installed package"
    USER = "the user's own code"


@cache
def _folders(*names: str) -> tuple[Path, ...]:
    return tuple(Path(sysconfig.get_path(name)) for name in names)


@lru_cache(maxsize=4096)
def _origin(name: str, file: str | None) -> Origin:
    package = name.partition(".")[0].lstrip("_")
    is_installed = file is not None and not {"site-packages", "dist-packages"}.isdisjoint(
        Path(file).parts
    )
    # A user's module may have the name of a standard one.
    is_standard = package in sys.stdlib_module_names and (
        file is None or any(map(Path(file).is_relative_to, _folders("stdlib", "platstdlib")))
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
