"""The φ-functions of exponential methods, for SymPy."""

from math import factorial
from typing import Any

import mpmath
import numpy as np
import sympy


def _in_floats(n: int, x: Any) -> Any:
    def one(value: complex) -> complex:
        return complex(mpmath.hyp1f1(1, n + 1, complex(value))) / factorial(n)

    values = np.vectorize(one, otypes=[complex])(x)
    return (values if np.iscomplexobj(x) else values.real)[()]


class varphi(sympy.Function):  # type: ignore[misc]
    """φₙ(x) = Σ xᵏ / (n + k)!. So φ₀ is exp, and φₙ₊₁(x) = (φₙ(x) - 1/n!) / x.

    That recurrence loses every digit near 0. Numbers come from the confluent hypergeometric
    function instead, as φₙ(x) = ₁F₁(1; n + 1; x) / n!.
    """

    nargs = 2
    _imp_ = staticmethod(_in_floats)  # for `sympy.lambdify`

    @classmethod
    def eval(cls, n: Any, x: Any) -> Any:
        if n.is_zero:
            return sympy.exp(x)
        return 1 / sympy.factorial(n) if x.is_zero else None

    def fdiff(self, argindex: int = 2) -> Any:
        n, x = self.args
        return self - n * varphi(n + 1, x)

    def _eval_evalf(self, prec: int) -> Any:
        n, x = self.args
        if not x.is_number:
            return None
        with mpmath.workprec(prec + 20):
            value = mpmath.hyp1f1(1, int(n) + 1, x._to_mpmath(prec + 40)) / factorial(n)
        return sympy.Expr._from_mpmath(value, prec)

    def evalf(self, n: int = 15, **options: Any) -> Any:
        return super().evalf(n, **options) if self.args[1].is_number or options else self

    def _eval_rewrite_as_exp(self, n: Any, x: Any, **hints: Any) -> Any:
        return (sympy.exp(x) - sum(x**k / factorial(k) for k in range(n))) / x**n

    def _eval_nseries(self, x: Any, n: int, logx: Any, cdir: int = 0) -> Any:
        return self.rewrite(sympy.exp)._eval_nseries(x, n, logx, cdir)

    def _eval_as_leading_term(self, x: Any, logx: Any, cdir: int) -> Any:
        start = self.args[1].subs(x, 0)
        return varphi(self.args[0], start) if start.is_finite else self

    def _eval_is_extended_real(self) -> bool | None:
        return True if self.args[1].is_real else None

    def _eval_is_finite(self) -> bool | None:
        return True if self.args[1].is_finite else None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\varphi_{{{self.args[0]}}}{power}({printer._print(self.args[1])})"

    def _sympystr(self, printer: Any) -> str:
        return f"phi{self.args[0]}({printer._print(self.args[1])})"
