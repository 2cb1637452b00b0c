"""The start-up of a fixed-step method: its first steps, by an extrapolated one-step method."""

from fractions import Fraction
from functools import lru_cache
from math import comb, prod
from typing import NamedTuple

from ..._problem.method import Method
from ..history import History
from ..model import Model
from ..newton import Newton
from ..state import State, Vector

# Doubling every second count keeps the weights, and so the rounding errors, small.
_EULER_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_MOST_MIDPOINT_COUNTS = 10


class Extrapolation(NamedTuple):
    """How to start a method, at an order at least two above its own.

    The method takes over as early as its formula allows. Its error estimate may then reach back
    past node 0. If so, the start-up runs on to node ``order``, and extends the polynomial through
    those values of f backwards.
    """

    is_damped: bool  # backward Euler, not the midpoint rule
    counts: tuple[float, ...]  # of substeps in one step
    weights: tuple[float, ...]  # that extrapolate their results to a substep of 0
    steps: int
    missing: int  # values of f before node 0
    backwards: tuple[float, ...]  # the weights that give one of those from the values after it


@lru_cache(maxsize=256)
def extrapolation_for(method: Method) -> Extrapolation:
    order = method.order
    # The midpoint rule is less stable than the implicit methods of low order.
    is_damped = method.stiff or (method.implicit and order <= 4)
    if is_damped:
        counts, power = _EULER_COUNTS[: order + 2], 1
    else:
        counts, power = tuple(range(2, 2 * min(order // 2 + 2, _MOST_MIDPOINT_COUNTS) + 1, 2)), 2
    weights = (
        prod(Fraction(n**power, n**power - m**power) for m in counts if m != n) for n in counts
    )
    # An estimate that has f[n+1] needs one old value fewer.
    missing = max(order - method.start_steps - (method.implicit or method.predicts), 0)
    return Extrapolation(
        is_damped,
        tuple(map(float, counts)),
        tuple(map(float, weights)),
        order if missing else method.start_steps,
        missing,
        tuple(float((-1) ** j * comb(order + 1, j + 1)) for j in range(order + 1)),
    )


class StartUp(State):
    y: Vector  # at a substep
    f: Vector
    rise: Vector  # of y since the node
    earlier_rise: Vector  # the same, one substep before

    def fill(
        self,
        model: Model,
        rule: Extrapolation,
        newton: Newton,
        history: History,
        start: float,
        h: float,
    ) -> None:
        """Fill the slots of the history that follow node 0, and those of f that precede it."""
        for node in range(rule.steps):
            t, y, y_new = start + node * h, history.y[node], history.y[node + 1]
            for j in range(len(rule.counts)):
                count = int(rule.counts[j])
                if rule.is_damped:
                    self._backward_euler(model, newton, t, h / count, count, y)
                else:
                    self._midpoint(model, t, h / count, count, y, history.f[node])
                for c in model.components:
                    term = rule.weights[j] * self.rise[c]
                    y_new[c] = y_new[c] + term if j > 0 else term
            for c in model.components:
                y_new[c] = y[c] + y_new[c]
            model.slope(t + h, y_new, history.f[node + 1])

        for back in range(rule.missing):
            slot = model.depth - 1 - back
            for c in model.components:
                value = rule.backwards[0] * history.f[(slot + 1) % model.depth, c]
                for j in range(1, len(rule.backwards)):
                    value = value + rule.backwards[j] * history.f[(slot + 1 + j) % model.depth, c]
                history.f[slot, c] = value

    def _midpoint(self, model: Model, t: float, h: float, count: int, y: Vector, f: Vector) -> None:
        """The rise over ``count`` steps of the explicit midpoint rule, after one of Euler's."""
        for c in model.components:
            self.earlier_rise[c] = 0.0 * f[c]
            self.rise[c] = h * f[c]
        for m in range(1, count):
            for c in model.components:
                self.y[c] = y[c] + self.rise[c]
            model.slope(t + m * h, self.y, self.f)
            for c in model.components:
                following = self.earlier_rise[c] + 2 * h * self.f[c]
                self.earlier_rise[c] = self.rise[c]
                self.rise[c] = following

    def _backward_euler(
        self, model: Model, newton: Newton, t: float, h: float, count: int, y: Vector
    ) -> None:
        """The same by a method that damps stiff components."""
        model.copy(y, self.y)
        for m in range(1, count + 1):
            model.copy(self.y, newton.known)
            newton.solve(model, t + m * h, h, newton.known, self.y, self.f)
        for c in model.components:
            self.rise[c] = self.y[c] - y[c]
