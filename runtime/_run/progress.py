"""Cut a run into chunks short enough for Ctrl-C, and report progress between them."""

import time
from collections.abc import Callable
from typing import Any

from .._backends.notice import on_terminal

Report = Callable[[float], None]  # told the fraction of a run that is done

_CHUNK_SECONDS = 0.05
_QUIET_SECONDS = 1.0


class ChunkSize:
    """Chooses how many nodes to take in one call. No result depends on its choices."""

    __slots__ = ("_least", "_most", "_nodes", "_since")

    def __init__(self, step_seconds: float, least: int, most: int) -> None:
        self._least, self._most = least, most
        self._nodes = int(_CHUNK_SECONDS / step_seconds)
        self._since: float | None = None

    def next(self) -> int:
        now = time.perf_counter()
        if self._since is None:
            nodes = max(min(self._nodes, self._most), self._least)
        else:
            growth = min(_CHUNK_SECONDS / (now - self._since + 1e-9), 8)
            nodes = max(min(round(self._nodes * growth), self._most), 1)
        self._since, self._nodes = now, nodes
        return nodes


def quiet(fraction: float) -> None:
    """The report that goes nowhere."""


def part_of(report: Report, start: float, length: float) -> Report:
    """The report for a part of the work that begins at one fraction and has another as length."""
    return quiet if report is quiet else lambda fraction: report(start + length * fraction)


class Progress:
    """A tqdm bar: always if ``wanted``, never if not, and for None on a terminal after a second."""

    __slots__ = ("_bar", "_since", "_wanted")

    def __init__(self, wanted: bool | None) -> None:
        self._wanted, self._since = wanted, time.perf_counter()
        self._bar: Any = None

    def __call__(self, fraction: float) -> None:
        if self._wanted is None and time.perf_counter() - self._since > _QUIET_SECONDS:
            self._wanted = on_terminal()
        if self._wanted:
            if self._bar is None:
                from tqdm import tqdm

                style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
                self._bar = tqdm(total=1.0, initial=fraction, desc="plmm", bar_format=style)
            self._bar.update(min(fraction, 1.0) - self._bar.n)

    def finish(self) -> None:
        if self._wanted:
            self(1.0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
