"""Say on a terminal what a long wait is for."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar

_QUIET_SECONDS = 0.8
is_silenced = ContextVar("is_silenced", default=False)


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def notice(activity: str) -> Iterator[None]:
    """Name the activity if it lasts."""
    if is_silenced.get() or not on_terminal():
        yield
        return
    timer = threading.Timer(_QUIET_SECONDS, print, [f"plmm is {activity}..."], {"file": sys.stderr})
    with contextlib.suppress(RuntimeError):  # no more threads can be had
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
