"""Cut a run into stretches short enough for Ctrl-C, and report progress between them."""

import sys
import time
from collections.abc import Callable
from typing import Any

Report = Callable[[float], None]  # told the fraction of a job that is done

_STRETCH_SECONDS = 0.05
_QUIET_SECONDS = 1.0


class Pace:
    """Chooses how many steps to take in one call. No result depends on its choices."""

    __slots__ = ("_least", "_most", "_since", "_steps")

    def __init__(self, step_cost: float, least: int, most: int) -> None:
        self._least, self._most = least, most
        self._steps = int(_STRETCH_SECONDS / step_cost)
        self._since: float | None = None

    def next(self) -> int:
        now = time.perf_counter()
        if self._since is None:
            steps = max(min(self._steps, self._most), self._least)
        else:
            growth = min(_STRETCH_SECONDS / (now - self._since + 1e-9), 8)
            steps = max(min(round(self._steps * growth), self._most), 1)
        self._since, self._steps = now, steps
        return steps


class Progress:
    """A tqdm bar: always if ``wanted``, never if not, and for None on a terminal after a second."""

    __slots__ = ("_bar", "_since", "_wanted")

    def __init__(self, wanted: bool | None) -> None:
        self._wanted, self._since = wanted, time.perf_counter()
        self._bar: Any = None

    def __call__(self, fraction: float) -> None:
        if self._wanted is None and time.perf_counter() - self._since > _QUIET_SECONDS:
            self._wanted = sys.stderr is not None and sys.stderr.isatty()
        if self._wanted:
            if self._bar is None:
                from tqdm import tqdm

                style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
                self._bar = tqdm(total=1.0, initial=fraction, desc="plmm", bar_format=style)
            self._bar.update(min(fraction, 1.0) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
