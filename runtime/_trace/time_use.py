"""Whether a function that cannot be traced reads its time, or only passes it on unread."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import CodeType, FrameType, FunctionType
from typing import Any

from .bytecode import loads_of


def _ignores_time(fun: Callable[..., Any]) -> bool:
    """True if that is plain from its own code."""
    if type(fun) is not FunctionType or not fun.__code__.co_argcount:
        return False
    return loads_of(fun.__code__, fun.__code__.co_varnames[0]) == 0


class TimeWatch:
    """Watches one call. The time is unread if every load of it hands it to a Python function."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.is_read = not _ignores_time(fun)

    def __call__(self, t: float) -> AbstractContextManager[None]:
        return self._watching(t) if self.is_read else nullcontext()

    @contextmanager
    def _watching(self, t: float) -> Iterator[None]:
        # A debugger or profiler may hold either hook.
        hook = (
            sys.settrace if sys.gettrace() is None else None if sys.getprofile() else sys.setprofile
        )
        loads: dict[CodeType, int] = {}
        handovers: set[tuple[CodeType, int]] = set()

        def on_call(frame: FrameType, event: str, _: Any) -> None:
            code, values = frame.f_code, frame.f_locals if event == "call" else {}
            count = (
                code.co_argcount + code.co_kwonlyargcount + bool(code.co_flags & inspect.CO_VARARGS)
            )
            for name in code.co_varnames[:count] if frame.f_globals is not globals() else ():
                value = values.get(name)
                if value is t or (type(value) is tuple and any(item is t for item in value)):
                    loads[code] = max(loads.get(code, 0), loads_of(code, name))
                    if frame.f_back is not None:
                        handovers.add((frame.f_back.f_code, frame.f_back.f_lasti))

        if hook is not None:
            hook(on_call)
        try:
            yield
        finally:
            if hook is not None:
                hook(None)
        callers = [code for code, _ in handovers]
        self.is_read = not loads or any(
            count > callers.count(code) for code, count in loads.items()
        )
