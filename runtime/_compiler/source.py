"""The source that goes into machine code, as it was when plmm was imported.

It may change on disk while Python runs, by an upgrade or an edit. The process then keeps to the
old text, and leaves the cache alone, since modules that it loads later are new ones.
"""

import hashlib
import inspect
import os
from functools import cache
from types import FunctionType

_ROOT = os.path.dirname(os.path.dirname(__file__))
_FOLDERS = (
    *("_problem", "_graph", "_compiler", "_backends", "_backends/machine_code"),
    *("_kernels", "_kernels/adaptive", "_kernels/fixed", "_kernels/noise"),
)


def _stamps() -> dict[str, tuple[int, int]]:
    """The time and size of each file. There are none if plmm is frozen into an archive."""
    try:
        folders = [os.path.join(_ROOT, *name.split("/")) for name in _FOLDERS]
        entries = [entry for folder in folders for entry in os.scandir(folder)]
        stats = {entry.path: entry.stat() for entry in entries if entry.name.endswith(".py")}
    except OSError:
        return {}
    return {path: (stats[path].st_mtime_ns, stats[path].st_size) for path in sorted(stats)}


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


_STAMPS = _stamps()
_TEXTS = {path: _read(path) for path in _STAMPS}


@cache
def digest() -> str:
    return hashlib.sha256(b"".join(_TEXTS.values())).hexdigest()


def has_changed() -> bool:
    stamps = _stamps()
    if stamps == _STAMPS:
        return False
    try:
        return stamps.keys() != _TEXTS.keys() or any(_read(k) != _TEXTS[k] for k in stamps)
    except OSError:
        return True


def text_of(function: FunctionType) -> str:
    """Its definition. The algorithms were all loaded at the import, and the rest just now."""
    code = function.__code__
    if code.co_filename not in _TEXTS or not function.__module__.startswith("plmm._kernels"):
        return inspect.getsource(function)
    lines = _TEXTS[code.co_filename].decode().splitlines(keepends=True)
    return "".join(inspect.getblock(lines[code.co_firstlineno - 1 :]))
