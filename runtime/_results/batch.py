"""What `solve_batch` returns."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._problem.floats import Array
from . import messages
from .dense import BatchOutput
from .result import Description, Result
from .solution import Arrays, Solution


class Batch(Arrays):
    """The answer of `solve_batch`. Its arrays have one more axis, in front, for the members.

    ``batch[k]`` is member k's `Solution`. A member is NaN from its failure or terminal event on.
    """

    def __init__(self, result: Result, description: Description) -> None:
        super().__init__(result, description, slice(None))
        self.t: Array = result.t
        outcomes = result.outcomes
        failed = [k for k, x in outcomes.items() if x.failure is not None or x.failed]
        self.failed_members: Array = np.array(sorted(failed), dtype=int)
        self.success: bool = not failed
        has_stopped = any(outcome.stopped_at is not None for outcome in outcomes.values())
        self.status: int = int(has_stopped) if self.success else -1
        # The outputs that are at a member's terminal event, and not at the batch's time.
        self._off_the_grid = [
            (x.outputs - 1, k)
            for k, x in outcomes.items()
            if x.ends_at_event and x.outputs and x.stopped_at != result.t[x.outputs - 1]
        ]

    def _select(self, values: Array) -> Array:
        if self._off_the_grid:
            (rows, members), values = np.transpose(self._off_the_grid), values.copy()
            values[rows, :, members] = np.nan
        return values.transpose(*range(2, values.ndim), 1, 0)

    @property
    def message(self) -> str:
        """How the run ended."""
        if self.success:
            end = f"Every member reached the end of the span{' or a terminal event' * self.status}."
            return " ".join([end, *messages.warnings_of(self._result, self._description)])
        failed = self.failed_members.tolist()
        first = self[failed[0]].message
        which = f"{len(failed)} of {len(self)} members ({messages.listed(failed)})"
        return f"{which} failed. The first: {first}"

    @cached_property
    def t_events(self) -> list[Array] | None:
        """For each event function: (members, events), with NaN where a member had fewer."""
        return self._events([member.t_events for member in self])

    @cached_property
    def y_events(self) -> list[Array] | None:
        """The states there: (members, events, dim)."""
        return self._events([member.y_events for member in self])

    @cached_property
    def t_resets(self) -> list[Array] | None:
        """For each pair in ``resets``: (members, resets), with NaN where a member had fewer."""
        return self._events([member.t_resets for member in self])

    @cached_property
    def t_resets_error(self) -> list[Array] | None:
        """The exact times minus those, by the estimate."""
        return self._events([member.t_resets_error for member in self])

    def _events(self, members: list[list[Array] | None]) -> list[Array] | None:
        if members[0] is None:
            return None
        tables = []
        for rows in zip(*(events or [] for events in members), strict=True):
            longest = max(rows, key=len)
            tables.append(np.full((len(rows), *longest.shape), np.nan, dtype=longest.dtype))
            for member, row in enumerate(rows):
                tables[-1][member, : len(row)] = row
        return tables

    @cached_property
    def sol(self) -> BatchOutput | None:
        """With ``dense_output=True``, all members as a function of time."""
        if self[0].sol is None:
            return None
        return BatchOutput([member.sol for member in self if member.sol is not None])

    def __len__(self) -> int:
        return self._result.members

    def __getitem__(self, member: int) -> Solution:
        return Solution(self._result, self._description, range(len(self))[member.__index__()])

    def __iter__(self) -> Iterator[Solution]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        head = f"Batch of {len(self)}: {self.method}, {self._description.samples} paths each"
        return f"{head}, {self.backend} back end\n  {self.message}"
