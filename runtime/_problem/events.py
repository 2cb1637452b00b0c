"""The user's event functions, checked, and their values in Python."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .floats import Array
from .system import Args, is_domain_error


class Event(NamedTuple):
    function: Callable[..., Any]
    direction: float
    terminal: int  # the path ends at this occurrence; 0 for never
    reset: int = 0  # the number from 1 of the reset that it triggers, if any

    def value(self, t: float, y: Array, args: Args) -> float:
        """The function at one point. Its errors are raised, apart from those that stand for NaN."""
        try:
            value = self.function(t, y.copy(), *args)
        except (OverflowError, ValueError) as error:
            if not is_domain_error(error):
                raise
            return np.nan
        if isinstance(value, float):
            return value
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            raise ValueError(f"an event function must return one real number, got {value!r}")
        return float(np.asarray(value).item())


def values_of_events(
    events: Sequence[Event], t: float, y: Array, args: Args, wanted: list[float]
) -> list[float]:
    """The wanted values. Any error gives NaN, since the point may lie past the end of the run."""
    values = [np.nan] * len(events)
    for k in compress(range(len(events)), wanted):
        try:  # noqa: SIM105
            values[k] = events[k].value(t, y, args)
        except Exception:
            pass
    return values


def parse_events(events: Any) -> tuple[Event, ...] | None:
    if events is None:
        return None
    if type(events) is tuple and all(type(event) is Event for event in events):
        return events
    parsed = []
    for function in events if isinstance(events, Iterable) else [events]:
        if not callable(function):
            raise TypeError(
                f"events must be a function of (t, y) or a list of them, got {events!r}"
            )
        terminal = getattr(function, "terminal", 0) or 0
        if not isinstance(terminal, numbers.Real | np.bool_) or not (
            float(terminal) >= 0 and float(terminal).is_integer()
        ):
            raise ValueError(f"an event's terminal must be a bool or a count, got {terminal!r}")
        parsed.append(Event(function, direction_of_event(function), int(float(terminal))))
    return tuple(parsed)


def direction_of_event(function: Any) -> float:
    direction = getattr(function, "direction", 0)
    if not isinstance(direction, numbers.Real) or direction != direction:
        raise ValueError(f"an event's direction must be a real number, got {direction!r}")
    return float(direction)
