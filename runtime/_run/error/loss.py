"""From when an adaptive answer has no correct digit left, and the tolerances that may mend that."""

import copy
import math
from typing import NamedTuple

import numpy as np

from ..._problem.floats import TINY, Array
from ..._problem.problem import Problem
from ..._results.result import Outcome, Result
from ..driver import Driver
from ..resets import straddled, without_straddles
from . import checks
from .second_solve import second_solve

_BRIEF = 0.01  # of the time so far: a jump that is no later than this is no loss
_MANY_OUTPUTS = 0.1  # unless this share of t_eval falls into it
_ENOUGH_OUTPUTS = 200  # to tell when a loss began
_AIM = 0.01  # the relative error that the advice aims at
_EXPONENTIAL = 30  # growth of the error over half of the time, beyond which it is no power of t
_STEPS_OF_A_PULSE = 3
_TIGHTEST = 1e-13


def _sizes(first: Driver, better: Array) -> Array:
    """Of each component, by both solves. A wrong answer may be far larger than the right one."""
    return np.asarray(np.minimum(first.sizes(), np.fmax.reduce(np.abs(better), initial=0)))


def needs_no_warning(first: Driver, y: Array, better: Array) -> bool:
    """Whether the answer is plainly sound, or the caller reads no warning."""
    if first.problem.options.policy.is_terse:
        return True
    sizes, errors = _sizes(first, better), better - y
    return bool((np.abs(errors, out=errors) <= checks.MEANINGLESS * sizes).all())


def judge(first: Driver, second: Result, result: Result) -> None:
    """Warn of each member's loss. Only if it shows in the outputs are the nodes looked at."""
    if needs_no_warning(first, result.y, second.y):
        return
    better = without_straddles(first.problem, result)
    errors, sizes = np.abs(better - result.y), _sizes(first, better)
    limits = checks.limits(first.problem, sizes[None], checks.MEANINGLESS)
    is_void = ~(errors <= limits) & np.isfinite(result.y)
    for k in np.flatnonzero(is_void.any(axis=(0, 1))).tolist():
        rows = np.s_[: result.outcome(k).outputs, :, k : k + 1]
        outputs = _Errors(result.times_of(k), errors[rows], result.y[rows], better[rows])
        _judge_member(first, k, outputs, second.outcome(k), result[k])


class _Errors(NamedTuple):
    t: Array
    sizes: Array  # of the errors, as (times, size, 1)
    y: Array
    better: Array


def _at_nodes(first: Driver, k: int, outcome: Outcome, outputs: _Errors, limits: Array) -> _Errors:
    """The errors where the steps end. Outputs serve if there is no doubt, or no t_eval."""
    if first.problem.times.t_eval is None:
        return outputs
    share = 1 - (outputs.sizes <= limits).all(axis=(1, 2)).mean()
    if len(outputs.t) >= _ENOUGH_OUTPUTS and share >= _MANY_OUTPUTS:
        return outputs
    member = first.with_steps(k)
    t, _, y, _ = member.store.known(member.counts.item(0))
    again = copy.copy(member)
    again.problem = member.problem.with_outputs(t.copy())
    second = second_solve(again, Result(t, y, member.work(), outcomes={0: outcome}))
    is_straddled = straddled(first.problem, t, outcome.hits, second.outcome(0).hits)
    better = np.where(is_straddled[:, None, None], y, second.y)
    return _Errors(t, np.abs(better - y), y, better)


def _judge_member(
    first: Driver, k: int, outputs: _Errors, second: Outcome, outcome: Outcome
) -> None:
    problem = first.problem.of_member(k)
    start, reach = problem.times.span[0], np.inf
    if outcome.stopped_at is not None:  # near it y may be steep, and the event's own error counts
        reach = abs(outcome.stopped_at - start)
        if (
            second.stopped_at is not None
            and abs(second.stopped_at - outcome.stopped_at) <= _BRIEF * reach
        ):
            reach *= 1 - _BRIEF
    outputs = _until(outputs, start, reach)
    nodes = _until(
        _at_nodes(first, k, outcome, outputs, _limits(problem, outputs, second)), start, reach
    )
    limits = _limits(problem, nodes, second)
    is_void = ~np.asarray((outputs.sizes <= limits).all(axis=(1, 2)))
    if not is_void.any():
        return
    t = np.append(start, nodes.t)
    with np.errstate(all="ignore"):
        errors = np.concatenate([0 * limits[None], nodes.sizes / (limits + TINY)])
    worst, elapsed = errors.max(axis=(1, 2)), np.abs(t - start)
    node, void = _first_lasting(elapsed, ~(worst <= 1)), np.abs(outputs.t[is_void] - start)
    if node is None and (problem.times.t_eval is None or is_void.mean() < _MANY_OUTPUTS):
        return
    if node is None:
        node = min(int(np.searchsorted(elapsed, void[0])), len(t) - 1)
    within = outputs.t[is_void][(void > elapsed[max(node - 1, 0)]) & (void < elapsed[node])]
    lost = outcome.lost_at = float(within[0] if len(within) else t[node])
    if outcome.failure is not None:
        return
    if np.isnan(worst[node]):
        outcome.warn(
            f"from t = {lost:g} there is no error estimate, and the answer may be wrong. The solve "
            f"at tighter tolerances did not get there. {second.failure or ''}".rstrip(". ")
            + _about_forcing(problem)
        )
        return
    size = float(limits[errors[node].argmax(), 0]) / checks.MEANINGLESS
    outcome.warn(
        f"from t = {lost:g} the answer has lost all its digits: its estimated error is about "
        f"as large as the solution. {_advice(problem, elapsed, worst, node, size)}"
        + _about_forcing(problem)
    )


def _until(errors: _Errors, start: float, reach: float) -> _Errors:
    return _Errors(*(values[np.abs(errors.t - start) <= reach] for values in errors))


def _limits(problem: Problem, errors: _Errors, second: Outcome) -> Array:
    limits = checks.limits(problem, errors.y, checks.MEANINGLESS)
    if second.failure is not None:
        return limits
    return np.asarray(np.minimum(limits, checks.limits(problem, errors.better, checks.MEANINGLESS)))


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
