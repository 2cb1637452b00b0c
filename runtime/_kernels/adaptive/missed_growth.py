"""Signs that BDF damps a mode which should grow. `_run.error.growth` follows them up.

The error test cannot see such a mode while it lies below the tolerances.
"""

from ..._problem.floats import HUGE, TINY
from ..model import Model
from ..state import Lanes, State, Vector, anywhere, maximum, only, peak, where
from .modified_newton import ModifiedNewton

TOO_FAST = 0.3  # gain λ, beyond which a growing mode is distorted
_ENOUGH_SIGNS = 2
_MOST_ACQUITTALS = 8  # each costs a Jacobian
_ROUNDS = 8  # of power iteration


class MissedGrowth(State):
    signs: int  # in the last steps that all had one
    acquittals: int  # suspicions that a fresh Jacobian has lifted
    y: Vector  # where fun was last evaluated
    rate: Vector  # f / y there
    bound: Vector
    fed: Vector

    def is_suspected(self, model: Model, newton: ModifiedNewton, y: Vector, y_new: Vector) -> bool:
        """After a step from y to y_new."""
        signs = self._signs(model, newton, y, y_new)
        self.signs = self.signs + signs if signs > 0 else 0
        if self.signs >= _ENOUGH_SIGNS and self.acquittals < _MOST_ACQUITTALS:
            if model.is_large or anywhere(model.sign < 0.0):
                return True
            every_lane = model.full(1.0) > 0.0
            newton.jacobian.update(model, newton.equation.t, self.y, newton.f, every_lane)
            if self._has_no_feedback(model, newton):
                self.signs, self.acquittals = 0, self.acquittals + 1
        return self.signs >= _ENOUGH_SIGNS

    def _signs(self, model: Model, newton: ModifiedNewton, y_old: Vector, y_new: Vector) -> int:
        """A mode with gain λ > 1 is damped. Then I - gain J has a negative determinant, if λ is
        real and J is recent. Or a component below its tolerance falls short of what its own slope
        says. A surer sign is such a component whose rate is steady, and too fast for the step.
        """
        gain, signs = newton.equation.gain, where(model.sign < 0.0, 1.0, 0.0)
        for c in model.components:
            y = newton.y[c] - newton.change[c]
            self.y[c], rate = y, newton.f[c] / y
            is_small = (y != 0.0) & (abs(y) * newton.norm.weight[c] < 1.0)
            is_short = (gain * rate > 1.0) & (abs(y_new[c]) < gain * rate * abs(y_old[c]))
            is_steady = (gain * rate > TOO_FAST) & (abs(rate - self.rate[c]) < 0.05 * abs(rate))
            own = where(is_steady, 2.0, where(is_short, 1.0, 0.0))
            signs, self.rate[c] = maximum(signs, peak(where(is_small, own, 0.0))), rate
        return int(only(signs))

    def _has_no_feedback(self, model: Model, newton: ModifiedNewton) -> bool:
        """Whether the small components only grow as others feed them, like a reaction's products.

        Among them, let D be the diagonal of TOO_FAST I - gain J, and N the sizes of its other
        entries. No mode is too fast if D > 0, and a power of N D⁻¹ shrinks a positive vector.
        """
        columns, gain, weight = newton.jacobian.columns, newton.equation.gain, newton.norm.weight
        for c in model.components:
            self.bound[c] = where(abs(newton.y[c]) * weight[c] < 1.0, 1.0 / weight[c], 0.0)
        for _ in range(_ROUNDS):
            for c in model.components:
                self.fed[c] = 0.0
            for j in range(model.size):
                leeway, own = TOO_FAST - gain * columns[j, j], self.fed[j] + 0.0
                for c in model.components:
                    share = abs(gain * columns[j, c]) * self.bound[j] / maximum(leeway, TINY)
                    self.fed[c] = self.fed[c] + share
                self.fed[j] = where((leeway <= 0.0) & (self.bound[j] > 0.0), HUGE, own)
            if anywhere(self._renew_bound(model, newton) < 1.0):
                return True
        return False

    def _renew_bound(self, model: Model, newton: ModifiedNewton) -> Lanes:
        """Returns its largest entry, in tolerances."""
        largest, weight = model.full(0.0), newton.norm.weight
        for c in model.components:
            fed = where(self.fed[c] <= HUGE, self.fed[c], HUGE)
            self.bound[c] = where(abs(newton.y[c]) * weight[c] < 1.0, fed, 0.0)
            largest = maximum(largest, peak(self.bound[c] * weight[c]))
        return largest
