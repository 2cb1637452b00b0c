"""Versions of Python's built-in functions, `math` and NumPy's constructors that take tracers."""

import builtins
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .._graph.program import LIBRARY, SPECIAL, VECTOR, Untraceable
from .constants import constant
from .tracer import TracedArray, Tracer, apply, is_traced, traced


def _scalar(original: Callable[..., Any], follow: Callable[..., Any]) -> Callable[..., Any]:
    def function(*operands: Any, **options: Any) -> Any:
        if options or not is_traced(operands):
            return original(*operands, **options)
        return follow(*(x.item() if isinstance(x, np.ndarray) else x for x in operands))

    return function


def _named(name: str) -> Callable[..., Any]:
    def follow(*operands: Any) -> Any:
        if name.startswith(SPECIAL):
            import scipy.special  # noqa: F401
        return apply(name, *operands)

    return follow


_MATH: dict[str, Callable[..., Any]] = {
    **{name: _named(name) for name in (*VECTOR, "fabs", "copysign", "degrees", "radians")},
    **{name: _named(name) for name in ("isnan", "isinf", "isfinite")},
    **{c_name: _named(name) for name, c_name in LIBRARY.items()},
    **{name: _named(SPECIAL + name) for name in ("erf", "erfc", "gamma")},
    "lgamma": _named(SPECIAL + "gammaln"),
    "hypot": lambda *sides: reduce(np.hypot, sides, 0.0) if len(sides) != 2 else np.hypot(*sides),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
}


def _extreme(original: Any, is_better: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """min or max, as a choice and not as a branch."""

    def function(*operands: Any, **options: Any) -> Any:
        items = list(operands[0]) if len(operands) == 1 else operands
        is_scalar = all(type(x) is Tracer or isinstance(x, int | float | np.number) for x in items)
        if options or not (is_scalar and is_traced(items)):
            return original(items, **options)
        return reduce(
            lambda best, x: (
                np.where(is_better(x, best), x, best) if is_traced([x, best]) else original(best, x)
            ),
            items,
        )

    return function


def _conversion(kind: type, follow: Callable[[Tracer], Any]) -> type:
    """float or int, which must also serve in isinstance and as a dtype."""

    class Like(type):
        dtype = np.dtype(kind)

        def __call__(cls, *args: Any, **options: Any) -> Any:
            if len(args) == 1 and is_traced(args) and not isinstance(args[0], list | tuple):
                return follow(args[0].item())
            return kind(*args, **options)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, kind)

        def __eq__(cls, other: object) -> bool:
            return other is cls or other == kind

        def __hash__(cls) -> int:
            return hash(kind)

    return Like(kind.__name__, (), {})


def _type_test(original: Callable[..., Any]) -> Callable[..., Any]:
    """isinstance or the like. A traced number may be NumPy's or Python's float, or an int."""

    def function(value: Any, *rest: Any) -> Any:
        if type(value) is TracedArray:
            return original(np.zeros(value.shape), *rest)
        if type(value) is not Tracer:
            return original(value, *rest)
        source = value.graph.nodes[value.value.real][0]
        known: dict[str, list[Any]] = {"time": [0.0], "state": [np.float64(0)]}
        kinds = known.get(source, [0.0, np.float64(0), 0, True])
        answers = {original(like, *rest) for like in kinds}
        if len(answers) > 1 or value.value.imag is not None:
            value.graph.refuse("it tests the type of a number")
        return answers.pop()

    return function


def _filled(original: Callable[..., Any]) -> Callable[..., Any]:
    """For zeros, empty and the like: an array of floats becomes one that tracers can be put in."""

    def function(*args: Any, **options: Any) -> Any:
        if is_traced(args[1:2]):  # np.full
            return traced(np.ones(args[0], dtype=object)) * args[1]
        zeroed: dict[Any, Any] = {np.empty: np.zeros, np.empty_like: np.zeros_like}
        array = zeroed.get(original, original)(*args, **options)
        is_float = array.dtype in (float, complex) and array.size <= _LARGEST_FILLED
        return traced(array.astype(object)) if is_float else array

    return function


def _converted(original: Callable[..., Any]) -> Callable[..., Any]:
    """For array and asarray: a request for floats leaves tracers as they are."""

    def function(value: Any, dtype: Any = None, **options: Any) -> Any:
        array = original(value, **options)
        if array.dtype != object:
            return constant(original(value, dtype, **options))
        if dtype is not None and np.dtype(dtype) not in (float, complex, object):
            raise Untraceable(f"it converts its input to {np.dtype(dtype)}")
        return traced(array)

    return function


def _spaced(original: Callable[..., Any]) -> Callable[..., Any]:
    """For arange and linspace, whose results may serve as tables."""
    return lambda *args, **options: constant(original(*args, **options))


def _isclose(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    if not is_traced([a, b, rel_tol, abs_tol]):
        return math.isclose(a, b, rel_tol=rel_tol, abs_tol=abs_tol)
    gap, allowed = abs(a - b), np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (gap <= allowed) & np.isfinite(gap) | (a == b)


_LARGEST_FILLED = 10**6
_CONSTRUCTORS = (
    np.zeros,
    np.ones,
    np.empty,
    np.full,
    np.eye,
    np.zeros_like,
    np.ones_like,
    np.empty_like,
)
_FLOAT = _conversion(float, lambda x: x * 1.0 if x.value.is_condition else x)

REPLACEMENTS: dict[int, Any] = {
    **{id(vars(math)[n]): _scalar(vars(math)[n], f) for n, f in _MATH.items() if n in vars(math)},
    **{id(original): _filled(original) for original in _CONSTRUCTORS},
    **{id(original): _converted(original) for original in (np.array, np.asarray, np.asanyarray)},
    **{id(original): _spaced(original) for original in (np.arange, np.linspace)},
    id(math.isclose): _isclose,
    id(np.float64): _conversion(np.float64, _FLOAT),
    id(np.isscalar): _type_test(np.isscalar),
    id(min): _extreme(min, lambda x, best: x < best),
    id(max): _extreme(max, lambda x, best: x > best),
    id(float): _FLOAT,
    id(int): _conversion(int, lambda x: x * 1.0 if x.value.is_condition else apply("trunc", x)),
    id(isinstance): _type_test(isinstance),
    id(hasattr): _type_test(hasattr),
    id(type): _type_test(lambda *args: REPLACEMENTS.get(id(kind := type(*args)), kind)),
}
BUILT_INS = {name: REPLACEMENTS.get(id(value), value) for name, value in vars(builtins).items()}
