"""`plmm.Fit`: estimates with their standard errors, and predictions with bands."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._problem import checks as check
from ..._problem.floats import Array
from ..._problem.observations import Observations, list_of_times
from .experiment import Experiment
from .information import Information
from .study import Study


class Prediction(NamedTuple):
    """Each is laid out as the experiment's data is, with the times along the last axis."""

    y: Array
    low: Array
    high: Array


class Fit:
    """The result of `Likelihood.fit`. It prints as a table.

    Attributes
    ----------
    names, x
        The parameters, and their estimates.
    std, covariance
        Their standard errors and covariance matrix, from Fisher's information. A parameter that the
        data cannot tell from others has a standard error of inf.
    success
        Whether the search has converged.
    message
        How it ended, and any reason to doubt an estimate.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        estimates: dict[str, float],
        information: Information | None,
        success: bool,
        message: str,
    ) -> None:
        self._experiments, self._information = experiments, information
        self.names: tuple[str, ...] = tuple(estimates)
        self.x: Array = np.array(list(estimates.values()), dtype=float)
        unknown = np.full((len(estimates),) * 2, np.nan)
        self.covariance: Array = information.covariance() if information else unknown
        self.std: Array = np.sqrt(np.diag(self.covariance))
        self.success, self.message = success, message

    def __repr__(self) -> str:
        width = max(map(len, ("parameter", *self.names)))
        lines = [f"{'parameter':<{width}}  {'estimate':>12}  standard error"]
        for name, x, std in zip(self.names, self.x, self.std, strict=True):
            error = "not determined" if std == np.inf else f"{std:.3g}"
            lines.append(f"{name:<{width}}  {x:>12.5g}  {error:>14}")
        return "\n".join([*lines, self.message])

    def predict(
        self,
        times: ArrayLike | None = None,
        experiment: Any = None,
        *,
        level: float = 0.95,
        noise: bool = False,
    ) -> Prediction:
        """The fitted observables as ``(y, low, high)``, with a band that is linear in the errors.

        Parameters
        ----------
        times
            By default those of the data. They may lie beyond the end of the span.
        experiment
            Which of several: its position in the sum, or its `Likelihood`. That may also be one
            that was not fitted, if it has no other parameters.
        level
            The chance that the band holds the true value, at each time.
        noise
            Whether the band is to hold a new measurement, rather than the true value.
        """
        chosen, level = self._chosen(experiment), check.real("level", level)
        if level >= 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level:g}")
        data = _at_times(chosen, times)
        study = Study([chosen.with_data(data)], self.names)
        with np.errstate(all="ignore"):
            (density,) = study.densities(self.x[None], with_slopes=True)
            jets, sigma = density.expected.jets[:, -1, :, 0], density.expected.sigma
            y, terms = jets[0], np.pad(jets[1:], ((0, 1), (0, 0)))
            variance = np.full(len(y), np.nan)
            if self._information is not None:
                variance = self._information.variances(study.by_parameter([terms]))
            if data.is_log:
                variance = np.where(y, variance / y / y, 0)
            if check.flag("noise", noise):
                if chosen.sigma is None and np.isnan(sigma).all():
                    raise ValueError(
                        "sigma was given for each datum, so a new one has no known noise"
                    )
                variance += sigma[:, 0] ** 2
            reach = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)
            band = (y / np.exp(reach), y * np.exp(reach)) if data.is_log else (y - reach, y + reach)
        if np.isnan(y).all():
            check.warn("the prediction is NaN, as the solve fails before the last of those times")
        tables = (x.reshape(data.values.shape[::-1]).T for x in (y, *band))
        return Prediction(*(x[0] if chosen.is_flat else x for x in tables))

    def _chosen(self, experiment: Any) -> Experiment:
        count = len(self._experiments)
        if isinstance(experiment, int | np.integer) and -count <= experiment < count:
            return self._experiments[int(experiment)]
        own = self._experiments if experiment is None else getattr(experiment, "_experiments", ())
        if len(own) != 1:
            raise ValueError(
                f"experiment must say which of the {count} to predict: a number from 0 to "
                f"{count - 1}, or the Likelihood of one; got {experiment!r}"
            )
        chosen: Experiment = own[0].with_fixed(own[0].optional_names - {*self.names})
        if others := [name for name, _ in chosen.guesses() if name not in self.names]:
            raise ValueError(f"that experiment has parameters that were not fitted: {others}")
        return chosen


def _at_times(experiment: Experiment, times: Any) -> Observations:
    """A datum of 1 for each observable at those times. A row keeps its σ if it has but one."""
    (start, end), data = experiment.span, experiment.data
    t = data.times if times is None else list_of_times(np.atleast_1d(times))
    t = check.within("times", t, (start, np.inf if end >= start else -np.inf))
    shape, is_present = (len(data.values), len(t)), ~np.isnan(data.values)
    sigma, unknown = np.full(shape, np.nan), np.full(shape, -1)
    for row, own in enumerate(is_present):
        if len(levels := np.unique(data.sigma[row, own])) == 1:
            sigma[row], unknown[row] = levels[0], data.unknown[row, own][0]
    if times is None:
        sigma[is_present], unknown[is_present] = data.sigma[is_present], data.unknown[is_present]
    return Observations(t, np.ones(shape), sigma, unknown, data.is_log)
