"""Solve a problem on a back end."""

from functools import partial

import numpy as np

from .._backends.backend import Backend
from .._kernels.noise import collocation, reference
from .._problem.problem import Problem
from .._results.result import Result
from . import adaptive, fixed
from .driver import NO_NOISE, Crowded, Reconsider
from .error.second_solve import second_method
from .families import ROUTINES
from .parallel import parts
from .progress import Report, quiet
from .samples import ensemble, shared_steps
from .samples.coherent import LEVELS


def integrate(
    problem: Problem, backend: Backend, report: Report, reconsider: Reconsider | None = None
) -> Result:
    """The whole problem, in parts that fit in memory."""
    lanes, paths = parts.lanes_in_a_part(problem, backend), len(problem.paths) or 1
    if not problem.method.adaptive:
        if problem.members > 1 and problem.options.needs_nodes:  # each ends at its own event
            return parts.run(integrate, problem, backend, paths, report)
        return parts.run(_fixed_part, problem, backend, lanes, report)
    if problem.members == 1:  # only its samples are split
        return adaptive.solve(problem, backend, report, reconsider)
    most = parts.members_in_a_part(problem, backend, has_steps=adaptive.keeps_steps(problem))
    task = partial(_adaptive_part, reconsider=None if problem.options.executor else reconsider)
    return parts.run(task, problem, backend, min(max(lanes // paths, 1), most) * paths, report)


def _adaptive_part(
    problem: Problem, backend: Backend, report: Report, reconsider: Reconsider | None = None
) -> Result:
    try:
        return adaptive.solve(problem, backend, report, reconsider)
    except Crowded:
        lanes = problem.members // 2 * (len(problem.paths) or 1)
    return parts.run(_adaptive_part, problem, backend, lanes, report)


def _fixed_part(problem: Problem, backend: Backend, report: Report) -> Result:
    result, rough = ensemble.follow(problem, backend, fixed.FixedRun(problem, backend), report)
    for member in rough:
        result.put(np.array([member]), _fixed_part(problem.of_member(member), backend, quiet))
    return result


def prepare(problem: Problem, backend: Backend) -> None:
    """Have the back end compile now whatever the problem is sure to need."""
    method, options = problem.method, problem.options
    if not method.adaptive:
        backend.prepare(*fixed.routine_for(method), 1)
    else:
        for each in (method, second_method(problem))[: 1 + options.estimate_error]:
            backend.prepare(ROUTINES[each.family], (each, NO_NOISE), 1)
        if not problem.paths_may_share_steps:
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
