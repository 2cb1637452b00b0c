"""Numbers and arrays that record what is done to them."""

import numbers
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .graph import Graph, Value
from .program import Untraceable


def _arithmetic(name: str, method: str, step: int) -> Callable[["Tracer", Any], Any]:
    """An operator that goes past NumPy's dispatch where both sides are single numbers."""
    general = getattr(NDArrayOperatorsMixin, method)

    def operator(self: "Tracer", other: Any) -> Any:
        return (
            apply(name, *(self, other)[::step]) if type(other) in _QUICK else general(self, other)
        )

    return operator


class Tracer(NDArrayOperatorsMixin):
    """One number. Without a value it stands for what an earlier call left in a buffer."""

    __slots__ = ("_value", "graph")
    shape, ndim, size = (), 0, 1

    def __init__(self, graph: Graph, value: Value | None) -> None:
        self.graph, self._value = graph, value

    __add__, __radd__ = _arithmetic("add", "__add__", 1), _arithmetic("add", "__radd__", -1)
    __sub__ = _arithmetic("subtract", "__sub__", 1)
    __rsub__ = _arithmetic("subtract", "__rsub__", -1)
    __mul__ = _arithmetic("multiply", "__mul__", 1)
    __rmul__ = _arithmetic("multiply", "__rmul__", -1)
    __truediv__ = _arithmetic("divide", "__truediv__", 1)
    __rtruediv__ = _arithmetic("divide", "__rtruediv__", -1)

    @property
    def value(self) -> Value:
        if self._value is None:
            self.graph.refuse("it keeps state: it reads what an earlier call wrote into an array")
        return self._value

    @property
    def real(self) -> Any:
        return apply("real", self)

    @property
    def imag(self) -> Any:
        return apply("imag", self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and _QUICK.issuperset(map(type, inputs)):
            return apply(ufunc.__name__, *inputs)
        if any(target is self for target in options.get("out", ())):
            del options["out"]  # x += 1 rebinds a number
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # NumPy applies a function to a plain array of objects by calling methods of that name.
        ufunc = vars(np).get(name)
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(f"a traced number has no attribute {name}")
        return partial(apply, ufunc.__name__, self)

    def __bool__(self) -> NoReturn:
        self.graph.refuse("it branches on its input (if, while, max, min, and, or); try np.where")

    def __float__(self) -> NoReturn:
        self.graph.refuse("it converts its input to a plain number, or calls a function that does")

    __int__ = __index__ = __complex__ = __round__ = __hash__ = __float__

    def __format__(self, spec: str) -> NoReturn:
        self.graph.refuse("it prints or formats its input")

    def __repr__(self) -> NoReturn:
        self.__format__("")


class TracedArray(np.ndarray[Any, Any]):
    """An array of objects on which comparisons, `where` and the like are recorded too."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def __getattribute__(self, name: str) -> Any:
        # NumPy takes an array of objects to be real.
        return _each(name, self) if name in ("real", "imag") else super().__getattribute__(name)


def traced(value: Any) -> Any:
    """An array of objects as a `TracedArray`, and anything else unchanged."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value[()]
    return value


def apply(name: str, *operands: Any) -> Any:
    """The NumPy function of that name, on single numbers."""
    for x in operands:
        if type(x) is Tracer:
            graph = x.graph
            break
    else:
        return getattr(np, name)(*operands)
    if name in ("power", "float_power") and isinstance(operands[1], numbers.Real):
        return Tracer(graph, graph.power(operands[0].value, float(operands[1])))
    return Tracer(graph, graph.apply(name, *[value_in(graph, x) for x in operands]))


def value_in(graph: Graph, number: Any) -> Value:
    """A traced or plain number as a value of this graph."""
    if type(number) is not Tracer:
        if isinstance(number, np.ndarray) and number.ndim == 0:
            return value_in(graph, number[()])
        return graph.lift(number)
    if number.graph is not graph:
        graph.refuse("it keeps state: it uses a value from an earlier call")
    return number.value


def _plain(value: Any) -> Any:
    """The value as an array on which NumPy does not call back."""
    if isinstance(value, Tracer):
        box = np.empty((), dtype=object)
        box[()] = value
        return box
    return np.asarray(value)


def _each(name: str, *operands: Any) -> Any:
    return traced(np.frompyfunc(partial(apply, name), len(operands), 1)(*map(_plain, operands)))


def _ufunc(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    (out,) = options.pop("out", (None,))
    options = {
        k: v for k, v in options.items() if k != "dtype" and not (k == "where" and v is True)
    }
    if method == "__call__" and not options and all(isinstance(x, _SCALARS) for x in inputs):
        result = apply(ufunc.__name__, *inputs)
    else:
        if ufunc is not np.matmul:
            ufunc = np.frompyfunc(
                partial(apply, ufunc.__name__), ufunc.nin, 1, identity=ufunc.identity
            )
        result = traced(getattr(ufunc, method)(*map(_plain, inputs), **options))
    if out is None:
        return result
    out[...] = result
    return out


def _function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if function in (np.where, np.clip) and len(args) == 3 and not options:
        if args[1] is None or args[2] is None:
            return np.minimum(args[0], args[2]) if args[1] is None else np.maximum(*args[:2])
        return _each(function.__name__, *args)
    if function is np.select:
        default = options.get("default", args[2] if len(args) > 2 else 0)
        pairs = reversed(list(zip(args[0], args[1], strict=True)))
        return reduce(lambda otherwise, pair: _each("where", *pair, otherwise), pairs, default)
    if function is np.linalg.norm and len(args) == 1 and set(options) <= {"axis", "keepdims"}:
        return np.sqrt(np.sum((args[0] * args[0].conj()).real, **options))
    try:
        return traced(function._implementation(*args, **options))
    except (TypeError, AttributeError, Untraceable) as error:
        raise Untraceable(f"it calls np.{function.__name__}, which cannot be traced") from error


_QUICK = frozenset((Tracer, float, int, np.float64))
_SCALARS = (Tracer, int, float, complex, np.number)
