"""Choose the back end of each call of one problem.

"numpy"     fun in Python, and the routines on NumPy
"callback"  fun in Python, called by the compiled stepper
"compiled"  fun traced and compiled, called by that stepper or fused with a kernel of its own
"""

from typing import TYPE_CHECKING, Any

from .._graph.guards import Guards
from .._graph.program import MAX_OPERATIONS, Untraceable
from .._problem.problem import Problem
from .._trace.capture import Trace
from .._trace.traced_system import TracedSystem
from .._trace.tracing import Tracing
from . import costs, set_up
from .backend import Backend
from .machine_code.lock import compiling
from .notice import notice
from .numpy_backend import NumpyBackend

if TYPE_CHECKING:
    from .machine_code.compiled import CompiledBackend

ASSUMED_STEPS = 100  # of an adaptive run that has not begun
_ASSUMED_STIFF_STEPS = 300
# A function this short is traced, and compiled, even for a run that cannot repay it. The wait is
# hardly noticed, later calls gain, and the choice hangs on no clock.
_ALWAYS_TRACED = 8000  # operations
_TRACED_IN_A_HURRY, _WAGER = 1000, 0.15  # the latter is the share of a run that a trace may take
_LEAST_A_COMPONENT = 6  # operations: a function that has fewer gains nothing
_TRACED_FOR_ITS_FORCING = 60_000  # a pulse that is missed costs more than the wait


class Chooser:
    def __init__(self, tracing: Tracing, call_seconds: float, *, is_reused: bool) -> None:
        self.tracing, self._is_reused = tracing, is_reused
        self._call_seconds, self._is_timed = call_seconds, not tracing.is_stateless
        self.earlier_seconds = 0.0  # that recent calls of this function have spent in Python
        self._compiled: tuple[TracedSystem, CompiledBackend] | None = None
        self._callback: tuple[TracedSystem | None, Backend] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": None, "_callback": None}

    def choose(
        self, problem: Problem, steps: int = ASSUMED_STEPS, *, is_stiff: bool = False
    ) -> tuple[Backend, TracedSystem | None]:
        """The back end that was asked for, or the quickest for about that many steps.

        The trace that it rests on, if any, comes with it.
        """
        wanted = problem.options.backend
        if wanted == "compiled":
            traced = self.tracing.known(problem) or self._trace_or_refuse(problem)
            return self._compile(problem, traced), traced
        if problem.system.mass is not None and len(problem.system.mass.zero_rows):
            own = self.trace_to_differentiate(problem)
            if own is not None and own.constraints is not None:  # only the trace has index 1
                if wanted == "numpy":
                    return NumpyBackend(problem, own.fun, own.guards), own
                return self._compile(problem, own), own
        if wanted == "auto":
            grid = problem.times.grid
            is_stiff = grid is None and (is_stiff or problem.method.stiff)
            steps = grid.steps if grid else max(steps, _ASSUMED_STIFF_STEPS * is_stiff)
            return self._quickest(problem, costs.Workload(problem, steps, is_stiff=is_stiff))
        found = self._trace(problem, 0)
        guards = found.guards if found else None
        used = found if guards or problem.method.implicit else None
        if wanted == "numpy":
            return NumpyBackend(problem, found.fun if found else None, guards), used
        if found is None or guards is None:
            return self._call_back(problem, found), used
        # Only machine code can hold the modes of switches for the stepper.
        is_held = problem.method.adaptive
        return self._compile(problem, found) if is_held else self._call_back(problem, found), found

    def trace_to_differentiate(self, problem: Problem) -> TracedSystem | None:
        return self._trace(problem, MAX_OPERATIONS // 2, is_needed=True)

    def backend_for(
        self, problem: Problem, trace: Trace | None, guards: Guards | None, *others: Trace | None
    ) -> Backend:
        """For a system that was made from the user's. The others are of events and of resets."""
        if problem.options.backend != "numpy":
            try:
                return self._machine_backend(problem, trace, guards, *others)
            except Exception:
                if problem.options.backend != "auto":
                    raise
        return NumpyBackend(problem, trace, guards)

    def _machine_backend(
        self, problem: Problem, trace: Trace | None, guards: Guards | None, *others: Trace | None
    ) -> Backend:
        with compiling:
            from .machine_code import loader
            from .machine_code.backends import CallbackBackend
            from .machine_code.compiled import CompiledBackend

        if problem.options.backend == "auto":
            loader.stepper()  # which may fail
        if trace is None:
            return CallbackBackend(problem, None, None, self._call_seconds * problem.system.size)
        at_once = self._is_reused and problem.options.backend == "compiled"
        return CompiledBackend(problem, trace, None, guards, *others, fuses_at_once=at_once)

    def _quickest(
        self, problem: Problem, work: costs.Workload
    ) -> tuple[Backend, TracedSystem | None]:
        if not self._is_timed:
            self._call_seconds, self._is_timed = costs.call_seconds(problem), True
        on_numpy = work.on_numpy(self._call_seconds)
        with_callbacks = work.with_callbacks(self._call_seconds)
        is_ready, in_python = set_up.is_ready(on_numpy), min(on_numpy, with_callbacks)
        in_python += self.earlier_seconds
        traced = self._trace(problem, int(in_python / costs.TRACING_AN_OPERATION) * is_ready)
        guards = traced.guards if traced else None
        is_held = guards is not None and problem.method.adaptive
        if guards is not None and is_held:
            is_ready = set_up.is_ready(on_numpy + work.guards_on_numpy(guards.program))
        if (
            is_ready
            and traced is not None
            and (is_held or self._is_quicker(problem, traced, work, in_python))
        ):
            try:
                backend = self._compile(problem, traced)
                backend.code.addresses()
                return backend, traced
            except Exception:  # whatever the reason, the other back ends still serve
                self._compiled = None
        used = traced if guards or problem.method.implicit else None
        if not is_ready or is_held or on_numpy < with_callbacks:
            return NumpyBackend(problem, traced.fun if traced else None, guards), used
        return self._call_back(problem, traced), used

    def _is_quicker(
        self, problem: Problem, traced: TracedSystem, work: costs.Workload, in_python: float
    ) -> bool:
        program, unnoticed = traced.fun.program, _ALWAYS_TRACED * costs.TRACING_AN_OPERATION
        wait = costs.TRACING_AN_OPERATION / 2 * max(len(program.nodes) - _ALWAYS_TRACED, 0)
        return work.compiled(program) + wait < 2 * in_python + unnoticed / 10

    def _trace(
        self, problem: Problem, repaid: int, *, is_needed: bool = False
    ) -> TracedSystem | None:
        """fun's trace, if it has one that is short or that the run repays."""
        is_forced = self.tracing.reads_time and problem.method.adaptive
        if is_forced or is_needed:
            most = max(repaid, _TRACED_FOR_ITS_FORCING)
        elif problem.options.policy.is_impatient:
            most = max(int(_WAGER * repaid), _TRACED_IN_A_HURRY)
            most *= most >= _LEAST_A_COMPONENT * problem.system.size
        else:
            most = max(repaid, _ALWAYS_TRACED)
        most = min(most, MAX_OPERATIONS)
        traced = self.tracing.known(problem)
        is_worth_it = repaid * costs.TRACING_AN_OPERATION >= self.tracing.wasted_seconds
        may_skip = problem.options.policy.is_impatient and not is_needed
        if traced is None and self.tracing.may_succeed(most) and (is_worth_it or not may_skip):
            with notice("tracing fun"):
                return self.tracing.attempt(problem, most)
        return traced

    def _trace_or_refuse(self, problem: Problem) -> TracedSystem:
        try:
            with notice("tracing fun"):
                return self.tracing.trace(problem, MAX_OPERATIONS)
        except Untraceable as error:
            raise refusal(str(error), type(error)) from None

    def _call_back(self, problem: Problem, traced: TracedSystem | None) -> Backend:
        known = self._callback
        if known is None or known[0] is not traced:
            with compiling:
                from .machine_code.backends import CallbackBackend

            trace, guards = (traced.fun, traced.guards) if traced else (None, None)
            backend = CallbackBackend(problem, trace, guards, self._call_seconds)
            known = self._callback = traced, backend
        return known[1]

    def _compile(self, problem: Problem, traced: TracedSystem) -> "CompiledBackend":
        known = self._compiled
        if known is None or known[0] is not traced:
            with compiling:
                from .machine_code.compiled import CompiledBackend

            at_once = self._is_reused and problem.options.backend == "compiled"
            backend = CompiledBackend(
                problem,
                traced.fun,
                traced.alpha,
                traced.guards,
                traced.events,
                traced.resets,
                fuses_at_once=at_once,
            )
            known = self._compiled = traced, backend
        return known[1]


def refusal(reason: str, kind: type[Untraceable] = Untraceable) -> Untraceable:
    advice = 'Use backend="auto", which then calls it in Python'
    return kind(f"fun cannot be compiled: {reason}. {advice}")
