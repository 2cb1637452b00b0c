"""Solve again at tighter tolerances until the estimated global error is within gtol."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._backends.backend import Backend
from ..._problem.floats import EPS, Array
from ..._problem.options import LEAST_RTOL, Noise
from ..._problem.problem import Problem, Tolerances
from ..._results.result import Result
from ..driver import Reconsider
from ..integrate import integrate
from ..progress import Report, quiet
from ..resets import without_straddles

_AIM = 0.3  # of what is allowed
_ALLOWED, _ALLOWED_NEAR_ROUNDING = 0.9, 0.5  # of gtol, since the estimate has its own error
_TIGHTEST = 2.5 * LEAST_RTOL  # which leaves the second solve a little room
_LOOSER = 4
_MOST_ATTEMPTS, _MOST_AFTER_FAILURES = 8, 3
_FAILED = -1
Solve = Callable[[Problem], Result]


def within_gtol(
    problem: Problem,
    backend: Backend,
    report: Report,
    reconsider: Reconsider | None = None,
    warm: Solve | None = None,
) -> Result:
    """`integrate`, with each member at tolerances of its own if there is a gtol.

    A warm call, if there is one, takes each attempt.
    """
    if problem.options.gtol is None:
        return integrate(problem, backend, report, reconsider)
    plain = replace(problem, paths=range(0))
    plain.options = problem.options._replace(samples=0, noise=Noise())
    reports = [quiet if problem.paths else report]  # of the first attempt alone

    def solve(own: Problem) -> Result:
        return integrate(own, backend, reports.pop() if reports else quiet, reconsider)

    result, holds = _attempt(plain, backend, warm or solve, 1)
    if problem.paths and (found := result.tolerances):
        result = integrate(replace(problem, tolerances=found), backend, report)
        result.tolerances = found
    if len(beyond := np.flatnonzero(np.isfinite(holds))):
        _fail(problem, result, {member: float(holds[member]) for member in beyond.tolist()})
    return result


def for_next_call(problem: Problem, result: Result, loosest: Tolerances) -> Tolerances:
    """Those that met gtol, or looser ones if they met it by far."""
    found = result.tolerances
    if found is None or result.failures or problem.members > 1:
        return problem.tolerances
    if _shares(problem, result).max(initial=0) > 0.01:
        return found
    rtol = np.minimum(10 * found.rtol, loosest.rtol)
    atol = np.minimum(10 * found.atol, loosest.atol)
    return found._replace(rtol=rtol, atol=atol)


def _attempt(problem: Problem, backend: Backend, solve: Solve, count: int) -> tuple[Result, Array]:
    """The best result of this attempt and of those that it calls for, and its `_holds_for`."""
    result, shape = solve(problem), (problem.system.size, problem.members)
    used = result.tolerances = Tolerances(
        *(np.broadcast_to(x, shape).copy() for x in problem.tolerances)
    )
    is_near_rounding = used.rtol.min(axis=0) <= 20 * LEAST_RTOL
    excess = _shares(problem, result) / np.where(is_near_rounding, _ALLOWED_NEAR_ROUNDING, _ALLOWED)
    if len(near := np.flatnonzero(is_near_rounding)) and len(result.t):
        own = problem.of_members(near)
        third = _shares(own, _by_a_third_solve(own, backend, result.of_members(near)))
        excess[:, near] = np.maximum(excess[:, near], third)
    holds = _holds_for(problem, result, excess)
    needs = _half_decades(used, result, excess.max(axis=0, initial=0), count)
    if not len(members := np.flatnonzero(needs * np.isfinite(holds))):
        return result, holds
    tighter = problem.of_members(members)
    tighter.tolerances = _tightened(used.of_members(members), needs[members])
    again, longer = _attempt(tighter, backend, solve, count + 1)
    is_better = longer >= holds[members]
    is_better[again.failures] &= needs[members][again.failures] == _FAILED
    if problem.members == 1:
        return (again, longer) if is_better[0] else (result, holds)
    chosen = np.flatnonzero(is_better)
    result.put(members[chosen], again.of_members(chosen))
    holds[members[chosen]] = longer[chosen]
    for values, new in zip(used, again.tolerances or (), strict=True):
        values[:, members[chosen]] = new[:, chosen]
    return result, holds


def _by_a_third_solve(problem: Problem, backend: Backend, result: Result) -> Result:
    """With an estimate from looser tolerances, as near rounding a tighter solve may err alike."""
    third = problem.at_times(result.t)
    third.tolerances = Tolerances(*(_LOOSER * x for x in problem.tolerances))
    third.options = problem.options._replace(estimate_error=False, dense_output=False)
    y, corrected = integrate(third, backend, quiet).y, result.y.copy()
    corrected[: len(y)] += (corrected[: len(y)] - y) / (_LOOSER - 1)
    return replace(result, corrected=corrected)


def _shares(problem: Problem, result: Result) -> Array:
    """Of gtol, that the worst component's error takes: (times, members). Infinite if unknown."""
    assert result.corrected is not None and problem.options.gtol is not None
    gtol, unpack = problem.options.gtol.reshape(-1, 1, 1), problem.system.unpack
    # No tolerance would bring the nodes at a reset onto the same side in both solves.
    is_at_nodes = problem.times.t_eval is None
    corrected = without_straddles(problem, result) if is_at_nodes else result.corrected
    with np.errstate(all="ignore"):
        y, error = (unpack(x.swapaxes(0, 1)) for x in (result.y, corrected - result.y))
        rounding = EPS * np.abs(y) * (result.t != problem.times.span[0])[:, None]
        shares = ((np.abs(error) + rounding) / gtol).max(axis=0)
    return np.where(np.isnan(y[0]), 0, np.where(np.isnan(shares), np.inf, shares))


def _holds_for(problem: Problem, result: Result, excess: Array) -> Array:
    """By member: how long after the start gtol last holds, or infinity if it does throughout."""
    elapsed = np.abs(np.append(problem.times.span[0], result.t) - problem.times.span[0])
    is_good = np.logical_and.accumulate(excess <= 1)
    holds = np.where(is_good.all(axis=0), np.inf, elapsed[is_good.sum(axis=0)])
    for k in result.failures:
        holds[k] = min(holds[k], elapsed[result[k].outputs])
    return holds


def _half_decades(used: Tolerances, result: Result, excess: Array, count: int) -> Array:
    """By member: how far to tighten. That is 0 if it is done, or if nothing more can be done."""
    needs = np.ceil(2 * np.log10(np.clip(excess, 1, 1e20) / _AIM)).astype(int) + (count > 2)
    needs[np.isinf(excess)] = needs[result.failures] = _FAILED
    # A loose solve may fail where the true solution does not, as when a tiny amount turns negative.
    is_open = np.where(needs == _FAILED, count < _MOST_AFTER_FAILURES, excess > 1)
    is_open[[k for k in result.failures if result[k].has_chattered]] = False
    sizes = np.fmax.reduce(np.abs(result.y), (0, 1), initial=0)
    is_open &= (used.rtol.max(axis=0) > _TIGHTEST) | (
        used.atol.max(axis=0) > _TIGHTEST * sizes / 10
    )
    return np.asarray(needs * (is_open & (count < _MOST_ATTEMPTS)))


def _tightened(tolerances: Tolerances, half_decades: Array) -> Tolerances:
    (rtol, atol), factor = tolerances, 10.0 ** (-half_decades / 2)
    relative, absolute = (np.where(half_decades == _FAILED, x, factor) for x in (0.1, 1e-5))
    absolute = np.maximum(absolute, 1e-3 * _TIGHTEST / rtol.max(axis=0))
    return Tolerances(np.maximum(relative * rtol, np.minimum(_TIGHTEST, rtol)), absolute * atol)


def _fail(problem: Problem, result: Result, holds: dict[int, float]) -> None:
    shares = _shares(problem, result).max(axis=0, initial=0)
    for member, elapsed in holds.items():
        outcome, worst = result[member], shares[member]
        t = outcome.lost_at = problem.times.span[0] + problem.times.direction * elapsed
        warning, outcome.warning = outcome.warning, None
        if outcome.failure is not None:
            outcome.failure += f" gtol holds up to t = {t:.6g}."
            continue
        size = f"reaches {worst:.2g} gtol" if np.isfinite(worst) else "cannot be had"
        outcome.failure = (
            f"gtol holds only up to t = {t:.6g}. After that it is not assured, even at the "
            f"tightest useful tolerances: the estimated error {size}. The problem may be "
            "chaotic, or gtol too near rounding. The whole answer is kept."
        )
        if warning and not np.isfinite(worst):
            outcome.failure += f" The cause: {warning}."
