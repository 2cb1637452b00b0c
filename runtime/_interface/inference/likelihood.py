"""`plmm.Likelihood`: data against a model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._problem import checks as check
from ..._problem.floats import Array
from ..._problem.options import JACOBIAN_OPTIONS, Policy
from ..api import with_defaults
from .experiment import Experiment
from .fit import Fit
from .fitting import fitted
from .impossible import refuse_impossible_data
from .study import Study

_OPTIONS = (
    *("method", "step", "rtol", "atol", "first_step", "max_step", "discontinuities"),
    *("resets", "mass", *JACOBIAN_OPTIONS, "vectorized", "estimate_error"),
    *("backend", "threads", "executor"),
)


class Likelihood:
    """The log-likelihood of data, as a function of what is unknown in y' = fun(t, y, *args).

    A parameter vector holds the numbers in ``args`` that are not fixed, then each unknown initial
    value, then each unknown σ; `names` lists them. Where a solve fails or a σ is not positive, the
    value is -inf and the gradient NaN.

    ``a + b`` and ``sum(likelihoods)`` give the joint likelihood of several experiments. Equal names
    are one parameter there, in order of first appearance.

    Parameters
    ----------
    fun, t_span
        As for `plmm.solve`.
    y0
        The state at the start of the span, with NaN or None for each unknown value. Or a function
        ``y0(*args)``.
    times, data
        ``data`` has a row for each observable and a column for each time, like ``sol.y``. NaN marks
        a missing value. Times may repeat, and come in any order.
    args
        The arguments of ``fun``, with the values that a fit starts from.
    names
        One entry for each number in ``args``: its name, or None to hold it fixed.
    observed
        The component of the state that each row of ``data`` measures; by default all, in order.
        Or a function ``observed(t, y, *args)`` that returns a value for each row.
    noise, sigma
        Whether the data or its logarithm is normal, and with what standard deviation: a number, one
        for each row, or one for each datum. A row with NaN or None has an unknown σ of its own, and
        "shared" is one unknown σ for all. Or a function ``sigma(value, *args)`` of the model's
        value.
    max_steps
        A solve that would need many more steps than this counts as failed.
    options
        Those of `plmm.solve` that concern the steps, the resets and the back end.
        ``estimate_error=False`` takes the solver to be exact.

    Examples
    --------
    >>> def decay(t, y, rate):
    ...     return -rate * y
    >>> like = Likelihood(decay, (0, 2), [None], [1, 2], [1.9, 0.7], args=(1,), names=["rate"])
    >>> like.names
    ('rate', 'y0[0]', 'sigma[0]')
    >>> round(like([1.0, 5.0, 0.1]), 3)
    2.556
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t_span: Sequence[float],
        y0: ArrayLike | Sequence[float | None] | Callable[..., Any],
        times: ArrayLike,
        data: ArrayLike,
        *,
        args: Sequence[Any] | None = None,
        names: Sequence[str | None] | None = None,
        observed: Sequence[int] | int | Callable[..., Any] | None = None,
        noise: Literal["normal", "lognormal"] = "normal",
        sigma: ArrayLike | Sequence[float | None] | Callable[..., Any] | None = None,
        max_steps: int = 100_000,
        **options: Any,
    ) -> None:
        for name in options.keys() - set(_OPTIONS):
            raise TypeError(
                f"a Likelihood has no option {name}. Its solver takes {', '.join(_OPTIONS)}"
            )
        given = with_defaults({"estimate_error": True, **options, "samples": 0, "progress": False})
        given["policy"] = Policy(
            most_steps=check.integer("max_steps", max_steps, 1, 10**9), is_terse=True
        )
        measurements = times, data, observed, noise, sigma
        experiment = Experiment((fun, t_span, y0, args), names, measurements, given)
        refuse_impossible_data(experiment)
        self._experiments: tuple[Experiment, ...] = (experiment,)

    @staticmethod
    def _of(experiments: tuple[Experiment, ...]) -> "Likelihood":
        joint = Likelihood.__new__(Likelihood)
        joint._experiments = experiments
        return joint

    def __add__(self, other: "Likelihood") -> "Likelihood":
        if not isinstance(other, Likelihood):
            return NotImplemented
        return self._of(self._experiments + other._experiments)

    def __radd__(self, other: int) -> "Likelihood":
        """`sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_study"}

    def __repr__(self) -> str:
        count = len(self._experiments)
        return f"<Likelihood of {', '.join(self.names)} in {count} experiment{'s' * (count > 1)}>"

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the parameters, in the order of a vector."""
        return tuple(self._guesses)

    def __call__(self, parameters: ArrayLike) -> Any:
        """The log-likelihood of one vector, or of each row of an array."""
        return self._evaluate(parameters, with_gradient=False)[0]

    def value_and_gradient(self, parameters: ArrayLike) -> tuple[Any, Array]:
        """The log-likelihood, and its derivative by each parameter."""
        return self._evaluate(parameters, with_gradient=True)

    def loss(self, parameters: ArrayLike) -> tuple[Any, Array]:
        """Both with their signs changed, for ``scipy.optimize.minimize(..., jac=True)``."""
        value, gradient = self.value_and_gradient(parameters)
        return -value, -gradient

    def fit(
        self,
        start: ArrayLike | Mapping[str, float] | None = None,
        *,
        bounds: Any = None,
        max_evaluations: int = 1000,
    ) -> Fit:
        """Find the parameters of the largest likelihood, and their standard errors.

        Parameters
        ----------
        start
            A vector, or a dictionary with some of the names. By default the fit starts from
            ``args``, and takes unknown initial values and σ from the data. A parameter that starts
            positive is searched on a log scale. It passes 0 only if the data asks for that.
        bounds
            A dictionary from names to pairs (low, high), a list with a pair for each parameter, or
            ``(lows, highs)`` as for ``curve_fit``. None stands for no bound. With exactly two
            parameters, lows and highs must be lists, since two tuples are taken as two pairs.
        max_evaluations
            Of the likelihood with its gradient.
        """
        most = check.integer("max_evaluations", max_evaluations, 1, 10**9)
        given = np.size(start) if isinstance(start, Sequence | np.ndarray) else len(self.names)
        if self._optional and given + len(self._optional) == len(self.names):
            return self._without_optional.fit(start, bounds=bounds, max_evaluations=most)
        return fitted(self._study, self._experiments, self._guesses, start, bounds, most)

    @cached_property
    def _guesses(self) -> dict[str, float]:
        guesses: dict[str, float] = {}
        for name, value in (pair for x in self._experiments for pair in x.guesses()):
            guesses.setdefault(name, value)
        return guesses

    @cached_property
    def _study(self) -> Study:
        return Study(self._experiments, tuple(self._guesses))

    @cached_property
    def _optional(self) -> set[str]:
        """The numbers in records, which a vector may leave out."""
        return {name for x in self._experiments for name in x.optional_names}

    @cached_property
    def _without_optional(self) -> "Likelihood":
        return self._of(tuple(x.with_fixed(self._optional) for x in self._experiments))

    @cached_property
    def _least(self) -> Array:
        """What each parameter must exceed. NaN for one that may be anything."""
        sigmas = {name for x in self._experiments for name in x.sigma_names}
        least = [
            0 if x in sigmas else np.nan if x in self._optional else -np.inf for x in self._guesses
        ]
        return np.array(least, dtype=float)

    def _evaluate(self, parameters: ArrayLike, *, with_gradient: bool) -> tuple[Any, Array]:
        given, count = np.asarray(parameters, dtype=float), len(self._guesses)
        rows = given[None] if given.ndim == 1 else np.atleast_2d(given)
        if rows.shape[1:] != (count,):
            if rows.shape[1:] == (count - len(self._optional),):
                return self._without_optional._evaluate(given, with_gradient=with_gradient)
            raise ValueError(
                f"expected the {count} parameters {', '.join(self.names)}, or rows of them; "
                f"got shape {given.shape}"
            )
        is_valid = (rows > self._least) & (rows < np.inf)
        if 0 < np.count_nonzero(is_valid) == rows.size:
            value, gradient = self._study.evaluate(rows, with_gradient=with_gradient)
        else:
            value, gradient = np.full(len(rows), -np.inf), np.full(rows.shape, np.nan)
            if (valid := (is_valid | np.isnan(self._least)).all(axis=1)).any():
                found = self._study.evaluate(rows[valid], with_gradient=with_gradient)
                value[valid], gradient[valid] = found
        return (value, gradient) if given.ndim == 2 else (value.item(), gradient[0])
