"""Coherent paths as a polynomial in z, through a few that are stepped: the *collocation points*.

z = 0 is no point, which makes the noise-free path a free check of that polynomial.
"""

from typing import NamedTuple

from ..._problem.floats import EPS
from ..model import Model
from ..state import (
    Component,
    LagrangeWeights,
    Lanes,
    MemberTable,
    State,
    Table,
    Vector,
    maximum,
    minimum,
    peak,
    unrolled,
    where,
)

_ALLOWED = 3e-5  # the polynomial's error, over the spread of that component
# A spread dips where the error changes sign. So that of the nodes before counts too: less by
# the first factor for each node, and at most the second factor more than the present one.
_FADING, _MOST_BORROWED = 0.98, 200.0
_ROUNDINGS = 200  # the error allowed for each √step, in rounding errors of y


class Collocation(NamedTuple):
    z: tuple[float, ...]  # in order, from -c to c
    leniency: float  # a factor on the error that is allowed


class PointValues(NamedTuple):
    """Rows ``first`` up to ``stop`` of something. Row r of point j is row r * points + j here."""

    first: int
    stop: int
    table: MemberTable


class Target(NamedTuple):
    table: Table


class Comparison(NamedTuple):
    y: MemberTable  # of the noise-free path, in the same rows
    earlier_nodes: int
    relative: MemberTable  # one row: a further error that is allowed, over the spread
    absolute: MemberTable  # and one that is allowed outright


class Polynomial(State):
    z: Lanes
    weights: LagrangeWeights

    def set_weights(self, model: Model, points: Collocation) -> None:
        """Lagrange's polynomials at z."""
        for j in range(len(points.z)):
            weight = model.full(1.0)
            for m in range(len(points.z)):
                if m != j:
                    weight = weight * ((self.z - points.z[m]) / (points.z[j] - points.z[m]))
            self.weights[j] = weight

    def at(self, points: Collocation, values: PointValues, row: int, c: Component) -> Lanes:
        """It is exact where the points agree."""
        first = row * len(points.z)
        base = values.table[first, c]
        rest = self.weights[1] * (values.table[first + 1, c] - base)
        for j in unrolled(2, len(points.z)):
            rest = rest + self.weights[j] * (values.table[first + j, c] - base)
        return base + rest


class Check(Polynomial):
    """Its z stays 0."""

    most_allowed: Vector  # at recent nodes, up to the last that passed
    candidate: Vector  # for that, from the node at hand
    good_nodes: Lanes  # how many of the last call's passed before one failed


def interpolate(
    model: Model, state: Polynomial, points: Collocation, values: PointValues, target: Target
) -> None:
    state.set_weights(model, points)
    for row in range(values.first, values.stop):
        for c in model.components:
            target.table[row, c] = state.at(points, values, row, c)


def check(
    model: Model, state: Check, points: Collocation, values: PointValues, noise_free: Comparison
) -> None:
    """Hold the polynomial to the noise-free path, in each component and at each node."""
    state.set_weights(model, points)
    state.good_nodes = model.full(0.0)
    count, is_good = len(points.z), model.full(0.0) < 1.0
    for row in range(values.first, values.stop):
        rounding = _ROUNDINGS * EPS * (noise_free.earlier_nodes + row + 1) ** 0.5
        for c in model.components:
            y = noise_free.y[row, c]
            low, high = values.table[row * count, c], values.table[row * count + count - 1, c]
            spread = (abs(low - y) + abs(high - y)) / (2 * points.z[count - 1])
            allowed = points.leniency * (_ALLOWED * spread + rounding * abs(y))
            allowed += noise_free.relative[0, c] * spread
            most = maximum(allowed, _FADING * state.most_allowed[c])
            excess = abs(state.at(points, values, row, c) - y) - minimum(
                most, _MOST_BORROWED * allowed
            )
            is_good = is_good & (peak(excess - noise_free.absolute[0, c]) <= 0.0)
            state.candidate[c] = most
        for c in model.components:
            state.most_allowed[c] = where(is_good, state.candidate[c], state.most_allowed[c])
        state.good_nodes = where(is_good, state.good_nodes + 1.0, state.good_nodes)
