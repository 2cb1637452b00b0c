"""The three ways to ask for a method of one's own: by observations, offsets or coefficients."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import sympy

from ._construction import derive
from ._exact import lowest_terms
from ._families import Steps
from ._names import named
from ._record import Derivation
from ._stencil import MAX_OBSERVATIONS, expression_or_none, make_stencil
from ._symbols import KINDS, MAX_ORDER, derivative, f, h, y, zeta
from ._values import MAX_OFFSET, NEXT_Y, Combination, Value, exact, fraction_near, read, single

_ROUNDING = 1e-10  # by which a weight that is given as a float may miss its order conditions


def condition(
    target: sympy.Expr, given: Iterable[sympy.Expr], *, augmented: bool = True, steps: Steps = None
) -> Derivation:
    """Derive the law of the target, given the observations.

    Both are linear combinations of values such as ``y[i + 1]``, and may hold symbols in their
    weights and offsets. The kinds of value say which equation is meant:

    - ``f`` and ``derivative(n)`` are derivatives of y;
    - with ``g``, the equation is y' = f + g;
    - with ``N``, it is y' = Ly + N, and the result is in z = hL.

    Weights that the observations leave open become the symbols in ``parameters``.
    ``augmented=False`` leaves out the extra basis functions, so that the variance is zero
    (Proposition 1). ``steps`` gives an uneven grid as symbols or exact numbers, newest first:
    t[i+1] - t[i], t[i] - t[i-1], and so on.

    >>> from plmm.derive import derivative, i, y
    >>> ddy = derivative(2)
    >>> condition(y[i + 1], given=[y[i], y[i - 1], ddy[i + 1], ddy[i], ddy[i - 1]])
    cowell4: Cowell method of order 4 (implicit)
      mean of y[i+1] = 2 y[i] - y[i-1] + h^2 (1/12 y''[i+1] + 5/6 y''[i] + 1/12 y''[i-1])
      std of y[i+1]  = h^6 α/240
      error constant = -1/240
    """
    if isinstance(given, sympy.Expr | str) or not isinstance(given, Iterable):
        raise TypeError(f"given must be a list of observations such as [y[i], f[i]], got {given!r}")
    observations = (read(each, "an observation") for each in given)
    stencil = make_stencil(read(target, "the target"), observations, steps=steps)
    return named(derive(stencil, bool(augmented)))


def multistep(
    y: Iterable[Any], f: Iterable[Any], *, augmented: bool = True, steps: Steps = None
) -> Derivation:
    """`condition` for y[i+1], given y and f at those offsets from t_i. No weight may stay open.

    >>> d = multistep(y=[0, -1], f=[1])
    >>> d.name, d.y_weights, d.weights, d.error_constant
    ('bdf2', (4/3, -1/3), (2/3,), -2/9)
    """
    given = _observed(derivative(0), y) + _observed(derivative(1), f)
    if len(given) > MAX_ORDER + 1:
        raise ValueError(
            f"a stencil holds at most {MAX_ORDER + 1} values (order {MAX_ORDER}), got {len(given)}"
        )
    d = derive(make_stencil(NEXT_Y, given, steps=steps), bool(augmented))
    if d.parameters:
        raise ValueError(
            "the stencil determines no method: its n values are linearly dependent on the "
            "polynomials of degree below n, so a weight stays open. Drop or move one, or see the "
            "whole family with `condition`"
        )
    return named(d, by_weights=False)


def _observed(kind: sympy.IndexedBase, values: Iterable[Any]) -> list[Combination]:
    if not isinstance(values, Iterable):
        raise TypeError(
            f"{kind} must be a list of offsets from t_i such as [0, -1], got {values!r}"
        )
    offsets = []
    for value in islice(values, 10 * MAX_OBSERVATIONS):
        offset = expression_or_none(value)
        if offset is None or not offset.is_Rational:
            raise TypeError(f"offsets of {kind} must be integers or fractions, got {value!r}")
        if abs(offset) > MAX_OFFSET:
            raise ValueError(f"offsets lie within {MAX_OFFSET} steps of t_i, got {kind} at {value}")
        offsets.append(offset)
    return [single(kind, offset) for offset in sorted(offsets, reverse=True)]


def from_coefficients(rho: Any, sigma: Any, *, augmented: bool = True) -> Derivation:
    """The method ρ(E) y = h σ(E) f, where E shifts by one step.

    Each is a polynomial in ``zeta``, or its coefficients from the lowest power up. If 1 is a double
    root of ρ and no root of σ, the method is ρ(E) y = h² σ(E) y''.

    The newest values are observed, as many as give these weights. The older weights are pinned.

    >>> from plmm.derive import zeta
    >>> from_coefficients(zeta**2 - zeta, (3 * zeta - 1) / 2).name
    'ab2'
    """
    (a, is_rho_rounded), (b, is_sigma_rounded) = (
        _coefficients("rho", rho),
        _coefficients("sigma", sigma),
    )
    slack = _ROUNDING * (is_rho_rounded or is_sigma_rounded)
    if len(a) < 2 or not 0 < len(b) <= len(a):
        raise ValueError(
            "rho needs degree 1 or more, and sigma must be nonzero and of no higher degree"
        )
    kind, newest = _right_hand_side(a, b, slack), len(a) - 2
    weights = {Value(y, sympy.S(k - newest)): -c for k, c in enumerate(a[:-1])}
    weights |= {Value(kind, sympy.S(k - newest)): c for k, c in enumerate(b)}
    terms = Combination.of({v: lowest_terms(w / a[-1]) for v, w in weights.items() if w}).terms

    ys, order = [value for value, _ in terms if value.kind == y], KINDS[kind]
    needed = [*ys[:order], terms[len(ys)][0]]
    values = needed + sorted((v for v, _ in terms if v not in needed), key=lambda v: -v.offset)
    d = _observing(needed, terms, bool(augmented))
    # Its order tells how many values can be observed. Rounding hides that, so then all are tried.
    most = min(len(values), MAX_OBSERVATIONS if slack else d.order + order, MAX_OBSERVATIONS)
    for count in range(most, len(needed), -1):
        trial = _observing(values[:count], terms, bool(augmented))
        found = dict(zip(trial._stencil.known, trial.y_weights + trial.weights, strict=True))
        if all(_is_small(found[value] - weight, slack) for value, weight in terms):
            return named(trial)
    return named(d)


def _observing(
    values: list[Value], terms: Iterable[tuple[Value, sympy.Expr]], augmented: bool
) -> Derivation:
    """The derivation from those values, with the other terms pinned."""
    given = [single(*value) for value, _ in terms if value in values]
    pinned = {value: w * h**value.derivatives for value, w in terms if value not in values}
    return derive(make_stencil(NEXT_Y, given, Combination.of(pinned)), augmented)


def _is_small(x: sympy.Expr, slack: float) -> bool:
    x = lowest_terms(sympy.S(x))
    return bool(x.is_Rational and abs(x) <= slack)


def _coefficients(name: str, given: Any) -> tuple[list[sympy.Expr], bool]:
    """From the lowest power up to the last that is not 0, and whether a float had to be rounded."""
    if (
        x := expression_or_none(given.as_expr() if isinstance(given, sympy.Poly) else given)
    ) is not None and not x.is_Matrix:
        if x.is_polynomial(zeta) is not True or (
            x.free_symbols and not x.has(zeta) and name == "rho"
        ):
            raise ValueError(f"{name} must be a polynomial in plmm.derive's zeta, got {given}")
        if any(p.exp.is_Integer and p.exp > MAX_OFFSET + 1 for p in x.atoms(sympy.Pow)):
            raise ValueError(f"{name} may have degree {MAX_OFFSET + 1} at most")
        given = reversed(sympy.Poly(x, zeta).all_coeffs())
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a polynomial in zeta or a list of numbers, got {given!r}")
    numbers, is_rounded = [], False
    for value in islice(given, MAX_OFFSET + 3):
        if (number := expression_or_none(value)) is None:
            raise TypeError(f"the coefficients of {name} must be numbers or symbols, got {value!r}")
        if number.is_Float and fraction_near(number) is None:
            number, is_rounded = sympy.Rational(repr(float(number))), True
        numbers.append(exact(number, f"a coefficient of {name}"))
    if len(numbers) > MAX_OFFSET + 2:
        raise ValueError(f"{name} may have degree {MAX_OFFSET + 1} at most")
    while numbers and not numbers[-1]:
        numbers.pop()
    return numbers, is_rounded


def _right_hand_side(a: list[sympy.Expr], b: list[sympy.Expr], slack: float) -> sympy.IndexedBase:
    """f or y'', whichever the method is consistent with."""
    rho, sigma = (sum(c * zeta**k for k, c in enumerate(own)) / a[-1] for own in (a, b))
    value, slope, bend = (lowest_terms(rho.diff(zeta, n).subs(zeta, 1)) for n in range(3))
    total = lowest_terms(sigma.subs(zeta, 1))
    if not _is_small(value, slack):
        raise ValueError(f"the method is not consistent: ρ(1) must be 0, but is {value}")
    if _is_small(slope - total, slack):
        return f
    if _is_small(slope, slack) and _is_small(bend / 2 - total, slack):
        return derivative(2)
    raise ValueError(
        f"the method is not consistent: ρ'(1) is {slope}, but σ(1) is {total}. Coefficients run "
        "from the lowest power up"
    )
