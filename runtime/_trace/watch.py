"""Whether a trace still holds: nothing that it took for a constant may have changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Members
from .._problem.system import Args
from .arguments import LARGEST_INTEGER, Numbers, split
from .scope import Snapshot

_PLAIN = frozenset((float, np.float64))


class Watch:
    """All that some functions can read, and the *layout* of their args: all but the parameters."""

    def __init__(self, functions: Sequence[Any], args: Args, inputs: Numbers) -> None:
        rest, self._inputs = split(args, inputs)[1], inputs
        is_plain = inputs == Numbers.ALL and all(map(_is_plain, args))
        self._plain_count = len(args) if is_plain else None
        self._layout, self._scope = Snapshot(rest), Snapshot(*functions)
        self._rest: list[Any] = []
        if not is_plain and (self._layout.has_attributes or self._scope.has_attributes):
            self._rest = rest  # the code of one may name the attributes of the other
            self._scope = Snapshot(*functions, *rest)
        self.is_whole = self._scope.is_whole and self._layout.is_whole

    def is_unchanged(self, functions: Sequence[Any]) -> bool:
        """Whether it is sure that those functions read what the first ones did."""
        return self.is_whole and self._scope.same(self._scope.again([*functions, *self._rest]))

    def parameters(self, members: Members) -> Array | None:
        """The members' run-time numbers as rows, if all else in their args is as in the layout."""
        count = self._plain_count
        if isinstance(members, np.ndarray) and members.shape[1] == count:
            return np.array(members, order="C")
        if all(
            len(args) == count and (_PLAIN.issuperset(map(type, args)) or all(map(_is_plain, args)))
            for args in members
        ):
            return np.array(members, dtype=float)
        numbers, rests = zip(*(split(tuple(args), self._inputs) for args in members), strict=True)
        fits = all(self._layout.same(Snapshot(rest)) for rest in rests)
        return np.array(numbers, dtype=float) if fits else None


def _is_plain(value: object) -> bool:
    return type(value) in _PLAIN or (type(value) is int and abs(value) <= LARGEST_INTEGER)
