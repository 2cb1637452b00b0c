"""A method as a recurrence for y[i+1], in its characteristic polynomials."""

from dataclasses import dataclass

import sympy

from ._equations import Equation
from ._exact import lowest_terms
from ._law import Law
from ._symbols import y
from ._values import NEXT_Y, Value

Coefficients = list[sympy.Expr]  # of a polynomial in ζ, highest power first


@dataclass(frozen=True)
class Recurrence:
    """ρ(E) y = Σ hᵐ σ(E) v over the other kinds of value v, with ρ monic. All lists are as long."""

    equation: Equation
    rho: Coefficients
    sigmas: dict[sympy.IndexedBase, Coefficients]
    error_constants: tuple[sympy.Expr, ...]

    @property
    def sigma(self) -> Coefficients:
        return self.sigmas[self.equation.sides[0]]


def recurrence_of(d: Law) -> Recurrence:
    stencil, weights = d._stencil, dict(d._residual().terms)
    offsets = [value.offset for value in stencil.values]
    if stencil.steps or not all(k.is_Integer and k <= 1 for k in offsets):
        raise ValueError(
            "only a method with an even grid and whole offsets of at most 1 is a recurrence, "
            "which can be analysed for stability, rendered or run"
        )
    if NEXT_Y.lead not in stencil.target.values or NEXT_Y.lead not in weights:
        raise ValueError(
            f"the target {d.target} does not hold y[i + 1], so this is no recurrence that could be "
            "analysed for stability, rendered or run"
        )
    lead = weights[NEXT_Y.lead]

    def coefficients(kind: sympy.IndexedBase, sign: int) -> Coefficients:
        values = (Value(kind, sympy.S(k)) for k in range(1, min(offsets) - 1, -1))
        own = (weights.get(value, sympy.S.Zero) for value in values)
        return [sign * w if lead == 1 else lowest_terms(sign * w / lead) for w in own]

    kinds = dict.fromkeys(value.kind for value in stencil.values if value.kind != y)
    sigmas = {kind: coefficients(kind, -1) for kind in (*stencil.equation.sides, *kinds)}
    constants = tuple(c / lead for c in d.error_constants)
    return Recurrence(stencil.equation, coefficients(y, 1), sigmas, constants)
