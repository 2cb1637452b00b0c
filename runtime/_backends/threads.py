"""Share pieces of work among threads, of which the caller's is one."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextvars import copy_context
from typing import TypeVar

_Piece = TypeVar("_Piece")


def share(work: Callable[[_Piece], object], pieces: Iterable[_Piece], threads: int) -> None:
    """Each thread takes the next piece until none is left, or one has raised its error here."""
    waiting, errors = deque(pieces), list[BaseException]()

    def take_turns() -> None:
        try:
            while True:
                try:
                    piece = waiting.popleft()
                except IndexError:
                    return
                work(piece)
        except BaseException as error:
            waiting.clear()
            errors.append(error)

    others = []
    for _ in range(min(threads, len(waiting)) - 1):
        thread = threading.Thread(target=copy_context().run, args=[take_turns], name="plmm")
        try:
            thread.start()
        except RuntimeError:  # no more threads can be had
            break
        others.append(thread)
    take_turns()
    for thread in others:
        thread.join()
    if errors:
        raise errors[0]
