"""The right-hand side of the variational equations S' = (∂f/∂y) S + B, by its entries."""

from typing import NamedTuple

import numpy as np

from .._problem.extended import ExtendedLayout
from .._problem.floats import Array
from .program import Inputs, Program


class Partials(NamedTuple):
    """``program`` gives the entries of ∂f/∂y that are not 0, and then those of B."""

    program: Program
    layout: ExtendedLayout
    rows: Array  # of the first
    columns: Array
    places: Array  # of the second, in the extended state

    def rates(self, inputs: Inputs, out: Array) -> Array:
        """Write S' to its place in ``out``, by NumPy. The inputs hold an extended state."""
        layout, count, points = self.layout, len(self.rows), out.shape[1:]
        values = self.program.evaluate(inputs, np.empty((len(self.program.outputs), *points)))
        slopes = layout.rows(inputs.state.reshape(len(out), *points))
        rates = np.zeros(slopes.shape)
        with np.errstate(all="ignore"):
            np.add.at(rates, self.rows, values[:count, None] * slopes[self.columns])
            out[layout.size : layout.first], out[layout.first :] = 0, rates.reshape(-1, *points)
            out[self.places] += values[count:]
        return out
