"""Data, checked against the model and the times that it is said to belong to."""

from typing import Any, NamedTuple

import numpy as np

from . import checks as check
from .floats import Array


class Observations(NamedTuple):
    """Each table has a row for each observable, and a column for each of the times."""

    times: Array  # in any order
    values: Array  # NaN where one is missing
    sigma: Array  # NaN where it is not given
    unknown: Array  # the number of the unknown σ, or -1
    is_log: bool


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


def list_of_times(times: Any) -> Array:
    t = check.finite_array("times", times)
    if t.ndim != 1 or not len(t):
        raise ValueError(f"times must be a list of one or more times, got shape {t.shape}")
    return t


def components_of(observed: Any, dim: int) -> Array:
    components = np.arange(dim) if observed is None else np.atleast_1d(observed)
    is_list = components.ndim == 1 and components.size and components.dtype.kind in "iu"
    if not is_list or components.min() < -dim or components.max() >= dim:
        raise ValueError(
            f"observed must list components from 0 to {dim - 1}, or be a function of "
            f"(t, y, *args); got {observed!r}"
        )
    return np.asarray(components % dim)


def observations_of(
    data: Any, times: Array, rows: int, noise: Any, sigma: Any, *, observes_all: bool
) -> Observations:
    values, shape = np.atleast_2d(with_gaps("data", data)), (rows, len(times))
    if values.shape != shape:
        hint = ""
        if values.shape == shape[::-1]:
            hint = " Pass its transpose."
        elif values.shape[1:] == shape[1:] and observes_all:
            hint = " Name the components that it holds in observed."
        raise ValueError(
            f"data has shape {np.shape(data)}, but {shape[0]} observed values at "
            f"{shape[1]} times need {shape}.{hint}"
        )
    is_present = ~np.isnan(values)
    if not is_present.any():
        raise ValueError("all the data is missing")
    is_log = check.choice("noise", noise, ("normal", "lognormal")) == "lognormal"
    if is_log and (values <= 0).any():
        row, column = np.argwhere(values <= 0)[0]
        raise ValueError(
            f"log-normal noise needs positive data, but data[{row}, {column}] is "
            f"{values[row, column]:g}, at t = {times[column]:g}. To leave it out, make it NaN"
        )
    return Observations(times, values, *_sigmas(sigma, is_present), is_log)


def _sigmas(sigma: Any, is_present: Array) -> tuple[Array, Array]:
    rows, _ = shape = is_present.shape
    if callable(sigma):
        return np.full(shape, np.nan), np.full(shape, -1)
    if isinstance(sigma, str):
        check.choice("sigma", sigma, ("shared",))
        return np.full(shape, np.nan), np.zeros(shape, dtype=int)
    values = with_gaps("sigma", sigma)
    if rows == 1 and values.shape == shape[1:]:  # flat, as one row of data may be
        values = values[None]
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
    return values, np.where(is_unknown, numbers, -1)
