"""Backward differentiation formulas of any step and order, in modified divided differences.

The names are those of `adams`, but the differences are of y. At order k, with Φ*[j] = β[j] Φ[j](n)
and γ[j] = 1/ψ[0] + ... + 1/ψ[j-1] at node n + 1:

    predictor    p = y[n] + Σ Φ*[j],  p' = Σ γ[j] Φ*[j]      over j from 1 to k
    corrector    f(t[n+1], y[n+1]) = M (p' + γ[k] (y[n+1] - p))
    differences  Φ[k+1](n+1) = y[n+1] - p,  Φ[j](n+1) = Φ[j+1](n+1) + Φ*[j]

The local error is -Φ[k+1](n+1) / (γ[k] ψ[k]). A segment starts from a double node, with y and y'.
With a mass matrix M, the fields that are named for f hold y'.
See Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I*, section III.5.
"""

from ..._problem.floats import NAN
from ..._problem.method import Method
from ..model import Model
from ..norm import ErrorNorm
from ..state import Coefficients, Lanes, Vector, Vectors, apart, or_all
from ..weights import accept_spans, bdf_error_constant, bdf_weights
from .consistency import Consistency
from .family import Family
from .missed_growth import MissedGrowth
from .modified_newton import CONVERGED, ModifiedNewton
from .spectrum import FastestMode, Oscillation
from .status import NOT_FINITE

_MILD = 0.1  # the largest |gain λ| at which Adams would do better


class Bdf(Family):
    differences: int  # how many of Φ are known. Φ[0] is y, and its row is not used
    phi: Vectors
    psi: Coefficients  # psi[j] = t[n] - t[n-1-j]
    inverse: Coefficients  # 1 / psi, or 1 for the span of a double node
    inverse_new: Coefficients
    beta: Coefficients
    gamma: Coefficients
    f: Vector  # at the newest node
    newton: ModifiedNewton
    consistency: Consistency
    fastest: FastestMode
    oscillation: Oscillation
    filtered: Vector
    missed_growth: MissedGrowth

    def start(self, model: Model, t: float) -> None:
        self.t, self.t_new, self.differences = t, t, 2
        self.psi[0], self.inverse[0] = 0.0, 1.0
        if model.has_mass:
            self.consistency.impose(model, self.newton, t, self.y, self.f_new)
        else:
            model.slope(t, self.y, self.f_new)
        model.copy(self.y, self.y_new)
        model.copy(self.f_new, self.f)
        model.copy(self.f_new, self.phi[1])
        self.newton.life = 0

    def slope(self) -> Vector:
        return self.f

    def set_coefficients(self, t_new: float, order: int) -> None:
        self.t_new, self.order = t_new, order
        known = min(self.differences, order + 2)
        self.differences = known
        h = t_new - self.t
        bdf_weights(h, self.psi, self.inverse, known + 1, self.inverse_new, self.beta, self.gamma)

    def predict(self, model: Model) -> None:
        equation, k = self.newton.equation, self.order
        equation.t, equation.gain = self.t_new, 1 / self.gamma[k]
        for c in apart(model.components):
            rise = self.beta[k] * self.phi[k, c]  # the smallest terms come first
            slope = self.gamma[k] * rise
            for j in range(k - 1, 0, -1):
                phi_star = self.beta[j] * self.phi[j, c]
                rise, slope = rise + phi_star, slope + self.gamma[j] * phi_star
            equation.y[c], equation.slope[c] = self.y[c] + rise, slope

    def correct(self, model: Model, method: Method) -> None:
        newton, equation = self.newton, self.newton.equation
        newton.solve(model, self.y)
        for c in model.components:
            if newton.outcome != CONVERGED:
                equation.correction[c] = NAN
            self.y_new[c] = equation.y[c] + equation.correction[c]

    def trial_error(self, method: Method) -> tuple[float, Vector]:
        constant = bdf_error_constant(self.inverse_new, self.gamma, self.order)
        return constant, self.newton.equation.correction

    def perturb(self, model: Model, method: Method, factor: Lanes) -> None:
        """The whole history moves with y, so that the noise is not taken for local error."""
        constant, difference = self.trial_error(method)
        model.filter(difference, self.newton.residual, self.filtered)  # as the formula would
        lasting = constant * (self.t_new - self.t) * self.gamma[self.order]
        for c in model.components:
            self.y_new[c] = self.y_new[c] + lasting * factor * self.filtered[c]

    def complete(self, model: Model, method: Method) -> None:
        """The formula's slope, since fun would magnify the errors of y by the stiffness."""
        equation = self.newton.equation
        for c in model.components:
            self.f_new[c] = equation.slope[c] + self.gamma[self.order] * equation.correction[c]

    def accept(self, model: Model) -> None:
        k, known, beta, phi = self.order, self.differences, self.beta, self.phi
        for c in apart(model.components):
            self.y[c], self.f[c] = self.y_new[c], self.f_new[c]
            self.y_evaluated[c] = self.newton.y[c] - self.newton.change[c]
            difference = self.newton.equation.correction[c]
            if known > k + 1:
                phi[k + 2, c] = difference - beta[k + 1] * phi[k + 1, c]
            phi[k + 1, c] = difference
            for j in range(k, 0, -1):
                difference = difference + beta[j] * phi[j, c]
                phi[j, c] = difference
        spans = or_all(known, model.depth - 1)
        accept_spans(self.t_new - self.t, spans, self.inverse_new, self.psi, self.inverse)
        self.t, self.differences = self.t_new, known + 1

    def cut(self, model: Model, t: float, y: Vector) -> None:
        """The slope is that of the step's polynomial, as in `complete`."""
        product, rate = 1.0, 0.0
        for c in model.components:
            self.y[c], self.f_new[c] = y[c], 0.0
        for j in range(self.order):
            since = t - self.t + (self.psi[j - 1] if j > 0 else 0.0)
            rate, product = (
                (rate * since + product) * self.inverse[j],
                product * since * self.inverse[j],
            )
            for c in model.components:
                self.f_new[c] = self.f_new[c] + rate * self.phi[j + 1, c]
        self.t = t

    def failure(self) -> int:
        return NOT_FINITE if self.newton.outcome == CONVERGED else self.newton.outcome

    def is_inconsistent(self) -> bool:
        return self.consistency.has_failed > 0

    def was_moved(self) -> bool:
        return self.consistency.has_moved > 0

    def highest_order(self) -> int:
        return self.differences - 1

    def spacing(self, order: int) -> float:
        return abs(self.psi[order - 1]) / order

    def may_miss_growth(self, model: Model) -> bool:
        return self.missed_growth.is_suspected(model.base, self.newton, self.y, self.y_new)

    def is_stable_at(self, order: int) -> bool:
        return self.oscillation.is_damped(order, abs(self.psi[0]))

    def error_at(self, method: Method, order: int) -> tuple[float, Vector]:
        return bdf_error_constant(self.inverse, self.gamma, order), self.phi[order + 1]

    def review(self, model: Model, method: Method, norm: ErrorNorm) -> bool:
        """All directions have the modes of y, so the sum of their errors shows those as well."""
        newton, base = self.newton, model.base
        if model.is_extended:
            model.sum_of_directions(newton.equation.correction, self.filtered)
        excited = self.filtered if model.is_extended else newton.equation.correction
        self.oscillation.observe(base, norm, excited, newton.factored_gain, self.order)
        return method.changes_family and self.fastest.reach(base, norm, excited) < _MILD
