"""A short noise-free solve again and again, with as little Python around it as can be."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from .._backends.backend import Backend
from .._kernels.adaptive.own_steps import FINISHED
from .._kernels.fixed.fixed_steps import Nodes
from .._kernels.history import Outputs, Record
from .._kernels.noise.local_errors import LocalErrors
from .._problem.options import Noise
from .._problem.problem import Problem, Times
from .._results.result import Description, Result
from .._trace.traced_system import TracedSystem
from .._trace.tracing import Tracing
from . import families, fixed
from .diagnose.fixed_warnings import has_signs
from .steps import NodeStore

_MOST_STEPS, _LONGEST_STEP = 2000, 1e-7  # a longer run would gain nothing


class Reruns:
    """A `Solver`'s latest. It is taken out while in use, so that threads need no lock."""

    def __init__(self, times: Times | None) -> None:
        self._times = times  # the only ones that are worth it
        self._latest: list[tuple[TracedSystem, _Rerun]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": []}

    def note(
        self, problem: Problem, backend: Backend, traced: TracedSystem | None, result: Result
    ) -> None:
        if problem.times is self._times and traced is not None and traced.is_confirmed:
            rerun = _after(problem, backend, result)
            self._latest[:] = [(traced, rerun)] if rerun else []

    def run(self, problem: Problem, tracing: Tracing) -> tuple[Result, Description] | None:
        """None if the problem must take the usual way."""
        if problem.times is not self._times:
            return None
        try:
            traced, rerun = self._latest.pop()
        except IndexError:
            return None
        if tracing.known(problem) is not traced or (result := rerun(problem)) is None:
            return None
        self._latest.append((traced, rerun))
        return result, Description.of(problem, rerun.backend.name)


def _after(problem: Problem, backend: Backend, result: Result) -> "_Rerun | None":
    """For more runs like this one, if it was a plain one."""
    options, times = problem.options, problem.times
    has_extras = problem.paths or options.needs_nodes or options.estimate_error
    has_extras = has_extras or options.sensitivities
    is_smooth = backend.guards is None and len(times.segments.end) == 1
    is_explicit = not problem.method.implicit and result.used_bdf is None
    if has_extras or problem.members > 1 or result.failures or not (is_smooth and is_explicit):
        return None
    steps = times.grid.steps if times.grid else len(result.nodes[0]) if result.nodes else 0
    if not 0 < steps <= _MOST_STEPS or backend.step_seconds > _LONGEST_STEP:
        return None
    return _Fixed(problem, backend) if times.grid else _Adaptive(problem, backend, steps)


class _Rerun(ABC):
    """The room and packed settings for one call of a kernel."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        assert problem.parameters is not None
        self.times, self.backend = problem.times, backend
        self._parameters = problem.parameters.copy()
        self._problem = replace(problem, parameters=self._parameters)

    def __call__(self, problem: Problem) -> Result | None:
        """None if this run needs more than the one call, or has anything to warn of."""
        self._parameters[...] = problem.parameters
        return self._solve(problem)

    @abstractmethod
    def _solve(self, problem: Problem) -> Result | None: ...


class _Adaptive(_Rerun):
    def __init__(self, problem: Problem, backend: Backend, steps: int) -> None:
        super().__init__(problem, backend)
        method, times = problem.method, problem.times
        store = self._store = NodeStore(problem, backend, 0)
        while len(store.t) < 2 * steps:
            store.double()
        t = store.t[:0] if times.clipped_t_eval is None else times.clipped_t_eval
        self._outputs = Outputs(len(t), t, backend.table(len(t), 1))
        routine, constants = families.routine_for(method), (method, Noise(), families.KEEP_NODES)
        self._paths = backend.paths(self._problem, routine, constants, range(1))
        settings = problem.tolerances, times.segments, store.grid(0, len(store.t)), self._outputs
        self._run = self._paths.afresh("family.y", *settings)

    def _solve(self, problem: Problem) -> Result | None:
        paths, store, t_eval = self._paths, self._store, self.times.t_eval
        self._run(problem.y0)
        if paths.number("status") != FINISHED:
            return None
        count = paths.number("nodes")
        nodes = store.t[:count].copy(), store.order[:count].copy()
        t, y = (nodes[0], store.values.y[:count]) if t_eval is None else (t_eval, self._outputs.y)
        return Result(t.copy(), y.copy(), paths.work(problem.method), nodes=nodes)


class _Fixed(_Rerun):
    def __init__(self, problem: Problem, backend: Backend) -> None:
        super().__init__(problem, backend)
        _, _, t_eval, clipped, grid = problem.times
        assert grid is not None
        self._grid, self._t = grid, grid.t if t_eval is None else t_eval
        t = grid.t if clipped is None else clipped
        self._outputs = Outputs(len(t), t, backend.table(len(t), 1))
        self._paths = backend.paths(self._problem, *fixed.routine_for(problem.method), range(1))
        nodes = Nodes(grid.segments[0], 0, grid.steps + 1)
        self._run = self._paths.afresh("y", nodes, LocalErrors(), self._outputs, Record())

    def _solve(self, problem: Problem) -> Result | None:
        paths, grid = self._paths, self._grid
        self._run(problem.y0)
        if paths.number("finite_steps") < grid.steps or has_signs(problem, paths):
            return None
        return Result(self._t.copy(), self._outputs.y.copy(), paths.work(problem.method), grid.step)
