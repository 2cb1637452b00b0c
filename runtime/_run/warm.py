"""The warm call: one short noise-free solve again and again, with little Python around it.

It keeps the memory of the last call. A run that needs more than the kernel can do by itself takes
the usual way, which gives the same bits.
"""

from contextlib import closing

from .._backends.backend import MODEL, Backend
from .._backends.jacobians import MOST_IN_KERNEL
from .._kernels.adaptive import status
from .._kernels.fixed import fixed_steps
from .._kernels.history import Outputs, Record
from .._kernels.noise.local_errors import LocalErrors
from .._problem.floats import Array
from .._problem.problem import Problem, Tolerances
from .._results.result import Nodes, Outcome, Result
from . import adaptive, fixed
from .diagnose.fixed_warnings import FIXED, has_signs
from .diagnose.starts import moved_starts
from .driver import Driver
from .error import loss, second_solve
from .families import OWN
from .progress import Progress

_MOST_OUTPUTS = 2**16  # numbers, in a run whose memory is kept
_SKIPS = 10  # calls that go the usual way at once, after one that had to
_MOST_FIXED_STEPS = 2000  # a longer run would gain nothing
_LONGEST_STEP = 1e-5  # seconds, since a call cannot be interrupted


def warm_call(problem: Problem, backend: Backend) -> "WarmAdaptive | WarmFixed | None":
    """For more runs like this one, if it is a plain one in machine code."""
    options, grid = problem.options, problem.times.grid
    has_extras = problem.paths or options.sensitivities
    if has_extras or problem.members > 1 or problem.own_times or backend.calls_python:
        return None
    if grid is None:
        return WarmAdaptive(problem, backend)
    is_plain = not (options.needs_nodes or options.estimate_error or problem.method.implicit)
    is_short = 0 < grid.steps <= _MOST_FIXED_STEPS and backend.step_seconds <= _LONGEST_STEP
    is_smooth = backend.guards is None and len(grid.segments) == 1
    return WarmFixed(problem, backend) if is_plain and is_short and is_smooth else None


class _Stage:
    """The first or the second solve of an adaptive run, in a driver's memory."""

    def __init__(self, problem: Problem, backend: Backend, *, keeps_steps: bool) -> None:
        driver = self.driver = Driver(problem, backend, keeps_steps=keeps_steps)
        self._reset = driver.state.first.snapshot()
        self._steps = driver.store.window(0, driver.store.room)
        self._limits, self._times, self.outputs = problem.limits, problem.times, driver.outputs
        self._tolerances = problem.tolerances

    def finishes(self, problem: Problem, times: Array | None, tolerances: Tolerances) -> bool:
        """Run for as long as nothing but a change of family is needed."""
        state, outputs = self.driver.state, self.outputs
        paths, field = state.first, state.first.by_block
        self._reset()
        state.forget_changes(problem)
        paths.use_parameters(problem)
        field(OWN.family.y)[0] = problem.y0
        if problem.times is not self._times:
            field(OWN.family.t)[0], field(OWN.last)[0] = problem.times.span
        if tolerances is not self._tolerances:
            field(MODEL.rtol)[0], field(MODEL.atol)[0] = tolerances
        if times is not None and times is not outputs.t:
            outputs = self.outputs = Outputs(
                len(times), times, self.driver.backend.table(len(times), 1)
            )
        while True:
            paths.run(self._limits, problem.times.segments, self._steps, outputs)
            if (now := paths.by_block(OWN.status).item()) != status.UNSUITED:
                return now == status.FINISHED and not paths.by_block(OWN.damped_at).item()
            state.change()
            paths = state.of_member(0).paths

    def result(self, problem: Problem) -> Result:
        """Of a first solve that has finished."""
        driver, written, t_eval = self.driver, self.outputs.y.copy(), problem.times.t_eval
        if t_eval is not None and not driver.store.is_kept:
            return Result(t_eval.copy(), written, driver.work())
        count, steps, state = driver.counts.item(), driver.store.steps, driver.state
        t, order, y = steps.t[:count].copy(), steps.order[:count].copy(), steps.y[:count]
        nodes = Nodes(t, order, state.changes()[0])
        if t_eval is None and state[OWN.restarts].item() == 1:
            outputs = t.copy(), y.copy()
        else:
            outputs = adaptive.outputs_of(problem, nodes, y, written)
        result = Result(*outputs, driver.work(), None, {0: Outcome(nodes)}, state.used_bdf())
        result.known_nodes = t, order, y, steps.f[:count]
        return result


class WarmAdaptive:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.backend, self._stages = backend, list[_Stage]()
        is_small = problem.system.base.size <= MOST_IN_KERNEL
        is_small = is_small and backend.step_seconds <= _LONGEST_STEP
        self._is_small, self._skips = is_small and not problem.options.needs_nodes, 0

    def __call__(self, problem: Problem) -> Result:
        t_eval = problem.times.t_eval
        outputs, self._skips = 0 if t_eval is None else len(t_eval), max(self._skips - 1, 0)
        if self._is_small and not self._skips and outputs * len(problem.y0) <= _MOST_OUTPUTS:
            if (result := self._in_the_kernel(problem)) is not None:
                return result
            self._skips = _SKIPS
        with closing(Progress(problem.options.progress)) as report:
            return adaptive.solve(problem, self.backend, report)

    def _in_the_kernel(self, problem: Problem) -> Result | None:
        if not self._stages or (problem.times.t_eval is None) != (
            self._stages[0].outputs.size == 0
        ):
            keeps_steps = adaptive.keeps_steps(problem)
            self._stages = [_Stage(problem, self.backend, keeps_steps=keeps_steps)]
            if problem.options.estimate_error:
                self._stages.append(
                    _Stage(second_solve.second_problem(problem), self.backend, keeps_steps=False)
                )
        first, times = self._stages[0], problem.times.clipped_t_eval
        if not first.finishes(problem, times, problem.tolerances):
            return None
        driver = first.driver
        if problem.system.mass is not None and moved_starts(problem, driver.state):
            return None
        result = first.result(problem)
        for second in self._stages[1:]:
            if not second.finishes(
                problem, result.t if times is None else times, second_solve.tighter(driver)
            ):
                return None
            result.corrected = second.outputs.y.copy()
            if not loss.needs_no_warning(driver, result.y, result.corrected):
                return None
        return result


class WarmFixed:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        _, _, t_eval, clipped, grid = self._times = problem.times
        assert grid is not None
        self.backend, self._grid, self._t = backend, grid, grid.t if t_eval is None else t_eval
        t = grid.t if clipped is None else clipped
        self._outputs = Outputs(len(t), t, backend.table(len(t), 1))
        self._paths = backend.paths(problem, *fixed.routine_for(problem.method), range(1))
        nodes = fixed_steps.Nodes(grid.segments[0], 0, grid.steps + 1)
        self._reset = self._paths.snapshot()
        self._settings = (nodes, LocalErrors(), self._outputs, Record())

    def __call__(self, problem: Problem) -> Result | None:
        """None if this run has other times, or anything to warn of."""
        paths, grid = self._paths, self._grid
        if problem.times is not self._times:
            return None
        self._reset()
        paths.use_parameters(problem)
        paths.by_block(FIXED.y)[0] = problem.y0
        paths.run(*self._settings)
        if paths.number(FIXED.finite_steps) < grid.steps or has_signs(problem, paths):
            return None
        return Result(self._t.copy(), self._outputs.y.copy(), paths.work(), grid.step)
