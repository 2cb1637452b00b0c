"""Stage 1: the target, the observations that it is conditioned on, and where they lie in time."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import sympy

from ._equations import Equation, Semilinear, equation_of
from ._symbols import MAX_ORDER, alpha, f, g, h, omega, y, z
from ._values import MAX_OFFSET, MAX_VALUES, Combination, Value

MAX_OBSERVATIONS = MAX_ORDER + 2
# The work grows steeply with the symbols in the observations. These are the highest orders for
# 1, 2 and more symbols: with as few values of y as the equation needs, and with more.
_HIGHEST_WITH_SYMBOLS = (11, 7), (7, 5), (5, 4)
_MOST_SYMBOLS = 8  # in the target, and in the observations


@dataclass(frozen=True)
class Stencil:
    """``steps`` is empty on an even grid.

    ``pinned`` is a part of the mean whose weights are fixed. It moves into the target.
    """

    target: Combination
    given: tuple[Combination, ...]
    pinned: Combination = Combination()  # noqa: RUF009
    steps: tuple[sympy.Expr, ...] = ()

    @property
    def unknown(self) -> Combination:
        """What is conditioned."""
        return self.target.plus(self.pinned, -1)

    @cached_property
    def known(self) -> list[Value]:
        """The values of the mean. Those of y come first."""
        values = dict.fromkeys(v for each in (*self.given, self.pinned) for v in each.values)
        if self.pinned.terms:  # they have no place of their own in the user's list
            return Combination.of(dict.fromkeys(values, sympy.S.One)).values
        return sorted(values, key=lambda value: value.kind != y)

    @cached_property
    def values(self) -> list[Value]:
        return list(dict.fromkeys([*self.target.values, *self.known]))

    @cached_property
    def equation(self) -> Equation:
        return equation_of(value.kind for value in self.values)

    @property
    def step(self) -> sympy.Expr:
        """t[i+1] - t[i]."""
        return self.steps[0] if self.steps else h

    def time(self, offset: sympy.Expr) -> sympy.Expr:
        """t[i + offset], with t[i] = 0."""
        if self.steps and offset.is_Integer and offset < 0:
            return -sympy.Add(*self.steps[1 : 1 - offset])
        return offset * self.step

    def dimension(self, combination: Combination) -> int:
        """The power of time in its unit, beside y's: -1 for f[i], and 0 for h f[i]."""
        lead, weight = combination.terms[0]
        rest, power = weight.as_coeff_exponent(self.step) if self.step.is_Symbol else (weight, 0)
        return (0 if rest.has(self.step) else int(power)) - lead.derivatives

    def in_steps(self, combination: Combination) -> list[tuple[Value, sympy.Expr]]:
        """Its terms with time counted in steps. Then the times are offsets, and h drops out."""
        unit = self.dimension(combination)
        return [
            (
                Value(v.kind, _plain(self.time(v.offset) / self.step)),
                _plain(w / self.step ** (unit + v.derivatives)),
            )
            for v, w in combination.terms
        ]


def _plain(x: sympy.Expr) -> sympy.Expr:
    return x if x.is_Atom else sympy.cancel(x)


def make_stencil(
    target: Combination,
    given: Iterable[Combination],
    pinned: Combination = Combination(),  # noqa: B008
    steps: Iterable[Any] | None = None,
) -> Stencil:
    """Check the size, the equation and the steps."""
    stencil = Stencil(target, tuple(islice(given, MAX_OBSERVATIONS + 1)), pinned)
    if not stencil.given:
        raise ValueError("the stencil determines no method: nothing is given")
    if len(stencil.given) > MAX_OBSERVATIONS or len(stencil.values) > MAX_VALUES:
        raise ValueError(
            f"a stencil holds at most {MAX_OBSERVATIONS} observations and {MAX_VALUES} values"
        )
    is_semilinear = isinstance(stencil.equation, Semilinear)
    if not is_semilinear and any(
        w.has(z) for each in (target, *stencil.given) for _, w in each.terms
    ):
        raise ValueError("z is hL in y' = Ly + N, but this stencil has no N; use another symbol")
    if steps is not None and is_semilinear:
        raise ValueError("an exponential method needs an even grid, since its z is hL")
    if steps is not None:
        stencil = Stencil(target, stencil.given, pinned, _steps(steps, stencil))
    _require_few_symbols(stencil)
    return stencil


def _steps(values: Iterable[Any], stencil: Stencil) -> tuple[sympy.Expr, ...]:
    offsets = [value.offset for value in stencil.values]
    for value in stencil.values:
        is_within = value not in stencil.known and not (
            value.offset.is_negative or (value.offset - 1).is_positive
        )
        if not (is_within or (value.offset.is_Integer and value.offset <= 1)):
            raise ValueError(
                f"an uneven grid needs whole offsets of at most 1, got {value.symbol}. Only the "
                "target may lie within the step"
            )
    if not isinstance(values, Iterable):
        raise TypeError(f"steps must be a list of step sizes, newest first, got {values!r}")
    steps = []
    for value in islice(values, MAX_OFFSET + 1):
        step = expression_or_none(value)
        if step is None or not _is_rational_polynomial(step):
            raise TypeError(
                f"a step size must be a fraction or a polynomial in symbols, got {value!r}"
            )
        if step.is_nonpositive or step.has(alpha, omega):
            raise ValueError(f"a step size must be positive and free of α and ω, got {value}")
        steps.append(step)
    needed = 1 - min(0, *(k for k in offsets if k.is_Integer), 0)
    if len(steps) < needed:
        raise ValueError(f"this stencil spans {needed} steps, newest first, got {len(steps)}")
    return tuple(steps[:needed])


def _is_rational_polynomial(step: sympy.Expr) -> bool:
    polynomial = step.as_poly(omega, *step.free_symbols - {omega})
    return polynomial is not None and all(c.is_Rational for c in polynomial.coeffs())


def _require_few_symbols(stencil: Stencil) -> None:
    def symbols_in(combinations: Iterable[Combination]) -> set[sympy.Expr]:
        terms = [term for each in combinations for term in stencil.in_steps(each)]
        return set().union(*(w.free_symbols | v.offset.free_symbols for v, w in terms))

    symbols, count = symbols_in(stencil.given), len(stencil.given)
    of_steps = set().union(*(step.free_symbols for step in stencil.steps))
    if max(len(symbols - of_steps), len(symbols_in([stencil.unknown]) - symbols)) > _MOST_SYMBOLS:
        raise ValueError(f"the target and the observations may each hold {_MOST_SYMBOLS} symbols")
    if isinstance(stencil.equation, Semilinear):
        moved = {v for each in stencil.given for v in each.values if v.kind == y and v.offset}
        if len(moved) > 2 or (moved and (count > 5 or symbols)):
            raise ValueError(
                "an exponential stencil may observe y at 2 other offsets than 0. It then holds at "
                "most 5 observations, and no symbols"
            )
    if not symbols or (len(symbols) == 1 and symbols == of_steps):
        return
    kinds, needed = Counter(each.lead.kind for each in stencil.given), stencil.equation.order
    order = count - needed - max(kinds[f], kinds[g]) * (g in kinds)
    highest = _HIGHEST_WITH_SYMBOLS[min(len(symbols), 3) - 1][kinds[y] > needed]
    if order > highest:
        names = ", ".join(sorted(map(str, symbols)))
        cure = "give the steps as rational multiples of one symbol" if of_steps else "use numbers"
        raise ValueError(
            f"with the symbols {names}, this kind of stencil goes up to order {highest}; {cure}"
        )


def expression_or_none(value: object) -> sympy.Expr | None:
    """The value as a SymPy expression. Strings are never parsed."""
    try:
        expression = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        return None
    return expression if isinstance(expression, sympy.Expr) else None
