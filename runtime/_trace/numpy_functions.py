"""The NumPy functions that a trace follows, besides ufuncs. Importing this registers them."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .._graph.graph import Value
from .._graph.program import Untraceable
from . import tables
from .tracer import FUNCTIONS, Tracer, each, elementwise, is_traced, plain, traced, truths

_LARGEST_MATRIX = 16
_FEW_ENTRIES = 6

# NumPy's own code for these is right on an array of traced numbers.
_AS_THEY_ARE = """
    all amax amin any append argsort array_split atleast_1d atleast_2d average block
    broadcast_arrays broadcast_to column_stack concatenate convolve copy copyto cross cumprod cumsum
    delete diag diagflat diagonal diff dot dstack ediff1d einsum empty_like expand_dims
    fill_diagonal flip fliplr flipud full_like hsplit hstack imag inner insert kron max mean min
    moveaxis ndim ones_like outer pad polyval prod ptp ravel real repeat reshape resize roll shape
    size sort split squeeze stack sum swapaxes take tensordot tile trace transpose trapezoid tril
    triu vsplit vstack zeros_like linalg.matrix_power linalg.multi_dot
"""
for _name in _AS_THEY_ARE.split():
    _function = reduce(getattr, _name.split("."), np)
    FUNCTIONS[_function] = _function._implementation


def _follows(function: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return lambda implementation: FUNCTIONS.setdefault(function, implementation)


@_follows(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    return each("where", condition, *choices) if choices else np.nonzero(truths(condition))


FUNCTIONS[np.nonzero] = lambda a: np.nonzero(truths(a))
FUNCTIONS[np.flatnonzero] = lambda a: np.flatnonzero(truths(a))
FUNCTIONS[np.argwhere] = lambda a: np.argwhere(truths(a))


def _place_of_extreme(function: Any, is_better: Any, a: Any, *args: Any, **options: Any) -> Any:
    """argmin or argmax. Over many entries it is a choice, as branches would be entangled."""
    if args or options or plain(a).size <= _FEW_ENTRIES or not is_traced(a):
        return function(plain(a), *args, **options)
    place, best = 0.0, plain(a).flat[0]
    for k, x in enumerate(plain(a).flat[1:], 1):
        better = is_better(x, best)
        place, best = each("where", better, k, place), each("where", better, x, best)
    return place


FUNCTIONS[np.argmin] = partial(_place_of_extreme, np.argmin, np.less)
FUNCTIONS[np.argmax] = partial(_place_of_extreme, np.argmax, np.greater)


@_follows(np.count_nonzero)
def _count_nonzero(a: Any, axis: Any = None) -> Any:
    return np.sum(each("where", a, 1.0, 0.0), axis=axis)


@_follows(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = (traced(plain(x)) for x in (a, b))
    is_close = (np.abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b) | (a == b)
    return is_close | (np.isnan(a) & np.isnan(b)) if equal_nan else is_close


@_follows(np.allclose)
def _allclose(*args: Any, **options: Any) -> Any:
    return np.logical_and.reduce(np.ravel(_isclose(*args, **options)))


@_follows(np.isin)
def _isin(
    element: Any, test_elements: Any, assume_unique: bool = False, invert: bool = False
) -> Any:
    def is_in(x: Any) -> Any:
        return reduce(np.logical_or, (x == other for other in plain(test_elements).flat), False)

    return np.logical_xor(elementwise(is_in, element), invert)


@_follows(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    knots, side = tables.constant_table(bins), "left" if right else "right"
    if (np.diff(knots) >= 0).all():
        return _searchsorted(knots, x, side)
    return len(knots) - _searchsorted(knots[::-1], x, side)


@_follows(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else each("maximum", a, low)
    return a if high is None else each("minimum", a, high)


@_follows(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda otherwise, pair: each("where", *pair, otherwise), pairs, default)


@_follows(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Any:
    conditions = [condlist] if plain(condlist).shape == plain(x).shape else list(condlist)
    pieces = [f(x, *args, **options) if callable(f) else f for f in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else 0.0
    return _select(conditions[::-1], pieces[::-1], default)


@_follows(np.nan_to_num)
def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float).max
    value = each("where", x == np.inf, largest if posinf is None else posinf, x)
    value = each("where", x == -np.inf, -largest if neginf is None else neginf, value)
    value = each("where", each("isnan", x), nan, value)
    if not copy and isinstance(x, np.ndarray):
        x[...] = value
    return value


@_follows(np.round)
@_follows(np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    if decimals < 0:
        return each("rint", a / 10.0**-decimals) * 10.0**-decimals
    return each("rint", a * 10.0**decimals) / 10.0**decimals


@_follows(np.sinc)
def _sinc(x: Any) -> Any:
    angle = np.pi * each("where", x == 0, 1e-20, x)
    return each("sin", angle) / angle


@_follows(np.vdot)
def _vdot(a: Any, b: Any) -> Any:
    return np.sum(np.conjugate(np.ravel(a)) * np.ravel(b))


@_follows(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = traced(plain(x))
    if ord is not None and not (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        raise Untraceable("it calls np.linalg.norm for a norm other than Euclid's")
    return np.sqrt(np.sum((x * np.conjugate(x)).real, axis=axis, keepdims=keepdims))


@_follows(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: Any = "left") -> Any:
    knots = tables.constant_table(a)

    def place(x: Any) -> Any:
        return (
            tables.search(knots, x, side) if type(x) is Tracer else np.searchsorted(knots, x, side)
        )

    return elementwise(place, v)


@_follows(np.interp)
def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    knots, values = tables.constant_table(xp).astype(float), tables.short_or_constant_table(fp)
    if period is not None:
        x, knots = x % abs(period), knots % abs(period)
        order = np.argsort(knots)
        knots = np.concatenate(
            [knots[order[-1:]] - abs(period), knots[order], knots[order[:1]] + abs(period)]
        )
        values = values[[order[-1], *order, order[0]]]
    known = [*knots, *(values if values.dtype != object else ())]
    if (np.diff(knots) < 0).any() or not np.isfinite(known).all():
        raise Untraceable("it calls np.interp on a table that is not finite and in order")
    # Piece n lies before knot n, so the first and the last are constants.
    with np.errstate(all="ignore"):
        slopes = np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])
    edges = np.concatenate([knots[:1], knots, knots[-1:]])
    coefficients = np.array([slopes, np.concatenate([values[:1], values])])

    def at(x: Any) -> Any:
        if type(x) is not Tracer and values.dtype == object:
            raise Untraceable("it interpolates a table that depends on its input at a fixed place")
        if type(x) is not Tracer:
            return np.interp(x, knots, values, left, right)
        value = tables.piecewise_polynomial(edges, coefficients, x)
        value = each(
            "where", x == np.inf, values[-1], each("where", x == -np.inf, values[0], value)
        )
        value = value if left is None else each("where", x < knots[0], left, value)
        return value if right is None else each("where", x > knots[-1], right, value)

    return elementwise(at, x)


def _eliminate(matrix: Any, right: Any) -> tuple[Any, Any]:
    """The solution for the columns ``right``, and the determinant, with partial pivoting."""
    size = len(matrix)
    if plain(matrix).shape != (size, size) or size > _LARGEST_MATRIX:
        raise Untraceable(
            f"it solves with a matrix that is not square, or above {_LARGEST_MATRIX} rows"
        )
    rows = list(
        traced(np.hstack([plain(matrix).astype(object), plain(right).astype(object)])) * 1.0
    )
    determinant: Any = 1.0
    for k in range(size):
        for i in range(k + 1, size):
            swap = _is_larger(rows[i][k], rows[k][k])
            if is_traced(swap):
                rows[k], rows[i] = (
                    each("where", swap, rows[i], rows[k]),
                    each("where", swap, rows[k], rows[i]),
                )
                determinant = determinant * each("where", swap, -1.0, 1.0)
            elif swap:
                rows[k], rows[i], determinant = rows[i], rows[k], -determinant
        determinant = determinant * rows[k][k]
        pivot = rows[k][k] + _is_zero(rows[k][k])  # then all below it are 0 too
        for i in range(k + 1, size):
            rows[i][k:] = rows[i][k:] - rows[i][k] / pivot * rows[k][k:]
    for k in reversed(range(size * bool(plain(right).size))):
        rows[k][size:] = rows[k][size:] / rows[k][k]
        for i in range(k):
            rows[i][size:] = rows[i][size:] - rows[i][k] * rows[k][size:]
    return np.stack([plain(row[size:]) for row in rows]), determinant


def _is_zero(a: Any) -> Any:
    return ((a.real == 0) & (a.imag == 0)) * 1.0


def _is_larger(a: Any, b: Any) -> Any:
    """|a| > |b|. The choice of pivot does not show in the solution, so it is no switch."""
    small, large = ((x * np.conjugate(x)).real for x in (b, a))
    if not is_traced([small, large]):
        return small < large
    gap = small - large
    return Tracer(
        gap.graph, Value(gap.graph.node("below", gap.value.real, gap.graph.constant(0)), None, True)
    )


@_follows(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    right = plain(b)
    return _eliminate(a, right.reshape(len(right), -1))[0].reshape(right.shape)


@_follows(np.linalg.inv)
def _inv(a: Any) -> Any:
    return _eliminate(a, np.eye(len(a)))[0]


@_follows(np.linalg.det)
def _det(a: Any) -> Any:
    return _eliminate(a, np.empty((len(a), 0)))[1]
