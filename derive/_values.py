"""Values such as f[i-1], and linear combinations of them, read from a user's expressions."""

from fractions import Fraction
from typing import NamedTuple

import sympy

from ._symbols import KINDS, alpha, alpha_g, f, h, i, omega, y, z, zeta

MAX_OFFSET = 40
MAX_VALUES = 100
_MAX_DIGITS = 60  # of a whole number in a weight or an offset
_MAX_DEGREE, _MAX_OPERATIONS = 8, 40  # of a weight or an offset in its symbols
_EXAMPLE = f"such as {y[i + 1] - h * f[i] / 2}"


class Value(NamedTuple):
    """y, or one of its derivatives or parts, at an offset from t_i."""

    kind: sympy.IndexedBase
    offset: sympy.Expr

    @property
    def symbol(self) -> sympy.Expr:
        return self.kind[i + self.offset]

    @property
    def derivatives(self) -> int:
        return KINDS[self.kind]


class Combination(NamedTuple):
    """A weighted sum of values. The first leads: it has the lowest derivative, and is newest."""

    terms: tuple[tuple[Value, sympy.Expr], ...] = ()

    @staticmethod
    def of(weights: dict[Value, sympy.Expr]) -> "Combination":
        return Combination(tuple((v, weights[v]) for v in sorted(weights, key=_rank)))

    @property
    def lead(self) -> Value:
        return self.terms[0][0]

    @property
    def values(self) -> list[Value]:
        return [value for value, _ in self.terms]

    @property
    def expression(self) -> sympy.Expr:
        return sympy.Add(*(weight * value.symbol for value, weight in self.terms))

    def plus(self, other: "Combination", times: sympy.Expr | int = 1) -> "Combination":
        weights = dict(self.terms)
        for value, weight in other.terms:
            weights[value] = weights.get(value, 0) + times * weight
        return Combination.of(weights)


def single(kind: sympy.IndexedBase, offset: sympy.Expr | int) -> Combination:
    return Combination(((Value(kind, sympy.S(offset)), sympy.S.One),))


NEXT_Y = single(y, 1)


def _rank(value: Value) -> tuple[object, ...]:
    newest_first = -value.offset if value.offset.is_Rational else -sympy.oo
    return value.derivatives, str(value.kind), newest_first, sympy.default_sort_key(value.offset)


def read(given: object, role: str) -> Combination:
    """The combination that a user has written. Errors call it by that role."""
    if not isinstance(given, sympy.Expr) or not given.has(sympy.Indexed):
        raise TypeError(f"{role} must be a combination of values, {_EXAMPLE}. Got {given!r}")
    if len(given.atoms(sympy.Indexed)) > MAX_VALUES:
        raise ValueError(f"{role} may hold at most {MAX_VALUES} values")
    weights: dict[Value, sympy.Expr] = {}
    for symbol, weight in _terms(given, role):
        value = _value(symbol)
        weights[value] = weights.get(value, 0) + weight
    weights = {v: exact(w, f"the weight of {v.symbol}") for v, w in weights.items()}
    if not any(weights.values()):
        raise ValueError(f"{role} is zero: {given}")
    return Combination.of({value: weight for value, weight in weights.items() if weight})


def _terms(x: sympy.Expr, role: str) -> list[tuple[sympy.Indexed, sympy.Expr]]:
    if isinstance(x, sympy.Indexed):
        return [(x, sympy.S.One)]
    if x.is_Add:
        return [term for part in x.args for term in _terms(part, role)]
    factors = [part for part in x.args if part.has(sympy.Indexed)] if x.is_Mul else []
    if len(factors) != 1:
        raise ValueError(f"{role} must be linear in the values, {_EXAMPLE}. Its part {x} is not")
    weight = sympy.Mul(*(part for part in x.args if part is not factors[0]))
    return [(symbol, weight * own) for symbol, own in _terms(factors[0], role)]


def _value(symbol: sympy.Indexed) -> Value:
    if symbol.base not in KINDS:
        raise ValueError(f"{symbol} is unknown: use y, f, g, N or derivative(n) of plmm.derive")
    if len(symbol.indices) != 1 or (offset := symbol.indices[0] - i).has(i, h, z):
        raise ValueError(f"{symbol} needs the index i plus a number of steps, with plmm.derive's i")
    offset = exact(offset, f"the offset of {symbol}")
    if offset.is_Rational and abs(offset) > MAX_OFFSET:
        raise ValueError(f"offsets lie within {MAX_OFFSET} steps of t_i, got {symbol}")
    return Value(symbol.base, offset)


def exact(x: sympy.Expr, role: str) -> sympy.Expr:
    """A fraction, or a small rational function of symbols. A float must be a plain fraction."""
    for number in x.atoms(sympy.Float):
        if (fraction := fraction_near(number)) is None:
            raise TypeError(f"{role} must be exact, got {number}; use sympy.Rational")
        x = x.xreplace({number: fraction})
    if x.has(alpha, alpha_g, omega, zeta, i):
        raise ValueError(f"{role} must be free of α, ω, ζ and i, which have a meaning. Got {x}")
    if any(max(abs(q.p), q.q) >= 10**_MAX_DIGITS for q in x.atoms(sympy.Rational)):
        raise ValueError(f"{role} may have at most {_MAX_DIGITS} digits")
    if x.is_Rational:
        return x
    if not all(map(_is_rational_part, sympy.preorder_traversal(x))):
        raise TypeError(f"{role} must be a fraction, or a rational function of symbols. Got {x}")
    if _degree(x) > _MAX_DEGREE or x.count_ops() > _MAX_OPERATIONS:
        raise ValueError(
            f"{role} is past degree {_MAX_DEGREE} or {_MAX_OPERATIONS} operations: {x}"
        )
    return sympy.cancel(x)


def fraction_near(number: sympy.Float) -> sympy.Rational | None:
    """The fraction with a small denominator that the float is a rounding of, if there is one."""
    value = Fraction(*map(int, sympy.Rational(number).as_numer_denom()))
    near = value.limit_denominator(10**6)
    return sympy.Rational(near) if abs(near - value) <= 4e-16 * abs(value) else None


def _is_rational_part(x: sympy.Basic) -> bool:
    return bool(
        x.is_Rational or x.is_Symbol or x.is_Add or x.is_Mul or (x.is_Pow and x.exp.is_Integer)
    )


def _degree(x: sympy.Expr) -> int:
    if x.is_Pow:
        return abs(int(x.exp)) * _degree(x.base)
    degrees = [_degree(part) for part in x.args]
    return max(degrees) if x.is_Add else sum(degrees) if degrees else int(x.is_Symbol)
