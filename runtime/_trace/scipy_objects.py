"""Proxies for SciPy's interpolants in one variable, its waveforms, sparse matrices and roots."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._graph.program import Untraceable
from . import tables
from .tracer import Tracer, is_traced, plain, traced


def proxy(value: Any) -> Any:
    """For an object or function of SciPy's. What is not known here stays as it is."""
    home = type(value).__module__
    if home.startswith("scipy.sparse") and hasattr(value, "tocoo"):
        return _Sparse(value)
    if home.startswith("scipy.interpolate") and callable(value) and not isinstance(value, type):
        return _Interpolant(value)
    package = ".".join((getattr(value, "__module__", None) or "").split(".")[:2])
    if package == "scipy.sparse" and callable(value):
        return partial(_sparse_function, value)
    replace = _FUNCTIONS.get((package, getattr(value, "__name__", "")))
    return value if replace is None else partial(replace, value)


class _Interpolant:
    def __init__(self, original: Any) -> None:
        self._original = original
        self._forms: dict[int, Callable[[Tracer], Any]] = {}

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._original, name)
        is_maker = name in ("derivative", "antiderivative")
        return (lambda *args, **options: proxy(value(*args, **options))) if is_maker else value

    def __call__(self, x: Any, nu: int = 0, **options: Any) -> Any:
        if not is_traced(x):
            return self._original(x, *[nu][: nu > 0], **options)
        if options:
            raise Untraceable(f"it passes {', '.join(options)} to an interpolant")
        if nu not in self._forms:
            self._forms[nu] = _form_of(self._original, nu)
        places = plain(x)
        values = [
            plain(self._forms[nu](p) if type(p) is Tracer else self(p, nu)) for p in places.flat
        ]
        if places.ndim and values[0].ndim and getattr(self._original, "axis", 0):
            raise Untraceable("it calls an interpolant of vectors at many places")
        return traced(np.stack(values).astype(object).reshape(places.shape + values[0].shape))


def _form_of(original: Any, nu: int) -> Callable[[Tracer], Any]:
    from scipy import interpolate

    if type(original) is interpolate.interp1d and not nu:
        return _from_interp1d(original)
    if type(original) in (
        interpolate.UnivariateSpline,
        interpolate.InterpolatedUnivariateSpline,
        interpolate.LSQUnivariateSpline,
    ):
        knots = original.get_knots()
        degree = len(original.get_coeffs()) - len(original.get_knots()) + 1
        padded = np.concatenate([[knots[0]] * degree, knots, [knots[-1]] * degree])
        return _from_fitpack((padded, original.get_coeffs(), degree), nu, original.ext)
    if type(original) is interpolate.BSpline:
        knots, coefficients = _pieces_of(original, nu)
    elif isinstance(original, interpolate.PPoly) and type(original).__module__.startswith("scipy"):
        knots, coefficients = original.x, original.derivative(nu).c
    else:
        raise Untraceable(f"it calls a {type(original).__name__}, which cannot be traced")
    if knots[0] > knots[-1]:
        raise Untraceable("it calls an interpolant whose knots fall")

    def at(x: Tracer) -> Any:
        if original.extrapolate == "periodic":
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        value = tables.piecewise_polynomial(knots, coefficients, x)
        return (
            value
            if original.extrapolate
            else tables.outside(x, knots[0], knots[-1], value, np.nan, np.nan)
        )

    return at


def _pieces_of(spline: Any, nu: int = 0) -> tuple[Any, Any]:
    """A B-spline's derivative as a piecewise polynomial, by Taylor's formula at each knot."""
    knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    rows, factorial = [], 1.0
    if spline.k == 0 and spline.t[-1] == spline.t[-2]:  # its last value has a piece of no length
        knots = np.append(knots, knots[-1])
    for power in range(max(spline.k - nu, 0) + 1):
        factorial *= max(power, 1)
        values = spline(knots[:-1], power + nu, extrapolate=True)
        rows.append(np.moveaxis(values, spline.axis, 0) / factorial)
    return knots, np.array(rows[::-1])


def _from_fitpack(tck: Any, nu: int, ext: int) -> Callable[[Tracer], Any]:
    from scipy import interpolate

    knots, coefficients = _pieces_of(interpolate.BSpline(*tck), nu)

    def at(x: Any) -> Any:
        x = np.clip(x, knots[0], knots[-1]) if ext == 3 else x
        value = tables.piecewise_polynomial(knots, coefficients, x)
        x.graph.is_partial |= ext == 2
        fill = 0.0 if ext == 1 else np.nan
        return tables.outside(x, knots[0], knots[-1], value, fill, fill) if ext in (1, 2) else value

    return at


def _from_interp1d(original: Any) -> Callable[[Tracer], Any]:
    x, y, kind = original.x * 1.0, np.moveaxis(original.y * 1.0, original.axis, 0), original._kind
    knots, side = x, "left"
    if kind == "linear":
        slopes = np.diff(y, axis=0) / np.diff(x).reshape(-1, *[1] * (y.ndim - 1))
        coefficients = np.array([slopes, y[:-1]])
    elif kind in ("nearest", "nearest-up"):
        knots, coefficients = np.concatenate([x[:1], x[1:] / 2 + x[:-1] / 2, x[-1:]]), y[None]
        side = "left" if kind == "nearest" else "right"
    elif kind == "previous":
        knots, coefficients, side = np.append(x, x[-1]), y[None], "right"
    elif kind == "next":
        knots, coefficients = np.append(x[0], x), y[None]
    elif original._spline.k == 0:
        knots, coefficients, side = np.append(x, x[-1]), y[None], "right"
    else:
        knots, pieces = _pieces_of(original._spline)
        coefficients, side = pieces.reshape(*pieces.shape[:2], *y.shape[1:]), "right"
    fill = original.fill_value
    below, above = fill if isinstance(fill, tuple) else (fill, fill)

    def at(place: Tracer) -> Any:
        value = tables.piecewise_polynomial(knots, coefficients, place, side)
        if original.bounds_error:
            place.graph.is_partial = True
            return tables.outside(place, x[0], x[-1], value, np.nan, np.nan)
        if not isinstance(fill, str):
            return tables.outside(place, x[0], x[-1], value, below, above)
        # It extrapolates, but "previous" has nothing before it, nor "next" after.
        ends = (np.nan if kind == "previous" else value, np.nan if kind == "next" else value)
        return (
            tables.outside(place, x[0], x[-1], value, *ends)
            if kind in ("previous", "next")
            else value
        )

    return at


def _splev(original: Any, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    if type(x) is not Tracer:
        return original(x, tck, der, ext)
    return tck(x, der) if callable(tck) else _from_fitpack(tck, der, ext)(x)


def _sparse_function(original: Any, *args: Any, **options: Any) -> Any:
    return proxy(
        original(*(getattr(x, "_original", x) if _is_constant(x) else x for x in args), **options)
    )


def _is_constant(value: Any) -> bool:
    return type(value) is _Sparse and not is_traced(value._factor)


def _like_numpy(name: str, original: Any, *args: Any, **options: Any) -> Any:
    if not is_traced(args):
        return original(*args, **options)
    return getattr(np.linalg, name)(*(traced(plain(a)) for a in args), **options)


def _square(original: Any, t: Any, duty: Any = 0.5) -> Any:
    if not is_traced([t, duty]):
        return original(t, duty)
    return np.where(t % (2 * np.pi) < duty * 2 * np.pi, 1.0, -1.0)


def _sawtooth(original: Any, t: Any, width: Any = 1) -> Any:
    if not is_traced([t, width]):
        return original(t, width)
    phase = t % (2 * np.pi)
    rise, fall = phase / (np.pi * width) - 1, (np.pi * (width + 1) - phase) / (np.pi * (1 - width))
    return np.where(phase < width * 2 * np.pi, rise, fall)


def _root_finder(original: Any, *given: Any, **options: Any) -> Any:
    """MINPACK would print the traceback of a refusal, so it is given no tracer."""
    names = "fun" if original.__name__ == "root" else "func", "x0", "args"
    fun, start, args = map((dict(zip(names, given, strict=False)) | options).get, names)
    args = args if isinstance(args, tuple) else () if args is None else (args,)
    if callable(fun) and (
        is_traced(start) or is_traced(fun(np.array(start, float).ravel(), *args))
    ):
        raise Untraceable(f"it calls {original.__name__}")
    return original(*given, **options)


_FUNCTIONS: dict[tuple[str, str], Callable[..., Any]] = {
    ("scipy.interpolate", "splev"): _splev,
    ("scipy.signal", "square"): _square,
    ("scipy.signal", "sawtooth"): _sawtooth,
    **{("scipy.linalg", n): partial(_like_numpy, n) for n in ("solve", "inv", "det", "norm")},
    **{("scipy.optimize", name): _root_finder for name in ("fsolve", "root", "leastsq")},
}


def _on_matrices(operation: Callable[[Any, Any], Any], step: int) -> Callable[..., Any]:
    def method(self: "_Sparse", other: Any) -> Any:
        matrix = self._original
        if is_traced(other):
            is_product = operation is operator.matmul or (
                operation is operator.mul and hasattr(matrix, "getH")
            )
            if is_product and type(other) is not Tracer:
                return self._product(other) if step == 1 else self.T._product(plain(other).T).T
            if type(other) is Tracer and operation is operator.mul:
                return _Sparse(matrix, self._factor * other)
            if type(other) is Tracer and operation is operator.truediv and step == 1:
                return _Sparse(matrix, self._factor / other)
        if is_traced([other, self._factor, getattr(other, "_factor", 1)]):
            raise Untraceable("it makes a sparse matrix that depends on its input")
        return proxy(operation(*(matrix, getattr(other, "_original", other))[::step]))

    return method


class _Sparse:
    """A constant matrix, times a number that may be traced."""

    __array_ufunc__ = None  # so that an array leaves ``y @ A`` to this class

    def __init__(self, original: Any, factor: Any = 1) -> None:
        self._original, self._factor = original, factor

    __matmul__, __rmatmul__ = (_on_matrices(operator.matmul, step) for step in (1, -1))
    __mul__, __rmul__ = (_on_matrices(operator.mul, step) for step in (1, -1))
    __add__, __radd__ = (_on_matrices(operator.add, step) for step in (1, -1))
    __sub__, __rsub__ = (_on_matrices(operator.sub, step) for step in (1, -1))
    __truediv__, dot = _on_matrices(operator.truediv, 1), __matmul__

    def __neg__(self) -> "_Sparse":
        return _Sparse(-self._original, self._factor)

    @property
    def T(self) -> "_Sparse":
        return _Sparse(self._original.T, self._factor)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or is_traced(self._factor):
            raise AttributeError(name)
        return getattr(self._original, name)

    def _product(self, other: Any) -> Any:
        matrix, right = self._original.tocsr(), plain(other)
        if matrix.shape[1] != len(right):
            raise TypeError("the shapes do not match")
        rows = np.full((matrix.shape[0], *right.shape[1:]), 0.0, dtype=object)
        entries = matrix.tocoo()
        for i, j, weight in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
            rows[i] = rows[i] + weight * right[j]
        return traced(rows) * self._factor if is_traced(self._factor) else traced(rows)
