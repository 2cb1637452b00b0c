"""Solve the members of a batch one by one, several at a time on threads."""

import threading
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

from ..._backends.backend import Backend
from ..._backends.threads import share
from ..._problem.problem import Problem
from ..._results.result import Result
from ..progress import Report, part_of

Task = Callable[[Problem, Backend, Report], Result]

_TIMED = 4  # members that go first, on the caller's thread
_IN_A_ROUND = 8  # members for each thread, whose results wait to be taken


class _Abandoned(Exception):
    """Another thread has met an error, or Ctrl-C."""


def results_of(
    task: Task, problem: Problem, backend: Backend, members: Sequence[int], report: Report
) -> Generator[Result, None, None]:
    """The task on each of those members with all its paths, in order."""
    count, threads, done = len(members), problem.options.threads, 0
    # The user's Python may not be safe on threads, and would gain nothing there.
    calls_user = backend.calls_python or problem.options.events or problem.system.jac is not None
    may_share, began = threads > 1 and not calls_user and count >= _TIMED + 2 * threads, 0.0
    while done < count:
        if done == _TIMED and may_share:
            seconds = (time.perf_counter() - began) / (_TIMED - 1)
            rest = part_of(report, done / count, 1 - done / count)
            for result in _while_quicker(task, problem, backend, members[done:], seconds, rest):
                yield result
                done += 1
            continue
        if done == 1:  # the first may have compiled
            began = time.perf_counter()
        yield task(
            _member(problem, members[done]), backend, part_of(report, done / count, 1 / count)
        )
        done += 1


def _while_quicker(
    task: Task,
    problem: Problem,
    backend: Backend,
    members: Sequence[int],
    seconds: float,
    report: Report,
) -> Generator[Result, None, None]:
    """On threads, until that takes more than those seconds a member, as it does for brief ones."""
    count, threads = len(members), problem.options.threads
    problem = replace(problem, options=problem.options._replace(threads=1))
    caller, is_over = threading.current_thread(), threading.Event()
    results, done = dict[int, Result](), 0

    def pause(_: float) -> None:
        if is_over.is_set():
            raise _Abandoned
        if threading.current_thread() is caller:
            report((done + len(results)) / count)

    def solve(k: int) -> None:
        try:
            results[k] = task(_member(problem, members[k]), backend, pause)
        except _Abandoned:
            pass
        except BaseException:
            is_over.set()
            raise

    try:
        began = time.perf_counter()
        while done < count and (not done or time.perf_counter() - began < done * seconds):
            some = range(done, min(done + _IN_A_ROUND * threads, count))
            share(solve, some, threads)
            yield from map(results.pop, some)
            done = some.stop
    finally:
        is_over.set()


def _member(problem: Problem, member: int) -> Problem:
    return problem.of_members(slice(member, member + 1))
