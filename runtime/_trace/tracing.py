"""What is known of one problem's function: its trace, or that it has none, and what it reads."""

import time
from types import CodeType
from typing import Any, NamedTuple

from .._graph.program import MAX_OPERATIONS, TooLong, Unshared, Untraceable
from .._problem.problem import Problem
from .capture import DIFFERS
from .scope import Snapshot
from .traced_system import TracedSystem

_MOST_REMEMBERED = 64
_SLOW = 0.05  # seconds: a failure that took longer is not risked for other data either


class _Attempt(NamedTuple):
    """A trace that failed, or that no later call could use."""

    scope: Any  # what the function could read
    most: int  # operations that were not enough
    refusal: str | None
    wasted_seconds: float


_attempts: dict[tuple[CodeType, ...], _Attempt] = {}  # by all the code that a function reaches


class Tracing:
    """``before`` and ``after`` are the snapshots of fun and its args around a call of it."""

    def __init__(self, fun: Any, before: Snapshot, after: Snapshot, reads_time: bool) -> None:
        self.reads_time = reads_time
        changed = None if before.same(after) else before.changed_name(after) or "an array"
        self.refusal = before.objection or (
            changed and f"it keeps state between calls, in {changed}"
        )
        self._may_trace = self.refusal is None
        # A script that keeps its parameters in attributes often sets them anew for each call.
        self.is_lasting = after.is_whole and not after.has_attributes
        # Timing fun, or starting again, must not disturb one that keeps state.
        self.is_stateless, self._first = self._may_trace and not after.holds_impure, after
        self._scope: Any = (after.values, [contents for _, _, contents in after.arrays])
        self._traced: TracedSystem | None = None
        self._refused = 0  # operations that were not enough
        self._code = tuple([x for _, x in after.values if type(x) is CodeType])
        self.wasted_seconds = 0.0  # that a run must be worth, to try again
        if (last := _attempts.get(self._code)) is not None:
            self.wasted_seconds = last.wasted_seconds
            if last.scope == self._scope:
                self._refused = last.most
            if last.wasted_seconds or self._refused:
                self.refusal = self.refusal or last.refusal

    def __getstate__(self) -> dict[str, Any]:
        """Another process traces for itself."""
        return {**vars(self), "_traced": None, "_scope": None, "_code": (), "_first": None}

    @property
    def may_be_forced(self) -> bool:
        """Whether fun reads t, and no trace has shown what it does with it."""
        return self.reads_time and self._traced is None

    def has_kept_no_state(self) -> bool:
        """Whether fun is still as it was at first. It may keep state at later times alone."""
        first: Snapshot | None = self._first
        return self.is_stateless and (first is None or first.same(first.again()))

    def known(self, problem: Problem) -> TracedSystem | None:
        """The last trace, if it is sure to hold for this call too."""
        traced = self._traced
        return traced if traced is not None and traced.accept(problem) else None

    def may_succeed(self, most: int) -> bool:
        """Whether a trace of that many operations is worth trying."""
        is_new = most > self._refused and most >= min(2 * self._refused, MAX_OPERATIONS)
        return self._may_trace and is_new

    def trace(self, problem: Problem, most: int) -> TracedSystem:
        """If it equals the last trace, that one stays, with all that was made of it."""
        traced, last = TracedSystem(problem, most), self._traced
        self._traced = last if last is not None and last.renew(traced) else traced
        return self._traced

    def attempt(self, problem: Problem, most: int) -> TracedSystem | None:
        """A new trace. A failure is remembered, so that later solves need not wait for it."""
        began = time.perf_counter()
        traced: TracedSystem | None
        try:
            traced = self.trace(problem, most)
        except Unshared:
            raise
        except Untraceable as error:
            traced = self._traced = None
            self._refused = most if isinstance(error, TooLong) else MAX_OPERATIONS
            self.refusal, seconds = str(error), time.perf_counter() - began
            first, now = self._first, Snapshot(problem.system.fun, problem.args_of(0))
            scope = self._scope if problem.members == 1 and first and first.same(now) else None
            self._remember(
                _Attempt(scope, self._refused, self.refusal, seconds * (seconds > _SLOW))
            )
        if traced and not (
            self.is_lasting or self.reads_time or traced.guards
        ):  # it gains time alone
            self._remember(_Attempt(None, 0, None, time.perf_counter() - began))
        return traced

    def _remember(self, attempt: _Attempt) -> None:
        if len(_attempts) >= _MOST_REMEMBERED:
            _attempts.clear()
        _attempts[self._code] = attempt

    def try_again(self) -> None:
        """For other args, with which a trace may succeed where the last has failed."""
        self._refused = 0

    def distrust(self) -> None:
        """A run has shown that the trace differs from fun."""
        self._traced, self._may_trace, self.refusal = None, False, DIFFERS
