"""Solve a problem on a back end."""

from functools import partial

import numpy as np

from .._backends.backend import Backend
from .._kernels.noise import collocation, reference
from .._problem.problem import Problem
from .._results.result import Result
from . import adaptive, families, fixed, sweep, trails
from .adaptive import AdaptiveRun, Reconsider
from .adaptive_path import NO_NOISE
from .error import growth, second_solve
from .parallel import parts, side_by_side
from .progress import Report, part_of, quiet
from .samples import ensemble, shared_steps
from .samples.coherent import LEVELS
from .samples.stiff import StiffRun


def integrate(
    problem: Problem, backend: Backend, report: Report, reconsider: Reconsider | None = None
) -> Result:
    lanes = parts.lanes_in_a_part(problem, backend)
    if not problem.method.adaptive:
        if problem.members > 1 and problem.options.needs_nodes:
            return parts.one_by_one(integrate, problem, backend, report)
        return parts.run(_fixed_part, problem, backend, lanes, report)
    if problem.members > 1:
        if reconsider is not None:
            adaptive.find_path(problem.part(range(1), range(0)), backend, quiet, reconsider)
        if not sweep.suits(problem, backend) or lanes < 2 * len(problem.paths):
            return parts.one_by_one(integrate, problem, backend, report)
        if problem.options.executor is not None:
            return parts.run(integrate, problem, backend, lanes, report)
        lanes = min(lanes, sweep.most_members(problem, backend) * (len(problem.paths) or 1))
        return parts.run(_sweep_part, problem, backend, lanes, report)

    first_part = part_of(report, 0, 0.1) if problem.paths else report
    path, result = adaptive.find_path(problem, backend, first_part, reconsider)
    if (damped := growth.damped_mode(problem, path)) and not problem.system.may_keep_state:
        tighter = growth.following(problem, damped)
        again = adaptive.find_path(tighter, backend, first_part, reconsider)
        still = growth.damped_mode(tighter, again[0])
        if not (again[0].failure or (still and still.is_lasting)):
            problem, (path, result), damped = tighter, again, None
    options, second = problem.options, None
    if options.estimate_error or (options.noise.coherent and path.is_stiff):
        course = second_solve.course_of(problem, path, result)
        second = second_solve.second_solve(problem, backend, path, course)
        if options.estimate_error:
            second_solve.add_estimate(problem, backend, path, second, result)
    if damped and damped.is_lasting:
        growth.report(problem, damped, result)
    if not problem.paths:
        return result
    task: side_by_side.Task
    if path.is_stiff:
        task = StiffRun.along(problem, path, second, result).follow
    else:
        noise_free = AdaptiveRun.along(problem, backend, path, result, part_of(report, 0.1, 0.2))
        task = partial(_adaptive_part, noise_free)
    return parts.run(task, problem, backend, lanes, part_of(report, 0.3, 0.7))


def _sweep_part(problem: Problem, backend: Backend, report: Report) -> Result:
    if problem.members == 1 and trails.are_needed(problem):
        return integrate(problem, backend, report)
    result, left = sweep.sweep(problem, backend, report)
    again = side_by_side.results_of(integrate, problem, backend, left, lambda _: report(1.0))
    for member, alone in zip(left, again, strict=True):
        parts.overwrite(result, np.array([member]), alone, np.ones(1, dtype=bool))
        parts.replace_member(result, member, alone)
        if problem.options.needs_nodes:
            result.alone[member], alone.known_nodes = alone, None
    return result


def _fixed_part(problem: Problem, backend: Backend, report: Report) -> Result:
    result, rough = ensemble.follow(problem, backend, fixed.FixedRun(problem, backend), report)
    for member in rough:
        members = range(member, member + 1)
        alone = _fixed_part(problem.part(members, problem.paths), backend, quiet)
        parts.replace_member(result, member, alone)
    return result


def _adaptive_part(
    noise_free: AdaptiveRun, problem: Problem, backend: Backend, report: Report
) -> Result:
    return ensemble.follow(problem, backend, noise_free, report)[0]


def prepare(problem: Problem, backend: Backend) -> None:
    """Have the back end compile now whatever the problem is sure to need."""
    method, options = problem.method, problem.options
    if not method.adaptive:
        backend.prepare(*fixed.routine_for(method), 1)
    else:
        for each in (method, second_solve.second_method(method))[: 1 + options.estimate_error]:
            backend.prepare(families.routine_for(each), (each, NO_NOISE, families.KEEP_NODES), 1)
        if method.stiff:
            return
        if problem.paths:
            backend.prepare(reference.measure, (method,), 1)
    if options.noise.coherent:
        backend.prepare(*shared_steps.routine_for(method, options.noise), len(LEVELS[0].z))
        backend.prepare(collocation.check, LEVELS[:1], 1)
        backend.prepare(collocation.interpolate, LEVELS[:1], len(problem.paths))
    elif problem.paths:
        backend.prepare(*shared_steps.routine_for(method, options.noise), len(problem.paths))
    if options.estimate_error and not method.adaptive:
        backend.prepare(*shared_steps.routine_for(method, ensemble.ESTIMATE), 1)
