"""The Jacobian ∂f/∂y of a block of paths, for Newton's iteration."""

from .._problem.floats import EPS, HUGE, NAN
from .model import JACOBIANS, Model
from .state import Lanes, Matrix, State, Vector, maximum, where


class Jacobian(State):
    columns: Matrix  # for each of the model's groups, the sum of its columns
    least_increment: Vector  # for differences. The caller sets it
    increment: Vector
    shifted_y: Vector
    shifted_f: Vector

    def update(self, model: Model, t: float, y: Vector, f: Vector, lanes: Lanes) -> None:
        """Find it anew in the chosen lanes, where the slope at y is f."""
        model.work[JACOBIANS] += 1
        if model.has_jacobian:
            model.jacobian(model.confined(t), y, lanes, self.columns)
        else:
            self._differentiate(model, t, y, f, lanes)
        # A root has an infinite slope at 0. The iteration does without such an entry.
        for group in range(model.columns):
            for c in model.components:
                entry = self.columns[group, c]
                self.columns[group, c] = where(abs(entry) <= HUGE, entry, 0.0)
        model.adopt(self.columns, lanes)

    def _differentiate(self, model: Model, t: float, y: Vector, f: Vector, lanes: Lanes) -> None:
        """Forward differences. NaN spares the other lanes their calls of fun."""
        for c in model.components:
            self.increment[c] = (y[c] + maximum(EPS**0.5 * abs(y[c]), self.least_increment[c])) - y[
                c
            ]
        for group in range(model.columns):
            for c in model.components:
                shifted = where(model.groups[c] == group, y[c] + self.increment[c], y[c])
                self.shifted_y[c] = where(lanes, shifted, NAN)
            model.slope(t, self.shifted_y, self.shifted_f)
            for c in model.components:
                entry = (self.shifted_f[c] - f[c]) / self.increment[model.column_at(group, c)]
                self.columns[group, c] = where(lanes, entry, self.columns[group, c])
