"""The frozen record of one derivation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy

from . import _display, _stability, _verify
from ._stencil import Stencil
from ._symbols import zeta

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Derivation:
    """A multistep method as the conditional law of y[i+1]. All numbers are exact.

    The mean is ``sum(y_weights * y) + h * sum(weights * f)``, with y and f taken at
    ``y_offsets`` and ``f_offsets``, newest first. The exact solution minus the mean is
    ``error_constant * h**(order + 1)`` times its derivative of that order, to leading order.
    ``covariance`` is the prior of y[i+1], the values of y, and the values of f, in that order.
    """

    name: str
    order: int
    augmented: bool
    phi: sympy.ImmutableMatrix
    Phi: sympy.ImmutableMatrix
    covariance: sympy.ImmutableMatrix
    y_weights: tuple[sympy.Expr, ...]
    weights: tuple[sympy.Expr, ...]
    variance: sympy.Expr
    error_constant: sympy.Expr
    _stencil: Stencil
    _title: str

    @property
    def y_offsets(self) -> tuple[sympy.Rational, ...]:
        """Where y is observed, in steps from t_i."""
        return self._stencil.y

    @property
    def f_offsets(self) -> tuple[sympy.Rational, ...]:
        """Where f is observed, in steps from t_i."""
        return self._stencil.f

    @property
    def implicit(self) -> bool:
        """Whether the mean involves f[i+1]."""
        return any(k == 1 and w != 0 for k, w in zip(self.f_offsets, self.weights, strict=True))

    @property
    def mean(self) -> sympy.Expr:
        """The conditional mean of y[i+1]: the classical method."""
        values, n = self._stencil.observed, len(self.y_weights)
        y_part = sum(w * v for w, v in zip(self.y_weights, values[:n], strict=True))
        f_part = sum(w * v for w, v in zip(self.weights, values[n:], strict=True))
        return y_part + self._stencil.step * f_part

    @property
    def std(self) -> sympy.Expr:
        """The conditional standard deviation of y[i+1]."""
        return sympy.sqrt(self.variance)

    @property
    def rho(self) -> sympy.Expr:
        """The first characteristic polynomial, monic in ``derive.zeta``."""
        return sympy.Poly(_stability.characteristic(self)[0], zeta).as_expr()

    @property
    def sigma(self) -> sympy.Expr:
        """The second characteristic polynomial."""
        return sympy.Poly(_stability.characteristic(self)[1], zeta).as_expr()

    @property
    def zero_stable(self) -> bool:
        """Whether ρ meets the root condition, decided exactly."""
        return _stability.stable_at(self, 0)

    @property
    def stability_interval(self) -> tuple[sympy.Expr, sympy.Expr]:
        """The largest interval (a, 0) of real hλ on which y' = λy is solved stably."""
        return _stability.real_boundary(self), sympy.S.Zero

    @property
    def stability_angle(self) -> float:
        """The α of A(α)-stability in degrees: 90 if A-stable, 0 if there is no stable sector."""
        return _stability.sector_angle(self)

    def explain(self) -> _display.Text:
        """The derivation step by step: nodes, bases, prior, conditioning and result."""
        return _display.explain(self)

    def verify(self) -> _verify.Report:
        """Check the result by independent routes. The report is true if every identity holds."""
        return _verify.verify(self)

    def latex(self) -> str:
        """The mean and standard deviation as one displayed formula. It needs amsmath."""
        return _display.summary_latex(self)

    def plot_stability(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the region of absolute stability in the hλ plane."""
        from ._plots import stability_region

        return stability_region(self, ax)

    def plot_process(self, ax: "Axes | None" = None, *, step: float = 0.5) -> "Axes":
        """Draw the conditioned Gaussian process over one step, given data from y = exp(t)."""
        from ._plots import process

        return process(self, ax, step)

    def __repr__(self) -> str:
        return _display.summary_text(self)

    def _repr_latex_(self) -> str:
        return self.latex()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
