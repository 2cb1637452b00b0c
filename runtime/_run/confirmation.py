"""After a run, hold the trace that it used to the function itself, along the path."""

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.result import Result
from .._trace.traced_system import TracedSystem

_POINTS = 16  # spread over a path
_MOST_SEGMENTS = 200  # each of which gets a point of its own
_MOST_MEMBERS = 4


def _spread(indices: Array, most: int) -> Array:
    places = np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int)
    return indices.take(np.unique(places))


def _call_at_the_end(problem: Problem, result: Result, states: Array | None) -> None:
    """Let fun raise its error where a noise-free path has failed."""
    t, y = (result.t, result.y) if states is None or not result.nodes else (result.nodes[0], states)
    for member in list(result.failures)[:_MOST_MEMBERS]:
        for last in np.flatnonzero(np.isfinite(y[..., member]).all(axis=1))[-1:]:
            with np.errstate(all="ignore"):
                problem.system.slope(t[last], y[last, :, member], problem.args_of(member))


def is_confirmed(problem: Problem, traced: TracedSystem, result: Result) -> bool:
    states, result.node_states = result.node_states, None
    # Where the trace is NaN, fun may have something of its own to say.
    has_failed = (result.failures or result.failed) and not result.has_chattered
    if has_failed and traced.fun.is_partial:
        if problem.options.backend != "compiled":
            return False
        _call_at_the_end(problem, result, states)
    if traced.is_confirmed:
        return True

    if states is None or result.nodes is None:
        t, states, chosen = result.t, result.y, _spread(np.arange(len(result.t)), _POINTS)
    else:
        t, order = result.nodes
        starts = np.flatnonzero(order == 0)
        middles = (starts + np.append(starts[1:], len(t))) // 2
        inner = np.flatnonzero(np.append(order[1:], 1) * order)  # a switch is no place to compare
        chosen = np.union1d(
            _spread(inner, _POINTS), _spread(np.intersect1d(middles, inner), _MOST_SEGMENTS)
        )
    segments = problem.times.segments
    chosen = chosen[
        ~np.isin(
            t[chosen], [*segments.start, *segments.end] if problem.options.discontinuities else []
        )
    ]
    for member in _spread(np.arange(problem.members), _MOST_MEMBERS).tolist():
        finite = chosen[np.isfinite(states[chosen, :, member]).all(axis=1)]
        times = np.clip(t[finite], min(problem.times.span), max(problem.times.span))
        if not traced.confirm(problem, member, times, states[finite, :, member].T):
            return False
    return True
