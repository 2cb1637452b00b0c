"""Stages 3 and 4: the joint Gaussian prior, and its conditional distribution."""

from dataclasses import dataclass

import sympy
from sympy.polys.matrices import DomainMatrix

from ._basis import Basis, Functional
from ._exact import lowest_terms
from ._stencil import Stencil
from ._values import Combination


@dataclass(frozen=True)
class Conditional:
    """The law of the target given the observations."""

    prior: sympy.ImmutableMatrix  # covariance of the target and the observations
    gain: list[sympy.Expr]  # the mean is the sum of gain * observation
    variance: sympy.Expr


def features(stencil: Stencil, basis: Basis, of: Combination, augmented: bool) -> list[sympy.Expr]:
    """What the combination gives for each function of Φ."""
    functional, field = Functional(stencil, of, basis.field), basis.field
    unit = stencil.step ** stencil.dimension(of)
    values = [(functional(entry.function), entry.scale) for entry in basis.entries(augmented)]
    found = [
        sympy.S.Zero if field.is_zero(x) else unit * scale * field.expression(x)
        for x, scale in values
    ]
    return found if stencil.step.is_Symbol else list(map(lowest_terms, found))


def conditional(stencil: Stencil, basis: Basis, augmented: bool) -> Conditional:
    """Condition y(ω) = Φ(ω)ᵀw, with w standard normal, on the observations."""
    rows = [features(stencil, basis, each, augmented) for each in (stencil.unknown, *stencil.given)]

    # A placeholder stands for each symbolic feature. Sums of products of rational functions
    # would otherwise be put over one denominator, at a cost that explodes on uneven grids.
    placeholders = {x: sympy.Dummy() for row in rows for x in row if not x.is_Rational}
    meanings = {dummy: x for x, dummy in placeholders.items()}
    domain = sympy.QQ[tuple(meanings) or (sympy.Dummy(),)]
    entries = [[domain(placeholders.get(x, x)) for x in row] for row in rows]
    design = DomainMatrix(entries, (len(rows), len(rows[0])), domain).to_sparse()
    joint = design * design.transpose()

    cross = joint[1:, :1]
    precision = joint[1:, 1:].convert_to(sympy.QQ).inv().convert_to(domain)
    gain = precision * cross
    posterior = joint[:1, :1] - cross.transpose() * gain

    def read(matrix: DomainMatrix) -> sympy.ImmutableMatrix:
        return sympy.ImmutableMatrix(matrix.to_Matrix().xreplace(meanings))

    return Conditional(read(joint), list(read(gain)), read(posterior)[0])
