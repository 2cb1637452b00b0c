"""Split a job into shares that fit in memory, run them here or on an executor, and merge them."""

import pickle
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from dataclasses import replace

import numpy as np

from .._engines.engine import Engine
from .._methods import slots as at
from .._problem.checks import fits
from .._problem.job import Job, tiles
from .._problem.system import Array
from .._results.result import Moments, Outcome
from .adaptive import Reconsider
from .ensemble import integrate
from .progress import Report

Share = tuple[range, range]  # members, and paths of each

_SHARE_VALUES = 2**23  # the working memory of one share, in doubles
_ASSUMED_OUTPUTS = 1024  # of an adaptive run without t_eval
_EXECUTOR_SHARES = 16
_SHARES_IN_FLIGHT = 64


def run(job: Job, engine: Engine, report: Report, reconsider: Reconsider | None) -> Outcome:
    executor = job.options.executor
    lanes = _lanes_in_a_share(job)
    if executor is None and job.members * (len(job.paths) or 1) <= lanes:
        return integrate(job, engine, report, reconsider)

    shares = tiles(job.members, job.paths, lanes)
    if executor is not None:
        outcomes = _remotely(job, engine, shares, executor)
    else:
        outcomes = (
            integrate(job.share(*share), engine, _part_of(report, k, len(shares)), reconsider)
            for k, share in enumerate(shares)
        )
    whole = None
    for k, (share, outcome) in enumerate(zip(shares, outcomes, strict=True)):
        whole = whole or _blank(job, outcome)
        _merge(whole, outcome, *share)
        report((k + 1) / len(shares))
    assert whole is not None
    return whole


def _part_of(report: Report, index: int, count: int) -> Report:
    return lambda fraction: report((index + fraction) / count)


def _lanes_in_a_share(job: Job) -> int:
    """How many paths to run at once. Refuses a job whose results cannot fit."""
    options, size, samples = job.options, job.system.size, len(job.paths)
    is_counted = job.grid is not None or job.t_eval is not None
    outputs = job.grid.count if job.grid else 2 if job.t_eval is None else len(job.t_eval)
    working = size * (at.RING + job.scheme.ring_rows + (3 * size if job.scheme.implicit else 0))
    kept = outputs * size * job.members * (2 + samples if options.keep_paths else 8)
    if options.dense_output and job.grid:
        kept += 4 * job.grid.steps * size * (1 + samples)
    if not options.keep_paths:
        working += size * (outputs if is_counted else _ASSUMED_OUTPUTS)
    if kept + working > _SHARE_VALUES:
        paths = f"{job.members * max(samples, 1):,} paths of {size:,} components"
        cure = "Pass t_eval or keep_paths=False, or take fewer samples or a longer step."
        fits(kept, f"{paths} at {outputs:,} times", cure)
        cure = "Use an explicit method or a smaller system."
        fits(2 * working, f"each path of {size:,} components", cure)

    lanes = max(_SHARE_VALUES // working, 1)
    if options.executor is not None:
        lanes = min(lanes, -(-job.members * max(samples, 1) // _EXECUTOR_SHARES))
    if lanes > 64:
        lanes += -lanes % 64
    # Each member of an adaptive batch has a grid of its own.
    return min(lanes, max(samples, 1)) if job.grid is None else lanes


def _work(payload: bytes) -> Outcome:
    job, engine = pickle.loads(payload)
    return integrate(job, engine, lambda fraction: None)


def _remotely(
    job: Job, engine: Engine, shares: list[Share], executor: Executor
) -> Iterator[Outcome]:
    """The outcomes in order. Shares that a dead worker takes with it are redone here."""
    import cloudpickle

    job = replace(job, options=replace(job.options, executor=None))
    waiting, running = deque(shares), deque[tuple[bytes, Future[Outcome]]]()
    has_warned = False
    try:
        while waiting or running:
            while waiting and len(running) < _SHARES_IN_FLIGHT:
                try:
                    payload = cloudpickle.dumps((job.share(*waiting.popleft()), engine))
                except (TypeError, pickle.PicklingError) as error:
                    raise TypeError(
                        f"an executor needs fun and args to be picklable: {error}"
                    ) from error
                running.append((payload, _submit(executor, payload)))
            payload, future = running[0]
            try:
                outcome = future.result()
            except Exception as error:
                if not _is_loss(error):
                    raise
                if not has_warned:
                    message = f"the executor lost a worker ({type(error).__name__}); finishing here"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                has_warned, outcome = True, _work(payload)
            running.popleft()
            yield outcome
    finally:
        for _, future in running:
            future.cancel()


def _submit(executor: Executor, payload: bytes) -> Future[Outcome]:
    try:
        return executor.submit(_work, payload)
    except BrokenExecutor as error:
        lost: Future[Outcome] = Future()
        lost.set_exception(error)
        return lost


def _is_loss(error: Exception) -> bool:
    return (
        isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"
    )


def _blank(job: Job, first: Outcome) -> Outcome:
    """Room for the whole job, shaped after its first share."""
    t = first.t
    if job.members > 1:  # the first member may have failed early
        times = job.grid.t if job.grid else job.t_eval
        assert times is not None
        t = times.copy()
    shape = (len(t), job.system.size, job.members)

    def like(values: Array | None, *more: int) -> Array | None:
        return None if values is None else np.full((*shape, *more), np.nan)

    whole = Outcome(t, np.full(shape, np.nan), first.nfev, first.step, stopped_at=first.stopped_at)
    whole.probe, whole.paths = like(first.probe), like(first.paths, len(job.paths))
    if first.moments is not None:
        whole.moments = Moments(*np.zeros((3, *shape)))
    if job.members == 1:
        whole.grid, whole.hits, whole.curves = first.grid, first.hits, first.curves
    return whole


def _merge(whole: Outcome, part: Outcome, members: range, paths: range) -> None:
    place = (slice(len(part.t)), slice(None), slice(members.start, members.stop))
    whole.y[place] = part.y
    whole.nfev = max(whole.nfev, part.nfev)
    if whole.probe is not None and part.probe is not None:
        whole.probe[place] = part.probe
    if whole.paths is not None:
        whole.paths[*place, paths.start : paths.stop] = part.paths
    if whole.moments is not None and part.moments is not None:
        merged = Moments(*(values[place] for values in whole.moments)).merged(part.moments)
        for values, update in zip(whole.moments, merged, strict=True):
            values[place] = update
    whole.failures.update((members[k], failure) for k, failure in part.failures.items())
    whole.warnings.update((members[k], warning) for k, warning in part.warnings.items())
    for total, new in ((whole.failed, part.failed), (whole.drifted, part.drifted)):
        for member, numbers in new.items():
            total.setdefault(members[member], []).extend(numbers)
    whole.sample_hits += part.sample_hits
    whole.sample_curves += part.sample_curves
