"""The family of methods that takes an adaptive path's next steps, and the changes between them."""

from typing import Any

import numpy as np

from .._backends.backend import Backend, Paths, Routine
from .._kernels.adaptive import own_steps
from .._kernels.adaptive.own_steps import LEAST_LEFT, PATIENCE, RUNNING, Keep
from .._problem.floats import Array
from .._problem.method import SWITCHING, Method
from .._problem.options import Noise
from .._problem.problem import Problem
from .._results.result import Work

# What one family hands on to the other.
NUMBERS = (
    *("family.t", "model.low", "model.high", "segment", "end", "nodes", "steps"),
    *(
        "interpolator.written",
        "detector.time_scale",
        "detector.longest",
        "detector.released",
        "damped_at",
    ),
)
ARRAYS = ("family.y", "model.modes", "randomness.z")
KEEP_NODES = Keep(nodes=True)
_STEPS_A_DIFFERENCE = 4  # of Adams, that each column of differences costs over a run
_NO_WORK = Work()
_BRIEF = 3  # times the patience: a family that is left so soon was no better


def routine_for(method: Method) -> Routine:
    return own_steps.by_bdf if method.is_bdf else own_steps.by_adams


def jacobian_cost_of_bdf(backend: Backend) -> float:
    """In steps of Adams. It raises ValueError if there is no room for a Jacobian."""
    jacobians = backend.jacobians
    return float(_STEPS_A_DIFFERENCE * jacobians.columns * (jacobians.exact is None))


def repays(problem: Problem, t: Any, h: Any, jacobian_cost: float) -> Any:
    """Whether enough steps of that length are left."""
    return abs(problem.times.span[1] - t) > (LEAST_LEFT + jacobian_cost) * abs(h) * (1 - 1e-9)


def switch_delay_after(nodes: Any, switch_delay: Any) -> Any:
    """After a family has had that many."""
    return switch_delay + (nodes < _BRIEF * (PATIENCE + switch_delay)) * (switch_delay + PATIENCE)


class Families:
    """``paths`` is the state of the one whose turn it is."""

    def __init__(self, problem: Problem, backend: Backend, noise: Noise, number: int) -> None:
        self._problem, self._backend, self._noise, self._number = problem, backend, noise, number
        self._rested = _NO_WORK  # of the earlier turns
        self._turns: list[int] = []  # the first node of each after the first
        self._switch_delay = 0
        self.refusal: str | None = None  # why BDF cannot take over
        self.method, self.paths = problem.method, self._fresh(problem.method)
        self.paths.set("family.y", problem.y0)

    def _fresh(self, method: Method) -> Paths:
        paths = range(self._number, self._number + 1)
        return self._backend.paths(
            self._problem, routine_for(method), (method, self._noise, KEEP_NODES), paths
        )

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
        if self._turns:
            self._switch_delay = int(
                switch_delay_after(nodes - self._turns[-1], self._switch_delay)
            )
        self._rested, self.method = self.work, SWITCHING[not self.method.is_bdf]
        self._turns.append(nodes)
        self.paths = self._fresh(self.method)
        for name in NUMBERS:
            self.paths.set(name, old.number(name))
        for name in ARRAYS:
            self.paths.set(name, old.get(name))
        self.paths.set("takes_over", 1)
        self.paths.set("switch_delay", self._switch_delay)

    def _repays_bdf(self) -> bool:
        paths = self.paths
        try:
            jacobian_cost = jacobian_cost_of_bdf(self._backend)
        except ValueError as error:
            self.refusal = str(error)
            paths.set("jacobian_cost", np.inf)
            return False
        paths.set("jacobian_cost", jacobian_cost)
        return bool(
            repays(
                self._problem, paths.number("family.t"), paths.number("control.h"), jacobian_cost
            )
        )
