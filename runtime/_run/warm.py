"""The warm call: one noise-free solve again and again, in the memory of the last."""

from .._backends.backend import Backend
from .._kernels.fixed.fixed_steps import Nodes
from .._kernels.history import Outputs, Record
from .._kernels.noise.local_errors import LocalErrors
from .._problem.problem import Problem
from .._results.result import Result
from . import adaptive, fixed
from .diagnose.fixed_warnings import FIXED, has_signs
from .driver import Drivers
from .progress import Report

_MOST_HELD = 2**16  # numbers in the outputs of a run whose memory is kept
_MOST_FIXED_STEPS = 2000  # a longer run would gain nothing
_LONGEST_FIXED_STEP = 1e-7  # seconds


def warm_call(problem: Problem, backend: Backend) -> "WarmAdaptive | WarmFixed | None":
    """For more runs like this one, if it is a plain one in machine code."""
    options, grid = problem.options, problem.times.grid
    has_extras = problem.paths or options.sensitivities or options.gtol is not None
    if has_extras or problem.members > 1 or backend.calls_python:
        return None
    if grid is None:
        return WarmAdaptive(backend)
    is_plain = not (options.needs_nodes or options.estimate_error or problem.method.implicit)
    is_short = 0 < grid.steps <= _MOST_FIXED_STEPS and backend.step_seconds <= _LONGEST_FIXED_STEP
    is_smooth = backend.guards is None and len(grid.segments) == 1
    return WarmFixed(problem, backend) if is_plain and is_short and is_smooth else None


class WarmAdaptive:
    def __init__(self, backend: Backend) -> None:
        self.backend, self._drivers = backend, Drivers()

    def __call__(self, problem: Problem, report: Report) -> Result | None:
        result = adaptive.solve(problem, self.backend, report, None, self._drivers)
        if result.y.size > _MOST_HELD:
            self._drivers = Drivers()
        return result

    def has_slopes_of_fun(self, problem: Problem) -> bool:
        """Whether fun itself gives the slopes that the last run stored, halfway and at its end."""
        if (first := self._drivers.known.get("first")) is None:
            return False
        steps, system, args = first.store.steps, problem.system, problem.args_of(0)
        if steps.stride > 1 or system.vectorized or system.is_complex:
            return False
        last = first.counts.item(0) - 1
        for node in (last // 2, last):
            try:
                own = system.fun(steps.t.item(node), steps.y[node, :, 0].copy(), *args)
                pairs = zip(steps.f[node, :, 0].tolist(), own, strict=True)
                if not all(abs(ours - its) <= 1e-9 * abs(ours) for ours, its in pairs):
                    return False
            except Exception:
                return False
        return True


class WarmFixed:
    """The room and packed settings for one call of the kernel."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        _, _, t_eval, clipped, grid = self._times = problem.times
        assert grid is not None
        self.backend, self._grid, self._t = backend, grid, grid.t if t_eval is None else t_eval
        t = grid.t if clipped is None else clipped
        self._outputs = Outputs(len(t), t, backend.table(len(t), 1))
        self._paths = backend.paths(problem, *fixed.routine_for(problem.method), range(1))
        nodes = Nodes(grid.segments[0], 0, grid.steps + 1)
        self._run = self._paths.afresh(FIXED.y, nodes, LocalErrors(), self._outputs, Record())

    def __call__(self, problem: Problem, report: Report) -> Result | None:
        """None if this run has other times, or anything to warn of."""
        paths, grid = self._paths, self._grid
        if problem.times is not self._times:
            return None
        self._run(problem)
        if paths.number(FIXED.finite_steps) < grid.steps or has_signs(problem, paths):
            return None
        return Result(self._t.copy(), self._outputs.y.copy(), paths.work(), grid.step)

    def has_slopes_of_fun(self, problem: Problem) -> bool:
        return False
