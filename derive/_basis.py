"""Stage 2: the basis Φ of the Gaussian process, found by going up the grades.

Take each function of a grade, and subtract what the cardinal functions so far can match of it.

- If an observation sees the rest, the rest becomes that observation's *cardinal* function. It
  gives 1 under that observation, and 0 under the others.
- If only the target sees the rest, the target is no longer determined. The climb ends, and the
  functions of this grade are the *extra* ones. They carry the variance.
- If nothing sees the rest, it is *hidden*. The method gains an order for free, as Simpson's rule
  does, but the process between the nodes does not. So it joins Φ, with the same scale α.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from math import factorial

import sympy

from ._equations import Equation, Monomial, Semilinear
from ._exact import Field, Number
from ._stencil import Stencil
from ._symbols import alpha, alpha_g, y
from ._values import Combination

Function = dict[Monomial, Number]  # its coefficients, with time counted in steps
SCALES = alpha, alpha_g  # of each process
_SIMPLE_FRACTIONS = {sympy.Rational(p, q) for q in range(2, 6) for p in range(1, q)}


class Functional:
    """A combination of values, as a linear map from functions to numbers."""

    def __init__(self, stencil: Stencil, combination: Combination, field: Field) -> None:
        self._equation, self._terms = stencil.equation, stencil.in_steps(combination)
        self._field, self._moments = field, Function()

    def __call__(self, function: Function) -> Number:
        return sum((c * x for m, c in function.items() if (x := self._moment(m))), sympy.QQ.zero)

    def _moment(self, monomial: Monomial) -> Number:
        if monomial not in self._moments:
            field, evaluate = self._field, self._equation.evaluate
            terms = (field(w) * field(evaluate(*value, monomial)) for value, w in self._terms)
            self._moments[monomial] = sum(terms)
        return self._moments[monomial]


@dataclass(frozen=True)
class Entry:
    """One function of Φ: the scale times a function of ω in steps."""

    function: Function
    scale: sympy.Expr


@dataclass(frozen=True)
class Basis:
    cardinal: dict[int, Entry]  # by observation. One that has none is left with an open weight
    hidden: list[Entry]
    extra: list[Entry]  # one for each process
    grade: int  # of those
    field: Field

    def entries(self, augmented: bool) -> list[Entry]:
        return [*self.cardinal.values(), *(self.hidden + self.extra) * augmented]


@lru_cache(maxsize=256)
def basis_for(stencil: Stencil) -> Basis:
    field = field_for(stencil, [stencil.unknown, *stencil.given])
    _require_independence(stencil, field)
    target = Functional(stencil, stencil.unknown, field)
    observations = [Functional(stencil, each, field) for each in stencil.given]

    cardinal: dict[int, Function] = {}
    hidden: dict[Monomial, Function] = {}
    for grade in count():  # it ends, since the target is no combination of the observations
        larger, unseen = cardinal, {}
        for monomial in stencil.equation.grade(grade):
            rest = _unmatched(monomial, larger, observations)
            seen = (
                (j, x)
                for j, each in enumerate(observations)
                if j not in larger and not field.is_zero(x := each(rest))
            )
            if first := next(seen, None):
                larger = _with_cardinal(larger, first[0], _times(rest, 1 / first[1]), observations)
            else:
                unseen[monomial] = rest
        if not all(field.is_zero(target(rest)) for rest in unseen.values()):
            break
        cardinal, hidden = larger, hidden | unseen

    extra = {m: _unmatched(m, cardinal, observations) for m in stencil.equation.grade(grade)}
    if not hidden and _vanishes_within_the_step(stencil, own := extra[Monomial(grade)]):
        above = _unmatched(Monomial(grade + 1), cardinal, observations)
        hidden = {Monomial(grade + 1): _less(above, target(above) / target(own), own)}

    def scaled(monomial: Monomial, function: Function) -> Entry:
        """α is then the derivative whose order is the grade."""
        return Entry(function, SCALES[monomial.process] * stencil.step**monomial.grade)

    units = [stencil.step ** stencil.dimension(each) for each in stencil.given]
    return Basis(
        {j: Entry(cardinal[j], 1 / units[j]) for j in sorted(cardinal)},
        [scaled(*each) for each in hidden.items()],
        [scaled(*each) for each in extra.items()],
        grade,
        field,
    )


def _unmatched(
    monomial: Monomial, cardinal: dict[int, Function], observations: list[Functional]
) -> Function:
    """The monomial less its interpolant. No observation that has a cardinal function sees it."""
    whole = rest = {monomial: sympy.QQ.one}
    for j, function in cardinal.items():
        rest = _less(rest, observations[j](whole), function)
    return rest


def _vanishes_within_the_step(stencil: Stencil, extra: Function) -> bool:
    """At a simple fraction of it, as leapfrog's does at a half. There the grade above leads."""
    if type(stencil.equation) is not Equation or not all(map(sympy.QQ.of_type, extra.values())):
        return False
    observed = {value.offset for value in stencil.known if value.kind == y}
    return any(
        not sum(c * sympy.QQ(t.p, t.q) ** m.grade / factorial(m.grade) for m, c in extra.items())
        for t in _SIMPLE_FRACTIONS - observed
    )


def _with_cardinal(
    cardinal: dict[int, Function], j: int, new: Function, observations: list[Functional]
) -> dict[int, Function]:
    """The others are changed so that observation j does not see them."""
    return {k: _less(old, observations[j](old), new) for k, old in cardinal.items()} | {j: new}


def _times(function: Function, factor: Number) -> Function:
    return {monomial: c * factor for monomial, c in function.items()}


def _less(function: Function, factor: Number, other: Function) -> Function:
    if not factor:
        return function
    changed = {m: function.get(m, 0) - factor * c for m, c in other.items()}
    return {monomial: c for monomial, c in (function | changed).items() if c}


def field_for(stencil: Stencil, combinations: list[Combination]) -> Field:
    """For those combinations, on all the grades that the stencil can reach."""
    terms = [term for each in combinations for term in stencil.in_steps(each)]
    numbers = [x for value, weight in terms for x in (value.offset, weight)]
    if isinstance(stencil.equation, Semilinear):
        grades = [Monomial(n) for n in range(len(stencil.values) + 1)]
        numbers += [
            stencil.equation.evaluate(*v, m) for v, _ in terms if v.kind == y for m in grades
        ]
    return Field(numbers)


def _require_independence(stencil: Stencil, field: Field) -> None:
    """Eliminate the values from each combination in turn. None may vanish."""
    earlier: list[tuple[object, dict[object, Number]]] = []
    for each in (*stencil.given, stencil.unknown):
        rest: dict = {value: field(w) for value, w in stencil.in_steps(each) if w}  # type: ignore[type-arg]
        for value, row in earlier:
            rest = _less(rest, rest.get(value, 0), row)  # type: ignore[arg-type]
        if not rest:
            cause = "is repeated, or follows from the observations before it"
            if len(earlier) == len(stencil.given):
                cause = "is the unknown itself, but follows from the observations"
            raise ValueError(f"the stencil determines no method: {each.expression} {cause}")
        value, weight = next(iter(rest.items()))
        earlier.append((value, _times(rest, 1 / weight)))  # type: ignore[arg-type]
