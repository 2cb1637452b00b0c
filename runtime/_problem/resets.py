"""The user's resets, checked: changes of the state at given times, or at events."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from . import checks as check
from .events import Event, direction_of_event
from .floats import Array
from .system import Args, System, is_domain_error

# A kernel passes these rows, and gets the first two back. The last holds STAGES * number + stage.
STATE, SHIFT, SLOPE, CODE = range(ROWS := 4)
# Only sensitivities have the stages after the first. `_trace.resets` describes them.
CHANGE, OWN_SHIFT, SAME_SHIFT, UNSHIFT = range(STAGES := 4)

_FORM = "resets must be a list of pairs (when, change)"


class Resets(NamedTuple):
    """The first two have an entry for each pair."""

    changes: tuple[Callable[..., Any], ...]
    times: tuple[tuple[float, ...] | None, ...]  # sorted, or None if an event triggers it
    triggers: tuple[Event, ...]
    # For a system that is extended by its sensitivities: all stages, as (t, rows, args) -> rows.
    with_shifts: Callable[[float, Array, Args], Array] | None = None

    def apply(self, system: System, t: float, rows: Array, args: Args) -> Array:
        """What a kernel asks for, in Python."""
        if self.with_shifts is not None:
            return self.with_shifts(t, rows, args)
        found = np.zeros((2, system.size))
        found[STATE] = self.changed(system, int(rows[CODE, 0]) // STAGES, t, rows[STATE], args)
        return found

    def changed(self, system: System, number: int, t: float, state: Array, args: Args) -> Array:
        try:
            value = self.changes[number](t, system.unpack(state).copy(), *args)
        except (OverflowError, ValueError) as error:
            if not is_domain_error(error):
                raise
            return np.full(system.size, np.nan)
        try:
            values = np.array(value, complex if system.is_complex else None, ndmin=1)
        except (TypeError, ValueError):
            values = np.empty(0)
        kinds = "biufc" if system.is_complex else "biuf"
        if value is None or values.shape != (system.dim,) or values.dtype.kind not in kinds:
            raise ValueError(
                f"the change of reset {number} must return the new state, which is {system.dim} "
                f"{'' if system.is_complex else 'real '}numbers; got {value!r} at t = {t:g}"
            )
        return system.pack(values)

    def repeats_trigger(self, trigger: Event) -> bool:
        """Whether an earlier reset has the same event function, and so the same instant."""
        return any(
            x.function is trigger.function and x.reset < trigger.reset for x in self.triggers
        )


def parse_resets(given: Any) -> Resets | None:
    if given is None:
        return None
    if not isinstance(given, Iterable):
        raise TypeError(f"{_FORM}, got {given!r}")
    changes, times, triggers = [], list[tuple[float, ...] | None](), []
    for number, pair in enumerate(given):
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not callable(pair[1]):
            raise TypeError(
                f"{_FORM}, where change is a function of (t, y); got the entry {pair!r}"
            )
        when, change = pair
        changes.append(change)
        if callable(when):
            times.append(None)
            triggers.append(Event(when, direction_of_event(when), 0, number + 1))
        else:
            values = check.finite_array(f"the times of reset {number}", when)
            if values.ndim > 1:
                raise ValueError(f"the times of reset {number} must be a flat list, got {when!r}")
            times.append(tuple(np.sort(values.ravel()).tolist()))
    return Resets(tuple(changes), tuple(times), tuple(triggers))
