"""Adams methods of any step and order, in modified divided differences.

The names are those of Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I*,
section III.5. At order k, with Φ*[j] = β[j] Φ[j](n):

    predictor    p = y[n] + h Σ g[j] Φ*[j]                   over j < k
    corrector    y[n+1] = p + h g[k-1] (f[n+1] - Σ Φ*[j])    also of order k
    differences  Φ[0](n+1) = f[n+1],  Φ[j+1](n+1) = Φ[j](n+1) - Φ*[j]

The local error is h g[k] Φ[k](n+1) for the predictor, and h (g[k] - g[k-1]) Φ[k](n+1) for the
corrector. On an even grid Φ[j] is the backward difference ∇ʲf.
"""

from ..._problem.method import Method
from ..history import Outputs
from ..model import Model
from ..newton import Newton
from ..norm import ErrorNorm
from ..state import Coefficients, Lanes, Vector, Vectors, apart, only, or_all, usual
from ..weights import accept_spans, adams_weights, gap_integrals
from .family import Family

_AT_THE_EDGE = 0.6  # |hλ|, above which stability holds the step back, and not accuracy
_SIGNIFICANT = 1e-4  # a correction of y, in tolerances, that is more than rounding


class Adams(Family):
    h: float
    gain: float  # h g[k-1], the corrector's weight on the new slope
    differences: int  # how many of Φ are known
    phi: Vectors
    psi: Coefficients  # psi[j] = t[n] - t[n-1-j]
    inverse: Coefficients  # 1 / psi
    inverse_new: Coefficients
    beta: Coefficients
    g: Coefficients
    f_predicted: Vector  # Σ Φ*[j], the polynomial through the old slopes at the new time
    correction: Vector  # f[n+1] less that
    response: Vector  # of f to the corrector's move
    rise: Vector  # of y in the accepted step
    gap: Coefficients
    newton: Newton

    def start(self, model: Model, t: float) -> None:
        self.t, self.t_new, self.differences = t, t, 1
        model.copy(self.y, self.y_new)
        model.slope(t, self.y, self.f_new)
        model.copy(self.f_new, self.phi[0])

    def slope(self) -> Vector:
        return self.phi[0]

    def set_coefficients(self, t_new: float, order: int) -> None:
        h = t_new - self.t
        self.t_new, self.h, self.order = t_new, h, order
        known = min(self.differences, min(order + 1, len(self.g) - 1))
        self.differences = known
        adams_weights(h, self.psi, self.inverse, known + 1, self.inverse_new, self.beta, self.g)
        self.gain = h * self.g[order - 1]

    def predict(self, model: Model) -> None:
        k, beta, g, phi = self.order, self.beta, self.g, self.phi
        for c in apart(model.components):
            slope, mean_slope = model.full(0.0), model.full(0.0)
            for j in range(or_all(k, model.depth - 1) - 1, -1, -1):  # the smallest terms come first
                phi_star = beta[j] * phi[j, c] if j < k else 0.0
                slope, mean_slope = slope + phi_star, mean_slope + g[j] * phi_star
            self.f_predicted[c] = slope
            self.y_new[c] = self.y[c] + self.h * mean_slope

    def correct(self, model: Model, method: Method) -> None:
        self.correct_with(model, method, None)

    def correct_with(self, model: Model, method: Method, noise: Vector | None) -> None:
        """The same, with any noise added to the formula."""
        y_new, gain = self.y_new, self.gain
        if method.implicit:
            for c in model.components:
                known = y_new[c] - gain * self.f_predicted[c]
                self.newton.known[c] = known if noise is None else known + noise[c]
                if method.stiff:  # the predictor may be far off
                    y_new[c] = self.y[c]
            self.newton.solve(model, self.t_new, gain, self.y, y_new, self.f_new)
        else:
            if noise is not None and not method.predicts:
                for c in model.components:
                    y_new[c] = y_new[c] + noise[c]
            model.slope(self.t_new, y_new, self.f_new)
        for c in apart(model.components):
            self.correction[c] = self.f_new[c] - self.f_predicted[c]
            if method.predicts:
                corrected = y_new[c] + gain * self.correction[c]
                y_new[c] = corrected if noise is None else corrected + noise[c]

    def trial_error(self, method: Method) -> tuple[float, Vector]:
        return self._error_constant(method, self.order), self.correction

    def perturb(self, model: Model, method: Method, factor: Lanes) -> None:
        constant, difference = self.trial_error(method)
        for c in model.components:
            self.y_new[c] = self.y_new[c] + constant * factor * difference[c]

    def complete(self, model: Model, method: Method) -> None:
        if method.predicts:
            model.slope(self.t_new, self.y_new, self.f_new)

    @usual
    def accept(self, model: Model) -> None:
        known, beta, phi = self.differences, self.beta, self.phi
        for c in apart(model.components):
            self.rise[c] = self.y_new[c] - self.y[c]
            self.y[c] = self.y_new[c]
            difference = self.f_new[c]
            for j in range(or_all(known + 1, model.depth)):
                higher = difference - beta[j] * phi[j, c]
                phi[j, c] = difference
                difference = higher
        spans = or_all(known, model.depth - 1)
        accept_spans(self.h, spans, self.inverse_new, self.psi, self.inverse)
        self.t, self.differences = self.t_new, known + 1

    def has_many_orders(self) -> bool:
        return True

    def highest_order(self) -> int:
        return self.differences

    def spacing(self, order: int) -> float:
        return abs(self.psi[order - 1]) / order

    def error_at(self, method: Method, order: int) -> tuple[float, Vector]:
        return self._error_constant(method, order), self.phi[order]

    def review(self, model: Model, method: Method, norm: ErrorNorm) -> bool:
        """A pair has two values of f at the new time. Their difference over that of y is λ."""
        if not method.changes_family:
            return False
        for c in model.components:
            self.response[c] = self.f_new[c] - self.f_predicted[c] - self.correction[c]
        move = only(norm.squared(model, self.gain, self.correction))
        response = only(norm.squared(model, self.h, self.response))
        return move > _SIGNIFICANT**2 and response > _AT_THE_EDGE**2 * move

    def write_output(self, model: Model, t: float, outputs: Outputs, row: int) -> None:
        """The step's chord, plus what the polynomial through the slopes adds to that."""
        k, back = self.order, (self.t - t) / self.h
        gap_integrals(self.h, self.psi, self.inverse, k + 1, back, self.gap)
        for c in model.components:
            change = -back * self.rise[c]
            for j in range(k, 0, -1):
                change = change + self.gap[j] * self.phi[j, c]
            outputs.y[row, c] = self.y[c] + change

    def apply_formula(self, model: Model, method: Method, f_true: Vector) -> None:
        """In place of `correct`: y_new by the formula, with this slope where it is implicit."""
        if method.predicts:
            model.slope(self.t_new, self.y_new, self.f_new)
        if method.predicts or method.implicit:
            f = self.f_new if method.predicts else f_true
            for c in model.components:
                self.y_new[c] = self.y_new[c] + self.gain * (f[c] - self.f_predicted[c])

    def _error_constant(self, method: Method, k: int) -> float:
        """The factor of Φ[k](n+1) in the local error at order k."""
        is_corrected = method.implicit or method.predicts
        return self.h * (self.g[k] - self.g[k - 1] if is_corrected else self.g[k])
