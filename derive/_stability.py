"""Linear stability of a recurrence, in the terms of its own equation.

equation      test equation            variable of the region
y' = f        y' = λy                  hλ
y'' = f       y'' = λy                 h²λ
y' = f + g    f = μy, g = λy           hλ, for a given hμ
y' = Ly + N   N = λy                   hλ, for a given z = hL
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from ._equations import Semilinear, Split
from ._recurrence import Coefficients, Recurrence
from ._roots import crossings, meets_root_condition
from ._stencil import expression_or_none
from ._symbols import KINDS, f, g, z

Interval = tuple[sympy.Expr, sympy.Expr]


@dataclass(frozen=True)
class Region:
    """The values x for which Σ xᵐ terms[m](ζ) meets the root condition."""

    terms: list[Coefficients]
    multiplicity: int  # that a root on the circle may have at x = 0
    is_exact: bool = True  # else the coefficients are rounded

    def holds(self, x: sympy.Expr) -> bool:
        columns = zip(*self.terms, strict=True)
        p = [sympy.expand(sum(c * x**m for m, c in enumerate(column))) for column in columns]
        return meets_root_condition(p, 1 if x else self.multiplicity)

    def reach(self, direction: sympy.Expr) -> sympy.Expr:
        """How far it extends from 0 along that ray."""
        if not self.holds(sympy.S.Zero):
            return sympy.S.Zero
        turned = [[sympy.expand(c * direction**m) for c in p] for m, p in enumerate(self.terms)]
        reached = sympy.S.Zero
        for end in [*crossings(turned), sympy.oo]:
            inside = reached + 1 if end.is_infinite else (reached + end) / 2
            if not self.holds(direction * sympy.Rational(inside.evalf(30))):
                break
            reached = end
        return reached if self.is_exact or not reached.is_finite or not reached else reached.evalf()

    @cached_property
    def _floats(self) -> NDArray[np.complex128]:
        return np.array(self.terms, dtype=complex)

    def locus(self, angles: NDArray[np.float64]) -> NDArray[np.complex128]:
        """The values of x at which exp(i angle) is a root, with a column for each branch."""
        in_x = [np.polyval(p, np.exp(1j * angles)) for p in self._floats[::-1]]
        return _roots_of(np.stack(in_x, axis=-1))

    def radius(self, x: NDArray[np.complex128]) -> NDArray[np.float64]:
        """The largest modulus of a root."""
        p = sum(x[..., None] ** m * own for m, own in enumerate(self._floats))
        return np.asarray(np.abs(_roots_of(np.asarray(p))).max(axis=-1))

    def sector_angle(self) -> float:
        """The least angle between the locus and the negative real axis, if that is all stable."""
        if self.reach(-sympy.S.One) != sympy.oo:
            return 0.0
        low, high = 1e-3, np.pi - 1e-3
        for _ in range(3):
            theta = np.linspace(low, high, 2001)
            angles = np.abs(np.angle(-self.locus(theta), deg=True)).min(axis=1, initial=90)
            best = int(np.argmin(angles))
            low, high = theta[max(best - 1, 0)], theta[min(best + 1, 2000)]
        return round(float(angles[best]), 8)


def _roots_of(p: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Of many polynomials, whose coefficients run along the last axis."""
    degree = p.shape[-1] - 1
    companion = np.zeros((*p.shape[:-1], degree, degree), complex) + np.eye(degree, k=-1)
    companion[..., :1, :] = (-p[..., 1:] / np.where(p[..., :1], p[..., :1], 1e-100))[..., None, :]
    return np.asarray(np.linalg.eigvals(companion), complex)


def region_of(method: Recurrence, stiff: Any = None) -> Region:
    """``stiff`` is hμ or z, and 0 if it is left out."""
    equation, rho, sigmas = method.equation, method.rho, method.sigmas
    if stiff is not None and not isinstance(equation, Split | Semilinear):
        raise ValueError("stiff is for methods with two parts: y' = f + g, or y' = Ly + N")
    point = exact_number(0 if stiff is None else stiff, "stiff")
    if isinstance(equation, Split):
        if len(sigmas) > 2:
            raise ValueError("a stability region for f and g cannot take higher derivatives too")
        rho, sigmas = [a - point * b for a, b in zip(rho, sigmas[f], strict=True)], {g: sigmas[g]}
    if any(KINDS[kind] % equation.order for kind in sigmas):
        raise ValueError(
            "these derivatives are no powers of one λ, so there is no stability region"
        )
    powers = {KINDS[kind] // equation.order: p for kind, p in sigmas.items() if any(p)}
    others = [
        [-c for c in powers.get(m, [sympy.S.Zero] * len(rho))]
        for m in range(1, max(powers, default=0) + 1)
    ]
    is_exact = not (isinstance(equation, Semilinear) and point)
    return Region(
        [[_number(c, point) for c in p] for p in (rho, *others)], equation.order, is_exact
    )


def is_zero_stable(method: Recurrence) -> bool:
    rho = [_number(c, sympy.S.Zero) for c in method.rho]
    return meets_root_condition(rho, method.equation.order)


def periodicity(method: Recurrence) -> sympy.Expr:
    """The end of the (hω)² for which y'' = -ω²y keeps its amplitude. Only symmetry gives any."""
    region = region_of(method)
    rho, *sigmas = (sympy.Poly(p, z) for p in region.terms)
    mirror, *mirrors = (sympy.Poly(p[::-1], z) for p in region.terms)
    is_symmetric = all(rho * b == mirror * a for a, b in zip(sigmas, mirrors, strict=True))
    return region.reach(-sympy.S.One) if is_symmetric else sympy.S.Zero


def exact_number(value: Any, role: str) -> sympy.Expr:
    """A real or complex number, with fractions as its parts."""
    number = expression_or_none(value)
    if number is None or not (number.is_number and number.is_finite):
        raise TypeError(f"{role} must be a finite number, got {value!r}")
    re, im = (
        x if x.is_Rational else sympy.Rational(str(x if x.is_Float else x.evalf(40)))
        for x in number.as_real_imag()
    )
    return re + sympy.I * im


def _number(c: sympy.Expr, point: sympy.Expr) -> sympy.Expr:
    if c.is_Rational:
        return c
    if symbols := c.free_symbols - {z}:
        names = ", ".join(sorted(map(str, symbols)))
        raise ValueError(f"stability depends on {names}; derive the method with numbers for those")
    value = c.subs(z, point)
    if not (value := value if value.is_Rational else value.evalf(40)).is_finite:
        raise ValueError(f"the weights are not defined at z = {point}")
    return exact_number(value, "a weight")
