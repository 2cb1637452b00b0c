"""Find a growing mode that BDF has damped or distorted, as it was below the tolerances.

A second solve would damp it too, so the error estimate cannot show this.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels.adaptive.missed_growth import TOO_FAST
from ..._problem.floats import EPS, TINY, Array
from ..._problem.problem import Problem
from ..._results.result import Result
from ..driver import Driver
from ..families import OWN

_PLACES = 8  # at which the Jacobian is looked at
_MOST_COMPONENTS = 100  # the smallest ones
_LEAST_GROWTH = 3.0  # the logarithm of the factor that the mode has missed
_TAKES_PART = 0.01  # of the largest entry of the mode's eigenvector
_MOST_STEPS = 10**6  # of a solve that follows it


class DampedMode(NamedTuple):
    t: float  # from when
    rate: float
    components: list[int]
    is_lasting: bool  # whether it was missed for so long that the error estimate cannot tell


def following_growth(first: Driver) -> tuple[Driver, dict[int, DampedMode]]:
    """The same members with steps that follow any damped mode, and the modes that none can.

    It costs nothing unless the kernel has seen a sign of one.
    """
    problem, signs, lasting = first.problem, first.state[OWN.damped_at].tolist(), {}
    if not any(signs):
        return first, {}
    atol, mended = np.broadcast_to(problem.tolerances.atol, first.sizes().shape).copy(), None
    for k in np.flatnonzero(signs).tolist():
        if (mode := _damped_mode(first.with_steps(k))) is None:
            continue
        if not problem.system.may_keep_state and (again := _following(first, k, mode)):
            atol[:, k], mended = again.problem.tolerances.atol[:, 0], again
        elif mode.is_lasting:
            lasting[k] = mode
    if mended is not None and problem.members > 1:
        tighter = replace(problem, tolerances=problem.tolerances._replace(atol=atol))
        mended = Driver(tighter, first.backend, keeps_steps=first.store.is_kept).run()
    return mended or first, lasting


def _damped_mode(member: Driver) -> DampedMode | None:
    problem, stride = member.problem, member.store.steps.stride
    if not (since := member.state[OWN.damped_at].item(0)):
        return None
    t, _, y, _ = member.store.known(member.counts.item(0))
    places = problem.system.places
    has_moved = np.flatnonzero(np.ptp(y[..., 0], axis=0)[places].any(axis=0))  # else it has no seed
    first = max(since // stride - 1, 0)
    t, y, sign = t[first:], y[first:, places[0], 0], problem.times.direction
    if len(t) < 2:
        return None
    middles = t[0] + (t[-1] - t[0]) * (np.arange(_PLACES) + 0.5) / _PLACES
    nodes, counts = np.unique(np.searchsorted(sign * t, sign * middles), return_counts=True)
    growth, found = 0.0, None
    for node, count in zip(nodes.tolist(), counts.tolist(), strict=True):
        h = abs(t[node] - t[node - 1]) / stride
        # A jump in fun looks like growth from one side only.
        rate, components = _fastest_growth(problem, t[node], y[node], has_moved, 1)
        if rate * h > 1:
            rate = min(rate, _fastest_growth(problem, t[node], y[node], has_moved, -1)[0])
        if rate * h > 1:
            growth += rate * abs(t[-1] - t[0]) * count / _PLACES
            found = found or DampedMode(float(t[0]), rate, components, is_lasting=True)
    if growth > _LEAST_GROWTH:
        return found
    rate, components = _fastest_growth(problem, t[0], y[0], has_moved, 1)
    is_fast = rate * abs(t[1] - t[0]) / stride > TOO_FAST
    if is_fast and rate * abs(problem.times.span[1] - t[0]) > _LEAST_GROWTH:
        return DampedMode(float(t[0]), rate, components, is_lasting=False)
    return None


def _fastest_growth(
    problem: Problem, t: float, y: Array, among: Array, side: int
) -> tuple[float, list[int]]:
    """The largest real part of an eigenvalue, and the components of its mode, by differences."""
    rtol, atol = (values[: len(y)] for values in problem.tolerances)
    system, args, segments = problem.system.base, problem.args_of(0), problem.times.segments
    t = min(max(t, min(segments.low)), max(segments.high))
    with np.errstate(all="ignore"):
        chosen = among[np.argsort((np.abs(y) / atol[:, 0])[among])[:_MOST_COMPONENTS]]
        sizes = np.abs(y) + np.minimum(atol[:, 0] / rtol[:, 0], np.abs(y).max()) + TINY
        here, columns = system.slope(t, y, args), []
        for c in chosen.tolist():
            moved = y.copy()
            moved[c] += side * EPS**0.5 * sizes[c]
            columns.append((system.slope(t, moved, args) - here)[chosen] / (moved[c] - y[c]))
    matrix = problem.times.direction * np.transpose(columns)
    if not (len(chosen) and np.isfinite(matrix).all()):
        return 0.0, []
    # The left eigenvector says which components the seed lies in.
    values, vectors = np.linalg.eig(matrix.T)
    weights = np.abs(vectors[:, values.real.argmax()])
    return float(values.real.max()), sorted(chosen[weights > _TAKES_PART * weights.max()].tolist())


def _following(first: Driver, member: int, mode: DampedMode) -> Driver | None:
    """That member with no atol in the mode's components, if its steps then follow the mode."""
    problem = first.problem.of_member(member)
    atol, policy = problem.tolerances.atol.copy(), problem.options.policy
    atol[problem.system.places[:, mode.components]] = 0
    problem.tolerances = problem.tolerances._replace(atol=atol)
    policy = policy._replace(most_steps=min(policy.most_steps, _MOST_STEPS))
    problem.options = problem.options._replace(policy=policy)
    again = Driver(problem, first.backend, keeps_steps=True).run()
    still = _damped_mode(again)
    return None if again.failed() or (still and still.is_lasting) else again


def report(problem: Problem, modes: dict[int, DampedMode], result: Result) -> None:
    """Warn of each member's mode, and withdraw its error estimate from there on."""
    for member, mode in modes.items():
        outcome, sign = result[member], problem.times.direction
        places = sorted({c // (1 + problem.system.is_complex) for c in mode.components})
        names = ", ".join(f"y[{c}]" for c in places[:4]) + ", ..." * (len(places) > 4)
        if outcome.lost_at is None or (outcome.lost_at - mode.t) * sign > 0:
            outcome.lost_at = mode.t
        outcome.warn(
            f"from t = {mode.t:g} a mode in {names} should grow at the rate {mode.rate:.2g}, but "
            "it is below the tolerances and BDF damps it. So the answer may be quite wrong, and "
            "has no error estimate. Use an atol and rtol far below that mode's size, or a "
            f"max_step below {0.2 / mode.rate:.2g}"
        )
        if result.corrected is not None:
            t = problem.of_member(member).output_times(result.t)[:, 0]
            result.corrected[(t - mode.t) * sign > 0, :, member] = np.nan
