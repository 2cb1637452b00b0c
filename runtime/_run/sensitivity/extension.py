"""A problem's system, extended so that it also gives the sensitivities of its solution."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from ..._backends.backend import Backend
from ..._problem.floats import Array
from ..._problem.options import Noise, Options
from ..._problem.problem import Members, Problem, Tolerances
from ..._problem.resets import Resets
from ..._problem.system import System
from ..._results.result import Result
from ..._trace.traced_system import TracedSystem
from ..integrate import integrate
from ..progress import quiet
from ..warm import warm_call

_LEAST_RESOLVED = 0.03  # of `_units`: a sensitivity that stays below this is solved for again
_MOST_RESCALINGS = 2


class Inputs(NamedTuple):
    """Those that the derivatives are wanted by."""

    numbers: Sequence[int]  # by their places among the numbers in args
    starts: Sequence[int]  # components of y0
    in_y0: Sequence[int] = ()  # those of the numbers that y0 is a function of


class Extension(ABC):
    """Its *directions* are the ``varied`` numbers in args, and then the starts of y0.

    In each, the input moves at the rate of a *scale*, so that sensitivities have y's units and the
    tolerances apply to them. That is the input's own size. Where a small parameter has an effect
    that the tolerances cannot see, it is larger, up to 1.

    A wanted number that is not varied is ``idle``, as nothing reads it, or has no derivative.
    """

    traced: TracedSystem | None = None  # that it rests on
    _system: System
    _backend: Backend
    _components: Array  # for each entry of the extended state: the one of y that it belongs to
    _resets: Resets | None = None

    def __init__(
        self, problem: Problem, wanted: Inputs, varied: list[int], idle: Sequence[int] = ()
    ) -> None:
        self._varied, self._starts = np.array(varied, int), np.array(wanted.starts, int)
        self._size, self._directions = problem.system.size, len(varied) + len(wanted.starts)
        self._moving_y0 = [(varied.index(k), j) for j, k in enumerate(wanted.in_y0) if k in varied]
        places = {k: place for place, k in enumerate(wanted.numbers, 1)}  # in a jet
        self._unsolved = np.full((1 + len(places) + len(wanted.starts), 1, 1), np.nan)
        self._unsolved[[places[k] for k in idle]] = 0
        self._solved = [
            0,
            *(places[k] for k in varied),
            *range(1 + len(places), len(self._unsolved)),
        ]
        self._of_starts = np.arange(len(varied), self._directions)
        self._warm: list[Any] = []
        self._options: tuple[Options, Options] | None = None  # the last, and ours for those

    def solve(self, problem: Problem, y0_slopes: Array | None = None) -> Result:
        """The noise-free paths. In a state, y is followed by its derivative in each direction.

        ``y0_slopes`` is (numbers in y0, size, members).
        """
        scales, sizes = self._first_scales(problem), self._sizes(problem)
        wide, found = self._solve_at(problem, scales, sizes, y0_slopes)
        for _ in range(_MOST_RESCALINGS):
            larger = self._larger_scales(problem, found.y, scales)
            if larger is None:
                break
            wide, again = self._solve_at(problem, larger, sizes, y0_slopes)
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

    def jets(self, states: Array) -> Array:
        """From those states to (times, 1 + wanted numbers + starts, size, members), y first."""
        blocks = self._blocks(states)
        if len(self._solved) == len(self._unsolved):
            return blocks
        found = np.empty((len(blocks), len(self._unsolved), *blocks.shape[2:]))
        found[:] = self._unsolved
        found[:, self._solved] = blocks
        return found

    def _solve_at(
        self, problem: Problem, scales: Array, sizes: Array, y0_slopes: Array | None
    ) -> tuple[Result, Result]:
        """The extended system's own result, and that of `solve`."""
        rates = np.empty((1 + self._directions, 1, problem.members))
        rates[0], rates[1 : 1 + len(scales), 0], rates[1 + len(scales) :, 0] = 1.0, scales, sizes
        first = np.zeros((self._directions, self._size, problem.members))
        first[self._of_starts, self._starts] = sizes
        for direction, place in self._moving_y0:
            assert y0_slopes is not None
            first[direction] = y0_slopes[place] * scales[direction]
        extended = self._extended(problem, scales, first)
        wide = self._integrate(extended)

        def unscaled(states: Array) -> Array:
            both = self._with_slopes(states) / rates
            return both.reshape(len(both), len(rates) * self._size, problem.members)

        outcomes = {k: replace(outcome, warning=None) for k, outcome in wide.outcomes.items()}
        found = Result(wide.t, unscaled(wide.y), wide.work, wide.step, outcomes)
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

    def _first_scales(self, problem: Problem) -> Array:
        """Of the varied numbers, with a column for each member or one for all."""
        sizes = np.abs(self._numbers(problem)).T
        return np.asarray(sizes + (sizes == 0.0))

    def _larger_scales(self, problem: Problem, states: Array, scales: Array) -> Array | None:
        """None if these will do."""
        if not np.count_nonzero(scales < 1.0) or (units := self._units(problem, states)) is None:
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
    def _extended(self, problem: Problem, scales: Array, first_slopes: Array) -> Problem:
        """The slopes are (directions, size, members), times the scales."""

    @abstractmethod
    def _with_slopes(self, states: Array) -> Array:
        """From extended states to (times, 1 + directions, size, members), times the scales."""

    @abstractmethod
    def _numbers(self, problem: Problem) -> Array:
        """Those that are varied, with a row for each member or one for all."""

    @abstractmethod
    def _units(self, problem: Problem, states: Array) -> Array | None:
        """By component: the size of a scaled sensitivity that is found well. None if all are."""

    @abstractmethod
    def _judge(self, extended: Problem, wide: Result, found: Result) -> None:
        """Warn in ``found`` of derivatives that may be wrong, and make NaN those that are."""

    def _at_rest(self, problem: Problem) -> Problem:
        """An extended problem from which a back end can take its shape."""
        first = np.zeros((self._directions, self._size, problem.members))
        return self._extended(problem, self._first_scales(problem), first)

    def _require_room(self, equations: int, most: int) -> None:
        if equations > most:
            hint = ' Try sensitivities="args".' * (len(self._starts) == self._size > 1)
            raise ValueError(
                f"the sensitivities of {self._size:,} components to {self._directions:,} numbers "
                f"take {equations:,} equations, and the limit is {most:,}.{hint}"
            )

    def _blocks(self, states: Array) -> Array:
        times, equations, members = states.shape
        return states.reshape(times, equations // self._size, self._size, members)

    def _sizes(self, problem: Problem) -> Array:
        """Of the initial values that are varied. The tolerances say what counts as small."""
        sizes, (rtol, atol) = np.abs(problem.y0), problem.tolerances
        if not len(self._starts):
            return sizes[:0]
        largest = np.maximum.reduce(sizes)
        largest = np.where(largest, largest, 1.0)
        sizes = np.maximum(sizes, np.minimum(atol / rtol, largest)).take(self._starts, axis=0)
        return np.asarray(np.where(sizes, sizes, largest))

    def _with(self, problem: Problem, y0: Array, args: Members, tolerances: Tolerances) -> Problem:
        """The extended problem. The tolerances are those of y."""
        rtol, atol = (x.take(self._components, axis=0) for x in tolerances)
        return problem.for_system(
            self._system, self._options_for(problem.options), Tolerances(rtol, atol), y0, args
        )

    def _options_for(self, given: Options) -> Options:
        if (last := self._options) is not None and last[0] is given:
            return last[1]
        options = given._replace(
            samples=0, noise=Noise(), events=None, observed=None, dense_output=False
        )
        if self._resets is not None:
            options = options._replace(events=self._resets.triggers or None, resets=self._resets)
        self._options = given, options
        return options
