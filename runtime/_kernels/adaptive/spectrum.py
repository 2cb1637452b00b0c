"""What BDF learns of the Jacobian's eigenvalues λ from its factors of A = I - gain J.

The inverse of A has the eigenvalues μ = 1 / (1 - gain λ), and applying it takes no call of fun.
"""

from math import cos, radians

from ..._problem.floats import HUGE, TINY
from ..model import Model
from ..norm import ErrorNorm
from ..state import State, Vector, only

# By order. BDF amplifies a decaying mode only outside a wedge about the negative real axis, with
# this half angle in degrees, and only while |hλ| is below this radius.
WEDGES = (90.0, 90.0, 90.0, 86.03, 73.35, 51.84)
RADII = (0.0, 0.0, 0.0, 1.94, 4.72, 9.4)
_LEAST_DAMPING = tuple(cos(radians(angle - 1)) for angle in WEDGES)
_RESOLVED = 0.6  # |hλ|, below which the error test keeps any order near the mode's own rate
_MEMORY = 25  # observations, for which an oscillation is remembered


class FastestMode(State):
    """Power iteration on I - A⁻¹, one step at each call."""

    direction: Vector
    image: Vector

    def reach(self, model: Model, norm: ErrorNorm, excited: Vector) -> float:
        """|gain λ| of the fastest mode if that is small, and about 1 if it is large."""
        share = 1e-3 / (only(norm.of(model, 1.0, excited)) + 1e-100)
        for c in model.components:
            self.direction[c] = self.direction[c] + share * excited[c]
        model.solve(self.direction, self.image)
        before = only(norm.of(model, 1.0, self.direction))
        for c in model.components:
            self.image[c] = self.direction[c] - self.image[c]
        after = only(norm.of(model, 1.0, self.image))
        for c in model.components:
            self.direction[c] = (
                self.image[c] / (after + TINY) if after <= HUGE else 0.0 * excited[c]
            )
        return after / (before + TINY)


class Oscillation(State):
    """A pair of complex eigenvalues, if their mode makes up the local error."""

    rate: float  # |λ|
    damping: float  # -Re λ / |λ|, in the direction of the steps
    memory: int
    once: Vector
    twice: Vector
    room: Vector

    def observe(
        self, model: Model, norm: ErrorNorm, error: Vector, gain: float, order: int
    ) -> None:
        """In the plane of such a mode, A⁻² = a A⁻¹ + b, and μ is a root of μ² = a μ + b."""
        self.memory -= 1
        if order < 3:
            return
        x0, x1, x2 = error, self.once, self.twice
        model.filter(x0, self.room, x1)
        model.filter(x1, self.room, x2)
        g00, g01, g02 = norm.dot(model, x0, x0), norm.dot(model, x0, x1), norm.dot(model, x0, x2)
        g11, g12, g22 = norm.dot(model, x1, x1), norm.dot(model, x1, x2), norm.dot(model, x2, x2)
        determinant = g00 * g11 - g01 * g01
        if determinant > 1e-6 * g00 * g11:
            a, b = (g00 * g12 - g01 * g02) / determinant, (g11 * g02 - g01 * g12) / determinant
            misfit = g22 - a * g12 - b * g02
            if a * a + 4 * b < -1e-6 and misfit < 0.05 * min(g22, g22 - 2 * g12 + g11):
                real, size = 1 + a / (2 * b), (abs(1 - a - b) / -b) ** 0.5  # of gain λ
                self.rate, self.damping = size / abs(gain), -real / (size + TINY)
                self.memory = _MEMORY

    def is_damped(self, order: int, h: float) -> bool:
        reach = h * self.rate
        is_in_the_lobe = reach > _RESOLVED and reach < 1.1 * RADII[order]
        return not (self.memory > 0 and is_in_the_lobe and self.damping < _LEAST_DAMPING[order])
