"""Rough times in seconds, by which "auto" compares the back ends."""

import time

import numpy as np

from .._graph.program import LIBRARY, OWN_FUNCTIONS, Program
from .._problem.problem import Problem

TRACING_AN_OPERATION = 3e-5  # and compiling it
_NUMPY_STEP, _NUMPY_ADAPTIVE_STEP = 4e-5, 3e-4  # the Python around one block's step
_NUMPY_CALL, _CALLBACK = 1.5e-6, 5e-7  # on top of fun itself
_NUMPY_ENTRY, _COMPILED_ENTRY = 2e-8, 1e-8  # one component of one path, for each evaluation
_EVENT_IN_A_STEP = 3e-6  # of one event function in Python
_GUARDS_AN_EVALUATION = 4
_STEPS_A_JACOBIAN = 100
_SPARSE_COLUMNS = 10  # that the Jacobian of a system with a known pattern is worth


def call_seconds(problem: Problem) -> float:
    """What fun really takes, once it is warm."""
    system, (start, _), args = problem.system, problem.times.span, problem.args_of(0)
    t = min(max(start, problem.times.segments.low[0]), problem.times.segments.high[0])
    y, best = system.unpack(problem.y0[:, :1] if system.vectorized else problem.y0[:, 0]), np.inf
    with np.errstate(all="ignore"):
        for _ in range(2):
            state, began = y.copy(), time.perf_counter()
            system.fun(t, state, *args)
            best = min(best, time.perf_counter() - began)
    return best


class Workload:
    """The size of a run of that many steps. It is stiff if they are adaptive steps of BDF."""

    def __init__(self, problem: Problem, steps: int, *, is_stiff: bool) -> None:
        method, options, system = problem.method, problem.options, problem.system
        samples = 3 if options.noise.coherent else len(problem.paths)
        # The paths that NumPy steps together, and those of each member.
        estimate = options.estimate_error * (1 + method.adaptive / 2)
        blocks = 1 + bool(samples) + estimate + 2.5 * (method.adaptive and bool(problem.paths))
        paths = blocks - bool(samples) + samples
        calls = 4 if method.implicit else 2 if method.predicts else 1
        if is_stiff:  # each path takes its own steps
            has_second_solve = options.estimate_error or options.noise.coherent
            paths = blocks = 1 + 2 * has_second_solve + samples * options.noise.independent
            calls = 3
        self._size, self._evaluations = system.size, steps * calls * paths * problem.members
        if method.adaptive:
            blocks *= problem.members
        self._python = (
            steps * blocks * (_NUMPY_ADAPTIVE_STEP / 2 if method.adaptive else _NUMPY_STEP * calls)
        )
        searches = steps * problem.members * (1 + options.estimate_error + len(problem.paths))
        self._events = searches * len(options.events or ()) * _EVENT_IN_A_STEP
        self._python += steps * blocks * _NUMPY_ADAPTIVE_STEP * bool(options.events)
        self._numpy_calls = self._evaluations
        if system.vectorized and not system.is_narrow:
            self._numpy_calls = steps * calls * max(blocks, len(problem.args))
        self._differences = 0.0  # calls of fun for Jacobians, which compiled code does without
        if (method.implicit or is_stiff) and system.jac is None:
            columns = min(system.size, _SPARSE_COLUMNS) if system.pattern else system.size
            jacobians = paths * problem.members * (2 + steps / (_STEPS_A_JACOBIAN + columns))
            self._differences = jacobians * columns

    def on_numpy(self, call: float) -> float:
        entries = (self._evaluations + self._differences) * self._size * _NUMPY_ENTRY
        calls = (self._numpy_calls + self._differences) * (call + _NUMPY_CALL)
        return self._python + calls + entries + self._events

    def guards_on_numpy(self, guards: Program) -> float:
        return _GUARDS_AN_EVALUATION * self._evaluations * len(guards.nodes) * _NUMPY_CALL

    def with_callbacks(self, call: float) -> float:
        calls = self._on_stepper(self._evaluations + self._differences, call + _CALLBACK)
        return calls + self._events

    def compiled(self, program: Program) -> float:
        slow = sum(name in LIBRARY or name in OWN_FUNCTIONS for name, _ in program.nodes)
        return self._on_stepper(self._evaluations, 1e-9 * (len(program.nodes) + 15 * slow))

    def _on_stepper(self, evaluations: float, call: float) -> float:
        return evaluations * (call + self._size * _COMPILED_ENTRY)
