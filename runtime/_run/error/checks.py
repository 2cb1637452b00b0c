"""The limits beyond which an error, or a sample's distance, is as large as the answer."""

import numpy as np

from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.result import Result

MEANINGLESS = 0.25  # of a component's size: an error beyond this is as large as the answer
FAR = 0.01  # likewise: a path on its own steps that is further off has drifted
_MOST_DISTINCT = 32  # components. More are taken for a field, whose small values are its tails
_ATOLS = 10  # within which a small component beside large ones may err


def limits(problem: Problem, y: Array, share: float) -> Array:
    """That share of each component's size, (size, members), from y (times, size, members)."""
    sizes = np.fmax(np.fmax.reduce(np.abs(y), initial=0), np.abs(problem.y0))
    largest, atol = sizes.max(axis=0), problem.tolerances.atol * problem.method.adaptive
    floor = 1e-6 if len(sizes) <= _MOST_DISTINCT else 0.1 * share
    least = np.maximum(floor * largest, np.minimum(_ATOLS * atol, MEANINGLESS * largest))
    return np.asarray(np.maximum(share * sizes, least))


def warn_of_void(problem: Problem, result: Result) -> None:
    """For fixed steps: warn from the first time at which an estimate is meaningless or missing."""
    assert result.corrected is not None
    with np.errstate(all="ignore"):
        is_sound = np.abs(result.corrected - result.y) <= limits(problem, result.y, MEANINGLESS)
    is_void = np.asarray((~is_sound & np.isfinite(result.y)).any(axis=1))
    for k in np.flatnonzero(is_void.any(axis=0)).tolist():
        since = result[k].lost_at = float(result.t[is_void[:, k].argmax()])
        if result[k].failure is None:
            result[k].warn(
                f"from t = {since:g} the error estimate no longer follows the error, which may be "
                "as large as the answer. Shorten the step or the span"
            )
