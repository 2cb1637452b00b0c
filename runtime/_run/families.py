"""The family of methods that takes an adaptive path's next steps, and the changes between them."""

import numpy as np

from .._engines.engine import Engine, Paths, Routine
from .._methods import adaptive_steps
from .._methods.adaptive_steps import LEAST_LEFT, PATIENCE, RUNNING
from .._problem.floats import Array
from .._problem.method import SWITCHING, Method
from .._problem.options import Noise
from .._problem.problem import Problem
from .._results.result import Work

_NUMBERS = (
    *("family.t", "model.low", "model.high", "segment", "nodes", "steps"),
    *("interpolator.written", "watch.time_scale"),
)
_ARRAYS = ("family.y", "model.modes", "randomness.z")
_STEPS_A_DIFFERENCE = 4  # of Adams, that each column of differences costs over a run
_NO_WORK = Work()
_BRIEF = 3  # times the patience: a family that is left so soon was no better


def routine_for(method: Method) -> Routine:
    return adaptive_steps.by_bdf if method.is_bdf else adaptive_steps.by_adams


class Families:
    """``paths`` is the state of the one whose turn it is."""

    def __init__(self, problem: Problem, engine: Engine, noise: Noise, number: int) -> None:
        self._problem, self._engine, self._noise, self._number = problem, engine, noise, number
        self._other: Paths | None = None
        self._rested = _NO_WORK  # what that has done
        self._turns: list[int] = []  # the first node of each after the first
        self._reluctance = 0
        self.refusal: str | None = None  # why BDF cannot take over
        self.method, self.paths = problem.method, self._fresh(problem.method)
        self.paths.set("family.y", problem.y0)

    def _fresh(self, method: Method) -> Paths:
        paths = range(self._number, self._number + 1)
        return self._engine.paths(self._problem, routine_for(method), (method, self._noise), paths)

    @property
    def has_used_bdf(self) -> bool:
        return self.method.is_bdf or bool(self._turns)

    @property
    def work(self) -> Work:
        work = self.paths.work(self.method)
        return work.plus(self._rested) if self._turns else work

    def is_bdf(self, first: int, stop: int) -> Array:
        """For each of those nodes."""
        changes = np.searchsorted(self._turns, np.arange(first, stop), "right")
        return np.asarray(changes % 2 != self._problem.method.is_bdf)

    def change(self) -> None:
        """Answer a routine that has found itself unsuited: hand over, or tell it to go on."""
        old, nodes = self.paths, self.paths.number("nodes")
        old.set("status", RUNNING)
        if not self.method.is_bdf and not self._repays_bdf():
            return
        if self._turns and nodes - self._turns[-1] < _BRIEF * (PATIENCE + self._reluctance):
            self._reluctance = 2 * self._reluctance + PATIENCE
        self._turns.append(nodes)
        self._rested, self.method = old.work(self.method), SWITCHING[not self.method.is_bdf]
        self.paths, self._other = self._other or self._fresh(self.method), old
        for name in _NUMBERS:
            self.paths.set(name, old.number(name))
        for name in _ARRAYS:
            self.paths.set(name, old.get(name))
        for name, value in (("takes_over", 1), ("unsuited", 0), ("reluctance", self._reluctance)):
            self.paths.set(name, value)

    def _repays_bdf(self) -> bool:
        paths, jacobians = self.paths, self._engine.jacobians
        try:
            outlay = _STEPS_A_DIFFERENCE * jacobians.columns * (jacobians.exact is None)
        except ValueError as error:
            self.refusal = str(error)
            paths.set("outlay", np.inf)
            return False
        paths.set("outlay", float(outlay))
        left = abs(self._problem.times.span[1] - paths.number("family.t"))
        return bool(left > (LEAST_LEFT + outlay) * abs(paths.number("control.h")) * (1 - 1e-9))
