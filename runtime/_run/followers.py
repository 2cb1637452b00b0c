"""The noise-free path leads, and groups of other paths follow its course stretch by stretch."""

from typing import NamedTuple, Protocol

import numpy as np

from .._engines.engine import NOTHING, Engine, Group
from .._methods import slots as at
from .._problem.grid import Leg
from .._problem.system import Array
from .._results.curve import Curve
from .._results.result import Outcome
from .events import Watcher


class Stretch(NamedTuple):
    """Steps ``first`` to ``last`` of a leg, with what a follower needs to take them."""

    leg: Leg
    first: int
    last: int
    kicks: Array
    plan: Array = NOTHING
    grid: Array | None = None  # adaptive: the time and order of nodes first to last


class Course(Protocol):
    """A grid with its noise-free path: `FixedCourse` or `AdaptiveCourse`."""

    legs: list[Leg]
    count: int  # of outputs
    outputs: Array | None  # their table, or None for every node
    watcher: Watcher | None
    share: float  # of the work, done before any stretch is led

    def lead(self, leg: Leg, first: int, last: int) -> Stretch | None:
        """Prepare those steps, or fewer if the path fails. None if it has failed before them."""

    def outcome(self) -> Outcome: ...


class Track:
    """A group that marches along a course, and where its outputs go."""

    __slots__ = ("_count", "_engine", "_outputs", "group", "out", "watcher")

    def __init__(
        self,
        engine: Engine,
        group: Group,
        count: int,
        outputs: Array | None,
        watcher: Watcher | None,
    ) -> None:
        self._engine, self.group, self.watcher = engine, group, watcher
        self._outputs = NOTHING if outputs is None else outputs
        self._count = at.EVERY_NODE if outputs is None else count
        self.out = engine.table(count, group.lanes)

    def march(self, stretch: Stretch) -> None:
        group, (leg, first, last, kicks, plan, grid) = self.group, stretch
        watched = self.watcher is not None
        record = self._engine.table(2 * (last - first + 1), group.lanes) if watched else NOTHING
        call = group.describe(leg, first, last, self._count, watched)
        group.run(call, kicks, plan, self._outputs, self.out, record)
        if self.watcher is None:
            return

        scheme = group.job.scheme
        values = record.reshape(last - first + 1, 2, *record.shape[1:])
        if grid is None:
            times, terms = leg.times(first, last), np.full(len(values), scheme.order + 1)
        else:
            times, terms = grid[:, 0], grid[:, 1] + 1
        if group.role <= at.PILOT:
            last = int(group.lane[at.REACHED, 0]) - leg.offset
        # Node `first` came with the stretch before, and a pilot records nothing once it fails.
        curve = Curve(times, values, terms, scheme.stiff)[first > 0 : last - first + 1]
        self.watcher.feed(curve, starts_leg=first == 0)


def stopped_at(watcher: Watcher | None) -> float | None:
    """The time of the noise-free path's terminal event, if it has had one."""
    return None if watcher is None or np.isnan(watcher.ended[0]) else float(watcher.ended[0])


def patience(steps: int) -> int:
    """For how many steps in all the others may seek their own terminal event, after the pilot's."""
    return 2 * steps + 16
