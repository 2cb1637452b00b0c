"""Data, checked against the model and the times that it is said to belong to."""

from typing import Any, NamedTuple

import numpy as np

from . import checks as check
from .floats import Array


class Observations(NamedTuple):
    """Each array has one entry for each datum."""

    components: Array  # of the state
    times: Array  # by their numbers
    is_present: Array
    values: Array  # their logarithms if ``is_log``, and 0 where missing
    sigma: Array  # where it is known
    unknown: Array  # elsewhere the number of the unknown σ, and else -1
    unknowns: int
    is_log: bool
    constant: float  # the part of the log density that no parameter changes


def with_gaps(name: str, value: Any) -> Array:
    """Real numbers, with NaN for each that is NaN, None or masked."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        values: Array = np.ma.filled(np.ma.array(value, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, with NaN for gaps") from None
    if np.isinf(values).any():
        raise ValueError(f"{name} must be finite, or NaN for a gap")
    return np.asarray(values)


def observations_of(
    data: Any, times: Array, dim: int, observed: Any, noise: Any, sigma: Any
) -> Observations:
    components = _components(observed, dim)
    values, shape = np.atleast_2d(with_gaps("data", data)), (len(components), len(times))
    if values.shape != shape:
        hint = ""
        if values.shape == shape[::-1]:
            hint = " Pass its transpose."
        elif values.shape[1:] == shape[1:] and observed is None:
            hint = " Name the components that it holds in observed."
        raise ValueError(
            f"data has shape {np.shape(data)}, but {shape[0]} observed components at "
            f"{shape[1]} times need {shape}.{hint}"
        )
    is_present = ~np.isnan(values)
    if not is_present.any():
        raise ValueError("all the data is missing")
    is_log = check.choice("noise", noise, ("normal", "lognormal")) == "lognormal"
    if is_log and (values <= 0).any():
        row, column = np.argwhere(values <= 0)[0]
        raise ValueError(
            "log-normal noise needs positive data, but "
            f"data[{row}, {column}] is {values[row, column]:g}"
        )
    values = np.where(is_present, np.log(values) if is_log else values, 0)
    known, unknown = _sigmas(sigma, is_present)
    constant = -is_present.sum() * np.log(2 * np.pi) / 2 - is_log * values.sum()
    places = components.repeat(len(times)), np.tile(times, len(components))
    arrays = *places, is_present.ravel(), values.ravel(), known.ravel(), unknown.ravel()
    return Observations(*arrays, int(unknown.max()) + 1, is_log, float(constant))


def _components(observed: Any, dim: int) -> Array:
    components = np.arange(dim) if observed is None else np.atleast_1d(observed)
    is_list = components.ndim == 1 and components.size and components.dtype.kind in "iu"
    if not is_list or components.min() < -dim or components.max() >= dim:
        raise ValueError(f"observed must list components from 0 to {dim - 1}, got {observed!r}")
    return np.asarray(components % dim)


def _sigmas(sigma: Any, is_present: Array) -> tuple[Array, Array]:
    rows, _ = shape = is_present.shape
    if isinstance(sigma, str):
        check.choice("sigma", sigma, ("shared",))
        return np.ones(shape), np.zeros(shape, dtype=int)
    values = with_gaps("sigma", sigma)
    if values.shape not in ((), (rows,), shape):
        raise ValueError(
            f"sigma has shape {values.shape}; give one number, one for each of the {rows} rows of "
            f"data, or an array of its shape {shape}"
        )
    values = np.broadcast_to(values if values.ndim == 2 else values.reshape(-1, 1), shape)
    if (values[is_present] <= 0).any():
        raise ValueError(f"sigma must be positive, got {values[is_present & (values <= 0)][0]:g}")
    is_unknown = np.isnan(values) & is_present
    numbers = np.cumsum(is_unknown.any(axis=1))[:, None] - 1
    return np.where(is_present & ~is_unknown, values, 1), np.where(is_unknown, numbers, -1)
