"""The solvers of the last few functions, for a script that calls SciPy's interface in a loop."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import FunctionType
from typing import Any

import numpy as np

from .._problem.sparsity import is_sparse
from .solver import Solver

_PLAIN = frozenset((float, int, bool, str, type(None)))


@dataclass
class Recent:
    """What is known of one piece of code. A solver is taken out while in use, for threads."""

    solvers: list[tuple[Any, Solver]] = field(default_factory=list)  # the last, with its options
    is_opened: bool = False  # whether the numbers in its closures are passed as args
    may_open: bool = True


@lru_cache(maxsize=16)
def _recent(key: Hashable) -> Recent:
    return Recent()


def recent_for(fun: Any, is_time_last: bool) -> Recent:
    """It goes by the function's code, so that each new closure of a fit finds the last one's."""
    function = fun.func if type(fun) is partial else getattr(fun, "__func__", fun)
    return (
        _recent((function.__code__, is_time_last)) if type(function) is FunctionType else Recent()
    )


def frozen(value: Any) -> Any:
    """What tells whether an option is as it was, though it may have been changed in place."""
    if type(value) in _PLAIN:
        return type(value), value
    if type(value) in (list, tuple):
        return list(map(frozen, value))
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return value.dtype, value.shape, value.tobytes()
    if is_sparse(value):
        entries = value.tocoo()
        return frozen([entries.shape, entries.row, entries.col, entries.data])
    return (value, getattr(value, "direction", 0)) if type(value) is FunctionType else object()
