"""Exact checks of a derivation.

They put known solutions into the finished formula, and share nothing with the search for the basis.
Only Proposition 1 must condition again, on the plain basis.
"""

from dataclasses import dataclass
from math import comb, factorial, lcm, prod

import sympy

from ._equations import Semilinear, Split
from ._gaussian import conditional
from ._law import Law
from ._phi import varphi
from ._symbols import N, alpha, alpha_g, f, g, omega, y, z
from ._text import printable
from ._values import Value

LAGRANGE = "weights = Lagrange integrals"
PROPOSITION_1 = "plain basis: same mean, variance 0"
TAYLOR = "Taylor terms cancel up to the order"
CONSTANT = "error constant = next Taylor term"
PROPOSITION_2 = "std = local truncation error"
NEXT_ORDER = "mean + estimated error = next order"
CLAIMS = LAGRANGE, PROPOSITION_1, TAYLOR, CONSTANT, PROPOSITION_2, NEXT_ORDER

Terms = list[tuple[Value, sympy.Expr]]  # with time counted in steps


@dataclass(frozen=True, repr=False)
class Report:
    """``checks`` maps each identity to whether it holds. The report is true if all do."""

    checks: dict[str, bool]

    def __bool__(self) -> bool:
        return all(self.checks.values())

    def __repr__(self) -> str:
        lines = (f"{'ok' if ok else 'FAIL':<5}{claim}" for claim, ok in self.checks.items())
        return printable("\n".join(lines))


def verify(d: Law) -> Report:
    """Every identity that applies to the derivation's stencil."""
    stencil, sides = d._stencil, d._stencil.equation.sides
    residual, grade = list(d._residual().terms), d.order + stencil.equation.order
    leading = [_error_for(d, residual, grade, side) for side in sides]

    checks = {}
    if _is_quadrature(d):
        weights = zip(stencil.known[1:], d.weights, strict=True)
        checks[LAGRANGE] = all(_cancel([w, -_lagrange_integral(d, value)]) for value, w in weights)
    checks[PROPOSITION_1] = _is_point_mass_on_plain_basis(d)
    checks[TAYLOR] = _is_exact(d, residual, range(grade))
    checks[CONSTANT] = not all(map(_cancel, leading)) and all(
        _cancel([*terms, -c]) for terms, c in zip(leading, d.error_constants, strict=True)
    )
    if d.augmented:
        unit = stencil.step ** (grade + stencil.dimension(stencil.target))
        errors = [
            a * unit * _total(terms) for a, terms in zip((alpha, alpha_g), leading, strict=False)
        ]
        checks[PROPOSITION_2] = _cancel([d.variance, *(-(e**2) for e in errors)])
    if not stencil.steps:
        n = grade - stencil.equation.order  # C ∇ⁿ of the right-hand side estimates the error
        for side, c in zip(sides, d.error_constants, strict=True):
            residual += [
                (Value(side, sympy.S(-k)), -c * (-1) ** k * comb(n, k)) for k in range(n + 1)
            ]
        checks[NEXT_ORDER] = _is_exact(d, residual, range(grade + 1))
    return Report(checks)


def _is_exact(d: Law, residual: Terms, grades: range) -> bool:
    sides = d._stencil.equation.sides
    return all(_cancel(_error_for(d, residual, n, side)) for n in grades for side in sides)


def _error_for(d: Law, residual: Terms, n: int, side: sympy.IndexedBase) -> list[sympy.Expr]:
    """The terms of the formula's error for a solution of degree n, which that side alone drives."""
    stencil = d._stencil

    def power(t: sympy.Expr, k: int) -> sympy.Expr:
        return t**k / factorial(k) if k >= 0 else sympy.S.Zero

    def solution(value: Value) -> sympy.Expr:
        t = stencil.time(value.offset) / stencil.step
        if value.kind == y and side == N:  # y' = zy + N has a polynomial solution, unless N is 0
            return -sum(power(t, k) / z ** (n - k) for k in range(n)) if n else sympy.exp(z * t)
        is_idle = isinstance(stencil.equation, Split) and {value.kind, side} == {f, g}
        return sympy.S.Zero if is_idle else power(t, n - value.derivatives)

    return [weight * solution(value) for value, weight in residual]


def _is_point_mass_on_plain_basis(d: Law) -> bool:
    stencil = d._stencil
    law, mean = conditional(stencil, d._basis, augmented=False), stencil.pinned
    for observation, gain in zip(stencil.given, law.gain, strict=True):
        mean = mean.plus(observation, gain)
    found = dict(mean.terms)
    return law.variance == 0 and all(
        _cancel([found[value], -weight * stencil.step**power])
        for power, terms in d._by_power().items()
        for value, weight in terms
    )


def _is_quadrature(d: Law) -> bool:
    """Whether it is one y plus the integral of the polynomial through each side's values."""
    stencil, (first, *rest) = d._stencil, d._stencil.known
    is_plain = all(len(each.terms) == 1 for each in stencil.given) and not stencil.pinned.terms
    is_of_y = stencil.target.terms == ((Value(y, stencil.target.lead.offset), 1),)
    return is_plain and is_of_y and first.kind == y and all(v.derivatives == 1 for v in rest)


def _lagrange_integral(d: Law, value: Value) -> sympy.Expr:
    """The classical weight: a Lagrange polynomial, integrated from the one y to the target."""
    stencil = d._stencil
    start, end, node = (
        stencil.time(x.offset) for x in (stencil.known[0], stencil.target.lead, value)
    )
    others = [stencil.time(x.offset) for x in stencil.known if x.kind == value.kind and x != value]
    p = prod((sympy.Poly(omega - t, omega) for t in others), start=sympy.Poly(1, omega))
    scale = prod(node - t for t in others) * stencil.step
    if not isinstance(stencil.equation, Semilinear):
        return (p.integrate().eval(end) - p.integrate().eval(start)) / scale
    L = z / stencil.step  # the integrand has the factor exp(L (end - ω)), so integrate by parts
    slopes = [p.diff((omega, k)) if k else p for k in range(len(others) + 1)]
    ends = (q.eval(start) * sympy.exp(L * (end - start)) - q.eval(end) for q in slopes)
    return sum(x / L ** (k + 1) for k, x in enumerate(ends)) / scale


def _cancel(terms: list[sympy.Expr]) -> bool:
    """Whether the sum is identically zero."""
    return bool(_total(terms) == 0)


def _total(terms: list[sympy.Expr]) -> sympy.Expr:
    """The sum in lowest terms, with exponentials in place of φ-functions."""
    if all(term.is_Rational for term in terms):
        return sympy.Add(*terms)
    functions = set().union(*(term.atoms(varphi) for term in terms))
    terms = [term.xreplace({x: x.rewrite(sympy.exp) for x in functions}) for term in terms]

    # Each exponential becomes a product of whole powers of a few symbols, such as exp(z/2).
    exponents = {
        x: x.exp.expand().as_coefficients_dict() for t in terms for x in t.atoms(sympy.exp)
    }
    parts = lcm(*(c.q for own in exponents.values() for c in own.values()))
    bases = {x: sympy.Dummy() for own in exponents.values() for x in own}
    powers = {
        e: sympy.Mul(*(bases[x] ** (c * parts) for x, c in own.items()))
        for e, own in exponents.items()
    }
    terms = [term.xreplace(powers) for term in terms]

    field = sympy.field(
        list(sympy.ordered(set().union(*(t.free_symbols for t in terms)))), sympy.QQ
    )[0]
    total = sum(map(field, terms), field.zero).as_expr()
    return total.xreplace({base: sympy.exp(x / parts) for x, base in bases.items()})
