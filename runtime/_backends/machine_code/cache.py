"""The folder of machine code. It is disposable: any fault in it is a miss."""

import contextlib
import hashlib
import os
from pathlib import Path

from ..._compiler import source

_MOST_FILES = 1000


def folder() -> Path:
    return Path(
        os.environ.get("PLMM_CACHE_DIR")
        or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "plmm"
    )


def name_for(kind: str, content: str) -> str:
    """The name of the file that holds code of this kind and content."""
    digest = hashlib.sha256(content.encode()).hexdigest()
    return f"{source.digest()[:16]}-{digest[:48]}.{kind}"


def may_hold(kind: str) -> bool:
    """Whether there is a file of that kind from this source. LLVM need not be loaded to tell."""
    try:
        return any(folder().glob(f"{source.digest()[:16]}-*.{kind}"))
    except (OSError, RuntimeError):
        return False


def _seal(name: str, code: bytes) -> bytes:
    """Ties the code to its name, so that neither damage nor a swapped file gets past."""
    return hashlib.sha256(name.encode() + code).digest()


def read(name: str) -> bytes | None:
    if source.has_changed():
        return None
    try:
        data = (folder() / name).read_bytes()
    except (OSError, RuntimeError):
        return None
    seal, code = data[:32], data[32:]
    return code if seal == _seal(name, code) else None


def write(name: str, code: bytes) -> None:
    import tempfile

    if source.has_changed():
        return
    with contextlib.suppress(OSError, RuntimeError):
        home = folder()
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=home) as drafts:
            draft = Path(drafts, name)
            draft.write_bytes(_seal(name, code) + code)
            draft.replace(home / name)
        kind = name.rpartition(".")[2]
        ours = home.glob(f"{'[0-9a-f]' * 16}-{'[0-9a-f]' * 48}.{kind}")
        for old in sorted(ours, key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()
