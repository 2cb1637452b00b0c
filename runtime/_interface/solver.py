"""Solve one problem on the right back end, once or many times."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._engines import set_up
from .._engines.choice import ASSUMED_STEPS, Chooser
from .._engines.engine import Engine
from .._engines.notice import is_silenced
from .._problem.checks import warn
from .._problem.problem import Problem, as_args, batch_of, initial_value, pose
from .._results.messages import warnings_of
from .._results.result import Description, Result
from .._results.solution import Batch, Solution
from .._run.integrate import integrate, prepare
from .._run.progress import Progress
from .._trace.scope import Snapshot


class _Restart(Exception):
    """An adaptive run has turned out long enough to start again on this other back end."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine


class Solver:
    """A problem that is traced once and solved many times. `plmm.compile` makes one.

    It traces again by itself if a global, closure value or attribute that ``fun`` reads has
    changed. Numbers in ``args`` change freely, without that cost.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t_span: Any,
        y0: Any,
        args: Any,
        given: Mapping[str, Any],
        *,
        is_reused: bool = False,
    ) -> None:
        before = Snapshot(fun, args) if given["backend"] == "auto" else None
        self._problem, call_seconds = pose(fun, t_span, y0, args, given)
        self._rng = given["rng"]
        is_stateless = before is not None and before.same(Snapshot(fun, args))
        self._chooser = Chooser(call_seconds, is_stateless, is_reused=is_reused)
        if is_reused and given["backend"] in ("callback", "compiled"):
            problem = self._problem.varied(None, None, 0, None, None)
            notices = is_silenced.set(problem.options.progress is False)
            try:
                prepare(problem, self._chooser.choose(problem))
            finally:
                is_silenced.reset(notices)

    def __call__(
        self,
        y0: ArrayLike | None = None,
        *,
        args: Sequence[Any] | None = None,
        rng: Any = None,
        t_span: Sequence[float] | None = None,
        t_eval: ArrayLike | None = None,
    ) -> Solution:
        """Solve. Whatever is left out keeps the value given to `plmm.compile`."""
        rows = None if y0 is None else initial_value(y0)[None]
        members = None if args is None else [as_args(args)]
        rng = self._rng if rng is None else rng
        return Solution(*self._run(self._problem.varied(rows, members, rng, t_span, t_eval)), 0)

    def batch(
        self,
        y0: ArrayLike | None = None,
        *,
        args: Any = None,
        rng: Any = None,
        t_span: Sequence[float] | None = None,
        t_eval: ArrayLike | None = None,
    ) -> Batch:
        """Solve for many initial values or sets of args at once, as `plmm.solve_batch` does."""
        posed = self._problem
        if posed.options.needs_nodes:
            raise ValueError(
                "a batch takes neither events nor dense_output; solve each member alone"
            )
        rows, members = batch_of(posed.system.unpack(posed.y0).T if y0 is None else y0, args)
        problem = posed.varied(rows, members, self._rng if rng is None else rng, t_span, t_eval)
        if problem.method.adaptive and problem.times.t_eval is None:
            raise ValueError(
                "each member of an adaptive batch has its own steps, so it needs t_eval"
            )
        return Batch(*self._run(problem))

    def _run(self, problem: Problem) -> tuple[Result, Description]:
        wanted = problem.options.progress
        progress, notices = Progress(wanted), is_silenced.set(wanted is False)
        try:
            if problem.options.backend == "auto":
                engine, result = self._run_on_the_quickest(problem, progress)
            else:
                engine = self._chooser.choose(problem)
                result = integrate(problem, engine, progress)
            progress.finish()
        finally:
            progress.close()
            is_silenced.reset(notices)
        description = Description.of(problem, engine.name)
        if result.warnings or result.drifted:
            for message in warnings_of(result, description):
                warn(message)
        return result, description

    def _run_on_the_quickest(self, problem: Problem, progress: Progress) -> tuple[Engine, Result]:
        engine = self._chooser.choose(problem)

        def reconsider(steps: int) -> None:
            other = self._chooser.choose(problem, steps) if steps > ASSUMED_STEPS else engine
            if other.name not in (engine.name, "numpy"):
                raise _Restart(other)

        while True:
            may_restart, began = (
                self._chooser.is_stateless and engine.calls_python,
                time.perf_counter(),
            )
            try:
                result = integrate(problem, engine, progress, reconsider if may_restart else None)
            except _Restart as restart:
                engine = restart.engine
            else:
                if engine.name == "numpy":
                    set_up.count(time.perf_counter() - began)
                return engine, result
