"""A consistent start for M y' = f of index 1: a y that meets the constraints, and its slope.

Only the algebraic part Q y may move, where Q projects onto the null space of M. With a small gain
ε, the matrix of BDF serves for Newton's iteration on y and v = (I - Q) y' together:

    (M - ε J) Δ = ε (f - M v),    y ← y + Q Δ,    v ← v + (I - Q) Δ / ε

This is the idea of Brown, Hindmarsh and Petzold (1998), for any constant M.
"""

from ..._problem.floats import EPS, HUGE
from ..model import Model
from ..state import State, Vector, anywhere, only
from .modified_newton import ModifiedNewton

_GAIN, _SMALLER = 1e-6, 1e-3  # of the segment, and its factor after an attempt that has failed
_MOST_ATTEMPTS, _MOST_ITERATIONS, _MOST_HALVINGS = 6, 60, 20
_ACCURACY = 1e-3  # in tolerances
_INCREMENT = 1e-8  # of the segment, for ∂f/∂t


class Consistency(State):
    has_failed: int
    has_moved: int  # by more than the tolerance
    gain: float  # that has served last
    given: Vector
    v: Vector
    step: Vector  # the last change of y
    v_step: Vector

    def impose(
        self, model: Model, newton: ModifiedNewton, t: float, y: Vector, slope: Vector
    ) -> None:
        span = model.high - model.low
        span = span if span > 0 and span <= HUGE else 1.0
        self.gain, self.has_failed = self.gain if self.gain > 0 else _GAIN * span, 1
        model.copy(y, self.given)
        for _ in range(_MOST_ATTEMPTS):
            converges = self._converges(model.base, newton, t, y)
            if converges and (not model.is_extended or self._converges(model, newton, t, y)):
                self.has_failed = 0
                break
            self.gain *= _SMALLER
            model.copy(self.given, y)
        for c in model.components:
            self.step[c], slope[c] = y[c] - self.given[c], 0.0
        self.has_moved = int(only(newton.norm.of(model, 1.0, self.step)) > 1.0)
        if not self.has_failed:
            self._find_slope(model, newton, model.confined(t), y, span, slope)

    def _converges(self, model: Model, newton: ModifiedNewton, t: float, y: Vector) -> bool:
        """A step of y that makes the next one larger is halved."""
        previous, last_move, halvings = HUGE, HUGE, 0
        for c in model.components:
            self.v[c] = 0.0
        for iteration in range(_MOST_ITERATIONS):
            model.slope(t, y, newton.f)
            if iteration == 0 and not anywhere(model.is_finite(newton.f)):
                return False
            size, move = HUGE, 0.0
            if iteration > 0:
                size = self._solve(model, newton)
                model.algebraic_part(newton.change, newton.residual)
                move = only(newton.norm.of(model, 1.0, newton.residual))
            if not move <= max(last_move, 1.0):
                halvings += 1
                if halvings > _MOST_HALVINGS:
                    return False
                for c in model.components:
                    self.step[c], self.v_step[c] = self.step[c] / 2, self.v_step[c] / 2
                    y[c], self.v[c] = y[c] - self.step[c], self.v[c] - self.v_step[c]
                continue
            is_slow = size > 0.1 * previous
            if is_slow:
                newton.norm.scale(model, y, y)
                newton.renew(model.base, t, y, self.gain)
                self._solve(model, newton)
            for c in model.components:
                newton.y[c] = y[c] + newton.change[c] + self.gain * self.v[c]
            newton.norm.scale(model, y, newton.y)
            size = only(newton.norm.of(model, 1.0, newton.change))
            if not size <= HUGE:
                return False
            model.algebraic_part(newton.change, self.step)
            for c in model.components:
                self.v_step[c] = (newton.change[c] - self.step[c]) / self.gain
                y[c], self.v[c] = y[c] + self.step[c], self.v[c] + self.v_step[c]
            if iteration > 0 and size <= (0.1 if is_slow else _ACCURACY):  # or else at rounding
                return True
            last_move = only(newton.norm.of(model, 1.0, self.step))
            if iteration > 0 and is_slow and halvings == 0 and 2 * last_move < size:
                return False  # it is v that lags, so the gain is too large
            previous, halvings = size, 0
        return False

    def _solve(self, model: Model, newton: ModifiedNewton) -> float:
        """Find Δ, and its size in tolerances."""
        model.times_mass(self.v, newton.residual)
        for c in model.components:
            newton.residual[c] = self.gain * (newton.f[c] - newton.residual[c])
        model.solve(newton.residual, newton.change)
        return only(newton.norm.of(model, 1.0, newton.change))

    def _find_slope(
        self, model: Model, newton: ModifiedNewton, t: float, y: Vector, span: float, slope: Vector
    ) -> None:
        """The algebraic part is that of (M - ε J)⁻¹ (M v + ε ∂f/∂t), by the constraints' rates."""
        reach = max(_INCREMENT * span, 1e3 * EPS * abs(t))
        other = model.confined(t + reach if model.high - t > t - model.low else t - reach)
        model.slope(t, y, newton.f)
        model.slope(other, y, slope)
        model.times_mass(self.v, newton.residual)
        share = self.gain / (other - t) if other != t else 0.0
        for c in model.components:
            newton.residual[c] = newton.residual[c] + share * (slope[c] - newton.f[c])
        model.solve(newton.residual, newton.change)
        model.algebraic_part(newton.change, slope)
        for c in model.components:
            slope[c] = slope[c] + self.v[c]
