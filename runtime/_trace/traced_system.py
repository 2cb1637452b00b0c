"""The traces of a problem's functions, and whether they still hold for another call."""

from dataclasses import replace

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Members, Problem
from .arguments import Inputs, split
from .capture import Point, capture
from .program import Untraceable
from .scope import Snapshot

_PLAIN = frozenset((float, int, np.float64))


class TracedSystem:
    """It raises `Untraceable` if there is none within that many operations."""

    def __init__(self, problem: Problem, most: int) -> None:
        system, point = problem.system, Point.start_of(problem)
        self.fun, self.alpha = capture(system, point, system.fun, system.dim, most), None
        self._roots: tuple[object, ...] = (system.fun,)
        if system.alpha is not None:
            one_by_one, without_args = replace(system, vectorized=False), replace(point, args=())
            self.alpha = capture(one_by_one, without_args, system.alpha, system.dim, most)
            self._roots += (system.alpha,)
        self._scope = Snapshot(*self._roots)
        self._layout = Snapshot(split(point.args, self.fun.inputs)[1])
        is_plain = self.fun.inputs == Inputs.ALL and _PLAIN.issuperset(map(type, point.args))
        self._plain_count = len(point.args) if is_plain else None
        if not self.accept(problem):
            raise Untraceable("the members' args differ in layout, or in a value it branches on")

    def accept(self, problem: Problem) -> bool:
        """Set the problem's parameters from its args, unless it needs another trace."""
        parameters = self._parameters(problem.args)
        if parameters is None or not self._scope.same(Snapshot(*self._roots)):
            return False
        problem.parameters = parameters
        return True

    def _parameters(self, members: Members) -> Array | None:
        count = self._plain_count
        if isinstance(members, np.ndarray) and members.shape[1] == count:
            return np.array(members, order="C")
        if all(len(args) == count and _PLAIN.issuperset(map(type, args)) for args in members):
            return np.array(members, dtype=float)
        numbers, rests = zip(
            *(split(tuple(args), self.fun.inputs) for args in members), strict=True
        )
        fits = all(self._layout.same(Snapshot(rest)) for rest in rests)
        return np.array(numbers, dtype=float) if fits else None
