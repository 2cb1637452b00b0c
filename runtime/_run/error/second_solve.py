"""The global error of an adaptive path, from a second solve at far tighter tolerances.

That takes in every source of error at once: the steps, the switches and the interpolation.
"""

from dataclasses import replace

import numpy as np

from ..._backends.backend import Backend
from ..._problem.floats import Array
from ..._problem.method import SWITCHING, Method
from ..._problem.options import LEAST_RTOL
from ..._problem.problem import Problem, Tolerances
from ..._results.result import Result
from ..adaptive_path import AdaptivePath
from ..observer import Observer
from ..samples.diverged import SPARE_STEPS, Course, complete, most_steps
from . import loss

_TIGHTER, _BARELY_TIGHTER = 0.01, 0.1  # the second is for a fun that is too noisy for the first
_LEAST_SECOND_RTOL = LEAST_RTOL / 50
_USUAL_LOCAL_ERROR = 0.004  # in tolerances, as the mean over steps that the tolerance has chosen
_LEAST_SHARE = 1e-4  # of that, which is allowed for


def course_of(problem: Problem, path: AdaptivePath, result: Result) -> Course:
    """For paths that take their own steps beside this one."""
    times = problem.times.clipped_t_eval
    times = result.t if times is None else times[: len(result.t)]
    most = path.count + SPARE_STEPS if result.failures else most_steps(path.count)
    return Course(times, float(path.t[-1]), result.stopped_at, most)


def second_method(method: Method) -> Method:
    return method if method.free_order else SWITCHING[method.stiff]


def second_solve(
    problem: Problem, backend: Backend, path: AdaptivePath, course: Course
) -> AdaptivePath:
    rest = problem.from_node(problem.times.span[0], problem.y0, course.output_times, course.end)
    rest.method, y = second_method(problem.method), path.store.kept(path.count)[2]
    sizes = np.fmax.reduce(np.abs(y), initial=0)
    mean_error = path.store.errors[: len(y)].sum(keepdims=True) / max(len(y), 1)
    rest.tolerances = tighter(problem.tolerances, sizes, mean_error)
    second = AdaptivePath(rest, backend, may_forget=True)
    if not complete(second, backend, course):
        barely = _scaled(problem.tolerances, _BARELY_TIGHTER, problem.tolerances.atol)
        barely = barely._replace(rtol=np.maximum(barely.rtol, 4 * LEAST_RTOL))
        second = AdaptivePath(replace(rest, tolerances=barely), backend, may_forget=True)
        complete(second, backend, course)
    return second


def tighter(tolerances: Tolerances, sizes: Array, mean_error: Array) -> Tolerances:
    """For the second solves of paths with those sizes, (size, members), and local errors.

    Both count only as powers of 2, so that the members of a batch share a few sets of tolerances.
    """
    # Where other limits held the steps back, the first solve is better than its tolerances.
    share = np.minimum(np.maximum(mean_error / _USUAL_LOCAL_ERROR, _LEAST_SHARE), 1)
    # A component that is no larger than atol would be as wrong again.
    least = np.maximum(1e-3 * sizes, 1e-7 * sizes.max(axis=0))
    atol = np.minimum(tolerances.atol, np.where(least > 0, _power_of_two(least), np.inf))
    return _scaled(tolerances, _TIGHTER * _power_of_two(share), atol)


def _power_of_two(values: Array) -> Array:
    return np.asarray(np.ldexp(0.5, np.frexp(1.4 * values)[1]))


def _scaled(tolerances: Tolerances, factor: Array | float, atol: Array) -> Tolerances:
    # Errors below one rounding still add up, since they keep their sign from step to step.
    rtol = np.maximum(factor * tolerances.rtol, _LEAST_SECOND_RTOL)
    max_step, first_share = tolerances.max_step / 2, tolerances.first_share / 8
    return Tolerances(rtol, factor * atol, 0.0, max_step, first_share=first_share)


def corrected_outputs(second: AdaptivePath, result: Result) -> Array:
    """The second solve at the times of the result, and NaN where it has fallen short."""
    if len(second.outputs) == len(result.y):
        return second.outputs
    corrected = np.full_like(result.y, np.nan)
    corrected[: len(second.outputs)] = second.outputs
    return corrected


def add_estimate(
    problem: Problem, backend: Backend, path: AdaptivePath, second: AdaptivePath, result: Result
) -> None:
    result.corrected = corrected_outputs(second, result)
    if problem.options.needs_nodes:
        observer = Observer(problem, backend, range(1))
        observer.feed(second.interpolant(0))
        observer.correct(result)
    if not problem.options.policy.is_terse:
        loss.judge(problem, path, second, result)
