"""Exact arithmetic on rational functions of symbols and φ-functions, with a test for zero."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import mpmath
import sympy

from ._phi import varphi

Number = Any  # a fraction, or an element of a `Field`. The two mix freely
_DIGITS = 120


class Field:
    """It holds those expressions, and all that sums, products and quotients make of them."""

    def __init__(self, expressions: Iterable[sympy.Expr]) -> None:
        symbolic = [x for x in expressions if not x.is_Rational]
        functions = set().union(*(x.atoms(varphi, sympy.exp) for x in symbolic))
        self._symbols = list(sympy.ordered(set().union(*(x.free_symbols for x in symbolic))))
        self._names = {x: sympy.Dummy() for x in sympy.ordered(functions)}
        self._meanings = {name: x for x, name in self._names.items()}
        self._field = sympy.field([*self._symbols, *self._meanings], sympy.QQ)[0]

    def __call__(self, x: sympy.Expr) -> Number:
        return sympy.QQ(x.p, x.q) if x.is_Rational else self._field(x.xreplace(self._names))

    def expression(self, x: Number) -> sympy.Expr:
        """In lowest terms. A weighted sum of φ-functions stays a sum."""
        if not hasattr(x, "numer"):
            return sympy.Rational(x.numerator, x.denominator)
        top, bottom = x.numer.as_expr(), x.denom.as_expr()
        factor = (1 / bottom).xreplace(self._meanings)
        if top.has(*self._meanings) and not factor.has(varphi) and len(x.denom) == 1:
            return sympy.Add(
                *(factor * term.xreplace(self._meanings) for term in sympy.Add.make_args(top))
            )
        return (sympy.factor_terms(top, clear=True) / sympy.factor(bottom)).xreplace(self._meanings)

    def is_zero(self, x: Number) -> bool:
        """The field knows no identity between φ-functions, so those are tested at a point."""
        if not x or not self._names or not hasattr(x, "numer"):
            return not x
        with mpmath.workdps(_DIGITS):
            terms = [
                mpmath.fprod(map(pow, self._point, powers)) * int(c.numerator) / int(c.denominator)
                for powers, c in x.numer.items()
            ]
            return bool(abs(sum(terms)) < mpmath.mpf(10) ** (20 - _DIGITS) * max(map(abs, terms)))

    @cached_property
    def _point(self) -> list[Any]:
        """A value for each generator, with the symbols at numbers that have nothing special."""
        symbols = {x: sympy.log(sympy.prime(k + 1)) for k, x in enumerate(self._symbols)}
        values = [*symbols.values(), *(x.xreplace(symbols) for x in self._names)]
        return [mpmath.mpf(x.evalf(_DIGITS + 10)._mpf_) for x in values]


def lowest_terms(x: sympy.Expr) -> sympy.Expr:
    if x.is_Rational:
        return x
    field = Field([x])
    return sympy.S.Zero if field.is_zero(value := field(x)) else field.expression(value)
