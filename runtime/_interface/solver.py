"""Solve one problem on the right back end, once or many times."""

import copy
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from .._backends import set_up
from .._backends.backend import Backend
from .._backends.choice import ASSUMED_STEPS, Chooser, refusal
from .._backends.notice import is_silenced
from .._graph.program import Unshared
from .._problem.checks import warn
from .._problem.events import Event
from .._problem.options import Options
from .._problem.problem import Problem, as_args, batch_of, initial_value, pose
from .._problem.system import Args
from .._results.batch import Batch
from .._results.messages import warnings_of
from .._results.result import Description, Result
from .._results.solution import Solution
from .._run.diagnose.confirmation import has_slopes_of_fun, is_confirmed
from .._run.error.gtol import for_next_call, within_gtol
from .._run.integrate import prepare
from .._run.parallel.parts import Results, lanes_in_a_part, merged_members
from .._run.progress import Progress, Report, quiet
from .._run.sensitivity.derivatives import Extensions, add_sensitivities
from .._run.warm import WarmAdaptive, WarmFixed, warm_call
from .._trace.arguments import numbers_in
from .._trace.capture import DIFFERS
from .._trace.scope import Snapshot
from .._trace.time_use import TimeWatch
from .._trace.traced_system import TracedSystem
from .._trace.tracing import Tracing

_TOO_LONG = "it is too long"
_WRITES = (
    "fun changes its argument y at t = {:g}. Such writes are ignored, as fun gets a copy. To clip "
    "or reset the state, use the option resets"
)


class _Restart(Exception):
    """An adaptive run has turned out long enough to start again on another back end."""


def first_look(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    args: Any,
    given: Mapping[str, Any],
    is_reused: bool,
) -> tuple[Problem, Chooser]:
    """Check the input, and learn what one call of fun shows."""
    before, watch = Snapshot(fun, as_args(args)), TimeWatch(fun)
    problem, call_seconds = pose(fun, t_span, y0, args, given, watch, before.may_store)
    tracing = Tracing(fun, before, before.again(), watch.is_read)
    if not tracing.is_stateless:
        problem.system = replace(problem.system, may_keep_state=True)
    return problem, Chooser(tracing, call_seconds, is_reused=is_reused)


def _shape_of(problem: Problem) -> object:
    """All about a problem that its trace and its back end are made for, besides the functions."""
    system, options = problem.system, problem.options
    if system.alpha is not None or (system.pattern is not None and system.band is None):
        return object()
    shape = system.dim, system.is_complex, system.vectorized, system.jac is None, system.band
    mass = system.mass and system.mass.entries.packed().tobytes()
    return (
        shape,
        mass,
        problem.method,
        len(options.events or ()),
        options.reset_count,
        options.backend,
    )


class Solver:
    """A problem that is traced once and solved many times. `plmm.compile` makes one.

    It traces again by itself if anything that ``fun`` reads has changed, or could have changed
    unseen. Numbers in ``args`` change freely, without that cost.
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
        earlier: "Solver | None" = None,
    ) -> None:
        self._problem, self._chooser = first_look(fun, t_span, y0, args, given, is_reused)
        if earlier is not None:
            self._take_over(earlier)
        self._extensions = Extensions(self._chooser)
        self._rng, self._loosest = given["rng"], self._problem.tolerances
        # The warm call, with its trace. It is taken out while in use, so that threads need no lock.
        self._warm: list[tuple[TracedSystem, WarmAdaptive | WarmFixed]] = []
        self._is_outdated = False  # whether a call like the last has needed another trace
        if is_reused and given["backend"] in ("callback", "compiled"):
            self._prepare()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_warm": []}

    def _prepare(self) -> None:
        """Compile now."""
        problem = self._problem.varied(None, None, 0, None, None)
        notices = is_silenced.set(problem.options.progress is False)
        try:
            prepare(problem, self._chooser.choose(problem)[0])
        finally:
            is_silenced.reset(notices)

    def _compiled_with(self, options: Options) -> "Solver":
        """A copy that has those options, on the compiled back end and with a trace of its own."""
        other = copy.copy(self)
        other._problem = replace(self._problem, options=options._replace(backend="compiled"))
        other._chooser = copy.copy(self._chooser)
        other._chooser.tracing = copy.copy(self._chooser.tracing)
        other._extensions = Extensions(other._chooser)
        other._prepare()
        return other

    def _take_over(self, earlier: "Solver") -> None:
        """Use the trace of an earlier call of the same code, if it is sure to hold for this one."""
        fresh, old = self._chooser, earlier._chooser
        if not fresh.tracing.is_stateless or _shape_of(earlier._problem) != _shape_of(
            self._problem
        ):
            return
        if traced := old.tracing.known(self._problem):
            self._chooser, traced.is_confirmed = old, False  # this run may go where none has been
        else:
            fresh.earlier_seconds = old.earlier_seconds * fresh.tracing.is_lasting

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
        problem = self._problem.varied(rows, members, rng, t_span, t_eval)
        return Solution(*self._run_warm(problem, is_checked=False) or self._run(problem), 0)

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
        rows, members = batch_of(posed.system.unpack(posed.y0).T if y0 is None else y0, args)
        problem = posed.varied(rows, members, self._rng if rng is None else rng, t_span, t_eval)
        if problem.method.adaptive and problem.times.t_eval is None:
            if not posed.options.needs_nodes:
                raise ValueError(
                    "each member of an adaptive batch has its own steps, so it needs t_eval"
                )
            ends = [t for t in problem.times.span if math.isfinite(t)]
            problem = problem.at_times(ends)
        return Batch(*self._run(problem))

    def _repeat(
        self,
        fun: Callable[..., Any],
        events: tuple[Event, ...] | None,
        args: Args,
        t_span: Any,
        y0: Any,
        t_eval: Any,
    ) -> tuple[Result, Description] | None:
        """The warm call for a function of the same code. None if it must take the usual way."""
        if not self._warm or self._problem.options.gtol is not None:  # that starts afresh
            return None
        problem = self._problem.like(fun, events, args, t_span, y0, t_eval)
        return None if problem is None else self._run_warm(problem, is_checked=True)

    def _run_warm(self, problem: Problem, *, is_checked: bool) -> tuple[Result, Description] | None:
        found = self._solve_warm(problem, is_checked=is_checked)
        return found and self._concluded(problem, *found)

    def _solve_quietly(self, problem: Problem) -> Result:
        """With no progress bar and no warnings."""
        is_plain = problem.members == 1 and problem.own_times is None
        found = is_plain and self._solve_warm(problem, is_checked=False)
        return (found or self._integrate(problem, quiet, self._chooser))[1]

    def _solve_warm(self, problem: Problem, *, is_checked: bool) -> tuple[str, Result] | None:
        """If it ``is_checked``, the trace is held to fun anew, as it may go where none has been."""
        try:
            traced, warm = self._warm.pop()
        except IndexError:
            return None
        self._is_outdated = self._chooser.tracing.known(problem) is not traced
        if self._is_outdated:
            return None
        if problem.options.gtol is not None and isinstance(warm, WarmAdaptive):
            result: Result | None = within_gtol(problem, warm.backend, quiet, warm=warm)
        else:
            result = warm(problem)
        if result is not None and is_checked and not has_slopes_of_fun(problem, result):
            traced.is_confirmed = False
        if result is None or not is_confirmed(problem, traced, result):
            return None
        self._warm.append((traced, warm))
        return warm.backend.name, result

    def _run(self, problem: Problem) -> tuple[Result, Description]:
        wanted, watched = problem.options.progress, problem.system.watched
        progress, notices = Progress(wanted), is_silenced.set(wanted is False)
        try:
            if problem.options.backend == "auto":
                lanes_in_a_part(problem)  # refuse what cannot fit before compiling for it
            name, result = self._solve(problem, progress)
            progress.finish()
        finally:
            progress.close()
            is_silenced.reset(notices)
        if watched is not None and watched.first is not None:
            result[0].warn(_WRITES.format(watched.first))
            watched.first = None
        return self._concluded(problem, name, result)

    def _concluded(self, problem: Problem, name: str, result: Result) -> tuple[Result, Description]:
        if result.tolerances is not None:
            self._problem.tolerances = for_next_call(problem, result, self._loosest)
        description = Description.of(problem, name)
        for outcome in result.outcomes.values():
            if outcome.warning or outcome.drifted:
                for message in warnings_of(result, description):
                    warn(message)
                break
        return result, description

    def _solve(self, problem: Problem, report: Report) -> tuple[str, Result]:
        """With any sensitivities. The name of the back end comes with it."""
        try:
            extension = self._extensions.of(problem) if problem.options.sensitivities else None
            backend, result = self._integrate(problem, report, self._chooser)
        except Unshared:
            return self._member_by_member(problem, report)
        if extension is not None:
            if not self._extensions.holds(extension, problem, result):
                extension = self._extensions.of(problem)
            add_sensitivities(extension, problem, result)
        return backend.name, result

    def _member_by_member(self, problem: Problem, report: Report) -> tuple[str, Result]:
        """For members whose args differ in more than numbers. Each gets a trace of its own."""
        counts = {len(numbers_in(tuple(args))) for args in problem.args}
        if problem.options.sensitivities and len(counts) > 1:
            raise ValueError(
                "sensitivities need as many numbers in the args of each member, but these have "
                f"from {min(counts)} to {max(counts)}"
            )
        name = ""

        def results() -> Results:
            nonlocal name
            for k in range(problem.members):
                member = problem.of_member(k)
                self._chooser.tracing.try_again()
                name, result = self._solve(member, quiet)
                yield result

        result = merged_members(problem, results(), report)
        return name, result

    def _integrate(
        self, problem: Problem, progress: Report, chooser: Chooser
    ) -> tuple[Backend, Result]:
        """Run until a back end has finished, and any trace that it used has proved true."""
        wanted = problem.options.backend
        (backend, traced), judged = chooser.choose(problem), ASSUMED_STEPS

        was_stiff = problem.method.stiff

        def reconsider(steps: int, is_stiff: bool) -> None:
            nonlocal backend, traced, judged, was_stiff
            if steps > 1.5 * judged or is_stiff > was_stiff:
                judged, was_stiff = max(steps, judged), is_stiff
                other, its_trace = chooser.choose(problem, steps, is_stiff=is_stiff)
                if (
                    other.name not in (backend.name, "numpy")
                    and chooser.tracing.has_kept_no_state()
                ):
                    backend, traced = other, its_trace
                    raise _Restart

        while True:
            judged, began = ASSUMED_STEPS, time.perf_counter()
            may_restart = wanted == "auto" and backend.calls_python and chooser.tracing.is_stateless
            is_blind = traced is None and problem.method.adaptive and chooser.tracing.may_be_forced
            try:
                posed = (
                    problem.with_unseen_forcing(chooser.tracing.refusal or _TOO_LONG)
                    if is_blind
                    else problem
                )
                if traced is not None and traced.constraints is not None:
                    posed = traced.constraints.imposed(posed)
                result = within_gtol(posed, backend, progress, reconsider if may_restart else None)
            except _Restart:
                continue
            if wanted == "auto" and backend.name == "numpy":
                set_up.count(time.perf_counter() - began)
            if problem.options.policy.is_impatient and traced is None:
                chooser.earlier_seconds += time.perf_counter() - began
            if traced is None or is_confirmed(problem, traced, result):
                if traced is not None and traced.is_confirmed and not problem.options.progress:
                    warm = None if traced.constraints else warm_call(problem, backend)
                    self._warm[:] = [(traced, warm)] if warm else self._warm
                return backend, result
            if wanted == "compiled":
                raise refusal(DIFFERS)
            chooser.tracing.distrust()
            backend, traced = chooser.choose(problem)
