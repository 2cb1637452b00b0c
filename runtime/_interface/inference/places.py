"""Where each number of some experiments is found: among the parameters, or the constants."""

from collections.abc import Sequence

import numpy as np

from ..._problem.floats import Array
from .experiment import Name


class Places:
    """An *extended* vector holds the parameters, and then each number that is fixed."""

    def __init__(self, names: Sequence[str]) -> None:
        self._of_name = {name: k for k, name in enumerate(names)}
        self.parameters = self.length = len(names)
        self._constants: list[Array] = []

    def of(self, names: Sequence[Name], values: Array | None = None) -> Array:
        """Those of some numbers. The values are kept for the ones that have no name."""
        places = np.array([self._of_name[x] if x is not None else -1 for x in names], dtype=int)
        if values is not None:
            places[places < 0] = self.of_constants(values[places < 0])
        return places

    def of_constants(self, values: Array) -> Array:
        self._constants.append(values)
        self.length += len(values)
        return np.arange(self.length - len(values), self.length)

    def constants(self) -> Array:
        return np.concatenate(self._constants)
