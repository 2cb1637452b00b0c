"""Stage 5: all the weights that a solver needs, for any language. Each is a further conditioning.

A solver keeps the table f, ∇f, ∇²f, ... of backward differences, and adds small changes to y. On
the values themselves, rounded weights would no longer add up to 1, and an orbit would drift.

The signed local error is the mean given two more values of f than the order, less the method's own.
One more would often do, but over an orbit the leading term can cancel.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, zip_longest
from math import comb

import sympy

from ._construction import derive
from ._equations import Split
from ._exact import lowest_terms
from ._record import Derivation
from ._recurrence import Recurrence, recurrence_of
from ._stencil import Stencil
from ._symbols import N, derivative, f, g, y, z
from ._values import NEXT_Y, Combination, Value, single

Weights = list[sympy.Expr]
_MOST_EXTRAPOLATIONS = 10  # more would only magnify rounding


@dataclass(frozen=True)
class Part:
    """What a right-hand side f adds to a step: gain ∇f[i+1] + Σ known[k] ∇ᵏf[i].

    Its local error is Σ error[k] ∇ᵏf[i+1]. Both are without their power of h.
    """

    gain: sympy.Expr
    known: Weights
    error: Weights


@dataclass(frozen=True)
class Polynomial:
    """For y⁽ᵐ⁾ = f or y' = f + g: ∇ᵐy[i+1] = Σ older[j] ∇ᵐy[i-j] + hᵐ times the parts."""

    older: Weights
    parts: list[Part]
    start_steps: int  # until the history is full
    table_size: int


@dataclass(frozen=True)
class Exponential:
    """For y' = Ly + N, from y[i+1-reach]. The weights are sums of φₙ(reach z).

    The ``predictor`` is on ∇ᵏN[i]. The ``corrector`` adds to it, on ∇ᵏN[i+1] at the predicted y, of
    which ``gain`` is the weight of N[i+1]. An explicit method is its own predictor.
    """

    reach: int
    predictor: Weights
    corrector: Weights
    gain: sympy.Expr
    error: Weights
    start_steps: int
    table_size: int


def solvable(d: Derivation) -> Recurrence:
    """The method's recurrence, if a solver can be made of it."""
    method = recurrence_of(d)
    equation, kinds = method.equation, list(method.sigmas)
    if kinds != list(equation.sides) or equation.order > 2:
        raise ValueError(
            f"{d.name} uses {' and '.join(map(str, kinds))}. Only a method for y' = f, y'' = f, "
            "y' = f + g or y' = Ly + N, with no further derivative, can be rendered or run"
        )
    weights = [w for own in (method.rho, *method.sigmas.values()) for w in own]
    if symbols := sympy.Tuple(*weights).free_symbols - {z}:
        names = ", ".join(sorted(map(str, symbols)))
        raise ValueError(f"a module needs numbers, but the weights hold {names}")
    if not d.zero_stable:
        raise ValueError(
            f"{d.name} is not zero-stable: ρ = {d.rho} has a root outside the unit circle or a "
            "repeated root on it, so its errors grow without bound at any step size. "
            "It can be inspected, but not rendered or run"
        )
    if not any(method.sigma):
        raise ValueError(f"{d.name} gives every value of f the weight 0, so it solves nothing")
    if not d.augmented:
        raise ValueError("a module needs the variance: derive the method with augmented=True")
    if equation.order == 2 and d.implicit:
        raise ValueError(
            f"{d.name} is implicit. For y'' = f only an explicit method can be rendered or run, "
            f"such as stormer{d.order}"
        )
    if isinstance(equation, Split) and method.sigmas[g][0]:
        raise ValueError(
            f"{d.name} needs g[i + 1]. In a solver f is the linear part, and g must be explicit"
        )
    return method


def polynomial(method: Recurrence, order: int) -> Polynomial:
    quotient, m = method.rho, method.equation.order
    for _ in range(m):  # divide ρ by ζ - 1
        quotient = list(accumulate(quotient))
    older = trimmed([-c for c in quotient[1:]])

    target = {Value(y, sympy.S(1 - lag)): c for lag, c in enumerate(method.rho) if c}
    sharper = _weights(Combination.of(target), [], method.equation.sides[0], 1, order + 2)
    parts = [
        Part(
            gain=sigma[0],
            known=on_differences([sigma[0] + sigma[1], *sigma[2:]]),
            error=on_differences(_less(sharper, sigma)),
        )
        for sigma in method.sigmas.values()
    ]
    table_size = max(order + 2, *(len(part.error) for part in parts))
    return Polynomial(older, parts, max(table_size - 2, len(older) + m - 1), table_size)


def exponential(method: Recurrence, order: int) -> Exponential:
    reach = len(trimmed(method.rho)) - 1

    def weights(lags: Sequence[int]) -> Weights:
        """With time counted from the one y, only φₙ(reach z) occur."""
        given = (single(y, 0), *(single(N, reach - lag) for lag in lags))
        found = dict(
            zip(lags, derive(Stencil(single(y, reach), given), False).weights, strict=True)
        )
        return [found.get(lag, sympy.S.Zero) for lag in range(max(lags) + 1)]

    sigma = weights([lag for lag, weight in enumerate(method.sigma) if weight])
    if any(method.rho[1:reach]) or any(map(lowest_terms, _less(sigma, method.sigma))):
        raise ValueError(
            "an exponential method can be rendered only if it steps from one value of y, observes "
            "single values of N, and has no pinned weight"
        )
    predictor = (weights(range(1, order + 1)) if sigma[0] else sigma)[1:]
    error = on_differences(_less(weights(range(order + 2)), sigma))
    corrector = on_differences(_less(sigma, [sympy.S.Zero, *predictor]))
    table_size = max(order + 2, len(error), len(corrector))
    start_steps = max(table_size - 2, reach - 1)
    return Exponential(
        reach, on_differences(predictor), corrector, sigma[0], error, start_steps, table_size
    )


def velocity(count: int) -> Weights:
    """In y'[i+1] = ∇y[i+1] / h + h Σ weights[k] ∇ᵏy''[i+1], from that many values of y''."""
    from_y = [single(y, 1), single(y, 0)]
    return on_differences(_weights(single(f, 1), from_y, derivative(2), 1, count))


def adams(side: sympy.IndexedBase, count: int) -> Weights:
    """The explicit step on ∇ᵏf[i] or ∇ᵏN[i]. A start iterates it on a block of nodes."""
    return on_differences(_weights(NEXT_Y, [single(y, 0)], side, 0, count))


def extrapolation(order: int, *, symmetric: bool) -> Weights:
    """Richardson's weights for a step that is taken in 1, 2, 3, ... parts.

    The error of a symmetric rule is a series in h², and that of any other in h.
    """
    count = min(order // 2 + 2, _MOST_EXTRAPOLATIONS) if symmetric else order + 2
    nodes = (sympy.Rational(1, n ** (1 + symmetric)) for n in range(1, count + 1))
    return list(derive(Stencil(single(f, 0), tuple(single(f, x) for x in nodes)), False).weights)


def _weights(
    target: Combination, given: list[Combination], side: sympy.IndexedBase, newest: int, count: int
) -> Weights:
    """Of that many values of the right-hand side, newest first."""
    values = (single(side, newest - lag) for lag in range(count))
    return list(derive(Stencil(target, (*given, *values)), False).weights)


def on_differences(weights: Sequence[sympy.Expr]) -> Weights:
    """From the weights of values, newest first, to those of the newest one's differences."""
    sums = (
        sympy.Add(*((-1) ** k * comb(lag, k) * w for lag, w in enumerate(weights)))
        for k in range(len(weights))
    )
    return trimmed(x.expand() for x in sums)


def trimmed(weights: Iterable[sympy.Expr]) -> Weights:
    """Without the zeros at the end."""
    kept = list(weights)
    while kept and not kept[-1]:
        kept.pop()
    return kept


def _less(ours: Weights, theirs: Weights) -> Weights:
    return [a - b for a, b in zip_longest(ours, theirs, fillvalue=sympy.S.Zero)]
