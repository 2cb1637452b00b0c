"""Stage 1: which values of y and f a method conditions on, and where they lie in time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy

from ._symbols import alpha, f, h, i, omega, y

MAX_ORDER = 30
MAX_OFFSET = 40
MAX_SYMBOLIC_ADAMS = 5
MAX_SYMBOLIC_OTHER = 4


@dataclass(frozen=True)
class Stencil:
    """Offsets from t_i, newest first. ``steps`` is empty on an even grid."""

    y: tuple[sympy.Rational, ...]
    f: tuple[sympy.Rational, ...]
    steps: tuple[sympy.Expr, ...] = ()

    @property
    def step(self) -> sympy.Expr:
        """t[i+1] - t[i]."""
        return self.steps[0] if self.steps else h

    @property
    def observed(self) -> list[sympy.Expr]:
        """The symbols of the values conditioned on, in the order of the basis."""
        return [y[i + k] for k in self.y] + [f[i + k] for k in self.f]

    def time(self, offset: sympy.Rational) -> sympy.Expr:
        """t[i + offset], with t[i] = 0."""
        if not self.steps or offset == 1:
            return offset * self.step
        return -sympy.Add(*self.steps[1 : 1 - offset])

    def ring(self) -> Any:
        """The polynomials in ω, α and the step symbols, in which all arithmetic is exact."""
        symbols = self.step.free_symbols.union(*(step.free_symbols for step in self.steps))
        return sympy.ring([omega, alpha, *sorted(symbols, key=sympy.default_sort_key)], sympy.QQ)[0]


def make_stencil(ys: Iterable[Any], fs: Iterable[Any], steps: Iterable[Any] | None) -> Stencil:
    """Check a user's offsets and step sizes."""
    y_offsets, f_offsets = _offsets("y", ys), _offsets("f", fs)
    if not y_offsets:
        raise ValueError("the stencil determines no method: values of f alone cannot fix y")
    if not f_offsets:
        raise ValueError("the stencil determines no method: without f it never sees the equation")
    if 1 in y_offsets:
        raise ValueError("the stencil determines no method: y at offset 1 is the unknown itself")
    count = len(y_offsets) + len(f_offsets)
    if count > MAX_ORDER + 1:
        raise ValueError(
            f"a stencil holds at most {MAX_ORDER + 1} values (order {MAX_ORDER}), got {count}"
        )
    if steps is None:
        return Stencil(y_offsets, f_offsets)
    return Stencil(y_offsets, f_offsets, _steps(steps, y_offsets + f_offsets, len(y_offsets) == 1))


def _offsets(name: str, values: Iterable[Any]) -> tuple[sympy.Rational, ...]:
    if not isinstance(values, Iterable):
        raise TypeError(
            f"{name} must be a list of offsets from t_i such as [0, -1], got {values!r}"
        )
    offsets = []
    for value in values:
        offset = _exact(value)
        if offset is None or not offset.is_Rational:
            raise TypeError(f"offsets of {name} must be integers or fractions, got {value!r}")
        if abs(offset) > MAX_OFFSET:
            raise ValueError(f"offsets lie within {MAX_OFFSET} steps of t_i, got {name} at {value}")
        if offset in offsets:
            raise ValueError(f"the stencil determines no method: {name} at {value} is repeated")
        offsets.append(offset)
    return tuple(sorted(offsets, reverse=True))


def _steps(
    values: Iterable[Any], offsets: tuple[sympy.Rational, ...], adams: bool
) -> tuple[sympy.Expr, ...]:
    if any(not k.is_Integer or k > 1 for k in offsets):
        raise ValueError(f"an uneven grid needs whole offsets of at most 1, got {offsets}")
    steps = []
    for value in values:
        step = _exact(value)
        if step is None or not _is_rational_polynomial(step):
            raise TypeError(
                f"a step size must be a fraction or a polynomial in symbols, got {value!r}"
            )
        if step.is_nonpositive or step.has(alpha, omega):
            raise ValueError(f"a step size must be positive and free of α and ω, got {value}")
        steps.append(step)
    needed = 1 - min(0, *offsets)
    if len(steps) < needed:
        raise ValueError(f"this stencil spans {needed} steps, newest first, got {len(steps)}")
    symbols = set().union(*(step.free_symbols for step in steps[:needed]))
    limit = MAX_SYMBOLIC_ADAMS if adams else MAX_SYMBOLIC_OTHER
    if len(symbols) > 1 and len(offsets) > limit + 1:
        raise ValueError(
            f"with several step symbols this kind of stencil goes up to order {limit}; "
            "give the steps as rational multiples of one symbol"
        )
    return tuple(steps[:needed])


def _is_rational_polynomial(step: sympy.Expr) -> bool:
    polynomial = step.as_poly(omega, *step.free_symbols - {omega})
    return polynomial is not None and all(c.is_Rational for c in polynomial.coeffs())


def _exact(value: object) -> sympy.Expr | None:
    """The value as a SymPy expression, or None. Strings are never parsed."""
    try:
        expression = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        return None
    return expression if isinstance(expression, sympy.Expr) else None
