"""The result of a conditioning as plain data: the conditional law of the target."""

from dataclasses import dataclass
from functools import cached_property

import sympy

from ._basis import Basis, Entry, basis_for
from ._exact import lowest_terms
from ._stencil import Stencil
from ._symbols import omega, y
from ._values import Combination, Value


@dataclass(frozen=True, repr=False)
class Law:
    """The docstring of `Derivation` describes the fields."""

    name: str
    order: int
    augmented: bool
    covariance: sympy.ImmutableMatrix
    y_weights: tuple[sympy.Expr, ...]
    weights: tuple[sympy.Expr, ...]
    variance: sympy.Expr
    error_constant: sympy.Expr
    parameters: tuple[sympy.Symbol, ...]
    _g_constants: tuple[sympy.Expr, ...]
    _stencil: Stencil
    _title: str

    @property
    def _basis(self) -> Basis:
        return basis_for(self._stencil)

    @property
    def target(self) -> sympy.Expr:
        """What the mean and the variance are of."""
        return self._stencil.target.expression

    @property
    def given(self) -> tuple[sympy.Expr, ...]:
        """The observations, in the order of the basis."""
        return tuple(each.expression for each in self._stencil.given)

    @property
    def y_offsets(self) -> tuple[sympy.Expr, ...]:
        """Where the mean takes y, in steps from t_i."""
        return tuple(value.offset for value in self._stencil.known if value.kind == y)

    @property
    def f_offsets(self) -> tuple[sympy.Expr, ...]:
        """Where it takes f, or any other value that is not y."""
        return tuple(value.offset for value in self._stencil.known if value.kind != y)

    @property
    def mean(self) -> sympy.Expr:
        """The conditional mean of the target: the classical method."""
        groups = self._by_power().items()
        sums = [(n, sum(w * value.symbol for value, w in terms)) for n, terms in groups]
        return sympy.Add(*(self._stencil.step**n * total for n, total in sums))

    @property
    def std(self) -> sympy.Expr:
        """The conditional standard deviation of the target."""
        return sympy.sqrt(self.variance)

    @property
    def error_constants(self) -> tuple[sympy.Expr, ...]:
        """One for each extra function: f's, and then g's if there is a g."""
        return (self.error_constant, *self._g_constants)

    @property
    def implicit(self) -> bool:
        """Whether the method needs the right-hand side at the very y that it is to find."""
        lead = self._stencil.target.lead
        is_there = (v.kind != y and v.offset == lead.offset for v in self._residual().values)
        return lead.kind == y and any(is_there)

    @cached_property
    def Phi(self) -> sympy.ImmutableMatrix:
        """The basis of y(ω): the cardinal functions, then any hidden ones, then the extra ones."""
        return self._bases((y,))

    @cached_property
    def phi(self) -> sympy.ImmutableMatrix:
        """The same basis for the right-hand side. With f and g it has a column for each."""
        return self._bases(self._stencil.equation.sides)

    def _bases(self, kinds: tuple[sympy.IndexedBase, ...]) -> sympy.ImmutableMatrix:
        entries = self._basis.entries(self.augmented)
        return sympy.ImmutableMatrix([[self._at_omega(x, kind) for kind in kinds] for x in entries])

    def _at_omega(self, entry: Entry, kind: sympy.IndexedBase) -> sympy.Expr:
        stencil, expression = self._stencil, self._basis.field.expression
        value = Value(kind, omega / stencil.step)
        scale, evaluate = entry.scale / stencil.step**value.derivatives, stencil.equation.evaluate
        terms = entry.function.items()
        return sympy.Add(*(scale * expression(c) * evaluate(*value, m) for m, c in terms))

    def _by_power(self) -> dict[int, list[tuple[Value, sympy.Expr]]]:
        """The values of the mean with their weights, by the power of the step that they carry."""
        stencil, groups = self._stencil, dict[int, list[tuple[Value, sympy.Expr]]]()
        unit = stencil.dimension(stencil.target)
        for value, weight in zip(stencil.known, self.y_weights + self.weights, strict=True):
            groups.setdefault(unit + value.derivatives, []).append((value, weight))
        return dict(sorted(groups.items()))

    def _residual(self) -> Combination:
        """The target less the mean, without its zero terms and without the powers of the step."""
        stencil = self._stencil
        scaled = [weight for _, weight in stencil.in_steps(stencil.target)]
        weights = dict(zip(stencil.target.values, scaled, strict=True))
        for value, weight in zip(stencil.known, self.y_weights + self.weights, strict=True):
            weights[value] = lowest_terms(weights[value] - weight) if value in weights else -weight
        return Combination.of({value: weight for value, weight in weights.items() if weight})
