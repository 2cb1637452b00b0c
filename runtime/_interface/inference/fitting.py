"""`Likelihood.fit`: check the start and the bounds, search, and judge what was found."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._problem import checks as check
from ..._problem.floats import Array
from .experiment import Experiment
from .fit import Fit
from .information import Information
from .scoring import CONVERGED, Bounds, Score, Search
from .study import Study, value_of

_MOST_PARAMETERS = 2000  # as each step takes the eigenvectors of a matrix of that size
_MOST_NAMED = 6
_UNDETERMINED = 10  # times a positive parameter: a standard error that leaves even its size open


def fitted(
    study: Study,
    experiments: Sequence[Experiment],
    guesses: dict[str, float],
    start: Any,
    bounds: Any,
    most_evaluations: int,
) -> Fit:
    names = list(guesses)
    if not 0 < len(names) <= _MOST_PARAMETERS:
        raise ValueError(f"fit takes from 1 to {_MOST_PARAMETERS:,} parameters, got {len(names):,}")
    is_sigma = np.isin(names, [name for x in experiments for name in x.sigma_names])
    limits, given = _bounds_of(bounds, names, is_sigma), _start_of(start, names)
    is_outside = (given < limits.low) | (given > limits.high) | (is_sigma & (given == 0))
    for k in np.flatnonzero(is_outside):
        raise ValueError(
            f"{names[k]} starts at {given[k]:g}, but must lie between {limits.low[k]:g} and "
            f"{limits.high[k]:g}"
        )
    x = np.where(np.isnan(given), list(guesses.values()), given).clip(*limits)
    if not np.isfinite(x).all():
        raise ValueError(f"{_listed(names, ~np.isfinite(x))} must be finite, or fixed by names")

    def result(x: Array, information: Information | None, success: bool, message: str) -> Fit:
        return Fit(experiments, dict(zip(names, x, strict=True)), information, success, message)

    with np.errstate(all="ignore"):
        x = _with_sigmas(study, x, is_sigma & np.isnan(given)).clip(*limits)
        first = _score_at(study, x)
        if first.value == -np.inf:
            fault = f"Did not converge: at the start, {_fault(study, first, names)}."
            return result(x, None, False, f"{fault} Try another start, or fix some numbers.")
        search = Search(partial(_score_at, study), first, limits, is_sigma)
        search.run(most_evaluations)
        information = Information(search.best.information)
        return result(search.best.x, information, *_verdict(search, first, names))


def _score_at(study: Study, x: Array) -> Score:
    """A point whose derivatives are not finite counts as impossible."""
    if not np.isfinite(x).all():
        return Score(x, -np.inf, x, x)
    densities = study.densities(x[None], with_slopes=True)
    value = value_of(densities)
    gradient, information = study.gradient(densities, value)[0], study.information(densities)
    is_finite = np.isfinite(gradient).all() and np.isfinite(information).all()
    return Score(x, value.item() if is_finite else -np.inf, gradient, information)


def _with_sigmas(study: Study, x: Array, is_open: Array) -> Array:
    """Each open σ becomes the root mean square of its residuals."""
    if not is_open.any():
        return x
    densities = study.densities(x[None], with_slopes=False)
    places = np.concatenate([density.data.places[-1] for density in densities])
    misfits = np.concatenate([(each.residuals * each.expected.sigma)[:, 0] for each in densities])
    squares, counts = (np.bincount(places, w, len(x))[: len(x)] for w in (misfits**2, None))
    return np.where(is_open & (squares > 0) & (squares < np.inf), np.sqrt(squares / counts), x)


def _fault(study: Study, start: Score, names: list[str]) -> str:
    """Why the likelihood has no value there, or no gradient."""
    densities = study.densities(start.x[None], with_slopes=False)
    for density in densities:
        values, sigma = density.expected.jets, density.expected.sigma
        if not np.isfinite(values).all():
            return "a solve fails or an observable is not finite"
        if density.data.is_log and values.min() <= 0:
            return f"the model is {values.min():g}, which log-normal noise forbids"
        if not (sigma > 0).all():
            return f"sigma is {sigma.min():g}"
    if value_of(densities).item() == -np.inf or np.isfinite(start.gradient).all():
        return "the model is too far from the data"
    return f"there is no derivative by {_listed(names, ~np.isfinite(start.gradient))}"


def _verdict(search: Search, first: Score, names: list[str]) -> tuple[bool, str]:
    """Whether it has converged, and the message."""
    best, count = search.best, f"{search.evaluations} evaluation{'s' * (search.evaluations > 1)}"
    std = np.sqrt(Information(best.information).variances(np.eye(len(names))))
    distance, is_held = search.distance(), search.is_held()
    if has_converged := distance <= CONVERGED:
        notes = [f"Converged in {count}, at a log-likelihood of {best.value:.6g}."]
    else:
        cause = "the limit is reached" if search.is_spent else "no step gains any more"
        notes = [
            f"Did not converge: after {count} {cause}, and the maximum seems {distance:.2g} "
            "standard errors away."
        ]
    is_vague = (first.x > 0) & (std > _UNDETERMINED * np.maximum(np.abs(best.x), first.x))
    is_undetermined = np.isinf(std) | is_vague
    is_kept_positive = is_held & search.has_assumed_bound & (best.gradient < 0)
    remarks = {
        "Not determined by the data": is_undetermined,
        "Smaller than its standard error": (std > np.abs(best.x)) & ~is_undetermined & ~is_held,
        "At a bound, where a standard error is only a guide": is_held & ~is_kept_positive,
        "Held at 0, which it may pass if it is given a negative bound": is_kept_positive,
    }
    notes += [f"{text}: {_listed(names, which)}." for text, which in remarks.items() if which.any()]
    return has_converged, " ".join(notes)


def _listed(names: Sequence[str], is_chosen: Array) -> str:
    chosen = [names[k] for k in np.flatnonzero(is_chosen).tolist()]
    rest = len(chosen) - _MOST_NAMED
    return ", ".join(chosen[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)


def _by_name(what: str, given: Any, names: list[str]) -> Iterable[tuple[int, Any]]:
    """The entries of a dictionary or a pandas Series, with the places of their names."""
    for name, value in given.items():
        if name not in names:
            raise ValueError(f"{what} names {name!r}, but the parameters are {', '.join(names)}")
        yield names.index(name), value


def _is_by_name(given: Any) -> bool:
    keys = given.keys() if hasattr(given, "keys") else [None]
    return isinstance(given, Mapping) or all(isinstance(key, str) for key in keys)


def _start_of(start: Any, names: list[str]) -> Array:
    """NaN where it is not given."""
    x = np.full(len(names), np.nan)
    if _is_by_name(start):
        for k, value in _by_name("start", start, names):
            x[k] = check.finite_array(f"the start of {names[k]}", value).item()
    elif start is not None:
        x = np.atleast_1d(check.finite_array("start", start))
        if x.shape != (len(names),):
            raise ValueError(
                f"start must have the {len(names)} parameters {', '.join(names)}, or be a "
                f"dictionary with some of them; got shape {x.shape}"
            )
    return x


def _are_sides(bounds: Any, count: int) -> bool:
    """Whether they are (lows, highs), as for `curve_fit`. A tuple of two tuples is two pairs."""
    if not isinstance(bounds, tuple) or len(bounds) != 2:
        return False
    are_pairs = count == 2 and any(isinstance(x, tuple) for x in bounds)
    return not are_pairs and all(np.shape(x) in ((), (1,), (count,)) for x in bounds)


def _bounds_of(bounds: Any, names: list[str], is_sigma: Array) -> Bounds:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if _are_sides(sides, len(names)):
        bounds = list(zip(*(np.broadcast_to(x, len(names)).tolist() for x in sides), strict=True))
    if _is_by_name(bounds):
        pairs = list(_by_name("bounds", bounds, names))
    elif bounds is None or (
        isinstance(bounds, Sequence | np.ndarray) and len(bounds) == len(names)
    ):
        pairs = list(enumerate(() if bounds is None else bounds))
    else:
        raise ValueError(
            f"bounds must have a pair (low, high) for each of {', '.join(names)}, or be a "
            f"dictionary of such pairs; got {bounds!r}"
        )
    low, high = np.where(is_sigma, 0, -np.inf), np.full(len(names), np.inf)
    for k, pair in pairs:
        try:
            own_low, own_high = (None, None) if pair is None else pair
            low[k] = np.maximum(low[k], -np.inf if own_low is None else float(own_low))
            high[k] = np.inf if own_high is None else float(own_high)
        except (TypeError, ValueError):
            raise TypeError(f"the bounds of {names[k]} must be (low, high), got {pair!r}") from None
        if not low[k] < high[k]:
            raise ValueError(
                f"the bounds of {names[k]} leave no room: {pair!r}. To hold a number fixed, give "
                "it the name None"
            )
    return Bounds(low, high)
