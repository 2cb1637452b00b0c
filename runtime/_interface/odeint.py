"""`plmm.odeint`: SciPy's function, with error bars."""

from collections.abc import Callable
from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem import checks as check
from .._problem.floats import Array
from .._problem.options import Policy
from .._problem.problem import initial_value
from .._results.solution import Solution
from .drop_in import is_real_after_all, solve_as_scipy, time_first

_TOLERANCE = 1.49012e-8
_STEPS_A_STEP = 2  # of ours that mxstep allows for one of LSODA's
_NO_LIMIT = Policy().steps_an_output
_SUCCESS = "Integration successful."  # programs compare with this


def odeint(
    func: Callable[..., Any],
    y0: ArrayLike,
    t: ArrayLike,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    col_deriv: int = 0,
    full_output: int = 0,
    ml: int | None = None,
    mu: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    tcrit: ArrayLike | None = None,
    h0: float = 0.0,
    hmax: float = 0.0,
    hmin: float = 0.0,
    ixpr: int = 0,
    mxstep: int = 0,
    mxhnil: int = 0,
    mxordn: int = 12,
    mxords: int = 5,
    printmessg: int = 0,
    tfirst: bool = False,
) -> Any:
    """Solve y' = func(y, t, *args) as ``scipy.integrate.odeint`` does, and estimate the error.

    It returns y as (len(t), len(y0)). With ``full_output`` it also returns SciPy's dictionary, in
    which "error_estimate" is the exact solution minus y. An `AccuracyWarning` tells if the answer
    has lost all its digits. A failure gives SciPy's ``ODEintWarning``, and NaN from there on.

    There is no limit on the steps unless ``mxstep`` sets one. ``hmin``, ``ixpr``, ``mxhnil``,
    ``mxordn`` and ``mxords`` have no effect.

    >>> y, info = odeint(lambda y, t: -y, 1.0, [0, 5], full_output=True)
    >>> print(f"{info['error_estimate'][1, 0]:.0e} {np.exp(-5) - y[1, 0]:.0e}")
    -1e-09 -1e-09
    """
    times = np.atleast_1d(check.finite_array("t", t))
    if times.ndim > 1:
        raise ValueError(f"t must be one-dimensional, got shape {times.shape}")
    if np.count_nonzero(times[1:] < times[:-1]) and (times[1:] > times[:-1]).any():
        raise ValueError("t must be monotonically increasing or decreasing; repeats are allowed")
    if not (len(times) and np.size(y0)):
        y = np.empty((len(times), len(initial_value(y0)) if np.size(y0) else 0))
        return (y, _report(None, times, y, _SUCCESS)) if full_output else y

    lband, uband = (None if width is None or width < 0 else width for width in (ml, mu))
    options = {
        "t_eval": times,
        "rtol": _TOLERANCE if rtol is None else rtol,
        "atol": _TOLERANCE if atol is None else atol,
        "first_step": abs(h0) or None,
        "max_step": hmax or None,
        "jac": None
        if Dfun is None
        else (_known_jacobian if type(Dfun) is FunctionType else _jacobian)(
            Dfun, bool(col_deriv), bool(tfirst)
        ),
        "lband": lband,
        "uband": uband,
        "discontinuities": None if tcrit is None else np.extract(np.isfinite(tcrit), tcrit),
    }
    most = min(_STEPS_A_STEP * mxstep, _NO_LIMIT) if mxstep > 0 else _NO_LIMIT
    policy = Policy(one_column=True, is_impatient=True, method="LSODA", steps_an_output=int(most))
    span = times.item(0), times.item(-1)
    solution = solve_as_scipy(func, span, y0, args, options, policy, is_time_last=not tfirst)
    y, message = _rows(solution.y, len(times)), _SUCCESS if solution.success else solution.message
    error = _rows(solution.error_estimate, len(times)) if full_output else y[:0]
    if is_real_after_all(solution.y, y0):
        y, error = y.real.copy(), error.real
    if printmessg or not solution.success:
        from scipy.integrate import ODEintWarning

        check.warn(message + " The later rows are NaN." * (not solution.success), ODEintWarning)
    return (y, _report(solution, times, error, message)) if full_output else y


def _jacobian(Dfun: Callable[..., Any], by_columns: bool, tfirst: bool) -> Callable[..., Any]:
    if not callable(Dfun):
        raise TypeError(f"Dfun must be a function or None, got {Dfun!r}")
    jac = Dfun if tfirst else time_first(Dfun)
    return (lambda t, y, *args: np.transpose(jac(t, y, *args))) if by_columns else jac


_known_jacobian = lru_cache(maxsize=8)(_jacobian)  # so that a call is known to be like the last


def _rows(values: Array, count: int) -> Array:
    if values.shape[1] == count:
        return values.T.copy()
    rows = np.full((count, len(values)), np.nan, values.dtype)
    rows[: values.shape[1]] = values.T
    return rows


def _report(solution: Solution | None, times: Array, error: Array, message: str) -> dict[str, Any]:
    """For each time after the first: the step that reached it, or else the last."""
    grid, orders, is_bdf, nfev, njev = np.append(times, 0)[:1], np.zeros(0), np.zeros(0), 0, 0
    if solution is not None and solution.grid is not None and solution.orders is not None:
        grid, orders = solution.grid, solution.orders
        is_bdf = np.asarray(solution.methods == "bdf")
        nfev, njev = solution.nfev, solution.njev
    sign = -1 if len(times) and times[-1] < times[0] else 1
    node = np.minimum(np.searchsorted(sign * grid, sign * times[1:]), len(grid) - 1)
    is_bdf = np.append(False, is_bdf).astype(bool)
    changes = np.maximum.accumulate(np.append(0, np.diff(is_bdf) * np.arange(len(grid) - 1)))

    def shared(total: int, steps: Array) -> Array:
        """A count is known for the whole run alone."""
        return np.asarray(total * steps[node] // max(steps[-1], 1), dtype=np.int32)

    return {
        "hu": np.diff(grid, prepend=grid[0])[node],
        "tcur": grid[node],
        "tolsf": np.zeros(len(node)),
        "tsw": grid[changes[node]],
        "nst": node.astype(np.int32),
        "nfe": shared(nfev, np.arange(len(grid))),
        "nje": shared(njev, np.cumsum(is_bdf)),
        "nqu": np.append(0, orders)[node].astype(np.int32),
        "imxer": -1,
        "lenrw": 0,
        "leniw": 0,
        "mused": (1 + is_bdf[node]).astype(np.int32),
        "message": message,
        "error_estimate": error,
    }
