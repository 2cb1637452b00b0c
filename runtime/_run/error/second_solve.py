"""The global error of adaptive paths, from a second solve at far tighter tolerances.

That takes in every source of error at once: the steps, the switches and the interpolation.
"""

from dataclasses import replace

import numpy as np

from ..._backends.backend import Backend
from ..._problem.floats import Array
from ..._problem.method import ADAMS, BDF, CHANGING, Method, resolve
from ..._problem.options import LEAST_RTOL
from ..._problem.problem import Problem, StepLimits, Tolerances
from ..._results.result import Result
from ..diagnose.failures import failure_of
from ..driver import Driver
from ..events import zeros_among
from ..families import OWN
from ..further import Limits
from ..progress import Report, quiet

_TIGHTER = 0.01
_BARELY_TIGHTER = 0.1  # for a fun that is too noisy for that, or has kinks in every step
_FOR_TRIGGERS = 0.1  # more, since the first solve's errors in the times of resets often cancel
_LEAST_RTOL = LEAST_RTOL / 50  # errors below one rounding still add up, as they keep their sign
_USUAL_LOCAL_ERROR = 0.004  # in tolerances, as the mean over steps that the tolerance has chosen
_LEAST_SHARE = 1e-4  # of that, which is allowed for


def second_method(problem: Problem) -> Method:
    method = problem.method if problem.system.mass is None else resolve("bdf", adaptive=True)
    return method if method.free_order else CHANGING[BDF if method.stiff else ADAMS]


def second_solve(first: Driver, result: Result, report: Report = quiet) -> Result:
    """The members again at the result's times, which are NaN where a member falls short."""
    limits = Limits.after(first, result)
    if first.problem.options.policy.is_terse:  # no use is made of a member that has failed
        limits.ends[result.failures] = limits.needed_until[result.failures] = (
            first.problem.times.span[0]
        )
    if first.problem.options.noise.coherent:  # its samples are blends up to its last node
        limits.needed_until[:] = first.state[OWN.family.t]
    problem = second_problem(limits.pose(first.problem))
    problem.tolerances = tighter(first)
    second = _solve(problem, first.backend, limits, report)
    if short := second.failures:
        members, (rtol, atol) = np.array(short), first.problem.tolerances
        problem.tolerances = Tolerances(
            np.maximum(_BARELY_TIGHTER * rtol, 4 * LEAST_RTOL), _BARELY_TIGHTER * atol
        )
        again = _solve(
            problem.of_members(members), first.backend, limits.of_members(members), quiet
        )
        second.put(members, again)
    return second


def second_problem(problem: Problem) -> Problem:
    """All but the tolerances."""
    limits = StepLimits(0.0, problem.limits.max_step / 2, 1.0, problem.limits.first_share / 8)
    return replace(problem, method=second_method(problem), paths=range(0), limits=limits)


def tighter(first: Driver) -> Tolerances:
    # Where other limits held the steps back, the first solve is better than its tolerances.
    share = first.state[OWN.error_sum] / (_USUAL_LOCAL_ERROR * first.counts)
    guards = first.backend.guards
    usual = _BARELY_TIGHTER if guards and guards.is_rough else _TIGHTER
    usual *= _FOR_TRIGGERS if first.problem.options.triggers else 1
    factor = usual * _power_of_two(np.minimum(np.maximum(share, _LEAST_SHARE), 1.0))
    # A component that is no larger than atol would be as wrong again.
    (rtol, atol), sizes = first.problem.tolerances, first.sizes()
    least = np.maximum(1e-3 * sizes, 1e-7 * np.maximum.reduce(sizes))
    atol = np.where(least, np.minimum(atol, _power_of_two(least)), atol)
    mass, atol = first.problem.system.mass, factor * atol
    if mass is not None:
        atol = mass.attainable(atol, _power_of_two(np.maximum.reduce(sizes)))
    return Tolerances(np.maximum(factor * rtol, _LEAST_RTOL), atol)


def _power_of_two(values: Array) -> Array:
    """The nearest. Nearby problems so get the same tolerances, which keeps the estimate smooth."""
    return np.asarray(np.ldexp(0.5, np.frexp(1.4 * values)[1]))


def _solve(problem: Problem, backend: Backend, limits: Limits, report: Report) -> Result:
    keeps_steps = problem.options.dense_output or problem.options.noise.coherent
    driver = Driver(problem, backend, keeps_steps=keeps_steps)
    limits.impose(driver)
    y = driver.run(report).outputs.y
    second = Result(limits.output_times, y, driver.work())
    for k, hits in enumerate(driver.hits() if problem.options.events else ()):
        second[k].hits = zeros_among(hits)
    for k, end in driver.ended_at().items():
        second[k].stopped_at = end
    for k, nodes in enumerate(driver.nodes() if driver.store.is_kept else ()):
        second[k].interpolant = driver.interpolant(k, nodes)
    for k, written in enumerate(driver.state[OWN.interpolator.written].tolist()):
        if written < len(y):  # it may not exist beyond its own terminal event, so it stays there
            own = second.outcome(k)
            y[written:, :, k] = (
                own.hits.y[-1] if own.hits and own.stopped_at is not None else np.nan
            )
    if failed := driver.failed():
        has_arrived = limits.have_arrived(driver)
        for k in (k for k in failed if not has_arrived[k]):
            second[k].failure = failure_of(driver, k)
    return second


def add_estimate(result: Result, second: Result) -> None:
    result.corrected = second.y
    for k, outcome in result.outcomes.items():
        own = second.outcome(k)
        outcome.corrected_hits = own.hits
        outcome.corrected_interpolant = outcome.interpolant and own.interpolant
        if outcome.outputs is not None:
            result.corrected[outcome.outputs :, :, k] = np.nan
