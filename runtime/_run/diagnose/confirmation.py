"""After a run, hold the trace that it used to the function itself, along the path."""

import numpy as np

from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.result import Result
from ..._trace.traced_system import TracedSystem

_POINTS = 16  # spread over a path
_POINTS_FOR_WRITES = 500
_MOST_SEGMENTS = 200  # each of which gets a point of its own
_MOST_MEMBERS = 4


def _spread(indices: Array, most: int) -> Array:
    return indices.take(np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int))


def _call_at_the_end(problem: Problem, result: Result, t: Array, y: Array) -> None:
    """Let fun raise its error where a noise-free path has failed."""
    for member in result.failures[:_MOST_MEMBERS]:
        for last in np.flatnonzero(np.isfinite(y[..., member]).all(axis=1))[-1:]:
            with np.errstate(all="ignore"):
                problem.system.slope(t[last], y[last, :, member], problem.args_of(member))


def has_slopes_of_fun(problem: Problem, result: Result) -> bool:
    """A quick check: whether fun gives the slopes that a run stored, halfway and at its end."""
    system, args = problem.system, problem.args_of(0)
    if result.known_nodes is None or system.vectorized or system.is_complex:
        return False
    t, _, y, f = result.known_nodes
    try:
        for node in (len(t) // 2, -1):
            own = system.fun(t.item(node), y[node, :, 0].copy(), *args)
            for ours, its in zip(f[node, :, 0].tolist(), own, strict=True):
                if not abs(ours - its) <= 1e-9 * abs(ours):
                    return False
    except Exception:
        return False
    return True


def is_confirmed(problem: Problem, traced: TracedSystem, result: Result) -> bool:
    t, order, states, _ = result.known_nodes or (result.t, None, result.y, None)
    result.known_nodes = None
    # Where the trace is NaN, fun may have something of its own to say.
    may_raise = traced.fun.is_partial and not problem.options.policy.is_terse
    outcomes = result.outcomes.values() if may_raise else ()
    if may_raise and any((x.failure or x.failed) and not x.has_chattered for x in outcomes):
        if problem.options.backend != "compiled":
            return False
        _call_at_the_end(problem, result, t, states)
    if traced.is_confirmed:
        return True

    # A write into y shows only in a call of fun itself, and it may be needed but briefly.
    is_chosen = np.zeros(len(t), dtype=bool)
    points = _POINTS_FOR_WRITES if traced.fun.changes_state else _POINTS
    if order is None:
        is_chosen[_spread(np.arange(len(t)), points)] = True
    else:
        starts = np.flatnonzero(order == 0)
        middles = (starts + np.append(starts[1:], len(t))) // 2
        is_inner = np.append(order[1:], 1) * order > 0  # a switch is no place to compare
        is_chosen[_spread(np.flatnonzero(is_inner), points)] = True
        is_chosen[_spread(middles[is_inner[middles]], _MOST_SEGMENTS)] = True
    span, segments = problem.times.span, problem.times.segments
    has_jumps = problem.options.discontinuities or segments.resets
    for member in _spread(np.arange(problem.members), _MOST_MEMBERS).tolist():
        own = problem.of_member(member).output_times(t)[:, 0] if order is None else t
        chosen = np.flatnonzero(is_chosen)
        if has_jumps:
            chosen = chosen[~np.isin(own[chosen], [*segments.start, *segments.end])]
        finite = chosen[np.isfinite(states[chosen, :, member]).all(axis=1)]
        times = np.clip(own[finite], min(span), max(span))
        if not traced.confirm(problem, member, times, states[finite, :, member].T):
            return False
    return True
