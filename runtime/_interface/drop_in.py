"""One solve for a call that was written for SciPy."""

from collections.abc import Callable
from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np

from .._problem.events import Event, parse_events
from .._problem.floats import Array
from .._problem.options import Policy
from .._problem.problem import Problem, as_args
from .._results.ode_result import EstimatedSolution
from .._run.diagnose.stability import spectrum
from .._trace.closures import opened
from .api import with_defaults
from .recent import Recent, frozen, recent_for
from .solver import Solver

_DEFAULTS = {"samples": 0, "noise": "coherent", "estimate_error": True}
_STIFF = 50  # times that a mode decays by a factor e within the span
_ROUNDING = 1e-10  # of the largest value: an imaginary part below this is no part of the answer
_Call = tuple[Callable[..., Any], tuple[Event, ...] | None, tuple[Any, ...]]  # fun, events, args


def solve_as_scipy(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    args: Any,
    options: dict[str, Any],
    policy: Policy,
    *,
    is_time_last: bool = False,
) -> EstimatedSolution:
    """A call like the last of the same code takes that one's solver, if its trace still holds."""
    recent, t_eval = recent_for(fun, is_time_last), options.pop("t_eval")
    plain = fun, parse_events(options.pop("events", None)), as_args(args)
    key = policy, [(name, frozen(value)) for name, value in options.items()]
    recent.is_opened &= options.get("resets") is None  # their functions take fun's args too
    call = _prepared(plain, recent, is_time_last)
    try:
        known, earlier = recent.solvers.pop()
    except IndexError:
        known, earlier = None, None
    if earlier is not None and known == key:
        if found := earlier._repeat(*call, t_span, y0, t_eval):
            recent.solvers.append((key, earlier))
            return EstimatedSolution(*found, 0)
        may_open = options.get("jac") is None and options.get("resets") is None
        may_open = may_open and not options.get("sensitivities")
        if may_open and recent.may_open and earlier._is_outdated:
            # Opening is tried once. If the next closure needs a trace too, that was not the cause.
            recent.is_opened = recent.may_open = not recent.is_opened
            call = _prepared(plain, recent, is_time_last)
    given = with_defaults(_DEFAULTS | options) | {"t_eval": t_eval, "policy": policy}
    solver, solution = _solve_anew(call, t_span, y0, given, earlier)
    if recent.is_opened and solution.backend != "compiled":
        recent.is_opened = recent.may_open = False
    recent.solvers[:] = [(key, solver)]
    return solution


def _prepared(call: _Call, recent: Recent, is_time_last: bool) -> _Call:
    fun, events, args = call
    if recent.is_opened and (found := opened([fun, *(x.function for x in events or ())])):
        (fun, *functions), args = found[0], (*found[1], *args)
        events = events and tuple(
            x._replace(function=g) for x, g in zip(events, functions, strict=True)
        )
    if is_time_last and callable(fun):
        fun = (_known_time_first if type(fun) is FunctionType else time_first)(fun)
    return fun, events, args


def time_first(func: Callable[..., Any]) -> Callable[..., Any]:
    return lambda t, y, *args: func(y, t, *args)


_known_time_first = lru_cache(maxsize=16)(time_first)  # the same object is the quickest to check


def _solve_anew(
    call: _Call, t_span: Any, y0: Any, given: dict[str, Any], earlier: Solver | None
) -> tuple[Solver, EstimatedSolution]:
    fun, given["events"], args = call
    try:
        solver, fault = Solver(fun, t_span, y0, args, given, earlier=earlier), None
    except Exception as error:
        if given["jac"] is None or given["method"] is not None:
            raise
        # LSODA does not call a faulty Jacobian unless the problem is stiff.
        solver, fault = Solver(fun, t_span, y0, args, given | {"jac": None}), error
    problem = solver._problem.varied(None, None, given["rng"], None, None)
    result, description = solver._run(problem)
    solver._problem = solver._problem.with_outputs(None)  # it is kept, and they may be many
    if fault is not None:
        solver._warm.clear()
        if result.has_used_bdf() or _starts_stiff(problem):
            raise fault
    return solver, EstimatedSolution(result, description, 0)


def is_real_after_all(y: Array, y0: Any) -> bool:
    """SciPy drops what a transform leaves in the imaginary part of a real state."""
    if y.dtype.kind != "c" or np.iscomplexobj(y0):
        return False
    return bool(np.abs(y.imag).max(initial=0) <= _ROUNDING * np.abs(y).max(initial=0))


def _starts_stiff(problem: Problem) -> bool:
    start, end = problem.times.span
    rates = spectrum(problem, 0, start, problem.y0[:, 0]).real
    return bool((rates * (end - start)).min() < -_STIFF)
