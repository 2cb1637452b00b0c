"""`plmm.Likelihood`: data against a model."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._graph.program import Unshared, Untraceable
from ..._problem import checks as check
from ..._problem.floats import Array
from ..._problem.observations import observations_of, with_gaps
from ..._problem.options import JACOBIAN_OPTIONS, Policy
from ..._problem.problem import Problem, as_args
from ..._problem.system import Args
from ..._results.density import Density
from ..._results.result import Result
from ..._run.progress import quiet
from ..._run.sensitivity.derivatives import Extensions
from ..._run.sensitivity.extension import Extension, Inputs
from ..._trace.arguments import Numbers, in_records, numbers_in, with_numbers
from ..api import with_defaults
from ..solver import Solver

_OPTIONS = (
    *("method", "step", "rtol", "atol", "first_step", "max_step", "discontinuities"),
    *("resets", "mass", *JACOBIAN_OPTIONS, "vectorized", "estimate_error"),
    *("backend", "threads", "executor"),
)


class Likelihood:
    """The log-likelihood of data, as a function of what is unknown in y' = fun(t, y, *args).

    A parameter vector holds each number in ``args``, then each unknown initial value, then each
    unknown σ; `names` lists them. Every method takes one vector, or an array with one in each row.
    Where a solve fails or a σ is not positive, the value is -inf and the gradient NaN.

    Parameters
    ----------
    fun, t_span
        As for `plmm.solve`.
    y0
        The state at the start of the span, with NaN or None for each unknown value.
    times, data
        ``data`` has a row for each observed component and a column for each time, like ``sol.y``.
        NaN marks a missing value. Times may repeat, and come in any order.
    args
        Values at which ``fun`` works, to show their layout.
    observed
        The component of the state that each row of ``data`` measures. By default all, in order.
    noise, sigma
        Whether the data or its logarithm is normal, and with what standard deviation: a number, one
        for each row, or one for each datum. A row with NaN or None has an unknown σ of its own, and
        "shared" is one unknown σ for all.
    max_steps
        A solve that would need many more steps than this counts as failed.
    options
        Those of `plmm.solve` that concern the steps and the back end. ``estimate_error=False``
        takes the solver to be exact.

    Examples
    --------
    >>> like = Likelihood(lambda t, y, k: -k * y, (0, 2), [None], [1, 2], [1.9, 0.7], args=(1,))
    >>> like.names
    ('args[0]', 'y0[0]', 'sigma[0]')
    >>> round(like([1.0, 5.0, 0.1]), 3)
    2.556
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t_span: Sequence[float],
        y0: ArrayLike | Sequence[float | None],
        times: ArrayLike,
        data: ArrayLike,
        *,
        args: Sequence[Any] | None = None,
        observed: Sequence[int] | int | None = None,
        noise: Literal["normal", "lognormal"] = "normal",
        sigma: ArrayLike | Sequence[float | None] | Literal["shared"] | None = None,
        max_steps: int = 100_000,
        **options: Any,
    ) -> None:
        for name in options.keys() - set(_OPTIONS):
            raise TypeError(
                f"a Likelihood has no option {name}. Its solver takes {', '.join(_OPTIONS)}"
            )
        span, t = check.span(t_span, open_ended=False), check.finite_array("times", times)
        if t.ndim != 1 or not len(t):
            raise ValueError(f"times must be a list of one or more times, got shape {t.shape}")
        t, columns = np.unique(check.within("times", t, span), return_inverse=True)
        if span[1] < span[0]:
            t, columns = t[::-1], len(t) - 1 - columns
        self._y0 = np.atleast_1d(with_gaps("y0", y0))
        self._starts = np.flatnonzero(np.isnan(self._y0))
        self._data = observations_of(data, columns, len(self._y0), observed, noise, sigma)

        numbers = numbers_in(as_args(args))
        if any(isinstance(x, complex) for x in numbers):
            raise TypeError("a Likelihood needs real args; split them into parts")
        # Records often hold constants too. So a vector may leave their numbers out.
        self._optional = {k: numbers[k] for k in in_records(as_args(args))}
        self._args, self._count = as_args(args), len(numbers)
        self._args = self._args_of(map(float, numbers))
        self._is_flat = all(type(x) is float for x in self._args)
        self.names: tuple[str, ...] = (
            *(f"args[{k}]" for k in range(self._count)),
            *(f"y0[{k}]" for k in self._starts),
            *(f"sigma[{k}]" for k in range(self._data.unknowns)),
        )

        given = with_defaults(
            {"estimate_error": True, **options, "samples": 0, "t_eval": t, "progress": False}
        )
        given["policy"] = Policy(
            most_steps=check.integer("max_steps", max_steps, 1, 10**9), is_terse=True
        )
        problem = fun, span, np.nan_to_num(self._y0, nan=1.0), self._args
        self._solver = _compiled_if_possible(problem, given)
        posed, self._times, self._finer = self._solver._problem, len(t), None
        if posed.system.is_complex:
            raise TypeError("a Likelihood needs a real state, but fun returns complex numbers")
        if posed.times.grid is not None and posed.options.estimate_error:
            halved = posed.options._replace(step=posed.times.grid.step / 2)
            self._finer = replace(posed, options=halved).at_times(t).times
        self._extensions = Extensions(
            self._solver._chooser, Inputs(range(self._count), self._starts.tolist())
        )

    def __call__(self, parameters: ArrayLike) -> Any:
        """The log-likelihood."""
        return self._evaluate(parameters, with_gradient=False)[0]

    def value_and_gradient(self, parameters: ArrayLike) -> tuple[Any, Array]:
        """The log-likelihood, and its derivative by each parameter."""
        return self._evaluate(parameters, with_gradient=True)

    def loss(self, parameters: ArrayLike) -> tuple[Any, Array]:
        """Both with their signs changed, for ``scipy.optimize.minimize(..., jac=True)``."""
        value, gradient = self.value_and_gradient(parameters)
        return -value, -gradient

    def _evaluate(self, parameters: ArrayLike, *, with_gradient: bool) -> tuple[Any, Array]:
        given, count = np.asarray(parameters, dtype=float), len(self.names)
        rows = np.atleast_2d(given)
        if (optional := list(self._optional)) and rows.shape[1:] == (count - len(optional),):
            places = np.array(optional) - np.arange(len(optional))
            whole = np.insert(given, places, list(self._optional.values()), axis=-1)
            value, gradient = self._evaluate(whole, with_gradient=with_gradient)
            return value, np.delete(gradient, optional, axis=-1)
        if rows.ndim > 2 or rows.shape[1] != count:
            raise ValueError(
                f"expected the {count} parameters {', '.join(self.names)}, or rows of them; "
                f"got shape {given.shape}"
            )
        sigmas = rows[:, count - self._data.unknowns :]
        required = np.delete(rows, optional, axis=1) if optional else rows
        valid = np.flatnonzero(np.isfinite(required).all(axis=1) & (sigmas > 0).all(axis=1))
        value, gradient = np.full(len(rows), -np.inf), np.full(rows.shape, np.nan)
        if len(valid):
            try:
                paths, slopes = self._solve(self._problem_of(rows[valid]), with_gradient)
            except Unshared:  # fun needs some of the numbers as such, so each row has its own trace
                each = [self._evaluate(row, with_gradient=with_gradient) for row in rows]
                return np.array([x[0] for x in each]), np.array([x[1] for x in each])
            density = Density(self._data, paths, sigmas[valid])
            value[valid] = density.value
            if slopes is not None:
                gradient[valid] = density.gradient(slopes)
                gradient[np.isinf(value)] = np.nan
        return (value, gradient) if given.ndim == 2 else (float(value[0]), gradient[0])

    def _problem_of(self, rows: Array) -> Problem:
        numbers, y0 = rows[:, : self._count], self._y0[None].repeat(len(rows), axis=0)
        y0[:, self._starts] = rows[:, self._count : self._count + len(self._starts)]
        args = numbers if self._is_flat else [self._args_of(row) for row in numbers]
        return self._solver._problem.varied(y0, args, None, None, None)

    def _args_of(self, row: Iterable[float]) -> Args:
        """A number in a record keeps its type while it keeps its value, as it may be an index."""
        kept = self._optional
        numbers = [kept[k] if kept.get(k) == x else x for k, x in enumerate(row)]
        return with_numbers(self._args, numbers)

    def _solve(self, problem: Problem, with_gradient: bool) -> tuple[Array, Array | None]:
        """The rough and the better path where the data is, and their derivatives."""
        while True:
            extension = self._extensions.of(problem) if with_gradient else None
            first = last = self._run(problem, extension)
            if extension is None or self._extensions.holds(extension, problem, first):
                break
        rough = first.y
        if self._finer is not None:  # the estimate of a coarse step is itself too far off
            rough, last = _best_of(first), self._run(replace(problem, times=self._finer), extension)

        both = np.full((2, self._times, *rough.shape[1:]), np.nan)
        both[0, : len(rough)], both[1, : len(last.y)] = rough, _best_of(last)
        if first.failures or last.failures:
            both[..., [*first.failures, *last.failures]] = np.nan
        both = both.reshape(-1, *rough.shape[1:])
        if extension is None:
            return self._observed(both), None
        slopes = extension.derivatives(both).transpose(0, 2, 3, 1)
        return self._observed(both), self._observed(slopes)

    def _run(self, problem: Problem, extension: Extension | None) -> Result:
        if extension is not None:
            return extension.solve(problem)
        return self._solver._integrate(problem, quiet, self._solver._chooser)[1]

    def _observed(self, both: Array) -> Array:
        """From (2 × times, size, members, ...) to (2, members, ..., data)."""
        chosen = both.reshape(2, -1, *both.shape[1:])[:, self._data.times, self._data.components]
        return chosen.transpose(0, *range(2, chosen.ndim), 1)


def _best_of(result: Result) -> Array:
    return result.y if result.corrected is None else result.corrected


def _compiled_if_possible(problem: tuple[Any, Any, Any, Any], given: dict[str, Any]) -> Solver:
    if given["backend"] == "auto":
        with contextlib.suppress(Untraceable, ImportError, OSError, RuntimeError):
            solver = Solver(*problem, given | {"backend": "compiled"}, is_reused=True)
            traced = solver._chooser.trace_to_differentiate(solver._problem)
            if traced is not None and traced.fun.numbers == Numbers.ALL:  # else it fits one vector
                return solver
    return Solver(*problem, given, is_reused=True)
