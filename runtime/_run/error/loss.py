"""From when an adaptive answer has no correct digit left, and the tolerances that may mend that."""

import math

import numpy as np

from ..._problem.floats import TINY, Array
from ..._problem.problem import Problem
from ..._results.result import Result
from ..adaptive_path import AdaptivePath
from . import checks

_BRIEF = 0.01  # of the time so far: a jump that is no later than this is no loss
_MANY_OUTPUTS = 0.1  # unless this share of t_eval falls into it
_AIM = 0.01  # the relative error that the advice aims at
_EXPONENTIAL = 30  # growth of the error over half of the time, beyond which it is no power of t
_STEPS_OF_A_PULSE = 3
_TIGHTEST = 1e-13


def judge(problem: Problem, path: AdaptivePath, second: AdaptivePath, result: Result) -> None:
    """Warn of a loss. Only if it shows in the outputs are the nodes looked at."""
    assert result.corrected is not None and result.known_nodes is not None
    t, _, y = (x[: -1 if result.stopped_at is not None else None] for x in result.known_nodes)
    limits = checks.limits(problem, y, checks.MEANINGLESS)
    # A wrong answer may be far larger than the right one.
    if second.is_over and not (second.failure or second.forgotten):
        better = second.store.kept(second.count)[2]
        limits = np.minimum(limits, checks.limits(problem, better, checks.MEANINGLESS))
    errors = result.corrected - result.y
    np.abs(errors, out=errors)
    is_void = ~np.asarray((errors <= limits).all(axis=(1, 2)))
    if not is_void.any():
        return

    if path.store.stride == second.store.stride == 1 and len(t):
        errors = np.abs(second.interpolant(0).within(t) - y)
    else:
        t, errors = np.append(path.t[0], result.t), np.concatenate([0 * limits[None], errors])
    with np.errstate(all="ignore"):
        errors /= limits + TINY
    worst, elapsed = errors.max(axis=(1, 2)), np.abs(t - t[0])
    node = _first_lasting(elapsed, ~(worst <= 1))
    if node is None and (problem.times.t_eval is None or is_void.mean() < _MANY_OUTPUTS):
        return
    if node is None:
        node = min(int(np.searchsorted(elapsed, abs(result.t[is_void][0] - t[0]))), len(t) - 1)
    void = np.abs(result.t[is_void] - t[0])
    within = result.t[is_void][(void > elapsed[max(node - 1, 0)]) & (void < elapsed[node])]
    lost = result.lost[0] = float(within[0] if len(within) else t[node])
    if result.failures:
        return
    if np.isnan(worst[node]):
        cause = second.failure or "It took too many steps: fun may be noisy, or chatter."
        result.warn(
            0,
            f"from t = {lost:g} there is no error estimate, and the answer may be wrong. "
            f"The solve at tighter tolerances did not get there. {cause.removesuffix('.')}"
            + _about_forcing(problem),
        )
        return
    size = float(limits[errors[node].argmax(), 0]) / checks.MEANINGLESS
    result.warn(
        0,
        f"from t = {lost:g} the answer has lost all its digits: its estimated error is about "
        f"as large as the solution. {_advice(problem, elapsed, worst, node, size)}"
        + _about_forcing(problem),
    )


def _about_forcing(problem: Problem) -> str:
    if problem.untraced_because is None:
        return ""
    return (
        f". fun reads t and was not traced, as {problem.untraced_because}. So the two solves may "
        "have met different pulses: name the times of any jumps in discontinuities, or set max_step"
    )


def _first_lasting(elapsed: Array, is_void: Array) -> int | None:
    """The first node of the first void stretch that is not brief, or that the run ends in."""
    lasts = is_void & (np.cumsum(np.diff(elapsed, prepend=0) * is_void) > _BRIEF * elapsed)
    lasts[-1] = is_void[-1]
    if not lasts.any():
        return None
    return int(np.flatnonzero(~is_void[: lasts.argmax()]).max(initial=-1)) + 1


def _advice(problem: Problem, elapsed: Array, errors: Array, node: int, size: float) -> str:
    """Let the error grow on to the end as it did up to that node, and scale with the tolerance."""
    earlier = errors[elapsed <= elapsed[node] / 2].max()
    growth = math.log(1 / earlier) if 0 < earlier < 1 else 0.0
    spans, margin = elapsed[-1] / (elapsed[node] + TINY), math.log(checks.MEANINGLESS / _AIM)
    is_exponential = growth > math.log(_EXPONENTIAL)
    further = growth * (2 * (spans - 1) if is_exponential else math.log2(max(spans, 1)))

    rtol, atol = (float(x.max()) for x in (problem.options.rtol, problem.options.atol))
    room = math.log(max(rtol / _TIGHTEST, 1))
    wanted = _power_of_ten(rtol * math.exp(-min(further + margin, room)))
    floor = _power_of_ten(wanted * min(atol / rtol, size) or wanted * size)
    advice = f"rtol={wanted:g} and atol={floor:g}"
    if not wanted < rtol:
        return "No tighter tolerance is to be had: shorten the span"
    if further <= room or not is_exponential or _is_abrupt(problem, errors, node):
        return f"Try {advice}"
    sign, reach = problem.times.direction, elapsed[node] * (1 + room / growth / 2)
    return (
        f"Try {advice}. If the problem is chaotic, even those will be lost, at about "
        f"{problem.times.span[0] + sign * reach:.3g}"
    )


def _is_abrupt(problem: Problem, errors: Array, node: int) -> bool:
    """Whether the error came all at once, as from a pulse that one solve has missed."""
    earlier = errors[: max(node - _STEPS_OF_A_PULSE, 0)].max(initial=0)
    return problem.untraced_because is not None and bool(earlier < _AIM)


def _power_of_ten(value: float) -> float:
    return float(10.0 ** math.floor(math.log10(value + TINY) + 1e-9))
