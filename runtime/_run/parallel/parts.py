"""Split a problem into parts that fit in memory, run them here or elsewhere, and merge them."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from ..._backends.backend import Backend, tiles
from ..._backends.jacobians import COPIES
from ..._problem.limits import require_memory
from ..._problem.problem import Problem
from ..._results.result import Result
from ..progress import Report, part_of, quiet
from ..steps import values_a_node

Task = Callable[[Problem, Backend, Report], Result]
Results = Generator[Result, None, None]

_PART_VALUES = 2**23  # the working memory of one part, in doubles
_ENOUGH_PATHS = 64  # for which it may be doubled, as each part repeats the noise-free path
_VECTORS = 32  # that a path's state has, roughly, besides its history
_ASSUMED_OUTPUTS = 1024  # of an adaptive run without t_eval
_ASSUMED_COLUMNS = 16  # that a user's large Jacobian is worth
_FEWEST_NODES = 6  # of any adaptive run
_ASSUMED_NODES = 1024  # of a member whose steps are stored
_MOST_MEMBERS = 4096  # so that their states stay in the processor's cache
_EXECUTOR_PARTS = 16


def lanes_in_a_part(problem: Problem, backend: Backend | None = None) -> int:
    """How many paths to run at once. Refuses a problem whose results cannot fit."""
    options, method, size = problem.options, problem.method, problem.system.size
    samples, grid, t_eval = len(problem.paths), problem.times.grid, problem.times.t_eval
    outputs = len(t_eval) if t_eval is not None else grid.reported_nodes if grid else _FEWEST_NODES
    working = size * (_VECTORS + (2 + method.adaptive) * method.depth)
    if backend is not None and method.implicit:
        working += (
            problem.system.base.size * COPIES * (backend.jacobians.columns or _ASSUMED_COLUMNS)
        )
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


def members_in_a_part(problem: Problem, backend: Backend, *, has_steps: bool) -> int:
    """How many adaptive members to run at once. Any of them may come to need a Jacobian."""
    size = problem.system.base.size
    values = COPIES * size * min(size, _ASSUMED_COLUMNS if problem.system.pattern else size)
    values += has_steps * _ASSUMED_NODES * values_a_node(problem, backend)
    return min(max(2 * _PART_VALUES // values, 1), _MOST_MEMBERS)


def require_room_for_paths(problem: Problem, outputs: int, nodes: int) -> None:
    """The same refusal once the nodes of an adaptive run are known."""
    options = problem.options
    kept = options.samples * options.keep_paths
    values = outputs * problem.members + 2 * nodes * options.dense_output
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
            if paths.start == problem.paths.start:
                whole.put(slice(members.start, members.stop), part, len(problem.paths))
            else:
                whole.add_paths(members.start, part, paths)
            done += len(members) * (len(paths) or 1)
            report(done / total)
    assert whole is not None
    return whole


def _blank(problem: Problem, first: Result) -> Result:
    """Room for the whole problem, given its first part."""
    t, grid, t_eval = first.t, problem.times.grid, problem.times.t_eval
    if problem.members > 1:  # the first member may have ended early
        t = np.array(grid.t if grid and t_eval is None else t_eval)
    y = np.empty((len(t), problem.system.size, problem.members))
    whole = Result(t, y, np.zeros((3, problem.members)), first.step)
    whole.known_nodes = first.known_nodes if problem.members == 1 else None
    return whole
