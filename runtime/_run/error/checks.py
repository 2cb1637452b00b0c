"""What the error estimate and the sample paths of a run have to tell its user."""

import numpy as np

from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.result import Result

MEANINGLESS = 0.25  # of a component's size: an error beyond this is as large as the answer
_FAR = 0.01  # likewise: a path on its own steps that is further off has drifted
_MOST_DISTINCT = 32  # components. More are taken for a field, whose small values are its tails
_ATOLS = 10  # within which a small component beside large ones may err


def limits(problem: Problem, y: Array, share: float) -> Array:
    """That share of each component's size, (size, members), from y (times, size, members)."""
    sizes = np.fmax(np.fmax.reduce(np.abs(y), initial=0), np.abs(problem.y0))
    largest, atol = sizes.max(axis=0), problem.tolerances.atol * problem.method.adaptive
    floor = 1e-6 if len(sizes) <= _MOST_DISTINCT else 0.1 * share
    least = np.maximum(floor * largest, np.minimum(_ATOLS * atol, MEANINGLESS * largest))
    return np.asarray(np.maximum(share * sizes, least))


def first_void(problem: Problem, t: Array, y: Array, error: Array) -> dict[int, float]:
    """By member: the first time at which its estimated error is meaningless, or is missing."""
    is_void = ~(np.abs(error) <= limits(problem, y, MEANINGLESS)) & np.isfinite(y)
    is_void = np.asarray(is_void.any(axis=1))
    return {k: t[is_void[:, k].argmax()] for k in np.flatnonzero(is_void.any(axis=0)).tolist()}


def warn_of_void(result: Result, since: dict[int, float]) -> None:
    result.lost |= since
    for member in since.keys() - result.failures.keys():
        result.warn(
            member,
            f"from t = {since[member]:g} the error estimate no longer follows the error, which may "
            "be as large as the answer. Shorten the step or the span",
        )


def judge_samples(problem: Problem, result: Result, has_failed: Array, departed: list[int]) -> None:
    """List the lanes that failed, and those of the departed that drifted. Then drop the paths."""
    values = result.paths
    assert values is not None
    if has_failed.any():
        members, numbers = np.divmod(np.flatnonzero(has_failed), len(problem.paths))
        failed = values[:, :, members, numbers]
        is_lost = ~np.isfinite(failed).all(axis=1, keepdims=True)
        values[:, :, members, numbers] = np.where(is_lost, np.nan, failed)
        for member, number in zip(members.tolist(), numbers.tolist(), strict=True):
            result.failed.setdefault(member, []).append(problem.paths[number])

    if departed and not result.failures:
        lanes = np.array([lane for lane in departed if not has_failed[lane]], dtype=np.intp)
        distance = np.abs(values[..., lanes] - result.y[..., None])
        is_far = (distance > limits(problem, result.y, _FAR)[..., None]).any(axis=(0, 1, 2))
        if is_far.any():
            result.drifted[0] = (lanes[is_far] + problem.paths.start).tolist()
    if not problem.options.keep_paths:
        result.statistics()
        result.paths = None
