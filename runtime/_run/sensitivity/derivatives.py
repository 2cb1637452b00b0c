"""The derivatives of the noise-free path by the numbers in args and by y0."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ..._backends.choice import Chooser
from ..._problem.floats import Array
from ..._problem.grid import on_resets
from ..._problem.limits import require_memory
from ..._problem.problem import Problem
from ..._results.result import Result
from ..._trace.arguments import numbers_in
from ..._trace.variations import may_shift_a_jump
from ..diagnose.confirmation import is_confirmed
from ..error import checks
from ..resets import straddled
from .copies import Copies
from .extension import Extension, Inputs
from .variational import Variational

_ANOTHER_PATH = 0.05  # of a component's size


class Extensions:
    """It keeps one function's extension for as long as its trace holds.

    If no inputs are named, they are those that the option ``sensitivities`` asks for.
    """

    def __init__(self, chooser: Chooser, wanted: Inputs | None = None) -> None:
        self._chooser, self._wanted = chooser, wanted
        self._known: Extension | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_known": None}

    def of(self, problem: Problem) -> Extension:
        """It refuses what has no sensitivities."""
        chooser = self._chooser
        traced = chooser.trace_to_differentiate(problem)
        if traced is not None and self._known is not None and self._known.traced is traced:
            return self._known
        numbers = numbers_in(problem.args_of(0))
        if problem.system.is_complex or any(isinstance(x, complex) for x in numbers):
            raise TypeError("sensitivities need a real state and real args; split them into parts")
        if traced is not None and not problem.method.adaptive and may_shift_a_jump(traced.guards):
            raise ValueError(
                "fun jumps at a time that may depend on y or args, and fixed steps cannot give "
                "sensitivities across that. Leave out the step"
            )
        if traced is not None and traced.constraints is not None:
            raise ValueError(
                "sensitivities need index 1, but with this mass fun has a higher index"
            )
        if problem.system.mass is not None and traced and may_shift_a_jump(traced.guards):
            traced = None  # the formula for such a jump takes f for y'
        wanted = self._wanted or _inputs_of(problem)
        if traced is None or (problem.options.reset_count and not traced.changes):
            return Copies(problem, wanted, chooser)
        if any(isinstance(numbers[k], float) for k in {*wanted.numbers} - {*traced.fun.inputs}):
            return Copies(problem, wanted, chooser)  # the trace has taken some for constants
        self._known = Variational(problem, wanted, chooser, traced)
        return self._known

    def holds(self, extension: Extension, problem: Problem, result: Result) -> bool:
        """Whether its trace agrees with fun along that path. If not, the trace is given up."""
        path = Result(result.t, result.y[:, : problem.system.size], result.work)
        if extension.traced is None or is_confirmed(problem, extension.traced, path):
            return True
        self._chooser.tracing.distrust()
        return False


def _inputs_of(problem: Problem) -> Inputs:
    by_args, by_y0 = (name in problem.options.sensitivities for name in ("args", "y0"))
    count = len(numbers_in(problem.args_of(0)))
    return Inputs(range(count * by_args), range(problem.system.size * by_y0))


def add_sensitivities(extension: Extension, problem: Problem, result: Result) -> None:
    """Solve the extended system at the times of the result."""
    shape = len(result.t), sum(map(len, _inputs_of(problem))), problem.system.size, problem.members
    require_memory(3 * prod(shape), f"sensitivities at {shape[0]:,} times", "Pass a short t_eval.")
    found = np.full(shape, np.nan)
    groups = [np.arange(problem.members)]
    if any(outcome.ends_at_event for outcome in result.outcomes.values()):  # at times of their own
        groups = list(groups[0][:, None])
    for members in groups if len(result.t) else ():
        t = result.times_of(members.item(0)) if len(members) == 1 else result.t
        wide = extension.solve(_up_to_the_ends(problem, result, members, t))
        found[: len(wide.y), ..., members] = extension.jets(wide.y)[:, 1:]
        _warn(problem, wide, result, members)
    np.copyto(found, np.nan, where=np.isnan(result.y)[:, None])
    result.sensitivities = found


def _up_to_the_ends(problem: Problem, result: Result, members: Array, t: Array) -> Problem:
    """Those members at the tolerances that they have met gtol with, as far as each has come."""
    options, span = problem.options._replace(estimate_error=False), problem.times.span
    own = replace(problem, options=options)
    if result.tolerances is not None:  # each member's own, and then so are the scales of its y0
        own.tolerances = result.tolerances
        own.y0 = np.broadcast_to(problem.y0, result.tolerances.rtol.shape)
    t = on_resets(np.clip(t, min(span), max(span)), problem.times.segments)
    own = (own.of_members(members) if len(members) < problem.members else own).with_outputs(t)
    counts = [result.outcome(k).outputs for k in members.tolist()]
    if problem.method.adaptive and any(count is not None for count in counts):
        own.ends = np.array([span[1] if k is None else t[k - 1] if k else span[0] for k in counts])
    return own


def _warn(problem: Problem, wide: Result, result: Result, members: Array) -> None:
    y = result.y[..., members]
    gap = np.abs(wide.y[:, : problem.system.size] - y[: len(wide.y)])
    for k, member in enumerate(members.tolist() if problem.options.triggers else ()):
        own_hits, hits = result.outcome(member).hits, wide.outcome(k).hits
        hits = hits and hits._replace(event=hits.event + (problem.options.observed or 0))
        gap[straddled(problem, wide.t, own_hits, hits), :, k] = 0
    is_other = (gap > checks.limits(problem, result.y, _ANOTHER_PATH)[:, members]).any(axis=(0, 1))
    for k in {*np.flatnonzero(is_other).tolist(), *wide.outcomes}:
        own, outcome = wide.outcome(k), result[members.item(k)]
        if own.warning:
            outcome.warn(own.warning)
        if is_other[k] and outcome.failure is None:
            outcome.warn(
                "the sensitivities belong to a solve whose y is far from this one. Tighten the "
                "tolerances, or name the times of any pulses in discontinuities"
            )
        if own.failure and outcome.failure is None and np.isfinite(y[own.outputs :, :, k]).any():
            cause = own.failure[0].lower() + own.failure[1:].removesuffix(".")
            outcome.warn(f"some sensitivities are NaN. Their equations {cause}")
