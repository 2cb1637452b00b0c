"""One solve for a call that was written for SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem.floats import Array
from .._problem.options import Policy
from .._problem.problem import Problem
from .._results.ode_result import EstimatedSolution
from .._run.diagnose.stability import spectrum
from .api import with_defaults
from .solver import Solver

_DEFAULTS = {"samples": 0, "noise": "coherent", "estimate_error": True}
_STIFF = 50  # times that a mode decays by a factor e within the span
_ROUNDING = 1e-10  # of the largest value: an imaginary part below this is no part of the answer


def solve_as_scipy(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    args: Any,
    options: dict[str, Any],
    **policy: Any,
) -> EstimatedSolution:
    given = with_defaults(_DEFAULTS | options)
    given["policy"] = Policy(one_column=True, is_impatient=True, **policy)
    try:
        solver, fault = Solver(fun, t_span, y0, args, given, recalls=True), None
    except Exception as error:
        if given["jac"] is None or given["method"] is not None:
            raise
        # LSODA does not call a faulty Jacobian unless the problem is stiff.
        solver, fault = Solver(fun, t_span, y0, args, given | {"jac": None}), error
    problem = solver._problem.varied(None, None, given["rng"], None, None)
    result, description = solver._run(problem)
    if fault is not None and (result.has_used_bdf() or _starts_stiff(problem)):
        raise fault
    return EstimatedSolution(result, description, 0)


def is_real_after_all(y: Array, y0: Any) -> bool:
    """SciPy drops what a transform leaves in the imaginary part of a real state."""
    if np.iscomplexobj(y0) or not np.iscomplexobj(y):
        return False
    return bool(np.abs(y.imag).max(initial=0) <= _ROUNDING * np.abs(y).max(initial=0))


def _starts_stiff(problem: Problem) -> bool:
    start, end = problem.times.span
    return bool(
        (spectrum(problem, 0, start, problem.y0[:, 0]).real * (end - start)).min() < -_STIFF
    )
