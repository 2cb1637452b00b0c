"""Exact checks of a derivation, by routes that share nothing with the conditioning."""

from dataclasses import dataclass
from math import comb, factorial, prod
from typing import TYPE_CHECKING

import sympy

from ._basis import ratio
from ._symbols import alpha, omega
from ._text import printable

if TYPE_CHECKING:
    from ._record import Derivation

LAGRANGE = "weights = Lagrange integrals"
PROPOSITION_1 = "plain basis: same mean, variance 0"
TAYLOR = "Taylor terms cancel up to the order"
CONSTANT = "error constant = next Taylor term"
PROPOSITION_2 = "std = local truncation error"
NEXT_ORDER = "mean + estimated error = next order"


@dataclass(frozen=True, repr=False)
class Report:
    """``checks`` maps each identity to whether it holds. The report is true if all do."""

    checks: dict[str, bool]

    def __bool__(self) -> bool:
        return all(self.checks.values())

    def __repr__(self) -> str:
        lines = (f"{'ok' if ok else 'FAIL':<5}{claim}" for claim, ok in self.checks.items())
        return printable("\n".join(lines))


def verify(d: "Derivation") -> Report:
    """Every identity that applies to the derivation's stencil."""
    from ._families import multistep

    stencil = d._stencil
    plain = multistep(stencil.y, stencil.f, augmented=False, steps=stencil.steps or None)
    a = dict(zip(d.y_offsets, d.y_weights, strict=True))
    b = dict(zip(d.f_offsets, d.weights, strict=True))
    *lower, leading = (_taylor_term(d, a, b, n) for n in range(d.order + 2))

    checks = {}
    if len(a) == 1:
        checks[LAGRANGE] = all(_equal(w, _lagrange_integral(d, k)) for k, w in b.items())
    checks[PROPOSITION_1] = plain.variance == 0 and _equal(plain.mean, d.mean)
    checks[TAYLOR] = all(term == 0 for term in lower)
    checks[CONSTANT] = leading != 0 and _equal(
        d.error_constant, leading / stencil.step ** (d.order + 1)
    )
    if d.augmented:
        checks[PROPOSITION_2] = _equal(d.variance, (alpha * leading) ** 2)
    if not stencil.steps:
        for lag in range(d.order + 1):
            k = d.f_offsets[0] - lag
            b[k] = b.get(k, 0) + d.error_constant * (-1) ** lag * comb(d.order, lag)
        checks[NEXT_ORDER] = all(_taylor_term(d, a, b, n) == 0 for n in range(d.order + 2))
    return Report(checks)


def _equal(left: sympy.Expr, right: sympy.Expr) -> bool:
    return bool(left == right or sympy.factor(left) == sympy.factor(right))


Weights = dict[sympy.Rational, sympy.Expr]


def _taylor_term(d: "Derivation", a: Weights, b: Weights, n: int) -> sympy.Expr:
    """y[i+1] minus the formula with weights a and b, for y = t**n / n!."""
    ring, time = d._stencil.ring(), d._stencil.time
    terms = [(sympy.S.One, 1, n)] + [(-w, k, n) for k, w in a.items()]
    terms += [(-w * time(1), k, n - 1) for k, w in b.items() if n]
    top, bottom = ring.zero, ring.one
    for weight, k, power in terms:
        numerator, denominator = map(ring, weight.as_numer_denom())
        if power:
            numerator *= ring(time(k)) ** power / factorial(power)
        _, old, new = bottom.cofactors(denominator)
        top, bottom = top * new + numerator * old, bottom * new
    return ratio(top, bottom)


def _lagrange_integral(d: "Derivation", offset: sympy.Rational) -> sympy.Expr:
    """The classical weight: a Lagrange polynomial integrated from the y node to t[i+1], over h."""
    time = d._stencil.time
    others = [time(k) for k in d.f_offsets if k != offset]
    one = sympy.Poly(1, omega)
    primitive = prod((sympy.Poly(omega - t, omega) for t in others), start=one).integrate()
    area = primitive.eval(time(1)) - primitive.eval(time(d.y_offsets[0]))
    return sympy.factor(area / prod(time(offset) - t for t in others) / time(1))
