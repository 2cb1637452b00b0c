"""Run calls on a user's executor, and survive the loss of its workers."""

import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

import cloudpickle

from ..._problem.checks import warn

_IN_FLIGHT = 64


def results_of(
    executor: Executor, calls: Iterable[Callable[[], Any]]
) -> Generator[Any, None, None]:
    """The results in order. Calls that a dead worker takes with it are redone here."""
    waiting, running = iter(calls), deque[tuple[bytes, Future[Any]]]()
    has_warned = False
    try:
        while True:
            while len(running) < _IN_FLIGHT and (call := next(waiting, None)):
                try:
                    payload = cloudpickle.dumps(call)
                except (TypeError, pickle.PicklingError) as error:
                    message = f"an executor needs fun and args to be picklable: {error}"
                    raise TypeError(message) from error
                running.append((payload, _submit(executor, payload)))
            if not running:
                return
            payload, future = running[0]
            try:
                result = future.result()
            except Exception as error:
                if not _is_loss(error):
                    raise
                if not has_warned:
                    kind = type(error).__name__
                    warn(f"the executor lost a worker ({kind}); finishing here", RuntimeWarning)
                has_warned, result = True, _work(payload)
            running.popleft()
            yield result
    finally:
        for _, future in running:
            future.cancel()


def _work(payload: bytes, token: str = "") -> Any:
    """The token makes each task unique, or Dask would answer from an earlier one."""
    return pickle.loads(payload)()


def _submit(executor: Executor, payload: bytes) -> Future[Any]:
    try:
        return executor.submit(_work, payload, uuid.uuid4().hex)
    except BrokenExecutor as error:
        lost: Future[Any] = Future()
        lost.set_exception(error)
        return lost


def _is_loss(error: Exception) -> bool:
    return (
        isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"
    )
