"""Probabilistic linear multistep methods: ODE solutions with error bars, from exact derivations.

Importing this loads NumPy alone. SymPy, Numba, SciPy and Matplotlib load when first needed.
"""

import importlib as _importlib
import typing as _typing

from ._api import compile, solve, solve_batch
from ._checks import AccuracyWarning
from ._dense import DenseOutput
from ._result import Batch, Solution
from ._solver import Solver

if _typing.TYPE_CHECKING:
    from . import derive, generated, plot, problems
    from ._scipy import Adams
    from ._sympy import from_sympy

__all__ = [
    "AccuracyWarning",
    "Adams",
    "Batch",
    "DenseOutput",
    "Solution",
    "Solver",
    "compile",
    "derive",
    "from_sympy",
    "generated",
    "plot",
    "problems",
    "solve",
    "solve_batch",
]
_HOMES = {"Adams": "._scipy", "from_sympy": "._sympy"}


def __getattr__(name: str) -> _typing.Any:
    if name in _HOMES:
        return getattr(_importlib.import_module(_HOMES[name], __name__), name)
    if name in __all__:
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
