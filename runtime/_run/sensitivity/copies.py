"""Sensitivities without a trace: differences between shifted copies that all share their steps.

The extended state is y, then for each direction a copy shifted up and one shifted down.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._backends.choice import Chooser
from ..._problem.events import Event
from ..._problem.floats import EPS, TINY, Array
from ..._problem.options import LEAST_RTOL
from ..._problem.problem import Problem, Tolerances
from ..._problem.resets import CHANGE, OWN_SHIFT, STAGES, UNSHIFT, Resets
from ..._problem.sparsity import Pattern
from ..._problem.system import Args, System
from ..._results.result import Result
from ..._trace.arguments import numbers_in, with_numbers
from ..._trace.capture import values_of
from .extension import Extension, Inputs

# Smooth errors cancel between the copies. Those at a jump do not, and the increment magnifies them.
_LOOSEST_RTOL = 1e-8
_TIGHTER = 0.1  # since the mean over all copies hides the error of one that jumps
_LEAST_INCREMENT = 6e-6  # relative
_ONE_SIDED = 0.1  # of their sum: quotients that differ by more give no derivative
_LINEAR, _ROUNDINGS = 1e-3, 100  # the same for an increment that was made larger
_MOST_EQUATIONS = 4000


class Copies(Extension):
    def __init__(self, problem: Problem, wanted: Inputs, chooser: Chooser) -> None:
        super().__init__(problem, wanted, _movable(problem, wanted.numbers))
        own, size = self._size, self._size * (1 + 2 * self._directions)
        self._require_room(size, _MOST_EQUATIONS)
        rtol = min(float(problem.tolerances.rtol.max()), _LOOSEST_RTOL) * problem.method.adaptive
        self._increment = max(rtol**0.5, _LEAST_INCREMENT)
        self._is_blind = chooser.tracing.reads_time and problem.method.adaptive
        self._components, mass = np.arange(size) % own, problem.system.mass
        rows = np.arange(size).repeat(own)
        blocks = Pattern(rows, rows // own * own + np.arange(len(rows)) % own)
        self._system = System(
            partial(_slopes, problem.system),
            None,
            None,
            False,
            size,
            False,
            blocks,
            mass=mass and mass.repeated(np.arange(size).reshape(-1, own), size),
        )
        if (resets := problem.options.resets) is not None:
            triggers = (x._replace(function=partial(_of_first, x, own)) for x in resets.triggers)
            stages = partial(_stage, problem.system, resets)
            self._resets = resets._replace(triggers=tuple(triggers), with_shifts=stages)
        self._backend = chooser.backend_for(self._at_rest(problem), None, None)

    def _judge(self, extended: Problem, wide: Result, found: Result) -> None:
        size, bend, gap = self._bends(wide)
        noise = self._increment * (
            10 * self._increment * size + extended.tolerances.atol[: self._size] / _TIGHTER
        )
        for member in np.flatnonzero((bend > _ONE_SIDED * gap + noise).any(axis=(0, 1))).tolist():
            found[member].warn(
                "the sensitivities are differences, and the forward and backward ones disagree. "
                "The solution may not be smooth in its inputs",
            )

    def _is_sound(self, wide: Result, first: Result) -> Array:
        """A larger increment must still act linearly."""
        size, bend, gap = self._bends(wide)
        is_linear = np.asarray((bend <= _LINEAR * gap + _ROUNDINGS * EPS * size).all(axis=1))
        return np.asarray(super()._is_sound(wide, first) & is_linear[: len(self._varied)])

    def _bends(self, wide: Result) -> tuple[Array, Array, Array]:
        """Over time, the largest y, and second and first difference in each direction."""
        blocks = self._blocks(wide.y)
        y, up, down = blocks[:, :1], blocks[:, 1::2], blocks[:, 2::2]
        size, bend, gap = (
            np.fmax.reduce(np.abs(x), initial=0) for x in (y, up + down - 2 * y, up - down)
        )
        return size, bend, gap

    def _units(self, problem: Problem, states: Array) -> Array:
        rtol, atol = problem.tolerances
        sizes = np.fmax.reduce(np.abs(states[:, : self._size]), initial=0)
        return np.asarray(sizes + problem.method.adaptive * atol / rtol)

    def _extended(self, problem: Problem, scales: Array, first_slopes: Array) -> Problem:
        increments, members = self._increment * first_slopes, problem.members
        copies = np.stack([problem.y0 + increments, problem.y0 - increments], axis=1)
        y0 = np.broadcast_to(problem.y0, (self._size, members))
        args = [(self._shifted(problem.args_of(k), own),) for k, own in enumerate(scales.T)]
        rtol, atol = problem.tolerances
        wanted = np.maximum(_TIGHTER * np.minimum(rtol, _LOOSEST_RTOL), LEAST_RTOL)
        tolerances = Tolerances(wanted, wanted / rtol * atol)
        wide = self._with(problem, np.vstack([y0, copies.reshape(-1, members)]), args, tolerances)
        return wide.with_unseen_forcing() if self._is_blind else wide

    def _shifted(self, args: Args, scales: Array) -> list[Args]:
        """Those of each copy."""
        copies = [args]
        for k, scale in zip(self._varied.tolist(), scales.tolist(), strict=True):
            for increment in (self._increment, -self._increment):
                copies.append(_moved(args, k, increment * scale))
        return copies + [args] * 2 * len(self._starts)

    def _with_slopes(self, states: Array) -> Array:
        blocks = self._blocks(states)
        slopes = (blocks[:, 1::2] - blocks[:, 2::2]) / (2 * self._increment)
        return np.concatenate([blocks[:, :1], slopes], axis=1)

    def _numbers(self, problem: Problem) -> Array:
        return np.array([numbers_in(tuple(args)) for args in problem.args], float)[:, self._varied]

    def _sizes(self, problem: Problem) -> Array:
        """The increment of a 0 must also show in the large components."""
        sizes, y0 = super()._sizes(problem), np.abs(problem.y0)
        return np.where(y0[self._starts], sizes, np.sqrt(sizes * np.maximum(y0.max(axis=0), sizes)))


def _slopes(system: System, t: float, state: Array, copies: list[Args]) -> Array:
    y = state.reshape(len(copies), -1, 1)
    f = np.empty_like(y)
    for k, args in enumerate(copies):
        system.slopes(t, y[k], args, f[k])
    return f.ravel()


def _of_first(trigger: Event, size: int, t: float, state: Array, copies: list[Args]) -> float:
    return trigger.value(t, state[:size], copies[0])


def _stage(system: System, resets: Resets, t: float, rows: Array, args: Args) -> Array:
    """A stage of a reset. Each copy is taken along its tangent to its own time for it, and back."""
    (copies,) = args
    y, shift, f, code = rows.reshape(len(rows), len(copies), -1)
    number, stage = divmod(int(code[0, 0]), STAGES)
    if stage == CHANGE:
        points = zip(t + shift[:, 0], y, copies, strict=True)
        y = np.array([resets.changed(system, number, *point) for point in points])
        return np.array([y.ravel(), shift.ravel()])
    trigger = next((x for x in resets.triggers if x.reset == number + 1), None)
    if stage == OWN_SHIFT and trigger is not None and not resets.repeats_trigger(trigger):
        values = np.array([trigger.value(t, *point) for point in zip(y, copies, strict=True)])
        shift = np.outer(
            (values[0] - values) / _rate(trigger, t, y[0], f[0], copies[0]), np.ones(y.shape[1])
        )
    return np.array([(y + (-f if stage == UNSHIFT else f) * shift).ravel(), shift.ravel()])


def _rate(trigger: Event, t: float, y: Array, f: Array, args: Args) -> float:
    """Along the path."""
    scale = min(np.abs(y).max() / (np.abs(f).max() + TINY), abs(t) or 1.0) or abs(t) or 1.0
    reach = (t + max(_LEAST_INCREMENT * scale, 1e-10 * abs(t))) - t
    ahead, behind = (trigger.value(t + x, y + x * f, args) for x in (reach, -reach))
    return float((ahead - behind) / (2 * reach))


def _moved(args: Args, k: int, change: float) -> Args:
    numbers = numbers_in(args)
    numbers[k] += change
    return with_numbers(args, numbers)


def _movable(problem: Problem, wanted: Sequence[int]) -> list[int]:
    """All those numbers in args but the integers that fun needs as such."""
    system, args, t = problem.system, problem.args_of(0), np.array(problem.times.span[:1])
    numbers = numbers_in(args)
    return [
        k
        for k in wanted
        if isinstance(numbers[k], float)
        or values_of(system, system.fun, t, problem.y0[:, :1], _moved(args, k, 1e-9))[0] is not None
    ]
