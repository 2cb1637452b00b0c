"""Newton's iteration on the equation of an implicit step, y = known + gain f(t, y)."""

from .._problem.floats import EPS, HUGE, NAN, TINY
from .jacobian import Jacobian
from .model import FACTORISATIONS, Model
from .state import Lanes, State, Vector, anywhere, maximum, peak, total, where

_MOST_ITERATIONS = 50
_GAIN_DRIFT = 0.05  # the relative change of the gain that a factorisation still serves


class Newton(State):
    """Every decision is a lane's own, so no path depends on its neighbours."""

    known: Vector  # the caller sets it
    f: Vector  # at the iterate
    residual: Vector
    change: Vector  # of the iterate
    jacobian: Jacobian
    factored_gain: Lanes  # the gain in the matrix I - gain J that the model has factored
    is_fresh: Lanes  # 1 where that matrix is worth trying in the next step
    growth_bound: Lanes  # on gain times the real part of an eigenvalue of any Jacobian so far
    has_diverged: Lanes  # 1 where the iteration has given up

    def solve(
        self, model: Model, t: float, gain: float, safe: Vector, y: Vector, f: Vector
    ) -> None:
        """Iterate to rounding level from the guess in y, and leave the slope there in f.

        Sensitivities follow once y has converged, with the same factors.
        """
        self._converge(model.base, t, gain, safe, y, f)
        if model.is_extended:
            self._converge(model, t, gain, y, y, f)

    def _converge(
        self, model: Model, t: float, gain: float, safe: Vector, y: Vector, f: Vector
    ) -> None:
        """The first attempt reuses the old Jacobian. A lane in which that is slow starts again from
        ``safe`` with fresh ones, and becomes NaN if that fails too.
        """
        healthy = model.is_finite(self.known)
        unsolved = healthy
        stale = healthy & (self.is_fresh < 1.0)
        self.is_fresh = model.full(1.0)
        slow = 5 + model.columns // 4  # iterations, after which a new Jacobian pays for itself
        for attempt in range(2):
            active, previous = unsolved, model.full(HUGE)
            for iteration in range(_MOST_ITERATIONS):
                if not anywhere(active):
                    break
                if iteration == slow:
                    self.is_fresh = where(active, 0.0, self.is_fresh)
                model.slope(t, y, self.f)
                if iteration == 0 or anywhere(stale):
                    self._refresh(model.base, t, gain, y, active, stale)
                change, residual = self._iterate(model, gain, y, f, active)
                rate = change / previous
                unsolved = unsolved & ~(
                    active & _has_converged(change, residual, rate, iteration, attempt)
                )
                active = active & unsolved & (change < HUGE)
                if attempt == 0:
                    active = active & (rate <= 0.1)
                # An old Jacobian after a long move could throw the iterate to another root.
                stale = active & ((rate > 0.1) | (change > (1e-3 if attempt else HUGE)))
                previous = change
            stale = unsolved
            for c in model.components:
                restart = safe[c] * (NAN if attempt else 1.0)
                y[c] = where(unsolved, restart, where(healthy, y[c], NAN))
        self.has_diverged = where(unsolved, 1.0, self.has_diverged)

    def _iterate(
        self, model: Model, gain: float, y: Vector, f: Vector, active: Lanes
    ) -> tuple[Lanes, Lanes]:
        """Update y and f. Returns the relative sizes of the change and of the residual."""
        norm = model.full(TINY)
        for c in model.components:
            self.residual[c] = (self.known[c] - y[c]) + gain * self.f[c]
            norm = maximum(peak(abs(y[c])), norm)
        model.solve(self.residual, self.change)
        change, residual = model.full(0.0), model.full(0.0)
        for c in model.components:
            # Moving f along the Jacobian keeps it free of rounding errors times the stiffness.
            f[c] = where(active, self.f[c] + (self.change[c] - self.residual[c]) / gain, f[c])
            y[c] = where(active, y[c] + self.change[c], y[c])
            scale = abs(y[c]) + 1e-4 * norm
            part = peak(abs(self.change[c]) / scale)
            change = where(part <= change, change, where(part <= HUGE, part, HUGE))
            residual = maximum(residual, peak(abs(self.residual[c]) / scale))
        return change, residual

    def _refresh(
        self, model: Model, t: float, gain: float, y: Vector, active: Lanes, stale: Lanes
    ) -> None:
        """A new Jacobian where that is stale, and a new factorisation also where the gain is."""
        lanes = stale | (active & (abs(self.factored_gain - gain) > _GAIN_DRIFT * abs(gain)))
        if anywhere(lanes):
            if anywhere(stale):
                self._set_least_increment(model, y)
                self.jacobian.update(model, t, y, self.f, stale)
                self._bound_growth(model, gain)
            self.factored_gain = where(lanes, gain, self.factored_gain)
            model.work[FACTORISATIONS] += 1
            model.factor(self.jacobian.columns, self.factored_gain, lanes)

    def _bound_growth(self, model: Model, gain: float) -> None:
        """By Gershgorin's discs, if the columns are at hand."""
        if model.is_large:
            self.growth_bound = model.full(HUGE)
            return
        columns = self.jacobian.columns
        for j in range(model.size):
            diagonal, radius = gain * columns[j, j], model.full(0.0)
            for c in model.components:
                radius = radius + total(abs(gain * columns[j, c]))
            self.growth_bound = maximum(self.growth_bound, diagonal + (radius - abs(diagonal)))

    def _set_least_increment(self, model: Model, y: Vector) -> None:
        """Without tolerances, only the largest component tells what is small."""
        norm = model.full(0.0)
        for c in model.components:
            norm = maximum(norm, peak(abs(y[c])))
        for c in model.components:
            self.jacobian.least_increment[c] = 1e-4 * EPS**0.5 * where(norm > 1e-290, norm, 1.0)


def _has_converged(
    change: Lanes, residual: Lanes, rate: Lanes, iteration: int, attempt: int
) -> Lanes:
    # A Jacobian that is far too large also gives small changes. So they count only with a small
    # residual, or once the iteration is known to contract.
    done = (change <= 4 * EPS) & (residual <= 1e-11)
    if iteration > 0:
        contracts = (change * maximum(rate, 0.01) <= EPS) & (rate <= 0.5)
        # The changes stop shrinking at the rounding errors of fun itself.
        stalls = (change <= (1e-7 if attempt else 1e-10)) & (rate > (0.5 if attempt else 0.1))
        is_trusted = attempt > 0 or iteration > 1
        done = done | contracts | (stalls & (residual <= (HUGE if is_trusted else 1e-11)))
    return done
