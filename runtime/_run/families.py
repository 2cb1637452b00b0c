"""The kernel state of some members, each under the family of methods that suits it now."""

from typing import Any

import numpy as np

from .._backends.backend import Backend, Name, Paths, Routine
from .._kernels.adaptive import status
from .._kernels.adaptive.own_steps import LEAST_LEFT, OwnSteps, by_adams, by_bdf
from .._kernels.state import names_of
from .._problem.floats import Array
from .._problem.method import ADAMS, BDF, CHANGING, Method
from .._problem.options import Noise
from .._problem.problem import Problem
from .diagnose.stability import is_wave

OWN = names_of(OwnSteps)
ROUTINES: dict[int, Routine] = {ADAMS: by_adams, BDF: by_bdf}
_OTHER = {ADAMS: BDF, BDF: ADAMS}
_STEPS_A_DIFFERENCE = 4  # of Adams, that each column of differences costs over a run
_STEPS_FOR_WAVES = (
    300_000  # since BDF seldom gains on them, and a large system pays for its factors
)
_POINT = (OWN.family.t, OWN.family.y)


def _is_carried(name: str) -> bool:
    """Whether a member takes a field along to the other family, which starts from t and y."""
    return not name.startswith("family.") or name in _POINT


class Families:
    """Each family in use has a block for every member, which is idle while the other has it."""

    def __init__(self, problem: Problem, backend: Backend, noise: Noise) -> None:
        self._problem, self._backend, self._noise = problem, backend, noise
        self._allocated: dict[int, Paths] = {}
        self.first = self._allocate(problem.method)
        self.refusal: str | None = None  # why BDF cannot take over
        self.forget_changes(problem)

    def forget_changes(self, problem: Problem) -> None:
        """For another run of one member, in the same memory."""
        self._problem, self.in_use = problem, {problem.method.family: self.first}
        self._sole: Paths | None = self.first  # that has all members, if one is known to
        self._changes: list[tuple[Array, Array, int]] = []  # members, their nodes, the new family

    def _allocate(self, method: Method) -> Paths:
        routine, constants = ROUTINES[method.family], (method, self._noise)
        paths = self._backend.paths(self._problem, routine, constants, range(1))
        self._allocated[method.family] = paths
        return paths

    def __getitem__(self, name: Name) -> Array:
        """A field of each member, to be read."""
        if self._sole is not None:
            return self._sole.by_block(name)
        adams, bdf = self.in_use[ADAMS], self.in_use[BDF]
        is_bdf = bdf.by_block(OWN.status) != status.IDLE
        return np.asarray(np.where(is_bdf, bdf.by_block(name).T, adams.by_block(name).T).T)

    def __setitem__(self, name: Name, values: Any) -> None:
        """Set a field of each member. The status is not to be set so."""
        for paths in self.in_use.values():
            paths.by_block(name)[...] = values

    def of_member(self, member: int) -> "MemberState":
        family, paths = next(
            x for x in self.in_use.items() if x[1].by_block(OWN.status)[member] != status.IDLE
        )
        return MemberState(paths, member, family)

    def used_bdf(self) -> Array | None:
        """By member, or None if none has."""
        if self._problem.method.family == BDF:
            return np.ones(self._problem.members, dtype=bool)
        return self[OWN.took_over_at] > 0 if self._changes else None

    def changes(self) -> list[list[tuple[int, int]]]:
        """For each member: the first node of each family's turn, and that family."""
        turns = [[(0, self._problem.method.family)] for _ in range(self.first.lanes)]
        for members, nodes, family in self._changes:
            for member, node in zip(members.tolist(), nodes.tolist(), strict=True):
                turns[member].append((node, family))
        return turns

    def change(self) -> list[int]:
        """Hand the members that are unsuited to their family over to the other, if that pays.

        Returns those that are stiff, but cannot have BDF.
        """
        refused: list[int] = []
        for family, old in list(self.in_use.items()):
            members = (old.by_block(OWN.status) == status.UNSUITED).nonzero()[0]
            if len(members) and family == ADAMS:
                asking, members = members, self._repaying_jacobians(old, members)
                refused += asking.tolist() if self.refusal else []
            if len(members):
                new = self._take_into_use(_OTHER[family])
                new.adopt(old, members, _is_carried)
                old.by_block(OWN.status)[members] = status.IDLE
                new.by_block(OWN.status)[members] = status.RUNNING
                new.by_block(OWN.takes_over)[members] = 1
                self._sole = new if len(members) == new.lanes else None
                self._changes.append((members, old.by_block(OWN.nodes)[members], _OTHER[family]))

        return refused

    def _take_into_use(self, family: int) -> Paths:
        if family not in self.in_use:
            paths = self._allocated.get(family) or self._allocate(CHANGING[family])
            paths.use_parameters(self._problem)
            paths.by_block(OWN.status)[:] = status.IDLE
            self.in_use[family] = paths
        return self.in_use[family]

    def _repaying_jacobians(self, adams: Paths, members: Array) -> Array:
        """The others stay with Adams, as too few steps remain to pay for Jacobians."""
        try:
            jacobians = self._backend.jacobians
            cost = _STEPS_A_DIFFERENCE * jacobians.columns * (jacobians.exact is None) * 1.0
        except ValueError as error:  # there is no room for one
            self.refusal, cost = str(error), np.inf
        if not (cost or jacobians.is_large):
            return members
        field, costs = adams.by_block, np.full(len(members), cost)
        for place, k in enumerate(members.tolist() if cost < np.inf and jacobians.is_large else ()):
            t, y = field(OWN.family.t)[k], field(OWN.family.y)[k, :, 0]
            costs[place] += _STEPS_FOR_WAVES * is_wave(self._problem, k, t, y)
        left = np.abs(field(OWN.last) - field(OWN.family.t))[members]
        pays = left > (LEAST_LEFT + costs) * np.abs(field(OWN.control.h)[members]) * (1 - 1e-9)
        field(OWN.jacobian_cost)[members], field(OWN.status)[members[~pays]] = costs, status.RUNNING
        return np.asarray(members[pays])


class MemberState:
    """The fields of one member, as numbers and as arrays without lanes."""

    def __init__(self, paths: Paths, member: int, family: int) -> None:
        self.paths, self._member, self.family = paths, member, family

    def __getitem__(self, name: Name) -> Any:
        value = self.paths.by_block(name)[self._member]
        return value[..., 0].copy() if value.ndim else value.item()

    def __setitem__(self, name: Name, value: Any) -> None:
        self.paths.by_block(name)[self._member] = (
            np.expand_dims(value, -1) if np.ndim(value) else value
        )
