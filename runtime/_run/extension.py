"""A problem's system, extended so that it also gives the sensitivities of its solution."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._engines.choice import Chooser
from .._engines.engine import Engine
from .._problem.floats import Array
from .._problem.options import Noise
from .._problem.problem import Members, Problem
from .._problem.system import System
from .._results.result import Result
from .._trace import variations
from .._trace.arguments import numbers_in
from .._trace.capture import Trace
from .._trace.guards import guards_of
from .._trace.program import MAX_SIZE, Inputs, TooLong
from .._trace.traced_system import TracedSystem
from .integrate import integrate
from .progress import quiet


class Extension(ABC):
    """Its *directions* are the ``varied`` numbers in args, and then the ``starts`` of y0.

    In each, the input moves at the rate of its own size, so that sensitivities have y's units.
    """

    traced: TracedSystem | None = None  # that it rests on
    _system: System
    _engine: Engine

    def __init__(self, problem: Problem, varied: list[int], starts: Sequence[int]) -> None:
        self._varied, self._starts = np.array(varied, dtype=int), np.array(starts, dtype=int)
        self._size = problem.system.size
        self._count, self._directions = (
            len(numbers_in(problem.args_of(0))),
            len(varied) + len(starts),
        )

    def solve(self, problem: Problem) -> Result:
        """The noise-free paths of the extended system."""
        return integrate(self._extended(problem), self._engine, quiet)

    def derivatives(self, problem: Problem, states: Array) -> Array:
        """From extended states to (times, numbers in args + starts, size, members)."""
        slopes, numbers = self._slopes(self._blocks(states)), np.abs(self._numbers(problem)).T
        found = np.full((len(slopes), self._count + len(self._starts), *slopes.shape[2:]), np.nan)
        found[:, self._varied] = slopes[:, : len(numbers)] / np.where(numbers, numbers, 1)[:, None]
        found[:, self._count :] = slopes[:, len(numbers) :] / self._sizes(problem)[:, None]
        return found

    def doubtful(self, problem: Problem, states: Array) -> list[int]:
        """The members whose solutions seem to have no derivative."""
        return []

    @abstractmethod
    def _extended(self, problem: Problem) -> Problem: ...

    @abstractmethod
    def _slopes(self, blocks: Array) -> Array:
        """(times, directions, size, members)"""

    @abstractmethod
    def _numbers(self, problem: Problem) -> Array:
        """Those that are varied, with a row for each member or one for all."""

    def _require_room(self, equations: int, most: int) -> None:
        if equations > most:
            raise ValueError(
                f"the sensitivities of {self._size:,} components to {self._directions:,} numbers "
                f"take {equations:,} equations, and the limit is {most:,}"
            )

    def _blocks(self, states: Array) -> Array:
        return states.reshape(
            len(states), self._system.size // self._size, self._size, states.shape[2]
        )

    def _sizes(self, problem: Problem) -> Array:
        """Of the initial values that are varied. The tolerances say what counts as small."""
        sizes, (rtol, atol, *_) = np.abs(problem.y0), problem.tolerances
        largest = sizes.max(axis=0)
        largest += largest == 0
        sizes = np.maximum(sizes, np.minimum(atol / rtol, largest)).take(self._starts, axis=0)
        return np.asarray(np.where(sizes, sizes, largest))

    def _first_slopes(self, problem: Problem) -> Array:
        slopes = np.zeros((self._directions, *problem.y0.shape))
        slopes[np.arange(len(self._varied), self._directions), self._starts] = self._sizes(problem)
        return slopes

    def _with(
        self, problem: Problem, more: Array, args: Members, tightening: Array | float
    ) -> Problem:
        """The extended problem, in which these states follow y0."""
        options, (rtol, atol, *_) = problem.options, problem.tolerances
        if options.samples or options.needs_nodes:
            options = options._replace(samples=0, noise=Noise(), events=None, dense_output=False)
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
        self._system = System(_Function(trace), None, None, True, size, False)
        self._engine = chooser.engine_for(self._extended(problem), trace, guards)

    def _extended(self, problem: Problem) -> Problem:
        return self._with(problem, self._first_slopes(problem), self._numbers(problem), 1.0)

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
