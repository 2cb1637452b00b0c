"""Kernels in memory and on disk, by content. The disk cache is disposable: faults are misses."""

import contextlib
import ctypes
import dataclasses
import gc
import hashlib
import os
import tempfile
import threading
from functools import cache, lru_cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from .spec import ENTRY, Spec

# Numba's calling convention puts places for a result and an exception before the arguments.
_PROTOTYPE = ctypes.CFUNCTYPE(
    ctypes.c_int, *[ctypes.c_void_p] * 11, ctypes.c_ssize_t, ctypes.c_ssize_t
)
_MOST_FILES = 1000
_lock = threading.Lock()


class Kernel:
    """Loaded machine code. Calls release the GIL."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._unread = (ctypes.c_void_p * 2)()
        place = ctypes.addressof(self._unread)
        self.call = partial(_PROTOTYPE(self._engine.get_function_address(ENTRY)), place, place)


def target_machine() -> Any:
    """This processor, with all its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=2, jit=True)


def kernel_for(spec: Spec) -> Kernel:
    """The kernel from memory, from disk, or newly compiled."""
    with _lock:
        return _kernel_for(spec)


@lru_cache(maxsize=256)
def _kernel_for(spec: Spec) -> Kernel:
    key = hashlib.sha256(_environment() + repr(_content(spec)).encode()).digest()
    code = _read(key)
    if code is None:
        code = _compile(spec)
        _write(key, code)
    return Kernel(code)


def _compile(spec: Spec) -> bytes:
    # Numba makes so many small objects that collecting garbage meanwhile slows it down.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        from .build import machine_code

        return machine_code(spec)
    finally:
        if was_collecting:
            gc.enable()


def _content(value: Any) -> Any:
    """The value with code in place of functions, so that its repr is the same in any process."""
    if isinstance(value, FunctionType):
        code = value.__code__
        named = [value.__globals__.get(name) for name in code.co_names]
        return code.co_code, code.co_consts, code.co_names, _content(tuple(named))
    if dataclasses.is_dataclass(value):
        return [_content(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return [_content(item) for item in value] if isinstance(value, tuple) else value


@cache
def _environment() -> bytes:
    """A digest of the compiler, the processor, and the source that goes into every kernel."""
    from ... import templates

    root = Path(__file__).parent.parent.parent
    paths = [*root.glob("_*/**/*.py")]
    paths += Path(templates.__file__).parent.glob("kernel*")
    host = (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )
    digest = hashlib.sha256(repr((llvmlite.__version__, host)).encode())
    for path in sorted(paths):
        digest.update(path.read_bytes())
    return digest.digest()


def _path(key: bytes) -> Path:
    folder = os.environ.get("PLMM_CACHE_DIR") or (
        Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "plmm"
    )
    return Path(folder, f"{key.hex()}.kernel")


def _seal(key: bytes, code: bytes) -> bytes:
    """Ties the code to its key, so that neither damage nor a swapped file gets past."""
    return hashlib.sha256(key + code).digest()


def _read(key: bytes) -> bytes | None:
    try:
        data = _path(key).read_bytes()
    except (OSError, RuntimeError):
        return None
    seal, code = data[:32], data[32:]
    return code if seal == _seal(key, code) else None


def _write(key: bytes, code: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(_seal(key, code) + code)
            draft.replace(path)
        files = sorted(path.parent.glob("[0-9a-f]" * 64 + ".kernel"), key=os.path.getmtime)
        for old in files[:-_MOST_FILES]:
            old.unlink()


def _unlock_after_fork() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_after_fork)
