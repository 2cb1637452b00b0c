"""The record of one derivation, with all that can be asked of it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy

from . import _display, _explain, _plots, _stability, _verify
from ._law import Law
from ._recurrence import recurrence_of
from ._stability import Interval, region_of
from ._symbols import zeta

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Derivation(Law):
    """A multistep method as the conditional law of its ``target``. All numbers are exact.

    For y' = f the ``mean`` is ``sum(y_weights * y) + h * sum(weights * f)``, with y and f taken at
    ``y_offsets`` and ``f_offsets``. Any other values are in ``weights`` too, in the order in which
    they were given, and the m-th derivative carries hᵐ.

    The exact solution minus the mean is ``error_constant * h**n`` times y's n-th derivative, to
    leading order. Here n is the global ``order`` plus the order of the equation. ``covariance`` is
    the prior of the target and of what is ``given``. Weights that were left open are the symbols
    in ``parameters``.
    """

    @property
    def rho(self) -> sympy.Expr:
        """The first characteristic polynomial, monic in ``derive.zeta``."""
        return _polynomial(recurrence_of(self).rho)

    @property
    def sigma(self) -> sympy.Expr:
        """The second characteristic polynomial: that of f, of y'' in y'' = f, or of N."""
        return _polynomial(recurrence_of(self).sigma)

    @property
    def zero_stable(self) -> bool:
        """Whether ρ meets the root condition, decided exactly. y'' = f allows double roots."""
        return _stability.is_zero_stable(recurrence_of(self))

    @property
    def stability_interval(self) -> Interval:
        """The largest interval (a, 0) of real hλ on which y' = λy is solved stably.

        For y'' = λy it is of h²λ. With two parts it is that of g or N, while the other is 0.
        """
        return -region_of(recurrence_of(self)).reach(-sympy.S.One), sympy.S.Zero

    @property
    def imaginary_interval(self) -> Interval | None:
        """The largest (-b, b) of stable hλ/i. None unless the equation is of first order."""
        if self._stencil.equation.order > 1:
            return None
        reach = region_of(recurrence_of(self)).reach(sympy.I)
        return -reach, reach

    @property
    def periodicity_interval(self) -> Interval | None:
        """The (hω)² for which y'' = -ω²y keeps its amplitude. None for other equations."""
        if self._stencil.equation.order != 2:
            return None
        return sympy.S.Zero, _stability.periodicity(recurrence_of(self))

    @property
    def stability_angle(self) -> float:
        """The α of A(α)-stability in degrees: 90 if A-stable, 0 if there is no stable sector."""
        return region_of(recurrence_of(self)).sector_angle()

    def is_stable(self, x: Any, *, stiff: Any = None) -> bool:
        """Whether the real or complex x = hλ is in the region of stability. For y'' = λy it is h²λ.

        With two parts, λ is that of g or N, and ``stiff`` is h times f's λ, or z.
        """
        return region_of(recurrence_of(self), stiff).holds(_stability.exact_number(x, "x"))

    def explain(self) -> _explain.Text:
        """The derivation step by step: nodes, bases, prior, conditioning and result."""
        return _explain.explain(self)

    def verify(self) -> _verify.Report:
        """Check the result by independent routes. The report is true if every identity holds."""
        return _verify.verify(self)

    def latex(self) -> str:
        """The mean and standard deviation as one displayed formula. It needs amsmath."""
        return _display.summary_latex(self)

    def plot_stability(self, ax: "Axes | None" = None, *, stiff: Any = None) -> "Axes":
        """Draw the region in which `is_stable` holds."""
        return _plots.stability_region(self, region_of(recurrence_of(self), stiff), stiff, ax)

    def plot_process(self, ax: "Axes | None" = None, *, step: float = 0.5) -> "Axes":
        """Draw the conditioned Gaussian process over one step, given data from y = exp(t)."""
        return _plots.process(self, ax, step)

    def __repr__(self) -> str:
        return _display.summary_text(self)

    def _repr_latex_(self) -> str:
        return self.latex()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


def _polynomial(coefficients: list[sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*(c * zeta**n for n, c in enumerate(reversed(coefficients))))
