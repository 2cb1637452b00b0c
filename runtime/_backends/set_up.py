"""When to build the stepper: once NumPy has cost this machine's user about as much as that would.

The cost so far is kept in the cache folder, so that many small scripts add up as one long one does.
"""

import contextlib

from .machine_code import cache
from .machine_code.lock import compiling

_WORTH_BUILDING = 1.5  # seconds on NumPy
_LEAST_COUNTED = 0.1  # for any solve, so that even the smallest get there
_TALLY = "seconds-on-numpy"


class _Process:
    is_ready = False
    is_broken = False
    seconds_on_numpy = 0.0  # in case the folder cannot be written


def is_ready(seconds_on_numpy: float = 0.0) -> bool:
    """Whether the stepper can be used. It is built if this run, after those before, repays that."""
    if _Process.is_ready or _Process.is_broken:
        return not _Process.is_broken
    pays = seconds_on_numpy + _tally() > _WORTH_BUILDING
    if pays or cache.may_hold("stepper"):
        try:
            with compiling:
                from .machine_code import loader

            _Process.is_ready = loader.stepper(build=pays) is not None
        except Exception:  # no working LLVM, no source to translate, or no executable memory
            _Process.is_broken = True
    return _Process.is_ready


def count(seconds: float) -> None:
    """Add a solve that ran on NumPy for want of the stepper."""
    if _Process.is_ready or _Process.is_broken:
        return
    _Process.seconds_on_numpy = _tally() + max(seconds, _LEAST_COUNTED)
    with contextlib.suppress(OSError, RuntimeError):
        cache.folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        (cache.folder() / _TALLY).write_text(f"{_Process.seconds_on_numpy:.3f}", encoding="ascii")


def _tally() -> float:
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        return max(_Process.seconds_on_numpy, float((cache.folder() / _TALLY).read_bytes()))
    return _Process.seconds_on_numpy
