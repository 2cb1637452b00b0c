"""Probabilistic linear multistep methods: ODE solutions with error bars, from exact derivations.

Importing this loads NumPy alone. SymPy, LLVM, SciPy and Matplotlib load when first needed.
"""

import importlib as _importlib
import typing as _typing

from ._interface.api import compile, solve, solve_batch
from ._interface.odeint import odeint
from ._interface.solve_ivp import solve_ivp
from ._interface.solver import Solver
from ._problem.checks import AccuracyWarning
from ._results.batch import Batch
from ._results.dense import DenseOutput
from ._results.solution import Solution

if _typing.TYPE_CHECKING:
    from . import derive, generated, plot, problems
    from ._interface.from_sympy import from_sympy
    from ._interface.inference.fit import Fit
    from ._interface.inference.likelihood import Likelihood
    from ._interface.ode_solver import BDF, Adams

__version__ = "0.2.0"
__all__ = [
    "BDF",
    "AccuracyWarning",
    "Adams",
    "Batch",
    "DenseOutput",
    "Fit",
    "Likelihood",
    "Solution",
    "Solver",
    "compile",
    "derive",
    "from_sympy",
    "generated",
    "odeint",
    "plot",
    "problems",
    "solve",
    "solve_batch",
    "solve_ivp",
]
_HOMES = {
    "Adams": "._interface.ode_solver",
    "BDF": "._interface.ode_solver",
    "Fit": "._interface.inference.fit",
    "Likelihood": "._interface.inference.likelihood",
    "from_sympy": "._interface.from_sympy",
}


def __getattr__(name: str) -> _typing.Any:
    if name in _HOMES:
        return getattr(_importlib.import_module(_HOMES[name], __name__), name)
    if name in __all__:
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
