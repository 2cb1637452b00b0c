"""The layout of a state that is extended by its sensitivities S."""

from typing import NamedTuple

import numpy as np

from .floats import Array

VECTOR = 4  # numbers that a kernel takes at once


def _padded(count: int) -> int:
    return count + -count % VECTOR


class ExtendedLayout(NamedTuple):
    """y comes first, and then a row of S for each component, with an entry for each direction.

    All directions have the same matrices, so a kernel takes those of a row in SIMD lanes. Zeros
    pad y and each row to whole vectors.
    """

    size: int  # of y
    directions: int

    @property
    def first(self) -> int:
        """The place at which S begins."""
        return _padded(self.size)

    @property
    def stride(self) -> int:
        return _padded(self.directions or 1)

    @property
    def length(self) -> int:
        return self.first + self.size * self.stride

    def place(self, component: int, direction: int) -> int:
        return self.first + component * self.stride + direction

    def places(self) -> Array:
        """(1 + directions, size): those of y, and then those of each direction."""
        components = np.arange(self.size)
        of_slopes = self.first + components * self.stride + np.arange(self.directions)[:, None]
        return np.vstack([components, of_slopes])

    def rows(self, state: Array) -> Array:
        """S with its padding, from an array whose first axis is the extended state."""
        return state[self.first :].reshape(self.size, self.stride, *state.shape[1:])
