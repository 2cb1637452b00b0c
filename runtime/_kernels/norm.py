"""The size of a vector in units of the tolerance."""

from .._problem.floats import TINY
from .model import Model
from .state import Lanes, State, Vector, apart, maximum, only, total


class ErrorNorm(State):
    """The root mean square of a vector, in units of atol + rtol |y|."""

    weight: Vector

    def scale(self, model: Model, y: Vector, y_new: Vector) -> None:
        for c in apart(model.components):
            size = maximum(abs(y_new[c]), abs(y[c]))
            self.weight[c] = 1.0 / (model.atol[c] + model.rtol[c] * size + TINY)

    def of(self, model: Model, factor: float, vector: Vector) -> Lanes:
        """The norm of a number times a vector."""
        return self.squared(model, factor, vector) ** 0.5

    def squared(self, model: Model, factor: float, vector: Vector) -> Lanes:
        """The product comes first, as its factors may be too large or too small to square."""
        square = model.full(0.0)
        for c in model.components:
            scaled = factor * vector[c] * self.weight[c]
            square = square + total(scaled * scaled)
        return square * (1 / model.equations)

    def dot(self, model: Model, a: Vector, b: Vector) -> float:
        """The scalar product that goes with it, times the size, in a block of one path."""
        product = model.full(0.0)
        for c in model.components:
            product = product + total((a[c] * self.weight[c]) * (b[c] * self.weight[c]))
        return only(product)
