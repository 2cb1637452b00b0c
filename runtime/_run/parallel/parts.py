"""Split a problem into parts that fit in memory, run them here or elsewhere, and merge them."""

from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from ..._backends.backend import Backend, tiles
from ..._backends.jacobians import COPIES
from ..._problem.floats import Array
from ..._problem.limits import require_memory
from ..._problem.problem import Problem
from ..._results.result import Moments, Result
from ..progress import Report, part_of, quiet
from . import side_by_side
from .side_by_side import Task

Results = Generator[Result, None, None]

_PART_VALUES = 2**23  # the working memory of one part, in doubles
_ENOUGH_PATHS = 64  # for which it may be doubled, as each part repeats the noise-free path
_VECTORS = 32  # that a path's state has, roughly, besides its history
_ASSUMED_OUTPUTS = 1024  # of an adaptive run without t_eval
_ASSUMED_COLUMNS = 16  # that a user's large Jacobian is worth
_FEWEST_NODES = 6  # of any adaptive run
_EXECUTOR_PARTS = 16


def lanes_in_a_part(problem: Problem, backend: Backend | None = None) -> int:
    """How many paths to run at once. Refuses a problem whose results cannot fit."""
    options, method, size = problem.options, problem.method, problem.system.size
    samples, grid, t_eval = len(problem.paths), problem.times.grid, problem.times.t_eval
    outputs = len(t_eval) if t_eval is not None else grid.reported_nodes if grid else _FEWEST_NODES
    working = size * (_VECTORS + (2 + method.adaptive) * method.depth)
    if backend is not None and method.implicit:
        working += size * COPIES * (backend.jacobians.columns or _ASSUMED_COLUMNS)
    kept = outputs * size * problem.members * (2 + samples if options.keep_paths else 8)
    # The times are held twice, and an estimate comes with its size and the arrays that make those.
    kept += outputs * (2 + 4 * size * problem.members * options.estimate_error)
    if options.dense_output and grid:
        kept += 4 * grid.steps * size * (1 + samples)
    if not options.keep_paths:
        working += size * (_ASSUMED_OUTPUTS if grid is None and t_eval is None else outputs)
    if kept + working > _PART_VALUES:
        paths = f"{problem.members * max(samples, 1):,} paths of {size:,} components"
        cure = "Pass a short t_eval or keep_paths=False, or take fewer samples or a longer step."
        require_memory(kept, f"{paths} at {outputs:,} times", cure)
        require_memory(working, f"each path of {size:,} components", "Solve a smaller system.")

    lanes = max(_PART_VALUES // working, min(2 * _PART_VALUES // working, _ENOUGH_PATHS), 1)
    if options.executor is not None:
        lanes = min(lanes, -(-problem.members * max(samples, 1) // _EXECUTOR_PARTS))
    return lanes + -lanes % 64 if lanes > 64 else lanes


def require_room_for_paths(problem: Problem, outputs: int, nodes: int) -> None:
    """The same refusal once the nodes of an adaptive run are known."""
    options = problem.options
    kept, values = options.samples * options.keep_paths, outputs + 2 * nodes * options.dense_output
    cure = "Pass t_eval or keep_paths=False, or take fewer samples."
    require_memory(
        values * problem.system.size * kept, f"{kept:,} paths of {values:,} values", cure
    )


def run(task: Task, problem: Problem, backend: Backend, lanes: int, report: Report) -> Result:
    """The task on parts of at most that many paths."""
    executor, total = problem.options.executor, problem.members * (len(problem.paths) or 1)
    if executor is None and total <= lanes:
        return task(problem, backend, report)

    local = replace(problem, options=problem.options._replace(executor=None))
    pieces = partial(tiles, problem.members, problem.paths, lanes)

    def here() -> Results:
        done = 0.0
        for members, paths in pieces():
            share = len(members) * (len(paths) or 1) / total
            yield task(local.part(members, paths), backend, part_of(report, done, share))
            done += share

    if executor is None:
        return _merged(problem, pieces(), here(), report)
    from .executors import results_of

    calls = (partial(task, local.part(*piece), backend, quiet) for piece in pieces())
    return _merged(problem, pieces(), results_of(executor, calls), report)


def one_by_one(task: Task, problem: Problem, backend: Backend, report: Report) -> Result:
    """The task on each member with all its paths."""
    lanes, members = len(problem.paths) or 1, range(problem.members)
    if problem.options.executor is not None:
        return run(task, problem, backend, lanes, report)
    results = side_by_side.results_of(task, problem, backend, members, report)
    return merged_members(problem, results, quiet)


def merged_members(problem: Problem, results: Results, report: Report) -> Result:
    """From the result of each member in turn."""
    pieces = tiles(problem.members, problem.paths, len(problem.paths) or 1)
    return _merged(problem, pieces, results, report)


def _merged(
    problem: Problem, pieces: Iterable[tuple[range, range]], results: Results, report: Report
) -> Result:
    whole, done, total = None, 0, problem.members * (len(problem.paths) or 1)
    with closing(results):
        for (members, paths), part in zip(pieces, results, strict=True):
            whole = whole or _blank(problem, part)
            whole.alone.update((members[k], own) for k, own in part.alone.items())
            if problem.members > len(members) == 1 and problem.options.needs_nodes:
                whole.alone[members.start], part.known_nodes = part, None
                part = _without_events(part, whole.t)
            _merge(whole, part, members, paths)
            done += len(members) * (len(paths) or 1)
            report(done / total)
    assert whole is not None
    return whole


def replace_member(whole: Result, member: int, alone: Result) -> None:
    """Put a member's sample paths, solved alone, in place of those that a batch gave it."""
    place = (slice(len(alone.t)), slice(None), slice(member, member + 1))
    if whole.paths is not None:
        whole.paths[place] = alone.paths
    if whole.moments is not None and alone.moments is not None:
        for values, update in zip(whole.moments, alone.moments, strict=True):
            values[place] = update
    for numbers, own in ((whole.failed, alone.failed), (whole.drifted, alone.drifted)):
        numbers.pop(member, None)
        if own:
            numbers[member] = own[0]


def overwrite(whole: Result, members: Array, again: Result, which: Array) -> None:
    """Some members with no sample paths were solved again. Take the chosen ones' new results."""
    places = members[which]
    for values, new in ((whole.y, again.y), (whole.corrected, again.corrected)):
        if values is not None and new is not None:
            values[: len(new), :, places], values[len(new) :, :, places] = new[..., which], np.nan
    if whole.used_bdf is not None:
        whole.used_bdf[places] = again.used_bdf is not None and again.used_bdf[which]
    whole.work = whole.work.at_least(again.work)
    whole.has_chattered |= again.has_chattered
    for name in ("failures", "warnings", "lost", "released"):
        notes, new_notes = getattr(whole, name), getattr(again, name)
        for member in places.tolist() if notes else ():
            notes.pop(member, None)
        notes.update((int(members[k]), note) for k, note in new_notes.items() if which[k])


def _blank(problem: Problem, first: Result) -> Result:
    """Room for the whole problem, shaped after its first part."""
    t = first.t
    if problem.members > 1:  # the first member may have failed early
        grid, t_eval = problem.times.grid, problem.times.t_eval
        t = np.array(grid.t if grid and t_eval is None else t_eval)
    shape = (len(t), problem.system.size, problem.members)

    def like(values: Array | None, *more: int) -> Array | None:
        return None if values is None else np.full((*shape, *more), np.nan)

    whole = Result(t, np.full(shape, np.nan), first.work, first.step)
    whole.used_bdf = np.zeros(problem.members, dtype=bool)
    whole.corrected, whole.paths = like(first.corrected), like(first.paths, len(problem.paths))
    if first.sensitivities is not None:
        whole.sensitivities = np.full((len(t), *first.sensitivities.shape[1:3], shape[2]), np.nan)
    if first.moments is not None:
        whole.moments = Moments(*np.zeros((3, *shape)))
    if problem.members == 1:
        whole.known_nodes, whole.stopped_at = first.known_nodes, first.stopped_at
        whole.bdf_steps = first.bdf_steps
        whole.nodes, whole.hits, whole.interpolant = first.nodes, first.hits, first.interpolant
        whole.corrected_hits, whole.corrected_interpolant = (
            first.corrected_hits,
            first.corrected_interpolant,
        )
    return whole


def _without_events(part: Result, t: Array) -> Result:
    """A member's arrays at the times of its batch. A terminal event may have added one."""
    count = len(part.t) - bool(len(part.t) and part.t[-1] != t[len(part.t) - 1])
    plain = replace(part, t=part.t[:count], y=part.y[:count])
    plain.sample_hits, plain.sample_interpolants, plain.own_interpolants = [], [], {}
    plain.corrected = None if part.corrected is None else part.corrected[:count]
    plain.paths = None if part.paths is None else part.paths[:count]
    plain.moments = part.moments and Moments(*(x[:count] for x in part.moments))
    return plain


def _merge(whole: Result, part: Result, members: range, paths: range) -> None:
    place = (slice(len(part.t)), slice(None), slice(members.start, members.stop))
    if paths.start == 0:
        whole.y[place] = part.y
    whole.work = whole.work.at_least(part.work)
    if whole.corrected is not None and part.corrected is not None:
        whole.corrected[place] = part.corrected
    if whole.sensitivities is not None and part.sensitivities is not None:
        whole.sensitivities[place[0], ..., place[2]] = part.sensitivities[place[0]]
    if whole.paths is not None:
        whole.paths[*place, paths.start : paths.stop] = part.paths
    if whole.moments is not None and part.moments is not None:
        # With fixed steps, a worker's own noise-free path may differ by its rounding.
        own = part.moments._replace(shift=part.moments.shift + (part.y - whole.y[place]))
        merged = Moments(*(values[place] for values in whole.moments)).merged(own)
        for values, update in zip(whole.moments, merged, strict=True):
            values[place] = update
    whole.failures.update((members[k], failure) for k, failure in part.failures.items())
    for member, warning in part.warnings.items():
        whole.warn(members[member], warning)
    if whole.used_bdf is not None and part.used_bdf is not None:
        whole.used_bdf[place[2]] = part.used_bdf
    whole.lost.update((members[k], t) for k, t in part.lost.items())
    whole.released.update((members[k], t) for k, t in part.released.items())
    whole.has_chattered |= part.has_chattered
    whole.own_interpolants |= part.own_interpolants
    for total, new in ((whole.failed, part.failed), (whole.drifted, part.drifted)):
        for member, numbers in new.items():
            total.setdefault(members[member], []).extend(numbers)
    whole.sample_hits += part.sample_hits
    whole.sample_interpolants += part.sample_interpolants
