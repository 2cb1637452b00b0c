"""The traces of the last few functions, for a script that solves in a loop, as a fit does."""

from collections.abc import Hashable
from functools import lru_cache
from types import FunctionType

from .._backends.choice import Chooser
from .._problem.problem import Problem


@lru_cache(maxsize=8)
def _place(key: Hashable) -> list[Chooser]:
    return []


def recalled(problem: Problem, fresh: Chooser) -> Chooser:
    """An earlier call's chooser, if its trace is sure to hold for this one too."""
    system = problem.system
    is_plain = system.alpha is None and (system.pattern is None or system.band is not None)
    if not (is_plain and type(system.fun) is FunctionType and fresh.tracing.is_stateless):
        return fresh
    shape = system.dim, system.is_complex, system.vectorized, system.jac is None, system.band
    place = _place((system.fun, shape, problem.method))
    for earlier in place[:1]:
        if traced := earlier.tracing.known(problem):
            traced.is_confirmed = False  # this run may go where none has been
            return earlier
        fresh.earlier_seconds = earlier.earlier_seconds * fresh.tracing.is_watchable
    place[:] = [fresh]
    return fresh
