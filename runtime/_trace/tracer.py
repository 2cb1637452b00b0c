"""Numbers and arrays that record what is done to them."""

import numbers
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._graph.graph import Graph, Value
from .._graph.program import SPECIAL, Untraceable
from .._graph.special import has_scalar_form

_MOST_INDICES = 64  # that are tried in turn, for a table that no proxy has replaced

# What a NumPy function does with traced arguments. `numpy_functions` fills it.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}


def _arithmetic(name: str, method: str, step: int) -> Callable[["Tracer", Any], Any]:
    """An operator that goes past NumPy's dispatch where both sides are single numbers."""
    general = getattr(NDArrayOperatorsMixin, method)

    def operator(self: "Tracer", other: Any) -> Any:
        is_quick = type(other) in _QUICK
        return apply(name, *(self, other)[::step]) if is_quick else general(self, other)

    return operator


def _comparison(name: str, method: str) -> Callable[["Tracer", Any], Any]:
    quick = _arithmetic(name, method, 1)

    def operator(self: "Tracer", other: Any) -> Any:
        if other is None or isinstance(other, str):
            return NotImplemented
        result = quick(self, other)
        if type(other) in (int, float) and self.graph.nodes[self.value.real][0] == "time":
            return Tracer(self.graph, result.value._replace(is_python_bool=True))
        return result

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
    __lt__, __le__ = _comparison("less", "__lt__"), _comparison("less_equal", "__le__")
    __gt__, __ge__ = _comparison("greater", "__gt__"), _comparison("greater_equal", "__ge__")
    __eq__, __ne__ = _comparison("equal", "__eq__"), _comparison("not_equal", "__ne__")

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

    def item(self) -> "Tracer":
        return self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(target is self for target in options.get("out", ())):
            del options["out"]  # x += 1 rebinds a number
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call_numpy(function, *args, **options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # NumPy applies a function to a plain array of objects by calling methods of that name.
        ufunc = vars(np).get(name)
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(f"a traced number has no attribute {name}")
        return partial(apply, ufunc.__name__, self)

    def __bool__(self) -> bool:
        truth = self.value if self.value.is_condition else (self != 0).value
        return _outcome(self.graph, truth.real)

    def __index__(self) -> int:
        for index in range(_MOST_INDICES) if self >= 0 else ():
            if self < index + 0.5:
                return index
        raise IndexError("the trace does not follow this index")

    def __floor__(self) -> Any:
        return apply("floor", self)

    def __ceil__(self) -> Any:
        return apply("ceil", self)

    def __trunc__(self) -> Any:
        return apply("trunc", self)

    def __round__(self, digits: int | None = None) -> Any:
        return np.round(self, digits) if digits else apply("rint", self)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __float__(self) -> NoReturn:
        self.graph.refuse("it converts its input to a plain number, or calls a function that does")

    __int__ = __complex__ = __hash__ = __float__

    def __format__(self, spec: str) -> NoReturn:
        self.graph.refuse("it prints or formats its input")

    def __repr__(self) -> NoReturn:
        self.__format__("")


def _outcome(graph: Graph, condition: int) -> bool:
    """``a & b`` is decided as ``a and b`` is, so that a schedule sees each test of the time."""
    name, operands = graph.nodes[condition]
    if name == "not_equal" and graph.number_at(operands[1]) == 0:
        if graph.nodes[operands[0]][0] in ("less", "less_equal"):
            return graph.decide(operands[0])
    elif name in ("minimum", "maximum") and all(map(partial(_tests_the_time, graph), operands)):
        return (all if name == "minimum" else any)(_outcome(graph, k) for k in operands)
    return graph.decide(condition)


def _tests_the_time(graph: Graph, truth: int) -> bool:
    nodes = graph.nodes
    name, operands = nodes[nodes[truth][1][0]] if nodes[truth][0] == "not_equal" else nodes[truth]
    return name in ("less", "less_equal") and any(nodes[k][0] == "time" for k in operands)


class TracedArray(np.ndarray[Any, Any]):
    """An array of objects on which comparisons, `where` and the like are recorded too."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call_numpy(function, *args, **options)

    def __getattribute__(self, name: str) -> Any:
        # NumPy takes an array of objects to be real.
        return each(name, self) if name in ("real", "imag") else super().__getattribute__(name)

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(with_masks_decided(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(index) is not TracedArray:
            super().__setitem__(index, value)
        elif np.shape(plain(value)) == () and index.shape == self.shape and is_mask(index):
            super().__setitem__(..., each("where", index, value, self))
        else:
            super().__setitem__(decided(index), value)

    def argmin(self, *args: Any, **options: Any) -> Any:
        return call_numpy(np.argmin, self, *args, **options)

    def argmax(self, *args: Any, **options: Any) -> Any:
        return call_numpy(np.argmax, self, *args, **options)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if np.dtype(dtype) in (float, complex):
            return self * 1.0
        return each("trunc", self * 1.0) if np.dtype(dtype) == int else super().astype(dtype)


def is_mask(index: TracedArray) -> bool:
    return all(isinstance(x, bool | np.bool_) or _is_condition(x) for x in index.flat)


def decided(index: TracedArray) -> Any:
    """The `truths` of an index, which must be a mask."""
    if not is_mask(index):
        raise TypeError("an array of traced indices")
    return truths(index)


def truths(values: Any) -> Any:
    """Whether each entry is true. Each is a branch."""
    entries = plain(values)
    return np.array([bool(x) for x in entries.flat], dtype=bool).reshape(entries.shape)


def with_masks_decided(index: Any) -> Any:
    if type(index) is tuple:
        return tuple(map(with_masks_decided, index))
    return decided(index) if type(index) is TracedArray else index


def traced(value: Any) -> Any:
    """An array of objects as a `TracedArray`, and anything else unchanged."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value[()]
    return type(value)(map(traced, value)) if type(value) in (tuple, list) else value


def is_traced(value: Any) -> bool:
    """Whether it is a traced number, or an array or list that holds one."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(type(x) is Tracer for x in value.flat)
    return any(map(is_traced, value)) if isinstance(value, list | tuple) else type(value) is Tracer


def apply(name: str, *operands: Any) -> Any:
    """The NumPy function of that name, on single numbers."""
    for x in operands:
        if type(x) is Tracer:
            graph = x.graph
            break
    else:
        module = sys.modules["scipy.special"] if name.startswith(SPECIAL) else np
        return getattr(module, name.removeprefix(SPECIAL))(*operands)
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


def plain(value: Any) -> Any:
    """The value as an array on which NumPy does not call back."""
    if isinstance(value, Tracer):
        box = np.empty((), dtype=object)
        box[()] = value
        return box
    return np.asarray(value)


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    return traced(np.frompyfunc(function, len(operands), 1)(*map(plain, operands)))


def each(name: str, *operands: Any) -> Any:
    return elementwise(partial(apply, name), *operands)


def call_numpy(function: Any, *args: Any, **options: Any) -> Any:
    """A NumPy function with traced arguments. Many take arrays of objects, but get them wrong."""
    if not is_traced([*args, *options.values()]):  # arrays of objects that hold plain numbers
        if function not in FUNCTIONS:
            args = tuple(np.array(x.tolist()) if type(x) is TracedArray else x for x in args)
            return function(*args, **options)
    elif function not in FUNCTIONS:
        raise Untraceable(f"it calls np.{function.__name__}, which cannot be traced")
    return traced(FUNCTIONS[function](*args, **options))


def _ufunc(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if vars(np).get(name) is not ufunc:
        if not has_scalar_form(ufunc):
            raise Untraceable(f"it calls {name}, which the compiler does not know")
        name = SPECIAL + name
    if method == "__call__" and not options and all(isinstance(x, _SCALARS) for x in inputs):
        return apply(name, *inputs)

    if any(hasattr(x, "_has_mask") for x in inputs):  # a `Selection` does it itself
        return NotImplemented
    (out,), mask = options.pop("out", (None,)), options.pop("where", True)
    if np.dtype(options.pop("dtype", None) or float) not in (float, complex, object, bool):
        raise Untraceable(f"it asks {name} for another precision")
    if mask is not True and (method != "__call__" or out is None):
        raise Untraceable(f"it calls {name} with a mask")
    if ufunc is not np.matmul:
        ufunc = np.frompyfunc(partial(apply, name), ufunc.nin, 1, identity=ufunc.identity)
    operands = [plain(x) for x in inputs]
    if name == "add" and method != "__call__" and any(map(_is_condition, operands[0].flat)):
        operands[0] = plain(each("multiply", operands[0], 1.0))  # a sum counts conditions
    result = traced(getattr(ufunc, method)(*operands, **options))
    if out is None:
        return result
    out[...] = result if mask is True else each("where", mask, result, out)
    return out


def _is_condition(number: Any) -> bool:
    return type(number) is Tracer and number.value.is_condition


_QUICK = frozenset((Tracer, float, int, np.float64))
_SCALARS = (Tracer, int, float, complex, np.number)
