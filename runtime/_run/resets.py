"""The outputs that two solves put on different sides of a reset.

There they differ by the whole jump. That is a true error, but it is the error of the reset's time,
and no sign that the answer is lost.
"""

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.hits import Hits
from .._results.result import Result

_BRIEF = 0.05  # of the time since the last such reset


def time_pairs(problem: Problem, own: Hits | None, other: Hits | None) -> tuple[Array, Array]:
    """The times of the resets at events, and those of the other solve where it has them too.

    Pairs that lie far apart are left out.
    """
    resets, pairs = problem.options.resets, [np.zeros((2, 0))]
    if resets is not None and resets.triggers and own is not None and other is not None:
        count, start = len(problem.options.events or ()), problem.times.span[0]
        both = (x._replace(y=x.y[:, :0]) for x in (own, other))
        ours, theirs = (x.grouped(x.event, count)[-len(resets.triggers) :] for x in both)
        for hits, others in zip(ours, theirs, strict=True):
            error = hits.errors(others).t
            is_brief = np.abs(error) <= _BRIEF * np.abs(np.diff(hits.t, prepend=start))
            pairs.append(np.array([hits.t, hits.t + error])[:, is_brief])
    t, others_t = np.concatenate(pairs, axis=1)
    return t, others_t


def straddled(problem: Problem, t: Array, own: Hits | None, other: Hits | None) -> Array:
    """Whether each of those times lies between a reset's two."""
    low, high = np.sort(np.sort(time_pairs(problem, own, other), axis=0), axis=1)
    slack = np.spacing(np.abs(t))
    return np.asarray(low.searchsorted(t + slack, "right") > high.searchsorted(t - slack, "left"))


def without_straddles(problem: Problem, result: Result) -> Array:
    """The corrected states, but with no correction at such times."""
    assert result.corrected is not None
    resets, corrected = problem.options.resets, result.corrected
    if resets is not None and resets.triggers:
        corrected = corrected.copy()
        for k, outcome in result.outcomes.items():
            rows = straddled(problem, result.t, outcome.hits, outcome.corrected_hits)
            corrected[rows, :, k] = result.y[rows, :, k]
    return corrected
