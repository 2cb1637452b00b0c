"""Linear stability of a derived method, from its characteristic polynomials."""

from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from numpy.typing import NDArray

if TYPE_CHECKING:
    from ._record import Derivation


def has_characteristic(d: "Derivation") -> bool:
    """Whether the method is a recurrence on an even grid."""
    offsets = d.y_offsets + d.f_offsets
    return not d._stencil.steps and all(k.is_Integer and k <= 1 for k in offsets)


def characteristic(d: "Derivation") -> tuple[list[sympy.Rational], list[sympy.Rational]]:
    """The coefficients of ρ and σ, highest power first and of equal length."""
    if not has_characteristic(d):
        raise ValueError(
            "only a method with an even grid and whole offsets of at most 1 is a recurrence, "
            "which can be analysed for stability, rendered or run"
        )
    a = dict(zip(d.y_offsets, d.y_weights, strict=True))
    b = dict(zip(d.f_offsets, d.weights, strict=True))
    offsets = range(1, min(*a, *b) - 1, -1)
    rho = [sympy.S.One] + [-a.get(k, sympy.S.Zero) for k in offsets[1:]]
    return rho, [b.get(k, sympy.S.Zero) for k in offsets]


def stable_at(d: "Derivation", z: Any) -> bool:
    """Whether ρ - zσ meets the root condition, for rational z."""
    return _roots_in_disc([r - z * s for r, s in zip(*characteristic(d), strict=True)])


def _roots_in_disc(p: list[sympy.Rational], *, strictly: bool = False) -> bool:
    """The Schur-Cohn reduction. Unless ``strictly``, simple roots may lie on the unit circle."""
    while len(p) > 1:
        if p[0] == 0:
            return False
        p = [c / p[0] for c in p]
        reduced = [a - p[-1] * b for a, b in zip(p, reversed(p), strict=True)][:-1]
        if not any(reduced) and not strictly:
            slope = [c * (len(p) - 1 - n) for n, c in enumerate(p[:-1])]
            return _roots_in_disc(slope, strictly=True)
        if abs(p[-1]) >= 1:
            return False
        p = reduced
    return True


def real_boundary(d: "Derivation") -> sympy.Expr:
    """The left end of the real stability interval: exact if rational, else to 30 digits."""
    rho, sigma = characteristic(d)
    if not stable_at(d, 0):
        return sympy.S.Zero

    # Stability can change only where the locus z = ρ/σ on |ζ| = 1 is real. With x = cos θ, the
    # parts of ρ·conj(σ) and |σ|² are sums of Chebyshev polynomials.
    x = sympy.Dummy("x")
    real, imaginary = _product_on_circle(rho, sigma, x)
    modulus, _ = _product_on_circle(sigma, sigma, x)
    crossings = (imaginary * sympy.Poly(x**2 - 1, x)).sqf_part()
    crossings = crossings.quo(crossings.gcd(real * modulus))
    points = []
    for root in crossings.real_roots():
        at = root if root.is_Rational else root.evalf(60)
        if abs(at) <= 1 and (z := real.eval(at) / modulus.eval(at)) < 0:
            points.append(z)

    right = sympy.S.Zero
    for left in [*sorted(set(points), reverse=True), -sympy.oo]:
        inside = right - 1 if left.is_infinite else (left + right) / 2
        if not stable_at(d, sympy.Rational(float(inside))):
            break
        right = left
    return right.evalf(30) if right.is_Float else right


def _product_on_circle(p: list[Any], q: list[Any], x: Any) -> tuple[sympy.Poly, sympy.Poly]:
    """Re(p·conj q) and Im(p·conj q)/sin θ at ζ = exp(iθ), as polynomials in x = cos θ."""
    real = imaginary = sympy.Poly(0, x, domain="QQ")
    for lag in range(1 - len(p), len(p)):
        c = sum(p[m] * q[m + lag] for m in range(len(p)) if 0 <= m + lag < len(q))
        real += c * sympy.chebyshevt_poly(abs(lag), x, polys=True)
        if lag:
            imaginary += c * sympy.sign(lag) * sympy.chebyshevu_poly(abs(lag) - 1, x, polys=True)
    return real, imaginary


def locus(d: "Derivation", theta: NDArray[np.float64]) -> NDArray[np.complex128]:
    """The values of hλ at which exp(iθ) is a characteristic root."""
    rho, sigma = (np.array(p, dtype=float) for p in characteristic(d))
    root = np.exp(1j * theta)
    return np.asarray(np.polyval(rho, root) / np.polyval(sigma, root), dtype=complex)


def sector_angle(d: "Derivation") -> float:
    """The least angle between the locus and the negative real axis, if all that axis is stable."""
    if real_boundary(d) != -sympy.oo:
        return 0.0
    low, high = 1e-3, np.pi - 1e-3
    for _ in range(3):
        theta = np.linspace(low, high, 2001)
        angles = np.abs(np.angle(-locus(d, theta), deg=True))
        best = int(np.argmin(angles))
        low, high = theta[max(best - 1, 0)], theta[min(best + 1, 2000)]
    return min(90.0, round(float(angles[best]), 8))
