"""The local errors that the noise-free path hands on, and the noise that others make of them."""

from typing import NamedTuple

from ..._problem.floats import EPS
from ..._problem.options import Noise
from ..model import Model
from ..state import (
    NO_TABLE,
    NORMALS_AT_ONCE,
    Component,
    Lanes,
    MemberTable,
    Normals,
    State,
    Vector,
    anywhere,
    maximum,
    minimum,
    where,
)


class LocalErrors(NamedTuple):
    """One row for each node of a call, about the step that ends there."""

    are_wanted: bool = False
    signed: MemberTable = NO_TABLE  # the exact step minus the noise-free one
    floor: MemberTable = NO_TABLE  # the least standard deviation of independent noise


class Rounding(State):
    """Makes local errors count even where they are below the spacing of floats."""

    owed: Vector  # what could not yet be represented at y, and goes to a later step
    lost: Vector  # the sum of the errors of about one rounding

    def hand_on(
        self,
        errors: LocalErrors,
        row: int,
        c: Component,
        error: Lanes,
        y: Lanes,
        rise: Lanes,
        steps: int,
    ) -> None:
        """Write the error of step number ``steps``, in which y rose by ``rise`` to its value."""
        owed = self.owed[c] + error
        representable = (y + owed) - y
        self.owed[c] = owed - representable
        errors.signed[row, c] = representable

        # One rounding error, or more where errors of that size have been adding up with one sign.
        unit, root = EPS * abs(y), steps**0.5
        self.lost[c] = self.lost[c] + where(abs(error) <= 4 * unit, error, 0.0)
        steady = minimum(abs(self.lost[c]) / root, unit * root)
        errors.floor[row, c] = maximum(minimum(unit / 2, abs(rise)), steady)


class Randomness(State):
    """The random numbers of a block of paths."""

    z: Lanes  # the scale of the noise, and if that is coherent, times the path's normal number
    batches: int  # the batch in ``normals`` is the one before this
    normals: Normals  # times the scale

    def prepare(self, model: Model, noise: Noise, step: int) -> None:
        """Have the numbers of this step at hand. The first step of a run is number 0."""
        if noise.independent and step // NORMALS_AT_ONCE + 1 != self.batches:
            self.batches = step // NORMALS_AT_ONCE + 1
            model.draw(step // NORMALS_AT_ONCE, self.normals)
            if anywhere(self.z != 1.0):
                for k in range(NORMALS_AT_ONCE):
                    for c in model.components:
                        self.normals[k, c] = self.z * self.normals[k, c]

    def independent(self, step: int, c: Component, deviation: Lanes) -> Lanes:
        """A draw with that standard deviation, times the scale."""
        return deviation * self.normals[step % NORMALS_AT_ONCE, c]

    def from_errors(
        self, noise: Noise, errors: LocalErrors, row: int, step: int, c: Component
    ) -> Lanes:
        """The noise of a step, sized by the local error of the noise-free path."""
        if noise.coherent:
            return self.z * errors.signed[row, c]
        return self.independent(step, c, maximum(abs(errors.signed[row, c]), errors.floor[row, c]))
