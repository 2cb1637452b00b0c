"""Newton's iteration for one path's adaptive BDF step, which stops at the tolerance.

The Jacobian and the factors of M - gain J are kept while they serve, by the rules of CVODE
(Hindmarsh et al., 2005). Unlike there, a small change alone never counts as convergence: a Jacobian
that is far too large gives small changes too.

Sensitivities follow once y has converged, with the same factors. That is the staggered corrector of
Feehery, Tolsma and Barton (1997).
"""

from ..._problem.floats import EPS, HUGE
from ..jacobian import Jacobian
from ..model import FACTORISATIONS, Model
from ..norm import ErrorNorm
from ..state import State, Vector, anywhere, maximum, only, peak, where
from .status import NEWTON_DIVERGED, NEWTON_SINGULAR, NOT_FINITE

CONVERGED = 0  # any other outcome is the status of a path that fails for it
_ACCURACY = 0.002  # in tolerances: a tenth of the local error that a step aims at
_MOST_ITERATIONS = 4
_GAIN_DRIFT = 0.2  # the relative change of the gain that a factorisation still serves
_OLD_AGE = 50  # steps, after which a Jacobian is renewed
_ROUNDINGS = 1000
_CRAWL = 0.1  # the relative fall in one iteration, below which a component is not converging


class Equation(State):
    """f(t, y + correction) = M (slope + correction / gain)"""

    t: float
    gain: float
    y: Vector
    slope: Vector
    correction: Vector


class ModifiedNewton(State):
    equation: Equation  # the caller sets all but the correction
    outcome: int  # of the last call
    jacobian: Jacobian
    life: int  # how much longer the Jacobian serves, in steps
    factored_gain: float
    norm: ErrorNorm
    y: Vector  # the iterate
    f: Vector
    residual: Vector
    change: Vector
    last_residual: Vector
    last_change: Vector

    def solve(self, model: Model, y_old: Vector) -> None:
        """Find the correction, with the old Jacobian if that will do, or else with a new one."""
        self.life -= 1
        while True:
            is_fresh = self.life <= 0
            for c in model.components:
                self.y[c], self.equation.correction[c] = self.equation.y[c], 0.0
            self.outcome = self._iterate(model.base, y_old, is_fresh)
            if model.is_extended and self.outcome == CONVERGED:
                self.outcome = self._iterate(model, y_old, is_fresh)
            if self.outcome == CONVERGED:
                break
            self.life = 0
            if is_fresh:
                break

    def _iterate(self, model: Model, y_old: Vector, is_fresh: bool) -> int:
        equation, previous = self.equation, HUGE
        for iteration in range(_MOST_ITERATIONS):
            model.slope(equation.t, self.y, self.f)
            if iteration == 0:
                if not anywhere(model.is_finite(self.f)):
                    return NOT_FINITE
                if not model.is_extended:
                    self._prepare(model, y_old, is_fresh)
            self._update(model)
            if iteration == 0:
                self.norm.scale(model, y_old, self.y)
            change = only(self.norm.of(model, 1.0, self.change))
            if not change <= HUGE:
                return NEWTON_SINGULAR if iteration == 0 else NEWTON_DIVERGED
            if iteration == 0:
                residual = only(self.norm.of(model, 1.0, self.residual))  # with M, in other units
                if max(change, residual) <= (0.0 if model.has_mass else _ACCURACY):
                    return CONVERGED
            else:
                rate = change / previous if change < previous else 1.0
                remaining = change * min(max(rate, 0.05) / (1.001 - rate), 1.0)
                if remaining <= _ACCURACY:
                    return (
                        NEWTON_DIVERGED
                        if not model.has_mass and self._crawls(model, is_fresh)
                        else CONVERGED
                    )
                if rate > 0.9:
                    return NEWTON_DIVERGED
                self.life -= 10  # further iterations add up to the cost of a new Jacobian
            model.copy(self.residual, self.last_residual)
            model.copy(self.change, self.last_change)
            previous = change
        return NEWTON_DIVERGED

    def _prepare(self, model: Model, y_old: Vector, is_fresh: bool) -> None:
        """Have factors of M - gain J that are near enough."""
        gain = self.equation.gain
        if is_fresh:
            self.norm.scale(model, y_old, self.y)
            self.renew(model, self.equation.t, self.y, gain)
        elif abs(gain - self.factored_gain) > _GAIN_DRIFT * abs(self.factored_gain):
            self._factor(model, gain)

    def renew(self, model: Model, t: float, y: Vector, gain: float) -> None:
        """The Jacobian and its factors, at a point for which f and the norm are set."""
        # LSODE's least increment keeps the rounding errors of gain J below a thousandth. In a
        # constraint it must also not be lost beside the other terms.
        share = max(1000 * EPS * model.size * only(self.norm.of(model, gain, self.f)), EPS**0.5)
        largest = model.full(0.0)
        if model.has_mass:
            for c in model.components:
                largest = maximum(largest, peak(abs(y[c])))
        for c in model.components:
            least = min(share, 1.0) / self.norm.weight[c]
            if model.has_mass:
                least = maximum(EPS**0.5 / self.norm.weight[c], _ROUNDINGS * EPS * largest)
            least = where(least <= HUGE, least, EPS**0.5)  # where atol is infinite
            self.jacobian.least_increment[c] = where(least > 1e-290, least, 1e-100)
        self.jacobian.update(model, t, y, self.f, model.full(1.0) > 0.0)
        self.life = _OLD_AGE if model.has_jacobian else _OLD_AGE + 10 * model.columns
        self._factor(model, gain)

    def _factor(self, model: Model, gain: float) -> None:
        self.factored_gain = gain
        model.work[FACTORISATIONS] += 1
        model.factor(self.jacobian.columns, model.full(gain), model.full(1.0) > 0.0)

    def _update(self, model: Model) -> None:
        equation = self.equation
        if model.has_mass:
            for c in model.components:
                self.change[c] = equation.gain * equation.slope[c] + equation.correction[c]
            model.times_mass(self.change, self.residual)
            for c in model.components:
                self.residual[c] = equation.gain * self.f[c] - self.residual[c]
        else:
            for c in model.components:
                self.residual[c] = (
                    equation.gain * (self.f[c] - equation.slope[c]) - equation.correction[c]
                )
        model.solve(self.residual, self.change)
        # Factors for another gain are right for slow modes, and off by the ratio for stiff ones.
        compromise = 2 / (1 + equation.gain / self.factored_gain)
        for c in model.components:
            self.change[c] = compromise * self.change[c]
            equation.correction[c] = equation.correction[c] + self.change[c]
            self.y[c] = equation.y[c] + equation.correction[c]

    def _crawls(self, model: Model, is_fresh: bool) -> bool:
        """Whether a component's residual stays large, as under a Jacobian that is far too large."""
        crawls = model.full(0.0) > 0.0
        for c in model.components:
            residual, change = self.residual[c], self.change[c]
            is_steady = (abs(residual - self.last_residual[c]) <= _CRAWL * abs(residual)) & (
                abs(change - self.last_change[c]) <= _CRAWL * abs(change)
            )
            # With a fresh Jacobian, a change within rounding is the best that can be had.
            matters = abs(residual) * self.norm.weight[c] > 0.1
            matters = matters & (abs(change) >= (EPS if is_fresh else 0.0) * abs(self.y[c]))
            crawls = crawls | (peak(where(is_steady & matters, 1.0, 0.0)) > 0.0)
        return anywhere(crawls)
