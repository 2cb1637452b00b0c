"""Choose the back end of each call of one problem.

"numpy"     fun in Python, and the routines on NumPy
"callback"  fun in Python, called by the compiled stepper
"compiled"  fun traced and compiled, called by that stepper or fused with a kernel of its own
"""

import contextlib
import time
import weakref
from typing import TYPE_CHECKING, Any

from .._problem.problem import Problem
from .._trace.program import MAX_OPERATIONS, TooLong, Untraceable
from .._trace.traced_system import TracedSystem
from . import costs, set_up
from .engine import Engine
from .notice import notice
from .numpy_engine import NumpyEngine

if TYPE_CHECKING:
    from .compiled.engine import CompiledEngine

# A function this short is compiled even for a run that cannot repay it. The wait is hardly
# noticed, later calls gain, and the choice hangs on no clock.
_ALWAYS_COMPILED = 8000  # operations
_SECONDS_A_RETRY = 30  # of the run, for each second that a failed trace took
ASSUMED_STEPS = 100  # of an adaptive run that has not begun

# How long the trace took that a function last refused, by that function.
_refusals: weakref.WeakKeyDictionary[Any, float] = weakref.WeakKeyDictionary()


def _refusal_of(fun: Any) -> float:
    try:
        return _refusals.get(getattr(fun, "__func__", fun), 0.0)
    except TypeError:
        return 0.0


class Chooser:
    """It keeps the trace of fun for as long as that holds."""

    def __init__(self, call_seconds: float, is_stateless: bool, *, is_reused: bool) -> None:
        self._call_seconds, self._is_timed = call_seconds, not is_stateless
        self._is_reused = is_reused
        # Tracing or starting again calls fun, which must not disturb one that keeps state.
        self.is_stateless = self._may_trace = is_stateless
        self._refused_length = 0
        self._traced: tuple[TracedSystem, CompiledEngine] | None = None
        self._callback: Engine | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Another process traces for itself."""
        return {**vars(self), "_traced": None}

    def choose(self, problem: Problem, steps: int = ASSUMED_STEPS) -> Engine:
        """The back end that was asked for, or the quickest for about that many steps."""
        backend = problem.options.backend
        if backend == "compiled":
            try:
                return self._compiled(problem, MAX_OPERATIONS)
            except Untraceable as error:
                advice = 'Use backend="auto", which then calls it in Python'
                raise Untraceable(f"fun cannot be compiled: {error}. {advice}") from None
        if backend == "auto":
            grid = problem.times.grid
            return self._quickest(problem, costs.Work(problem, grid.steps if grid else steps))
        return NumpyEngine(problem) if backend == "numpy" else self._called_back(problem)

    def _quickest(self, problem: Problem, work: costs.Work) -> Engine:
        if not self._is_timed:
            self._call_seconds, self._is_timed = costs.call_seconds(problem), True
        on_numpy = work.on_numpy(self._call_seconds)
        with_callbacks = work.with_callbacks(self._call_seconds)
        if not set_up.is_ready(on_numpy):
            return NumpyEngine(problem)
        in_python = min(on_numpy, with_callbacks)
        engine = self._try_to_compile(problem, in_python)
        if engine is not None and self._traced is not None:
            compiled = work.compiled(self._traced[0].fun.program)
            if compiled < 2 * in_python + _ALWAYS_COMPILED * costs.TRACING_AN_OPERATION / 10:
                return engine
        return NumpyEngine(problem) if on_numpy < with_callbacks else self._called_back(problem)

    def _try_to_compile(self, problem: Problem, in_python: float) -> Engine | None:
        fun, most = problem.system.fun, int(in_python / costs.TRACING_AN_OPERATION)
        if problem.system.jac is None:  # which compiled code would ignore
            most = max(most, _ALWAYS_COMPILED)
        elif most < _ALWAYS_COMPILED:
            return None
        most = min(most, MAX_OPERATIONS)
        if not self._may_trace or in_python < _SECONDS_A_RETRY * _refusal_of(fun):
            return None
        if most < min(2 * self._refused_length, MAX_OPERATIONS) or most <= self._refused_length:
            return None
        began = time.perf_counter()
        try:
            engine = self._compiled(problem, most)
            engine.code.addresses()
            return engine
        except TooLong:
            self._refused_length = most
        except Exception:  # it cannot be traced, or else it cannot be compiled
            self._may_trace = False
        with contextlib.suppress(TypeError):
            _refusals[getattr(fun, "__func__", fun)] = time.perf_counter() - began
        return None

    def _called_back(self, problem: Problem) -> Engine:
        if self._callback is None:
            from .compiled.engine import CallbackEngine

            self._callback = CallbackEngine(problem, self._call_seconds)
        return self._callback

    def _compiled(self, problem: Problem, most: int) -> "CompiledEngine":
        """The compiled engine, traced anew if what it was traced from has changed."""
        known = self._traced
        if known is None or not known[0].accept(problem):
            from .compiled.engine import CompiledEngine

            with notice("tracing fun"):
                traced = TracedSystem(problem, most)
            at_once = self._is_reused and problem.options.backend == "compiled"
            engine = CompiledEngine(problem, traced.fun, traced.alpha, fuses_at_once=at_once)
            known = self._traced = traced, engine
        return known[1]
