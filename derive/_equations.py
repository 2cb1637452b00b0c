"""The kinds of equation. Each has a basis in grades, on which any value can be evaluated.

equation      observed                        grade n
y⁽ᵐ⁾ = f      any derivative of y             tⁿ/n!
y' = f + g    y = u + v, f = u' and g = v'    tⁿ/n! in u, and the same in v
y' = Ly + N   y, and N = y' - Ly              tⁿ φₙ(Lt)

Time is counted in steps here, so that L is z.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import factorial
from typing import NamedTuple

import sympy

from ._phi import varphi
from ._symbols import KINDS, N, derivative, f, g, y, z


class Monomial(NamedTuple):
    """A function of the basis in grades."""

    grade: int
    process: int = 0  # 1 for v


@dataclass(frozen=True)
class Equation:
    """y⁽ᵐ⁾ = f, where m is the ``order``."""

    order: int = 1

    @property
    def sides(self) -> tuple[sympy.IndexedBase, ...]:
        """The right-hand side of each process."""
        return (derivative(self.order),)

    def grade(self, n: int) -> list[Monomial]:
        """All processes share the constant."""
        return [Monomial(n, process) for process in range(len(self.sides) if n else 1)]

    def evaluate(self, kind: sympy.IndexedBase, t: sympy.Expr, function: Monomial) -> sympy.Expr:
        power = function.grade - KINDS[kind]
        return t**power / factorial(power) if power >= 0 else sympy.S.Zero


class Split(Equation):
    """y' = f + g. An implicit-explicit method treats the two parts differently."""

    sides = (f, g)

    def evaluate(self, kind: sympy.IndexedBase, t: sympy.Expr, function: Monomial) -> sympy.Expr:
        if kind == self.sides[1 - function.process]:
            return sympy.S.Zero
        return super().evaluate(kind, t, function)


class Semilinear(Equation):
    """y' = Ly + N. Grade n is the solution whose N is the derivative of tⁿ/n!."""

    sides = (N,)

    def evaluate(self, kind: sympy.IndexedBase, t: sympy.Expr, function: Monomial) -> sympy.Expr:
        if kind == y:
            return t**function.grade * varphi(function.grade, z * t)
        return super().evaluate(kind, t, function)


def equation_of(kinds: Iterable[sympy.IndexedBase]) -> Equation:
    """The equation in which those kinds of value occur."""
    others = set(kinds) - {y}
    if not others:
        raise ValueError("the stencil determines no method: without f it never sees the equation")
    if N in others and len(others) > 1:
        names = " and ".join(sorted(map(str, others - {N})))
        raise ValueError(f"y' = Ly + N is observed through y and N alone, but here is {names} too")
    if N in others:
        return Semilinear()
    return Split() if g in others else Equation(min(KINDS[kind] for kind in others))
