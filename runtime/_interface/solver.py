"""Run a request on the right back end, once or many times."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._engines import choice as _backends
from .._engines.engine import Engine
from .._engines.numpy_engine import NumpyEngine
from .._methods import slots as at
from .._problem.checks import AccuracyWarning
from .._problem.job import Job
from .._problem.problem import Request, as_args, batch_of, initial_value
from .._results.solution import Batch, Run, Solution, warnings_of
from .._run import parts as _shares
from .._run.adaptive import Reconsider
from .._run.ensemble import integrate
from .._run.progress import Progress
from .._trace.program import Untraceable
from .._trace.scope import Snapshot

if TYPE_CHECKING:
    from .._engines.compiled.engine import CompiledEngine


class _Switch(Exception):
    """An adaptive run has turned out long enough to start again, compiled."""


class Solver:
    """A problem that is traced once and solved many times. `plmm.compile` makes one.

    It traces again by itself if a global, closure value or attribute that ``fun`` reads has
    changed. Numbers in ``args`` change freely, without that cost.
    """

    def __init__(
        self, fun: Callable[..., Any], t_span: Any, y0: Any, args: Any, given: Mapping[str, Any]
    ) -> None:
        automatic = given["backend"] == "auto"
        before = Snapshot(fun, args) if automatic else None
        self._request = Request(fun, t_span, y0, args, given)
        self._traced: tuple[CompiledEngine, Snapshot] | None = None
        # Tracing calls fun, which under "auto" must not disturb one that keeps state.
        self._may_trace = before is None or before.same(Snapshot(fun, args))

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
        request = self._request
        states = request.y0 if y0 is None else request.columns(initial_value(y0)[None])
        members = [request.args if args is None else as_args(args)]
        return Solution(self._run(request.job(states, members, rng, t_span, t_eval), 3), 0)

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
        return self._batch(y0, args, rng, t_span, t_eval)

    def __getstate__(self) -> dict[str, Any]:
        """Another process traces for itself."""
        return {**vars(self), "_traced": None}

    def _solve(self) -> Solution:
        request = self._request
        return Solution(self._run(request.job(request.y0, [request.args], None), 4), 0)

    def _batch(
        self, y0: Any, args: Any, rng: Any = None, t_span: Any = None, t_eval: Any = None
    ) -> Batch:
        request = self._request
        if request.options.dense_output or request.options.events is not None:
            raise ValueError(
                "a batch takes neither events nor dense_output; solve each member alone"
            )
        rows, members = batch_of(request.system.unpack(request.y0).T if y0 is None else y0, args)
        members = [request.args] if members is None else members
        job = request.job(request.columns(rows), members, rng, t_span, t_eval)
        if job.grid is None and job.t_eval is None:
            raise ValueError(
                "each member of an adaptive batch has its own steps, so it needs t_eval"
            )
        return Batch(self._run(job, 4))

    def _warm_up(self) -> None:
        """Trace and compile now, rather than in the first call."""
        request = self._request
        job = request.job(request.y0, [request.args], 0)
        if request.options.backend == "compiled":
            engine = self._trace(job)
            engine.kernel(engine.shape(job, at.ALONE))
            if job.scheme.guides or job.paths:
                engine.kernel(engine.shape(job, at.QUIET))

    def _run(self, job: Job, stacklevel: int) -> Run:
        progress = Progress(job.options.progress)
        try:
            engine, reconsider = self._choose(job)
            try:
                if reconsider is not None and job.options.executor is not None:
                    integrate(job.share(range(1), range(0)), engine, lambda _: None, reconsider)
                outcome = _shares.run(job, engine, progress, reconsider)
            except _Switch:
                engine = self._trace(job)
                outcome = _shares.run(job, engine, progress, None)
            progress(1.0)
        finally:
            progress.close()
        run = Run.of(job, outcome, engine.name)
        if outcome.warnings or outcome.drifted:
            for message in warnings_of(run):
                warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)
        return run

    def _choose(self, job: Job) -> tuple[Engine, Reconsider | None]:
        backend = job.options.backend
        if backend == "compiled":
            return self._trace(job), None
        numpy_engine = NumpyEngine(job.system)
        if backend == "numpy" or not self._may_trace:
            return numpy_engine, None
        if job.grid is not None:
            return self._trace(job) if self._pays(job, job.grid.steps) else numpy_engine, None

        def reconsider(steps: int) -> None:
            if self._pays(job, steps):
                raise _Switch

        return numpy_engine, reconsider

    def _pays(self, job: Job, steps: int) -> bool:
        if not (self._may_trace and _backends.may_pay(job, steps)):
            return False
        try:
            return _backends.pays(job, steps, self._trace(job))
        except Untraceable:
            self._may_trace = False
            return False

    def _trace(self, job: Job) -> "CompiledEngine":
        """The compiled engine, traced anew if what it was traced from has changed."""
        system = job.system
        roots = (system.fun,) if system.alpha is None else (system.fun, system.alpha)
        if self._traced is not None:
            engine, scope = self._traced
            if scope.same(Snapshot(*roots)) and engine.accept(job):
                return engine

        from .._engines.compiled.engine import CompiledEngine

        try:
            engine = CompiledEngine(system, job.scheme, job.point)
            if not engine.accept(job):
                raise Untraceable(
                    "the members' args differ in layout, or in a value it branches on"
                )
        except Untraceable as error:
            advice = 'Use backend="auto" or "numpy"'
            raise Untraceable(f"fun cannot be compiled: {error}. {advice}") from None
        self._traced = engine, Snapshot(*roots)
        return engine
