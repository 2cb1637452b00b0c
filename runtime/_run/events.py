"""Watch a group of paths as it advances: find its events, and keep its curve if asked."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._methods.contract import EPS
from .._problem.system import Array
from .._results.curve import Curve

if TYPE_CHECKING:
    from .._problem.job import Job

Gauge = Callable[[Array, Array], Array]  # an event function of times (n,) and states (size, n)


@dataclass(frozen=True)
class Event:
    function: Callable[..., Any]
    direction: float
    terminal: int  # the path ends at this occurrence; 0 for never


class Hit(NamedTuple):
    event: int
    path: int
    t: float
    state: Array


def parse_events(events: Any) -> tuple[Event, ...] | None:
    if events is None:
        return None
    parsed = []
    for function in events if isinstance(events, Iterable) else [events]:
        if not callable(function):
            raise TypeError(
                f"events must be a function of (t, y) or a list of them, got {events!r}"
            )
        direction, terminal = (
            getattr(function, "direction", 0),
            getattr(function, "terminal", 0) or 0,
        )
        if not isinstance(terminal, numbers.Integral | np.bool_) or int(terminal) < 0:
            raise ValueError(f"an event's terminal must be a bool or a count, got {terminal!r}")
        if not isinstance(direction, numbers.Real) or np.isnan(float(direction)):
            raise ValueError(f"an event's direction must be a real number, got {direction!r}")
        parsed.append(Event(function, float(direction), int(terminal)))
    return tuple(parsed)


def gauges_for(job: "Job", *, traced: bool) -> list[Gauge]:
    """The event functions on arrays. A trace, where there is one, saves a Python call a value."""
    return [
        (traced and _traced_gauge(job, event)) or _plain_gauge(job, event)
        for event in job.options.events or ()
    ]


def _plain_gauge(job: "Job", event: Event) -> Gauge:
    def gauge(times: Array, states: Array) -> Array:
        pairs = zip(times.tolist(), job.system.rows(states), strict=True)
        values = np.array([event.function(t, y, *job.args[0]) for t, y in pairs])
        if values.size != len(times) or values.dtype.kind not in "iuf":
            raise ValueError(f"an event function must return one real number, got {values[0]!r}")
        return values.reshape(len(times))

    return gauge


def _traced_gauge(job: "Job", event: Event) -> Gauge | None:
    from .._trace.arguments import split
    from .._trace.capture import capture
    from .._trace.program import Untraceable

    _plain_gauge(job, event)(np.array(job.span[:1]), job.y0)
    try:
        trace = capture(replace(job.system, vectorized=False), job.point, event.function, 1)
    except Untraceable:
        return None
    inputs = np.array(split(job.args_of(0), trace.inputs)[0]), trace.constants
    return lambda t, states: np.broadcast_to(trace.program.evaluate(t, states, *inputs)[0], t.shape)


class Watcher:
    """Fed the nodes of a group in order, one stretch at a time."""

    def __init__(self, job: "Job", paths: range, gauges: list[Gauge], *, keep: bool) -> None:
        self._job, self._paths, self._gauges, self._keep = job, paths, gauges, keep
        self.window: Curve | None = None
        self._kept: list[list[Curve]] = []
        self._counts = np.zeros((len(gauges), len(paths)), dtype=int)
        self.hits: list[Hit] = []
        self.ended = np.full(len(paths), np.nan)  # the time of each path's terminal event
        self.final_state: Array | None = None  # where the noise-free path ended

    @property
    def is_waiting(self) -> bool:
        """Whether a live path has yet to meet its terminal event."""
        if not self._gauges or self.window is None:
            return False
        return bool(
            (np.isnan(self.ended) & np.isfinite(self.window.values[-1, 0]).all(axis=0)).any()
        )

    def curves(self) -> list[Curve]:
        """One for each leg."""
        return [Curve.joined(stretches) for stretches in self._kept]

    def feed(self, stretch: Curve, *, starts_leg: bool) -> None:
        if starts_leg or self.window is None:
            self.window, known = stretch, 1
            self._kept.append([])
        else:
            self.window = Curve.joined([self.window[-self._job.scheme.depth :], stretch])
            known = len(self.window.t) - len(stretch.t)
        if self._keep:
            self._kept[-1].append(stretch)
        if self._gauges and known < len(self.window.t):
            self._scan(self.window, known, is_first=starts_leg and len(self._kept) == 1)

    def note_end(self, t: float) -> None:
        """Take the states at time t, if the last stretch has reached it."""
        window = self.window
        if (
            self.final_state is None
            and window is not None
            and window.t.min() <= t <= window.t.max()
        ):
            self.final_state = window(np.array([t]))[0]

    def _scan(self, window: Curve, known: int, *, is_first: bool) -> None:
        times, states = window.t[known - 1 :], window.values[known - 1 :, 0]
        nodes, lanes = np.nonzero(np.isfinite(states).all(axis=1) & np.isnan(self.ended))
        if not len(nodes):
            return
        events, found = self._job.options.events or (), []
        for index, (event, gauge) in enumerate(zip(events, self._gauges, strict=True)):
            g = np.full((len(times), len(self._paths)), np.nan)
            g[nodes, lanes] = gauge(times[nodes], states[nodes, :, lanes].T)
            up, down = (g[:-1] < 0) & (g[1:] >= 0), (g[:-1] > 0) & (g[1:] <= 0)
            if is_first:  # as in SciPy, leaving zero at the start counts
                up[0] |= (g[0] == 0) & (g[1] >= 0)
                down[0] |= (g[0] == 0) & (g[1] <= 0)
            steps, crossing = np.nonzero(
                up & (event.direction >= 0) | down & (event.direction <= 0)
            )
            if len(steps):
                nearer = (abs(g[steps + 1, crossing]) < abs(g[steps, crossing])).astype(float)
                t, y = _roots(window, gauge, steps + known, crossing, nearer)
                found += [
                    Hit(index, *hit) for hit in zip(crossing.tolist(), t.tolist(), y, strict=True)
                ]

        for hit in sorted(found, key=lambda hit: hit.t, reverse=bool(times[-1] < times[0])):
            if np.isnan(self.ended[hit.path]):
                self.hits.append(hit._replace(path=self._paths[hit.path]))
                self._counts[hit.event, hit.path] += 1
                if self._counts[hit.event, hit.path] == events[hit.event].terminal:
                    self.ended[hit.path] = hit.t


def _roots(
    curve: Curve, gauge: Gauge, right: Array, lanes: Array, nearer: Array
) -> tuple[Array, Array]:
    """Times and states at which the gauge vanishes. ``nearer`` is the better end of each step."""
    from scipy.optimize.elementwise import find_root

    def place(theta: Array, which: Array) -> tuple[Array, Array]:
        end = right[which]
        t = np.where(
            theta == 1, curve.t[end], curve.t[end - 1] + theta * (curve.t[end] - curve.t[end - 1])
        )
        return t, curve.inside(end, theta, lanes[which])[..., 0]

    def value(theta: Array, which: Array) -> Array:
        t, states = place(theta, which.astype(np.intp))
        return gauge(t, states.T).astype(float)

    everything = np.arange(len(right))
    bracket = (np.zeros(len(right)), np.ones(len(right)))
    result = find_root(value, bracket, args=(everything,), tolerances={"xatol": EPS, "fatol": 0})
    return place(np.where(result.success, result.x, nearer), everything)
