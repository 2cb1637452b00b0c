"""An adaptive batch, all at once in compiled code.

A member that fails, is lost, or may have to be given up is solved again alone, which finds the
words for it.
"""

from dataclasses import replace

import numpy as np

from .._backends.backend import Backend
from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.result import Result
from . import trails
from .error import checks, second_solve
from .progress import Report, part_of
from .samples.diverged import most_steps
from .samples.sweep_samples import add_samples
from .sweep_paths import Sweep

_MOST_MEMBERS = 4096  # at once, so that their states stay in the processor's cache
_FEWEST = 8  # members for whose nodes there must be room
_MOST_PATHS = 1024  # of a member. More keep all lanes and threads busy by themselves


def suits(problem: Problem, backend: Backend) -> bool:
    if backend.name == "numpy":
        return False
    if not trails.are_needed(problem):
        return True
    if problem.paths and (problem.options.needs_nodes or not problem.method.predicts):
        return False
    # A Python function gains little, and may be undefined past a terminal event.
    is_small = len(problem.paths) <= _MOST_PATHS and most_members(problem, backend) >= _FEWEST
    return is_small and not backend.calls_python


def most_members(problem: Problem, backend: Backend) -> int:
    """In one sweep."""
    return trails.most_members(problem, backend) if trails.are_needed(problem) else _MOST_MEMBERS


def sweep(problem: Problem, backend: Backend, report: Report) -> tuple[Result, list[int]]:
    """The result, and the members that must be solved again alone."""
    wants_estimate, t_eval = problem.options.estimate_error, problem.times.t_eval
    is_terse = problem.options.policy.is_terse
    assert t_eval is not None
    share = 0.2 if problem.paths else 1.0  # of the time, that the noise-free paths take
    first = Sweep(problem, backend, part_of(report, 0, share * (0.4 if wants_estimate else 1)))
    if problem.paths:  # which cannot follow stiff steps, so those members go alone
        first.is_done &= ~first.used_bdf
    result = Result(t_eval.copy(), first.y, first.work, used_bdf=first.used_bdf)
    is_settled, has_failed = first.is_done, ~(first.is_done | first.is_left)
    is_over: Array | bool = False
    if first.trails is not None and problem.options.needs_nodes:
        result.alone = {
            k: first.result_of(k, result.t) for k in np.flatnonzero(is_settled).tolist()
        }
        first.trails.complete(result.alone)
        is_over = (t_eval[:, None, None] - first.trails.events.ended) * problem.times.direction > 0
        np.copyto(result.y, np.nan, where=is_over)
    if wants_estimate:
        corrected, is_estimated = _second_solves(
            problem, backend, first, result.alone, part_of(report, 0.4 * share, 0.6 * share)
        )
        np.copyto(corrected, np.nan, where=is_over)
        sizes = np.minimum(first.sizes, np.fmax.reduce(np.abs(corrected), initial=0))
        limits = np.inf if is_terse else checks.limits(problem, sizes[None], checks.MEANINGLESS)
        is_sound = (np.abs(corrected - result.y) <= limits) | is_over
        result.corrected, is_settled = corrected, is_estimated & is_sound.all(axis=(0, 1))
    if first.trails is not None and problem.paths:
        members, rest = np.flatnonzero(is_settled), part_of(report, share, 1 - share)
        is_settled = add_samples(problem, backend, first.trails, result, members, rest)
    elif is_terse:
        result.failures = dict.fromkeys(np.flatnonzero(has_failed).tolist(), ("", 0))
        is_settled = is_settled | has_failed
    return result, np.flatnonzero(~is_settled).tolist()


def _second_solves(
    problem: Problem, backend: Backend, first: Sweep, alone: dict[int, Result], report: Report
) -> tuple[Array, Array]:
    """Their outputs, and which members have them. Results of their own are corrected too."""
    corrected, members = np.full_like(first.y, np.nan), np.flatnonzero(first.is_done)
    is_done, ends = first.is_done.copy(), first.trails.last_times() if first.trails else None
    each = second_solve.tighter(
        problem.tolerances, first.sizes[:, members], first.mean_error[members]
    )
    columns = np.concatenate(np.broadcast_arrays(each.rtol, each.atol))
    kinds, kind_of = np.unique(columns, axis=1, return_inverse=True)
    for k, kind in enumerate(kinds.T):
        alike, (rtol, atol) = members[kind_of == k], kind.copy().reshape(2, -1, 1)
        tolerances = each._replace(rtol=rtol, atol=atol)
        method = second_solve.second_method(problem.method)
        second = Sweep(
            replace(
                problem.of_members(alike), method=method, tolerances=tolerances, paths=range(0)
            ),
            backend,
            part_of(report, k / kinds.shape[1], 1 / kinds.shape[1]),
            most_steps(int(first.nodes[alike].max())),
            None if ends is None else ends[alike],
        )
        corrected[..., alike] = np.where(second.is_done, second.y, np.nan)
        is_done[alike] = second.is_done
        if second.trails is not None:
            for member, found in zip(alike.tolist(), second.trails.corrections(), strict=True):
                own = alone[member]
                own.corrected = corrected[: len(own.t), :, member : member + 1]
                own.corrected_hits, own.corrected_interpolant = found
    return corrected, is_done
