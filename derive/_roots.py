"""Where the roots of a polynomial lie beside the unit circle, decided in exact arithmetic."""

from collections.abc import Iterator
from typing import Any

import mpmath
import sympy
from sympy import QQ_I

from ._symbols import zeta

_DIGITS = 80
_s, _w = sympy.symbols("s w", cls=sympy.Dummy)


def meets_root_condition(p: list[Any], multiplicity: int = 1) -> bool:
    """No root is outside the circle, and none on it is more than that many times a root."""
    if multiplicity == 1:
        return _are_in_disc([QQ_I.convert(c) for c in p], strictly=False)
    return all(
        _are_in_disc([QQ_I.convert(c) for c in factor.all_coeffs()], strictly=power > multiplicity)
        for factor, power in sympy.Poly(p, zeta).sqf_list()[1]
    )


def _are_in_disc(p: list[Any], *, strictly: bool) -> bool:
    """The Schur-Cohn reduction. Unless ``strictly``, simple roots may lie on the circle."""
    while len(p) > 1:
        if not p[0]:
            return False
        p = [c / p[0] for c in p]
        mirrored = (QQ_I(c.x, -c.y) for c in reversed(p))
        reduced = [a - p[-1] * b for a, b in zip(p, mirrored, strict=True)][:-1]
        if not any(reduced) and not strictly:
            slope = [c * (len(p) - 1 - n) for n, c in enumerate(p[:-1])]
            return _are_in_disc(slope, strictly=True)
        if p[-1].x ** 2 + p[-1].y ** 2 >= 1:
            return False
        p = reduced
    return True


def crossings(terms: list[list[Any]]) -> list[sympy.Expr]:
    """All s > 0 at which a root of Σ sᵐ terms[m](ζ) may reach or leave the circle, in order.

    With ζ = (1 + iw) / (1 - iw), a root on the circle is a real w at which the real and imaginary
    parts both vanish. A factor that they share is a root that moves along the circle, as in a
    symmetric method. That one can leave only where it turns back.
    """
    real, imaginary = _on_circle(terms)
    shared = real.gcd(imaginary)
    along = sympy.Poly(shared.sqf_part(), _s, _w)
    pairs = [(real.exquo(shared), imaginary.exquo(shared)), (along, along.diff(_w))]
    found = {s for pair in pairs for s in _common_zeros(*pair)}
    for end in (1, -1):  # exactly, and since w is infinite at -1
        at_end = sum(sympy.Poly(p, zeta).eval(end) * _s**m for m, p in enumerate(terms))
        parts = sympy.Poly(at_end, _s, domain=QQ_I).all_coeffs()
        re, im = (sympy.Poly([part(c) for c in parts], _s) for part in (sympy.re, sympy.im))
        found.update(_real_roots(re.gcd(im)))
    return _distinct([s for s in found if s > sympy.Float(10) ** (-_DIGITS // 3)])


def _on_circle(terms: list[list[Any]]) -> list[sympy.Poly]:
    ring, s, w = sympy.ring([_s, _w], QQ_I)
    up, down, degree = 1 + QQ_I(0, 1) * w, 1 - QQ_I(0, 1) * w, len(terms[0]) - 1
    total, power = ring.zero, ring.one
    for k in range(degree + 1):
        total = total * up + power * sum(QQ_I.convert(p[k]) * s**m for m, p in enumerate(terms))
        power *= down
    parts = [{m: getattr(c, part) for m, c in total.items()} for part in "xy"]
    return [sympy.Poly.from_dict(part, _s, _w, domain=sympy.QQ) for part in parts]


def _common_zeros(a: sympy.Poly, b: sympy.Poly) -> Iterator[sympy.Expr]:
    """The values of s at their real common zeros. A few more do no harm."""
    if a.is_zero or b.is_zero or max(a.degree(_s), b.degree(_s)) < 1:
        return
    for w in _real_roots(sympy.Poly(a.resultant(b), _w)):
        for p in (a, b):
            own = sympy.Poly(p.eval(_w, sympy.Rational(w)), _s)
            yield from _real_roots(own)


def _real_roots(p: sympy.Poly) -> list[sympy.Expr]:
    if p.degree() < 1:
        return []
    if p.degree() == 1:
        return [-p.TC() / p.LC()]
    p = p.sqf_part()
    coefficients = [int(c) for c in p.clear_denoms()[1].all_coeffs()]
    return [_refined(coefficients, *ends) for ends in p.intervals(sqf=True)]


def _refined(p: list[int], low: sympy.Rational, high: sympy.Rational) -> sympy.Rational:
    """The one root strictly between those ends, by bisection."""
    if low == high:
        return low
    with mpmath.workdps(2 * _DIGITS):
        a, b = (mpmath.mpf(x.p) / x.q for x in (low, high))
        a += (b - a) * mpmath.mpf(10) ** -_DIGITS
        is_rising = mpmath.polyval(p, a) < 0
        while b - a > mpmath.mpf(10) ** -_DIGITS:
            middle = (a + b) / 2
            a, b = (middle, b) if (mpmath.polyval(p, middle) < 0) == is_rising else (a, middle)
        return sympy.Rational(sympy.Float(a, _DIGITS + 10))


def _distinct(points: list[sympy.Rational]) -> list[sympy.Expr]:
    """One of each cluster: a fraction if it is one, and else a float of 30 digits."""
    kept: list[sympy.Expr] = []
    for s in sorted(points, key=lambda s: s.q):
        if all(abs(s - other) > s / 10**25 for other in kept):
            near = s if s.q < 10 ** (_DIGITS - 20) else s.limit_denominator(10**20)
            kept.append(near if abs(near - s) < s / 10**50 else s.evalf(30))
    return sorted(kept)
