"""Stages 3 and 4: the joint Gaussian prior, and its conditional distribution."""

from dataclasses import dataclass
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix

from ._basis import Entry
from ._stencil import Stencil


@dataclass(frozen=True)
class Conditional:
    """The law of y[i+1] given the stencil's values."""

    prior: sympy.ImmutableMatrix  # covariance of y[i+1] and the observed values
    gain: list[sympy.Expr]  # the mean is the sum of gain * observed value
    variance: sympy.Expr
    loading: sympy.Expr  # conditional covariance of y[i+1] with the last weight: a signed std


def condition(stencil: Stencil, Phi: list[Entry]) -> Conditional:
    """Condition y(ω) = Φ(ω)ᵀw, with w standard normal, on the values of the stencil."""
    ring = stencil.ring()
    phi = [entry.derivative() for entry in Phi]

    def features(entries: list[Entry], offset: Any) -> list[sympy.Expr]:
        t = ring(stencil.time(offset))
        return [entry.at(t) for entry in entries]

    last_weight = [sympy.S.Zero] * (len(Phi) - 1) + [sympy.S.One]
    rows = [last_weight, features(Phi, 1)]
    rows += [features(Phi, k) for k in stencil.y] + [features(phi, k) for k in stencil.f]

    # A placeholder stands for each symbolic feature. Sums of products of rational functions
    # would otherwise be put over one denominator, at a cost that explodes on uneven grids.
    placeholders = {x: sympy.Dummy() for row in rows for x in row if not x.is_Rational}
    meanings = {dummy: x for x, dummy in placeholders.items()}
    domain = sympy.QQ[tuple(meanings) or (sympy.Dummy(),)]
    entries = [[domain(placeholders.get(x, x)) for x in row] for row in rows]
    design = DomainMatrix(entries, (len(rows), len(Phi)), domain).to_sparse()
    joint = design * design.transpose()

    hidden, observed = slice(0, 2), slice(2, len(rows))
    cross = joint[observed, hidden]
    precision = joint[observed, observed].convert_to(sympy.QQ).inv().convert_to(domain)
    gain = precision * cross
    posterior = joint[hidden, hidden] - cross.transpose() * gain

    def read(matrix: DomainMatrix) -> sympy.ImmutableMatrix:
        return sympy.ImmutableMatrix(matrix.to_Matrix().xreplace(meanings))

    loading, variance = read(posterior[1, :])
    return Conditional(read(joint[1:, 1:]), list(read(gain[:, 1])), variance, loading)
