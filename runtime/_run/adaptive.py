"""The stages of an adaptive run: the noise-free paths, their error, and then their samples."""

import numpy as np

from .._backends.backend import Backend
from .._kernels.adaptive import status
from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.result import Nodes, Result
from .diagnose.failures import failure_of
from .diagnose.starts import moved_starts
from .driver import Driver, Reconsider
from .error import growth, loss
from .error.second_solve import add_estimate, second_solve
from .events import add_hits
from .families import OWN
from .progress import Report, part_of
from .samples.adaptive import add_samples

_CHATTER = status.CHATTERING, status.ENDLESS_RESETS  # which no tolerance mends


def keeps_steps(problem: Problem) -> bool:
    """Whether the steps are stored. A plain batch has no use for them, nor have sensitivities."""
    is_single = problem.members == 1 and not problem.system.extends
    return is_single or problem.options.needs_nodes or bool(problem.paths)


def solve(
    problem: Problem, backend: Backend, report: Report, reconsider: Reconsider | None = None
) -> Result:
    options = problem.options
    share = 0.1 if problem.paths else 0.4 if options.estimate_error else 1.0  # of the time
    first = Driver(problem, backend, keeps_steps=keeps_steps(problem))
    first, damped = growth.following_growth(first.run(part_of(report, 0, share), reconsider))
    result, second = result_of(first), None
    is_blended = not problem.paths_may_share_steps or result.used_bdf is not None
    if options.estimate_error or (options.noise.coherent and is_blended):
        second = second_solve(first, result, part_of(report, share, min(1 - share, 2 * share)))
    if second is not None and options.estimate_error:
        add_estimate(result, second)
        loss.judge(first, second, result)
    growth.report(problem, damped, result)
    if problem.members == 1 and first.store.is_kept:
        result.known_nodes = first.store.known(int(first.counts[0]))
    return (
        add_samples(first, second, result, part_of(report, 0.3, 0.7)) if problem.paths else result
    )


def result_of(driver: Driver) -> Result:
    """The noise-free paths that a driver has finished."""
    problem, state = driver.problem, driver.state
    t_eval, options = problem.times.t_eval, problem.options
    has_nodes = driver.store.is_kept and (problem.members == 1 or options.needs_nodes)
    nodes = driver.nodes() if has_nodes else []
    t, y = outputs_of(problem, nodes[0] if nodes else None, driver.store.steps.y, driver.outputs.y)
    result = Result(t, y, driver.work(), used_bdf=state.used_bdf())
    for k, own in enumerate(nodes):
        result[k].nodes = own
        if options.dense_output:
            result[k].interpolant = driver.interpolant(k, own)
    for k, hits in enumerate(driver.hits() if options.events else ()):
        add_hits(problem, k, hits, result[k])
    for k, end in driver.ended_at().items():
        _end_at_event(problem, result, k, end)
    for k, written in enumerate(
        state[OWN.interpolator.written].tolist() if problem.ends is not None else ()
    ):
        result.end_member(k, written)
    for k in driver.failed():
        if result[k].stopped_at is None:
            member = state.of_member(k)
            result[k].failure = "" if options.policy.is_terse else failure_of(driver, k)
            result[k].failed_at = member[OWN.family.t]
            result[k].has_chattered = member[OWN.status] in _CHATTER
            result.end_member(k, len(t) if t_eval is None else member[OWN.interpolator.written])
    for k, message in moved_starts(problem, state).items():
        result[k].warn(message)
    for k, stall in driver.stalls.by_member.items():
        result[k].released_at = stall.released_at
        if stall.blind_from is not None and result[k].failure is None:
            result[k].warn(
                f"from t = {stall.blind_from:g} fun changes too often to be followed, so a pulse "
                "after that may be missed. Name its times in discontinuities, or set max_step"
            )
    return result


def outputs_of(
    problem: Problem, nodes: Nodes | None, states: Array, written: Array
) -> tuple[Array, Array]:
    """The times and states of t_eval, or else of the nodes. Only a reset repeats a time."""
    if problem.times.t_eval is not None:
        return problem.times.t_eval.copy(), written
    assert nodes is not None
    is_new = nodes.order > 0
    is_new[0] = True
    if problem.options.reset_count:
        before = np.maximum.accumulate(is_new * np.arange(len(is_new)))
        is_changed = (states[: len(is_new)] != states[before]).any(axis=(1, 2))
        is_new |= is_changed & np.append(is_new[1:], True)
    return nodes.t[is_new], states[: len(is_new)].compress(is_new, axis=0)


def _end_at_event(problem: Problem, result: Result, member: int, end: float) -> None:
    """Drop the outputs past a terminal event. Without t_eval, the event is the last."""
    outcome = result[member]
    sign = problem.times.direction
    has_t_eval = problem.times.t_eval is not None
    outcome.stopped_at = end
    count = int((sign * result.t).searchsorted(sign * end, "right" if has_t_eval else "left"))
    if not has_t_eval:
        assert outcome.hits is not None
        result.t[count], result.y[count, :, 0] = end, outcome.hits.y[-1]
    result.end_member(member, count + (not has_t_eval))
