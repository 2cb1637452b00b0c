"""What is known of one problem's function: its trace, or that it has none, and what it reads."""

import contextlib
import weakref
from typing import Any

from .._problem.problem import Problem
from .program import MAX_OPERATIONS, TooLong, Untraceable
from .scope import Snapshot
from .traced_system import TracedSystem

# By function: what it could read when its trace last failed, and the operations it was allowed.
_refusals: weakref.WeakKeyDictionary[Any, tuple[Any, int]] = weakref.WeakKeyDictionary()


class Tracing:
    """``before`` and ``after`` are the snapshots of fun and its args around a call of it."""

    def __init__(self, fun: Any, before: Snapshot, after: Snapshot, reads_time: bool) -> None:
        self.reads_time = reads_time
        # Tracing or timing fun, or starting again, must not disturb one that keeps state.
        self.is_stateless = before.objection is None and before.same(after)
        self._may_trace, self.is_watchable = self.is_stateless, after.is_whole
        self._scope: Any = (after.values, [contents for _, _, contents in after.arrays])
        self._traced: TracedSystem | None = None
        self._refused = 0  # operations that were not enough
        with contextlib.suppress(TypeError, KeyError):
            scope, most = _refusals[getattr(fun, "__func__", fun)]
            self._refused = most if scope == self._scope else 0

    def __getstate__(self) -> dict[str, Any]:
        """Another process traces for itself."""
        return {**vars(self), "_traced": None, "_scope": None}

    @property
    def may_be_forced(self) -> bool:
        """Whether fun reads t, and no trace has shown what it does with it."""
        return self.reads_time and self._traced is None

    def known(self, problem: Problem) -> TracedSystem | None:
        """The last trace, if it is sure to hold for this call too."""
        traced = self._traced
        return traced if traced is not None and traced.accept(problem) else None

    def may_succeed(self, most: int) -> bool:
        """Whether a trace of that many operations is worth trying."""
        is_new = most > self._refused and most >= min(2 * self._refused, MAX_OPERATIONS)
        return self._may_trace and is_new

    def trace(self, problem: Problem, most: int) -> TracedSystem:
        traced = self._traced = TracedSystem(problem, most)
        return traced

    def attempt(self, problem: Problem, most: int) -> TracedSystem | None:
        """A new trace. A failure is remembered, so that later solves need not wait for it."""
        try:
            return self.trace(problem, most)
        except Untraceable as error:
            self._traced = None
            self._refused = most if isinstance(error, TooLong) else MAX_OPERATIONS
        if problem.members == 1:
            with contextlib.suppress(TypeError):
                fun = problem.system.fun
                _refusals[getattr(fun, "__func__", fun)] = self._scope, self._refused
        return None

    def distrust(self) -> None:
        """A run has shown that the trace differs from fun."""
        self._traced, self._may_trace = None, False
