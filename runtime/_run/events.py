"""Watch some paths as they advance: find their events, and keep their curve if asked."""

from collections.abc import Callable

import numpy as np

from .._engines.engine import Engine
from .._problem.floats import EPS, Array
from .._problem.options import Event
from .._problem.problem import Problem
from .._results.curve import Curve
from .._results.result import Hit, Result
from .._trace.capture import on_arrays

EventValues = Callable[
    [Array, Array], Array
]  # an event function of times (n,) and states (size, n)


def _event_values(problem: Problem, event: Event, may_trace: bool) -> EventValues:
    """A trace, where there is one, saves a call of Python for each value."""

    def one_by_one(times: Array, states: Array) -> Array:
        pairs = zip(times.tolist(), problem.system.rows(states), strict=True)
        values = np.array([event.function(t, y, *problem.args[0]) for t, y in pairs])
        if values.size != len(times) or values.dtype.kind not in "iuf":
            raise ValueError(f"an event function must return one real number, got {values[0]!r}")
        return values.reshape(len(times))

    if not may_trace:
        return one_by_one
    one_by_one(np.array(problem.times.span[:1]), problem.y0)
    return on_arrays(problem, event.function) or one_by_one


class Observer:
    """Fed the nodes of some paths in order, one chunk at a time.

    Without an engine it looks for no events and keeps no curve, and serves only to `reach` a time.
    """

    def __init__(self, problem: Problem, engine: Engine | None, paths: range) -> None:
        self._problem, self._paths = problem, paths
        self._events = problem.options.events or () if engine else ()
        may_trace = engine is not None and not engine.calls_python
        self._functions = [_event_values(problem, event, may_trace) for event in self._events]
        self._kept: list[Curve] | None = [] if engine and problem.options.dense_output else None
        self._counts = np.zeros((len(self._events), len(paths)), dtype=int)
        self._ended = np.full(len(paths), np.nan)  # the time of each path's terminal event
        self.window: Curve | None = None  # the last chunk, and enough nodes before it
        self.hits: list[Hit] = []
        self.final_state: Array | None = None  # at the time at which the noise-free path ended

    @property
    def is_waiting(self) -> bool:
        """Whether a live path has yet to meet its terminal event."""
        if not self._events or self.window is None:
            return False
        return bool((np.isnan(self._ended) & np.isfinite(self.window.y[-1]).all(axis=0)).any())

    def curve(self) -> Curve:
        assert self._kept is not None
        return Curve.joined(self._kept)

    def feed(self, chunk: Curve) -> None:
        if self.window is None:
            self.window, known = chunk, 1
        else:
            self.window = Curve.joined([self.window[-self._problem.method.depth :], chunk])
            known = len(self.window.t) - len(chunk.t)
        if self._kept is not None:
            self._kept.append(chunk)
        if self._events and known < len(self.window.t):
            self._scan(self.window, known)

    def reach(self, t: float) -> bool:
        """Take the states at time t as final, and say whether the paths have come that far."""
        window = self.window
        if self.final_state is None and window and window.t.min() <= t <= window.t.max():
            self.final_state = window(np.array([t]))[0]
        return self.final_state is not None

    def stopped_at(self) -> float | None:
        """Of a noise-free path: the time of its terminal event, if it has had one."""
        if np.isnan(self._ended[0]):
            return None
        self.reach(float(self._ended[0]))
        return float(self._ended[0])

    def complete(self, result: Result) -> None:
        """Add a noise-free path's events and curve, and end its outputs at a terminal event."""
        result.hits, end = self.hits, self.stopped_at()
        result.curve = None if self._kept is None else self.curve()
        if end is None:
            return
        assert self.final_state is not None
        result.stopped_at, sign = end, self._problem.times.direction
        if self._problem.times.t_eval is None:
            count = np.searchsorted(sign * result.t, sign * end)
            result.t = np.append(result.t[:count], end)
            result.y = np.concatenate([result.y[:count], self.final_state[None]])
        else:
            count = np.searchsorted(sign * result.t, sign * end, side="right")
            result.t, result.y = result.t[:count], result.y[:count]
        if result.nodes is not None:
            count = np.searchsorted(sign * result.nodes[0], sign * end) + 1
            result.nodes = result.nodes[0][:count], result.nodes[1][:count]

    def _scan(self, window: Curve, known: int) -> None:
        times, states = window.t[known - 1 :], window.y[known - 1 :]
        nodes, lanes = np.nonzero(np.isfinite(states).all(axis=1) & np.isnan(self._ended))
        if not len(nodes):
            return
        found = []
        for index, (event, function) in enumerate(zip(self._events, self._functions, strict=True)):
            g = np.full((len(times), len(self._paths)), np.nan)
            g[nodes, lanes] = function(times[nodes], states[nodes, :, lanes].T)
            up, down = (g[:-1] < 0) & (g[1:] >= 0), (g[:-1] > 0) & (g[1:] <= 0)
            if times[0] == self._problem.times.span[0]:  # as in SciPy, leaving zero there counts
                up[0] |= (g[0] == 0) & (g[1] >= 0)
                down[0] |= (g[0] == 0) & (g[1] <= 0)
            steps, paths = np.nonzero(up & (event.direction >= 0) | down & (event.direction <= 0))
            if len(steps):
                nearer = (abs(g[steps + 1, paths]) < abs(g[steps, paths])).astype(float)
                t, y = _roots(window, function, steps + known, paths, nearer)
                found += [
                    Hit(index, *hit) for hit in zip(paths.tolist(), t.tolist(), y, strict=True)
                ]

        for hit in sorted(found, key=lambda hit: hit.t * self._problem.times.direction):
            if np.isnan(self._ended[hit.path]):
                self.hits.append(hit._replace(path=self._paths[hit.path]))
                self._counts[hit.event, hit.path] += 1
                if self._counts[hit.event, hit.path] == self._events[hit.event].terminal:
                    self._ended[hit.path] = hit.t


def _roots(
    curve: Curve, function: EventValues, after: Array, lanes: Array, nearer: Array
) -> tuple[Array, Array]:
    """Times and states at which the function vanishes. ``nearer`` is each step's better end."""
    from scipy.optimize.elementwise import find_root

    def place(theta: Array, which: Array) -> tuple[Array, Array]:
        start, end = curve.t[after[which] - 1], curve.t[after[which]]
        t = np.where(theta == 1, end, start + theta * (end - start))
        return t, curve.inside(after[which], theta, lanes[which])[..., 0]

    def value(theta: Array, which: Array) -> Array:
        t, states = place(theta, which.astype(np.intp))
        return function(t, states.T).astype(float)

    everything = np.arange(len(after))
    bracket = (np.zeros(len(after)), np.ones(len(after)))
    root = find_root(value, bracket, args=(everything,), tolerances={"xatol": EPS, "fatol": 0})
    return place(np.where(root.success, root.x, nearer), everything)
