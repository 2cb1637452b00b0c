"""A group of paths that advance together, and the interface of a back end."""

import struct
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._methods import slots as at
from .._methods.normals import coherent_weights
from .._problem.grid import Leg
from .._problem.system import Array

if TYPE_CHECKING:
    from .._problem.job import Job

NOTHING = np.zeros((1, 1, 1))  # passed for an array that a call does not use
_DESCRIPTION = struct.Struct(f"{at.MAX_STEP}d")


class Group(ABC):
    """One lane for each member of a batch and each of ``paths``, members outermost.

    Arrays of states, or *tables*, have the shape (rows, size, lanes).
    """

    def __init__(self, job: "Job", role: int, paths: range, width: int, extra_rows: int) -> None:
        self.job, self.role, self.paths = job, role, paths
        self.lanes = job.members * len(paths)
        self.lane = np.zeros((at.PARAMETERS + extra_rows, -(-self.lanes // width) * width))
        self._words: tuple[int, ...] = (0, 0, 0, 0)
        if self.lanes > 1 or paths.start:
            # Spare lanes repeat the last path.
            index = np.minimum(np.arange(self.lane.shape[1]), self.lanes - 1)
            member, path = np.divmod(index, len(paths))
            self.lane[at.MEMBER], self.lane[at.PATH] = member, path + paths.start
        if role == at.COHERENT:
            z = job.options.scale * coherent_weights(job.key, paths)
            self.lane[at.Z] = z[self.lane[at.PATH].astype(np.intp) - paths.start]
        elif role == at.INDEPENDENT:
            self._words = tuple(word for key in job.key for word in divmod(key, 2**32)[::-1])
        elif role == at.PROBE:
            self.lane[at.Z] = 1

    def spread(self, values: Array) -> Array:
        """From one column a member to one a lane. A single column is left to broadcast."""
        return values if values.shape[1] == 1 else values[:, self.lane[at.MEMBER].astype(np.intp)]

    def load(self) -> None:
        """Set the initial states and tolerances."""
        self.put(at.CARRY, self.spread(self.job.y0))
        if self.job.tolerances is not None:
            self.put(slice(at.RTOL, at.ATOL + 1), self.job.tolerances)

    def describe(self, leg: Leg, first: int, last: int, outputs: int, record: bool) -> Array:
        """The ``call`` array, in the order of `slots`."""
        steps = (self.role, first, last, *leg, outputs, record)
        group = (self.job.options.scale, self.lanes, self.job.members, *self._words)
        call = np.zeros(at.CALL_SIZE)
        _DESCRIPTION.pack_into(call.data, 0, *steps, *group)
        return call

    @abstractmethod
    def put(self, row: int | slice, values: Array) -> None:
        """Set rows of the state from columns, or from one column for all lanes."""

    @abstractmethod
    def get(self, row: int) -> Array:
        """A row of the state, as (size, lanes)."""

    @abstractmethod
    def run(
        self, call: Array, kicks: Array, plan: Array, outputs: Array, out: Array, record: Array
    ) -> None:
        """Call the group's algorithm: `march`, or for an adaptive pilot `pilot`."""


class Engine(Protocol):
    """A back end, set up for one system and scheme."""

    name: str
    lane_cost: float  # a high guess at the seconds for one step of one path

    def group(self, job: "Job", role: int, paths: range) -> Group: ...

    def table(self, rows: int, lanes: int) -> Array: ...
