"""The global error of an adaptive path, from a second solve at far tighter tolerances.

That takes in every source of error at once: the steps, the switches and the interpolation.
"""

from dataclasses import replace

import numpy as np

from .._engines.engine import Engine
from .._problem.floats import TINY, Array
from .._problem.method import SWITCHING, Method
from .._problem.options import LEAST_RTOL
from .._problem.problem import Problem, Tolerances
from .._results.result import Result
from . import loss
from .adaptive_path import AdaptivePath
from .events import Observer
from .own_paths import Course, complete

_TIGHTER, _BARELY_TIGHTER = 0.01, 0.1  # the second is for a fun that is too noisy for the first
_USUAL_LOCAL_ERROR = 0.004  # in tolerances, as the mean over steps that the tolerance has chosen
_LEAST_SHARE = 1e-4  # of that, which is allowed for
_MOST_STEPS_A_STEP, _SPARE_STEPS = 20, 2000  # of further paths, unless the first has failed


def course_of(problem: Problem, path: AdaptivePath, result: Result) -> Course:
    """For paths that take their own steps beside this one."""
    times = problem.times.clipped_t_eval
    times = result.t if times is None else times[: len(result.t)]
    most = path.count * (1 if result.failures else _MOST_STEPS_A_STEP) + _SPARE_STEPS
    return Course(times, float(path.t[-1]), result.stopped_at, most)


def second_method(method: Method) -> Method:
    return method if method.free_order else SWITCHING[method.stiff]


def second_solve(
    problem: Problem, engine: Engine, path: AdaptivePath, course: Course
) -> AdaptivePath:
    rest = problem.from_node(problem.times.span[0], problem.y0, course.output_times, course.end)
    rest.method, (rtol, atol, _, max_step, _) = second_method(problem.method), problem.tolerances
    sizes, share = _sizes_and_share(problem, path)
    # A component that is no larger than atol would be as wrong again.
    resolving = np.minimum(atol, np.maximum(1e-3 * sizes, 1e-7 * sizes.max() or np.inf))
    for factor, floor in ((_TIGHTER * share, resolving), (_BARELY_TIGHTER, atol)):
        # At the limit of rounding, other steps still show the size of the error.
        tighter = np.where(rtol > 2 * LEAST_RTOL, np.maximum(factor * rtol, LEAST_RTOL), 2 * rtol)
        rest = replace(rest, tolerances=Tolerances(tighter, factor * floor, 0.0, max_step / 2))
        second = AdaptivePath(rest, engine)
        if complete(second, engine, course):
            break
    return second


def _sizes_and_share(problem: Problem, path: AdaptivePath) -> tuple[Array, float]:
    """Of each component, and of the usual local error: less if other limits held the steps back."""
    rtol, atol = problem.tolerances[:2]
    _, order, y = path.store.kept(path.count)
    y, steps = np.abs(y), np.flatnonzero(order)[:: 1 + y.size // 2**14]
    with np.errstate(all="ignore"):
        errors = path.store.values.estimate[steps] / (atol + rtol * y[steps] + TINY)
        total = np.sqrt(np.einsum("nck,nck->n", errors, errors) / y.shape[1]).sum()
    share = float(total) / max(len(steps), 1) / _USUAL_LOCAL_ERROR
    return np.fmax.reduce(y, initial=0), max(share, _LEAST_SHARE) if share < 1 else 1.0


def corrected_outputs(second: AdaptivePath, result: Result) -> Array:
    """The second solve at the times of the result, and NaN where it has fallen short."""
    if len(second.outputs) == len(result.y):
        return second.outputs
    corrected = np.full_like(result.y, np.nan)
    corrected[: len(second.outputs)] = second.outputs
    return corrected


def add_estimate(
    problem: Problem, engine: Engine, path: AdaptivePath, second: AdaptivePath, result: Result
) -> None:
    result.corrected = corrected_outputs(second, result)
    if problem.options.needs_nodes:
        observer = Observer(problem, engine, range(1))
        observer.feed(second.curve(0))
        observer.correct(result)
    loss.judge(problem, path, second, result)
