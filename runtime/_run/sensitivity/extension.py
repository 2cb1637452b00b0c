"""A problem's system, extended so that it also gives the sensitivities of its solution."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import is_
from typing import Any

import numpy as np

from ..._backends.backend import Backend
from ..._backends.choice import Chooser
from ..._graph.guards import guards_of
from ..._graph.program import MAX_SIZE, Inputs, TooLong, prune
from ..._problem.floats import Array
from ..._problem.mass import Mass
from ..._problem.options import Noise
from ..._problem.problem import Members, Problem
from ..._problem.resets import Resets
from ..._problem.system import Args, System
from ..._results.result import Result
from ..._trace import variations
from ..._trace.arguments import numbers_in
from ..._trace.capture import Trace
from ..._trace.resets import staged_resets
from ..._trace.traced_system import TracedSystem
from ..integrate import integrate
from ..progress import quiet
from ..warm import warm_call

_LEAST_RESOLVED = 0.03  # of `_units`: a sensitivity that stays below this is solved for again
_MOST_RESCALINGS = 2


class Extension(ABC):
    """Its *directions* are the ``varied`` numbers in args, and then the ``starts`` of y0.

    In each, the input moves at the rate of a *scale*, so that sensitivities have y's units and the
    tolerances apply to them. That is the input's own size. Where a small parameter has an effect
    that the tolerances cannot see, it is larger, up to 1.
    """

    traced: TracedSystem | None = None  # that it rests on
    _system: System
    _backend: Backend
    _resets: Resets | None = None

    def __init__(self, problem: Problem, varied: list[int], starts: Sequence[int]) -> None:
        self._varied, self._starts = np.array(varied, dtype=int), np.array(starts, dtype=int)
        self._size, self._warm = problem.system.size, list[Any]()
        self._count = len(numbers_in(problem.args_of(0)))
        self._directions = len(varied) + len(starts)

    def solve(self, problem: Problem) -> Result:
        """The noise-free paths. In a state, y is followed by its derivative in each direction."""
        scales, sizes = self._own_scales(problem), self._sizes(problem)
        wide, found = self._solve_at(problem, scales, sizes)
        for _ in range(_MOST_RESCALINGS):
            larger = self._larger_scales(problem, found.y, scales)
            if larger is None:
                break
            wide, again = self._solve_at(problem, larger, sizes)
            is_better = (larger > scales) & self._is_sound(wide, found)
            if is_better.any():
                is_lost = self._blocks(np.isnan(again.y) & ~np.isnan(found.y))
                is_better &= ~is_lost[:, 1 : 1 + len(scales)].any(axis=(0, 2))
            for old, new in ((found.y, again.y), (found.corrected, again.corrected)):
                if old is not None and new is not None and is_better.any():
                    old, new = (self._blocks(x)[:, 1 : 1 + len(scales)] for x in (old, new))
                    np.copyto(old, new, where=is_better[:, None])
            if not is_better.any():
                break
            scales = larger
        return found

    def derivatives(self, states: Array) -> Array:
        """From those states to (times, numbers in args + starts, size, members)."""
        slopes, varied = self._blocks(states)[:, 1:], len(self._varied)
        found = np.full((len(slopes), self._count + len(self._starts), *slopes.shape[2:]), np.nan)
        found[:, self._varied], found[:, self._count :] = slopes[:, :varied], slopes[:, varied:]
        return found

    def _solve_at(self, problem: Problem, scales: Array, sizes: Array) -> tuple[Result, Result]:
        """The extended system's own result, and that of `solve`."""
        extended = self._extended(problem, scales, sizes)
        wide = self._integrate(extended)
        rates = np.empty((self._directions, 1, problem.members))
        rates[: len(scales), 0], rates[len(scales) :, 0] = scales, sizes

        def unscaled(states: Array) -> Array:
            blocks = self._blocks(states)
            both = np.concatenate([blocks[:, :1], self._slopes(blocks) / rates], axis=1)
            return both.reshape(len(both), (1 + self._directions) * self._size, problem.members)

        outcomes = {k: replace(outcome, warning=None) for k, outcome in wide.outcomes.items()}
        found = replace(wide, y=unscaled(wide.y), outcomes=outcomes)
        found.corrected = None if wide.corrected is None else unscaled(wide.corrected)
        self._judge(extended, wide, found)
        return wide, found

    def _integrate(self, extended: Problem) -> Result:
        """By a warm call, if the last one had the same options and limits."""
        key = extended.options, extended.limits
        if extended.members > 1 or extended.ends is not None or not extended.method.adaptive:
            return integrate(extended, self._backend, quiet)
        try:
            known, warm = self._warm.pop()  # while it is in use, for threads
        except IndexError:
            known, warm = (None, None), None
        result = warm(extended) if warm and all(map(is_, key, known)) else None
        if result is None:
            warm, result = (
                warm_call(extended, self._backend),
                integrate(extended, self._backend, quiet),
            )
        self._warm[:] = [(key, warm)]
        return result

    def _own_scales(self, problem: Problem) -> Array:
        """Of the varied numbers, with a column for each member or one for all."""
        sizes = np.abs(self._numbers(problem)).T
        return np.where(sizes, sizes, 1.0)

    def _larger_scales(self, problem: Problem, states: Array, scales: Array) -> Array | None:
        """None if these will do."""
        if scales.min(initial=1) >= 1 or (units := self._units(problem, states)) is None:
            return None
        slopes = self._blocks(states)[:, 1 : 1 + len(scales)]
        with np.errstate(all="ignore"):
            effects = np.fmax.reduce(np.abs(slopes) / units, axis=(0, 2), initial=0)
            is_unseen = (effects * scales < _LEAST_RESOLVED) & (scales < 1)
            if not is_unseen.any():
                return None
            return np.where(is_unseen, np.minimum(np.exp2(-np.floor(np.log2(effects))), 1), scales)

    def _is_sound(self, wide: Result, first: Result) -> Array:
        """By varied number and member: whether a solve at larger scales may replace the first."""
        is_sound = np.full((len(self._varied), wide.y.shape[2]), len(wide.y) == len(first.y))
        is_sound[:, wide.failures] = False
        return is_sound

    @abstractmethod
    def _extended(self, problem: Problem, scales: Array, sizes: Array) -> Problem: ...

    @abstractmethod
    def _slopes(self, blocks: Array) -> Array:
        """(times, directions, size, members), times the scales."""

    @abstractmethod
    def _numbers(self, problem: Problem) -> Array:
        """Those that are varied, with a row for each member or one for all."""

    @abstractmethod
    def _units(self, problem: Problem, states: Array) -> Array | None:
        """By component: the size of a scaled sensitivity that is found well. None if all are."""

    @abstractmethod
    def _judge(self, extended: Problem, wide: Result, found: Result) -> None:
        """Warn in ``found`` of derivatives that may be wrong, and make NaN those that are."""

    def _require_room(self, equations: int, most: int) -> None:
        if equations > most:
            raise ValueError(
                f"the sensitivities of {self._size:,} components to {self._directions:,} numbers "
                f"take {equations:,} equations, and the limit is {most:,}"
            )

    def _mass(self, problem: Problem, size: int) -> Mass | None:
        return problem.system.mass and problem.system.mass.repeated(size // self._size)

    def _blocks(self, states: Array) -> Array:
        times, equations, members = states.shape
        return states.reshape(times, equations // self._size, self._size, members)

    def _sizes(self, problem: Problem) -> Array:
        """Of the initial values that are varied. The tolerances say what counts as small."""
        sizes, (rtol, atol) = np.abs(problem.y0), problem.tolerances
        largest = sizes.max(axis=0)
        largest += largest == 0
        sizes = np.maximum(sizes, np.minimum(atol / rtol, largest)).take(self._starts, axis=0)
        return np.asarray(np.where(sizes, sizes, largest))

    def _first_slopes(self, problem: Problem, sizes: Array) -> Array:
        slopes = np.zeros((self._directions, *problem.y0.shape))
        slopes[np.arange(len(self._varied), self._directions), self._starts] = sizes
        return slopes

    def _with(
        self, problem: Problem, more: Array, args: Members, tightening: Array | float
    ) -> Problem:
        """The extended problem, in which these states follow y0."""
        options, (rtol, atol) = problem.options, problem.tolerances
        if options.samples or options.needs_nodes:
            options = options._replace(
                samples=0, noise=Noise(), events=None, observed=None, dense_output=False
            )
        if self._resets is not None:
            options = options._replace(events=self._resets.triggers or None, resets=self._resets)
        y0 = np.concatenate([problem.y0, more.reshape(-1, problem.y0.shape[1])])
        rows = np.arange(len(y0)) % self._size
        tolerances = problem.tolerances._replace(
            rtol=(tightening * rtol)[rows], atol=(tightening * atol)[rows]
        )
        wide = replace(problem, system=self._system, y0=y0, args=args, paths=range(0))
        wide.options, wide.tolerances = options, tolerances
        return wide


class Variations(Extension):
    """By the variational equations of a trace, whose parameters are the varied numbers."""

    def __init__(
        self,
        problem: Problem,
        varied: list[int],
        starts: Sequence[int],
        chooser: Chooser,
        traced: TracedSystem,
    ) -> None:
        super().__init__(problem, varied, starts)
        self.traced, size = traced, self._size * (1 + self._directions)
        self._require_room(size, MAX_SIZE)
        fun, is_held = traced.fun, problem.method.adaptive
        held = guards_of(fun.program, fun.constants, is_varied=True) if is_held else None
        try:
            trace, guards = variations.extended(fun, held, len(varied), self._directions)
        except TooLong as error:
            raise ValueError(f"fun is too long to have sensitivities: with them {error}") from None
        self._system = System(
            _Function(trace), None, None, True, size, False, mass=self._mass(problem, size)
        )
        self._may_jump, self._singularities = variations.may_shift_a_jump(held), None
        if variations.Singularities.may_lie_in(fun):
            self._singularities = variations.Singularities(fun, len(varied), self._directions)
        others = self._extend_resets(problem, traced)
        extended = self._extended(problem, self._own_scales(problem), self._sizes(problem))
        self._backend = chooser.backend_for(extended, trace, guards, *others)

    def _extend_resets(self, problem: Problem, traced: TracedSystem) -> tuple[Trace | None, ...]:
        """Returns the traces of their triggers and of their stages."""
        resets, changes = problem.options.resets, traced.changes
        if resets is None or changes is None:
            return ()
        stages = staged_resets(changes, resets, self._size, len(self._varied), self._directions)
        nodes, outputs = changes.program
        values = outputs[len(resets.changes) * self._size :]
        triggers = tuple(
            x._replace(function=_Trigger(replace(changes, program=prune(nodes, [value]))))
            for x, value in zip(resets.triggers, values, strict=True)
        )
        self._resets = resets._replace(triggers=triggers, with_shifts=_Stages(stages))
        return replace(changes, program=prune(nodes, values)) if triggers else None, stages

    def _extended(self, problem: Problem, scales: Array, sizes: Array) -> Problem:
        numbers = np.empty((scales.shape[1], 2 * len(scales)))
        numbers[:, : len(scales)], numbers[:, len(scales) :] = self._numbers(problem), scales.T
        wide = self._with(problem, self._first_slopes(problem, sizes), numbers, 1.0)
        wide.parameters = numbers
        return wide

    def _units(self, problem: Problem, states: Array) -> Array | None:
        rtol, atol = problem.tolerances
        return 16 * atol / rtol if problem.method.adaptive else None

    def _judge(self, extended: Problem, wide: Result, found: Result) -> None:
        start, end = extended.times.span
        released = {k: x.released_at for k, x in wide.outcomes.items() if x.released_at is not None}
        for member, since in released.items() if self._may_jump else ():
            found[member].warn(
                f"from t = {since:g} fun chatters or stalls at a switch, so the sensitivities miss "
                "the shift of any jump from there on",
            )
        if self._singularities is None:
            return
        assert extended.parameters is not None
        first = np.broadcast_to(extended.y0, (1, *wide.y.shape[1:]))
        t, states = np.append(start, wide.t), np.concatenate([first, wide.y]).swapaxes(0, 1)
        is_singular = self._singularities.at(t, states, extended.parameters, end - start)
        if not is_singular.any():
            return
        is_lost = np.logical_or.accumulate(is_singular, axis=1)[:, 1:] & (t[1:, None] != start)
        for values in (found.y, found.corrected):
            if values is not None:
                np.copyto(
                    self._blocks(values)[:, 1:], np.nan, where=is_lost.swapaxes(0, 1)[:, :, None]
                )
        for member in np.flatnonzero(is_lost.any(axis=(0, 1))).tolist():
            found[member].warn(
                "some sensitivities are NaN. The path stays where fun has no derivative by those "
                "inputs, as a root has none at 0",
            )

    def _slopes(self, blocks: Array) -> Array:
        return blocks[:, 1:]

    def _numbers(self, problem: Problem) -> Array:
        assert problem.parameters is not None
        return problem.parameters


@dataclass
class _Function:
    """The extended trace in Python, for the NumPy back end and for diagnoses."""

    trace: Trace

    def __call__(self, t: float, y: Array, *parameters: float) -> Array:
        inputs = Inputs([t], y, parameters, self.trace.constants, defaultdict(lambda: np.nan))
        return self.trace.program.evaluate(inputs, np.empty_like(y))


@dataclass
class _Trigger:
    """Likewise."""

    trace: Trace

    def __call__(self, t: float, y: Array, *parameters: float) -> float:
        inputs = Inputs([t], y, parameters, self.trace.constants)
        return float(self.trace.program.evaluate(inputs, np.empty(1))[0])


@dataclass
class _Stages:
    """Likewise."""

    trace: Trace

    def __call__(self, t: float, rows: Array, parameters: Args) -> Array:
        inputs = Inputs([t], rows.ravel(), parameters, self.trace.constants)
        return self.trace.program.evaluate(inputs, np.empty(rows[:2].size)).reshape(2, -1)
