"""The entry points: `solve`, `solve_batch` and `compile`."""

import difflib
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from .._graph.program import Impure
from .._problem.problem import batch_of
from .._results.batch import Batch
from .._results.solution import Solution
from .solver import Solver

if TYPE_CHECKING:
    from concurrent.futures import Executor


def solve(
    fun: Callable[..., Any],
    t_span: Sequence[float],
    y0: ArrayLike,
    method: Any = None,
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    vectorized: bool = False,
    args: Sequence[Any] | None = None,
    *,
    step: float | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    gtol: ArrayLike | None = None,
    first_step: float | None = None,
    max_step: float | None = None,
    mass: Any = None,
    jac: Any = None,
    jac_sparsity: Any = None,
    lband: int | None = None,
    uband: int | None = None,
    discontinuities: ArrayLike | None = None,
    resets: Sequence[tuple[Any, Callable[..., Any]]] | None = None,
    samples: int = 100,
    noise: Literal["independent", "coherent"] = "independent",
    alpha: Any = "difference",
    scale: float = 1.0,
    rng: Any = None,
    estimate_error: bool = False,
    sensitivities: bool | Literal["args", "y0"] = False,
    keep_paths: bool = True,
    backend: Literal["auto", "numpy", "callback", "compiled"] = "auto",
    threads: int | None = None,
    executor: "Executor | None" = None,
    progress: bool | None = None,
    **unknown: Any,
) -> Solution:
    """Solve y' = fun(t, y, *args) from y0 over t_span, with an ensemble of random paths.

    The first nine arguments, apart from ``method``, mean what they do in SciPy's ``solve_ivp``.
    Misuse raises ValueError or TypeError. A numerical failure returns ``success=False`` with
    everything computed up to there.

    Parameters
    ----------
    method
        "abP" (Adams-Bashforth), "amP" (Adams-Moulton, solved to convergence), "abmP"
        (predictor-corrector) or "bdfP", of order P; a generated module; or a derivation.
        Without a step, "adams" and "bdf" also vary the order. Left out, it is "abm4" with a
        step, and otherwise whichever of "adams" and "bdf" suits each stretch.
    step
        A fixed step, shortened just enough to divide the span. Left out, steps are adaptive.
    rtol, atol, first_step, max_step
        For adaptive steps, as in SciPy. The tolerances default to 1e-6 and 1e-9.
    gtol
        A bound on the global error at every output time: a number, or one for each component.
        The tolerances are tightened until ``error_estimate`` is within it, or the run fails.
    mass
        A constant matrix M, dense or sparse, or its diagonal. The equation is then M y' = fun,
        which adaptive BDF solves. M may be singular.
    jac
        The Jacobian, dense or sparse, or a function like ``fun`` that gives it. A ``fun`` that
        is compiled has an exact one, and needs neither this nor the next three.
    jac_sparsity, lband, uband
        Where the Jacobian has entries, as in SciPy: a matrix, or the numbers of diagonals below
        and above the main one. They make differences cheap for a large system.
    discontinuities
        Times at which ``fun`` jumps. The method restarts at each.
    resets
        Pairs ``(when, change)``, for doses, spikes and impacts. ``when`` is a time, an array of
        times, or an event function. There ``change(t, y, *args)`` gives the new state.
    samples
        The number of random paths. 0 gives the classical method alone.
    noise
        "independent" is the paper's model. "coherent" gives a spread that matches the real error.
    alpha
        The derivative of y that sizes the noise: "difference", "milne", a number or array, or a
        function of (t, y).
    scale
        Multiplies the noise.
    rng
        A seed or a ``numpy.random.Generator``. Path k depends on it and on k alone.
    estimate_error
        Add ``error_estimate``, the signed global error, for the cost of one more path.
    sensitivities
        Add ``dy_dargs`` and ``dy_dy0``, the derivatives of ``y`` by the numbers in args and by y0.
        "args" or "y0" computes only the one.
    keep_paths
        If False, keep only the mean and standard deviation.
    backend, threads
        "auto" takes the quickest: ``fun`` "compiled", called back in Python from the compiled
        stepper ("callback"), or all on "numpy". Threads default to the cores available.
    executor
        A ``concurrent.futures`` executor, or a Dask client, to share the paths among.
    progress
        Whether to show a progress bar. By default a long run on a terminal does.

    Examples
    --------
    >>> sol = solve(lambda t, y: -y, (0, 1), [1.0], method="ab3", step=0.01, rng=0)
    >>> sol.samples.shape, round(float(sol.y[0, -1]), 6)
    ((100, 1, 101), 0.367879)
    """
    given = dict(locals())
    with_defaults(unknown)
    return Solver(fun, t_span, y0, args, given)()


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(solve).parameters.items()
    if parameter.default is not parameter.empty
}
OPTIONS = frozenset(_DEFAULTS)


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    for name in options.keys() - _DEFAULTS.keys():
        hint = "".join(f" Did you mean {m}?" for m in difflib.get_close_matches(name, _DEFAULTS, 1))
        raise TypeError(
            f"unknown option {name}={options[name]!r}.{hint} The options are {', '.join(_DEFAULTS)}"
        )
    return _DEFAULTS | options


def solve_batch(
    fun: Callable[..., Any],
    t_span: Sequence[float],
    y0: ArrayLike,
    *,
    args: Any = None,
    **options: Any,
) -> Batch:
    """Solve for many initial values or sets of args at once, with the options of `solve`.

    ``y0`` is (members, dim), or (dim,) for all. ``args`` holds one tuple for each member, or one
    for all; the rows of an array will do. Member m is what `solve` gives it with the same seed.

    >>> rates = [(1.0,), (2.0,)]
    >>> batch = solve_batch(lambda t, y, k: -k * y, (0, 1), [1.0], args=rates, step=0.01)
    >>> batch.y[:, 0, -1].round(4)
    array([0.3679, 0.1353])
    """
    rows, members = batch_of(y0, args)
    first_args = None if members is None else members[0]
    return Solver(fun, t_span, rows[0], first_args, with_defaults(options)).batch(
        rows, args=members
    )


def compile(
    fun: Callable[..., Any], t_span: Sequence[float], y0: ArrayLike, **options: Any
) -> Solver:
    """Trace and compile once, for many solves. It takes the arguments of `solve`.

    The result is called as ``solver(y0, args=..., rng=..., t_span=..., t_eval=...)``, with any
    of these left out, and has a method ``batch``. A function that logs, draws random numbers
    or catches exceptions is called in Python instead, unless ``backend="compiled"`` is given.
    """
    given = with_defaults({"backend": "compiled", **options})
    try:
        return Solver(fun, t_span, y0, given["args"], given, is_reused=True)
    except Impure:
        if "backend" in options:
            raise
    return Solver(fun, t_span, y0, given["args"], given | {"backend": "auto"}, is_reused=True)
