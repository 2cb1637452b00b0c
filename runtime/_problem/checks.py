"""Checks of numbers, times and sizes, each with an error that names the cause."""

import math
import numbers
import reprlib
import sys
import warnings
from collections.abc import Sized
from typing import Any

import numpy as np

from .floats import EPS, HUGE, Array

Span = tuple[float, float]
_SHORTEST_SPAN = 1e-280
_FLAGS = (int, np.bool_)


class AccuracyWarning(RuntimeWarning):
    """The answer or its error bars may not be trusted. The message gives the time and the cure."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, naming the line of the user's that led here."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("plmm."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def real(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> float:
    """A positive number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if type(value) is not float and (
        isinstance(value, bool) or not isinstance(value, numbers.Real)
    ):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    number = float(value)
    if not (number > 0 or (zero and number == 0)) or (math.isinf(number) and not infinite):
        kind = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be {kind}{'' if infinite else ' and finite'}, got {value}")
    return number


def integer(name: str, value: Any, least: int, most: int) -> int:
    if type(value) is not int and (
        isinstance(value, bool) or not isinstance(value, numbers.Integral)
    ):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be at least {least}, and the limit is {most:,}; got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, _FLAGS) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def finite_array(
    name: str, value: Any, *, allow_complex: bool = False, allow_infinite: bool = False
) -> Array:
    """A fresh array of floats, or of complex numbers if it has any and may."""
    if _is_masked(value):
        raise ValueError(f"{name} has masked entries, which stand for no number")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(x, str | bytes) for x in array.flat):
            array = np.array([complex(x) for x in array.flat]).reshape(array.shape)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        kind = "numbers" if allow_complex else "real numbers"
        raise TypeError(f"{name} must be a regular array of {kind}, got {value!r}")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if np.isnan(array).any() if allow_infinite else not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array}")
    return array


def _is_masked(value: Any) -> bool:
    if type(value) is np.ndarray or "numpy.ma" not in sys.modules:
        return False
    return (
        any(map(_is_masked, value))
        if isinstance(value, list | tuple)
        else bool(np.ma.is_masked(value))
    )


def span(value: Any, *, open_ended: bool) -> Span:
    try:
        start, end = value
        if isinstance(start, str | complex) or isinstance(end, str | complex):
            raise TypeError
        start, end = float(start), float(end)
    except (TypeError, ValueError):
        is_grid = isinstance(value, Sized) and getattr(value, "ndim", 1) == 1 and len(value) > 2
        raise ValueError(
            f"t_span must be two real numbers (start, end), got {reprlib.repr(value)}"
            + ". For an array of times, pass it as t_eval, or use plmm.odeint" * is_grid
        ) from None
    if not math.isfinite(end - start) and not (open_ended and math.isfinite(start) and end == end):
        raise ValueError(
            f"t_span must be finite, got ({start}, {end}). "
            "Only adaptive steps with a terminal event can run to infinity"
        )
    if 0 < abs(end - start) < _SHORTEST_SPAN:
        raise ValueError(
            f"t_span ({start}, {end}) is below the limit of {_SHORTEST_SPAN}; rescale t"
        )
    return start, end


def within(name: str, times: Array, ends: Span) -> Array:
    """The times, with those that miss the span by a rounding error moved onto its end."""
    low, high = sorted(ends)
    if low <= times.min(initial=high) and times.max(initial=low) <= high:
        return times
    slack = 4 * EPS * max(abs(end) for end in ends if math.isfinite(end))
    outside = times[(times < low - slack) | (times > high + slack)]
    if outside.size:
        raise ValueError(f"{name} must lie within the span {ends}, got {outside[0]}")
    return np.clip(times, low, high)


def output_times(value: Any, ends: Span) -> tuple[Array, Array]:
    """t_eval as it was given, and as `within` gives it."""
    if type(value) is np.ndarray and value.ndim == 1 and len(value) > 1 and value.dtype == float:
        is_within = ends[0] <= value.item(0) <= value.item(-1) <= min(ends[1], HUGE)
        if is_within and (value[1:] >= value[:-1]).all():  # the usual case, with the fewest checks
            times = value.copy()
            return times, times
    times = finite_array("t_eval", value)
    if times.ndim != 1:
        raise ValueError(f"t_eval must be one-dimensional, got shape {times.shape}")
    clipped = within("t_eval", times, ends)
    if (times[1:] < times[:-1] if ends[1] >= ends[0] else times[1:] > times[:-1]).any():
        raise ValueError(f"t_eval must be sorted from {ends[0]} towards {ends[1]}, got {times}")
    return times, clipped


def seed(rng: object) -> None:
    """Refuse what is not a seed."""
    if rng is None:
        return
    kinds = (numbers.Integral, np.random.Generator, np.random.SeedSequence, np.random.BitGenerator)
    if isinstance(rng, bool) or not isinstance(rng, kinds):
        raise TypeError(f"rng must be an integer seed or a numpy.random.Generator, got {rng!r}")
    if isinstance(rng, numbers.Integral) and int(rng) < 0:
        raise ValueError(f"rng must not be a negative seed, got {rng}")


def per_component(name: str, values: Array, dim: int) -> Array:
    """One value for each component, from as many or from one."""
    if values.shape not in ((), (1,), (dim,)):
        raise ValueError(f"{name} must be a number or have y's shape {(dim,)}, got {values.shape}")
    return values.copy() if values.shape == (dim,) else values.repeat(dim)
