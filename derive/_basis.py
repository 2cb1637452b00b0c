"""Stage 2: the basis Φ of the Gaussian process, as exact polynomials in ω. Its derivative is φ."""

from dataclasses import dataclass
from math import factorial, prod
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError

from ._stencil import Stencil
from ._symbols import alpha

Polynomial = Any  # an element of Stencil.ring(), whose first generator is ω


@dataclass(frozen=True)
class Entry:
    """One basis function. The denominator is free of ω, and stays apart to save on gcds."""

    numerator: Polynomial
    denominator: Polynomial

    def derivative(self) -> "Entry":
        return Entry(self.numerator.diff(self.numerator.ring.gens[0]), self.denominator)

    def at(self, t: Polynomial) -> sympy.Expr:
        return ratio(_at(self.numerator, t), self.denominator)

    def as_expr(self) -> sympy.Expr:
        content, primitive = self.numerator.primitive()
        return primitive.as_expr() * ratio(primitive.ring(content), self.denominator)


def basis(stencil: Stencil) -> tuple[list[Entry], Entry]:
    """The cardinal polynomials of the stencil, and the extra entry of the augmented basis.

    Cardinal polynomial j gives 1 under condition j and 0 under every other. For an Adams
    stencil they are the paper's 1 and integrated Lagrange polynomials. The extra entry is the
    polynomial of least degree n that gives 0 under every condition but not at t[i+1], scaled so
    that its n-th derivative is α.
    """
    ring = stencil.ring()
    w = ring.gens[0]
    anchor, *other_y = (ring(stencil.time(k)) for k in stencil.y)
    f_nodes = [ring(stencil.time(k)) for k in stencil.f]

    def integral(p: Polynomial) -> Polynomial:
        primitive = ring({(n + 1, *rest): c / (n + 1) for (n, *rest), c in p.items()})
        return primitive - _at(primitive, anchor)

    # These have zero slope at every node of f, so they can meet the remaining conditions on y.
    nodal: Polynomial = prod(w - t for t in f_nodes)
    for_y, scale = _cardinal([integral(nodal * w**n) for n in range(len(other_y))], other_y, ring)

    def unseen_by_y(p: Polynomial) -> Polynomial:
        return scale * p - sum(q * _at(p, t) for q, t in zip(for_y, other_y, strict=True))

    cardinal = [Entry(p, scale) for p in (unseen_by_y(ring.one), *for_y)]
    for t in f_nodes:
        lagrange = nodal.exquo(w - t)
        cardinal.append(Entry(unseen_by_y(integral(lagrange)), scale * _at(lagrange, t)))

    # No stencil is exact for all polynomials, so this ends.
    power = len(other_y)
    while not _at(extra := unseen_by_y(integral(nodal * w**power)), ring(stencil.step)):
        power += 1
    return cardinal, Entry(extra * ring(alpha), scale * factorial(extra.degree() - 1))


def ratio(numerator: Polynomial, denominator: Polynomial) -> sympy.Expr:
    """The quotient in lowest terms."""
    if not numerator or numerator == denominator:
        return sympy.Integer(bool(numerator))
    if len(denominator) > 1:
        numerator, denominator = numerator.cancel(denominator)
    return sympy.factor_terms(numerator.as_expr(), clear=True) / sympy.factor(denominator.as_expr())


def _at(p: Polynomial, t: Polynomial) -> Polynomial:
    """p with ω = t, by Horner's rule."""
    by_power = [p.ring.zero.copy() for _ in range(max(p.degree(), 0) + 1)]
    for (n, *rest), c in p.items():
        by_power[n][0, *rest] = c
    total = p.ring.zero
    for coefficient in reversed(by_power):
        total = total * t + coefficient
    return total


def _cardinal(
    polynomials: list[Polynomial], nodes: list[Polynomial], ring: Any
) -> tuple[list[Polynomial], Polynomial]:
    """Combinations that vanish at all nodes but one, and the value they share at that one."""
    if not nodes:
        return [], ring.one
    values = [[_at(p, t) for t in nodes] for p in polynomials]
    try:
        inverse, scale = DomainMatrix(values, (len(nodes),) * 2, ring.to_domain()).inv_den("rref")
    except DMNonInvertibleMatrixError:
        raise ValueError(
            "the stencil determines no method: its n values are linearly dependent on the "
            "polynomials of degree below n, so there is no cardinal basis. Drop or move one"
        ) from None
    rows = inverse.to_list()
    return [sum(p * c for p, c in zip(polynomials, row, strict=True)) for row in rows], scale
