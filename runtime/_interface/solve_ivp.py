"""`plmm.solve_ivp`: SciPy's function, with error bars."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem import checks as check
from .._problem.floats import Array
from .._problem.options import JACOBIAN_OPTIONS, LEAST_RTOL, Policy
from .._results.ode_result import MESSAGES, EstimatedSolution, OdeResult
from .api import OPTIONS
from .drop_in import is_real_after_all, solve_as_scipy
from .scipy_options import METHODS, effective

_RTOL, _ATOL = 1e-3, 1e-6
_WITHOUT_JACOBIAN = OPTIONS - set(JACOBIAN_OPTIONS)
_ESTIMATES = ("error_estimate", "std", "t_events_error", "t_events_std", "y_events_error")


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Sequence[float],
    y0: ArrayLike,
    method: Any = "RK45",
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    vectorized: bool = False,
    args: Sequence[Any] | None = None,
    **options: Any,
) -> OdeResult:
    """Solve y' = fun(t, y, *args) as ``scipy.integrate.solve_ivp`` does, and estimate the error.

    The arguments, defaults and result are SciPy's. "BDF" and "Radau" select BDF. SciPy's other
    methods select Adams, which gives way to BDF wherever the problem is stiff. The methods and
    options of `plmm.solve` are taken too, with no samples and coherent noise by default.

    The result also has these. An `AccuracyWarning` tells if the answer has lost all its digits.

    error_estimate, std
        The exact solution minus ``y``, and its size. ``sol`` has methods of both names.
    t_events_error, t_events_std, y_events_error
        The same for the events.
    horizon(tolerance)
        The first time at which ``std`` exceeds the tolerance, or with none, the time of the loss.
    method
        What ran.

    >>> sol = solve_ivp(lambda t, y: -y, (0, 5), [1.0], t_eval=[5])
    >>> print(f"{sol.error_estimate[0, 0]:.0e} {np.exp(-5) - sol.y[0, 0]:.0e}")
    2e-06 2e-06
    """
    stated = {"t_eval": t_eval, "dense_output": bool(dense_output), "events": events}
    stated["vectorized"] = bool(vectorized)
    if isinstance(method, type):
        if (name := _name_of(method, options)) is None:
            return _by_foreign_class(fun, t_span, y0, method=method, args=args, **stated, **options)
        method = name

    scipys = method if isinstance(method, str) and method in METHODS else ""
    taken = _WITHOUT_JACOBIAN.union(METHODS[scipys][1]) if scipys else OPTIONS
    taken = taken if options.get("mass") is None else taken.union(JACOBIAN_OPTIONS)
    options = effective(options, taken, f"method={method!r}")
    options.pop("min_step", None)  # a bound from below can only make a run fail
    if options.get("step") is None and options.get("gtol") is None:
        options["rtol"] = _attainable(options.get("rtol"))
        options["atol"] = _ATOL if options.get("atol") is None else options["atol"]
    if scipys:
        method = METHODS[scipys][0]
        method = "bdf2" if method and options.get("step") is not None else method

    if np.shape(y0) == (0,):
        return _of_empty_state(t_span, t_eval, dense_output, events)
    options |= stated | {"method": method}
    policy = Policy(one_column=True, broadcasts=True, is_impatient=True, method=scipys)
    solution = solve_as_scipy(fun, t_span, y0, args, options, policy)
    return _in_scipys_form(solution, t_eval, y0)


def _name_of(solver: type, options: dict[str, Any]) -> str | None:
    """The method behind a class of SciPy's or ours. It takes any ``order`` out of the options."""
    if solver.__module__.startswith("scipy.integrate") and solver.__name__ in METHODS:
        return solver.__name__
    if solver.__module__ == f"{__package__}.ode_solver":
        return str(solver._method_of(options.pop("order", None)))  # type: ignore[attr-defined]
    return None


def _by_foreign_class(*problem: Any, **options: Any) -> OdeResult:
    from scipy import integrate

    name = options["method"].__name__
    check.warn(f"SciPy runs the solver class {name}, so there is no error estimate", UserWarning)
    return OdeResult(**integrate.solve_ivp(*problem, **options), method=name)


def _attainable(rtol: Any) -> Any:
    if rtol is None or (type(rtol) is float and rtol >= LEAST_RTOL):
        return rtol or _RTOL
    values = check.finite_array("rtol", rtol)
    if values.min(initial=1) < LEAST_RTOL:
        message = f"rtol={rtol} is beyond double precision; using {LEAST_RTOL:.1e} at least"
        check.warn(message, UserWarning)
    return np.maximum(values, LEAST_RTOL)


def _in_scipys_form(solution: EstimatedSolution, t_eval: Any, y0: Any) -> OdeResult:
    is_ours = t_eval is None or getattr(t_eval, "dtype", None) == solution.t.dtype
    t: Any = solution.t if is_ours else np.array(t_eval)[: len(solution.t)]
    y: Any = solution.y
    is_real = is_real_after_all(y, y0)
    y_events = solution.y_events and [_as_listed(values) for values in solution.y_events]
    result = OdeResult(
        solution,
        message=MESSAGES.get(solution.status) or solution.message,
        success=solution.success,
        status=solution.status,
        method=solution.method,
        t=t if len(t) else [],
        y=(y.real if is_real else y) if len(t) else [],
        sol=solution.sol,
        t_events=solution.t_events,
        y_events=y_events,
        nfev=solution.nfev,
        njev=solution.njev,
        nlu=solution.nlu,
    )
    if solution.t_resets is not None:
        result.t_resets = solution.t_resets
    if solution._result.corrected is not None:
        result.update((name, getattr(solution, name)) for name in _ESTIMATES)
        if solution.t_resets is not None:
            result.t_resets_error = solution.t_resets_error
        result.error_estimate = result.error_estimate.real if is_real else result.error_estimate
    return result


def _as_listed(states: Array) -> Array:
    """SciPy makes an array of a list, so no states have the shape (0,)."""
    return states if len(states) else np.empty(0)


def _no_state(t: ArrayLike) -> Array:
    return np.empty((0, *np.shape(t)))


def _of_empty_state(t_span: Any, t_eval: Any, dense_output: bool, events: Any) -> OdeResult:
    span = check.span(t_span, open_ended=True)
    t = np.array(span) if t_eval is None else check.output_times(t_eval, span)[0]
    functions = [events] if callable(events) else events
    hits = None if events is None else [np.empty(0) for _ in functions]
    entries: dict[str, Any] = {"message": MESSAGES[0], "success": True, "status": 0, "t": t}
    entries |= dict.fromkeys(("y", *_ESTIMATES[:2]), _no_state(t))
    entries |= dict.fromkeys(("t_events", "y_events", *_ESTIMATES[2:]), hits)
    entries |= dict.fromkeys(("nfev", "njev", "nlu"), 0)
    return OdeResult(method="adams", sol=_no_state if dense_output else None, **entries)
