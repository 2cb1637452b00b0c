"""The user's functions, seen as a real system. A complex component is two real ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .extended import ExtendedLayout
from .floats import Array
from .mass import Mass
from .sparsity import Pattern, is_sparse

Args = tuple[Any, ...]

_PARTIAL_FUNCTIONS = "sqrt log log1p log2 log10 asin acos atanh acosh sin cos tan gamma lgamma"


class WrongShape(ValueError, RuntimeError):
    """SciPy's solve_ivp raises the first of these, and its odeint the second."""


class NotNumbers(TypeError, ValueError):
    """Likewise."""


class WriteWatch:
    """A function, and the first time at which it has changed y by more than the tolerance."""

    __slots__ = ("_atol", "_fun", "_rtol", "first")

    def __init__(self, fun: Callable[..., Any], rtol: float, atol: float) -> None:
        self._fun, self._rtol, self._atol = fun, rtol, atol
        self.first: float | None = None

    def __call__(self, t: float, y: Array, *args: Any) -> Any:
        before = y.tobytes()
        value = self._fun(t, y, *args)
        if y.tobytes() != before and self.first is None and not is_part_of(value, y):
            given = np.frombuffer(before, y.dtype).reshape(y.shape)
            if (np.abs(y - given) > self._atol + self._rtol * np.abs(given)).any():
                self.first = t
        return value


@dataclass(frozen=True)
class System:
    """States are real arrays (size, lanes), with real and imaginary parts interleaved."""

    fun: Callable[..., Any]
    jac: Any
    alpha: Callable[..., Any] | None  # called as alpha(t, y), one path at a time
    vectorized: bool
    dim: int
    is_complex: bool
    pattern: Pattern | None = None  # of the real Jacobian, if the user has given one
    band: tuple[int, int] | None = None  # lband and uband, with which `jac` may be packed
    is_narrow: bool = False  # a vectorized fun gets one column at a time
    watched: "WriteWatch | None" = None  # fun, if it may write into y
    may_keep_state: bool = False  # so that only the first solve is sure to be right
    is_lenient: bool = False  # any error in fun stands for NaN, as past a terminal event
    mass: Mass | None = None
    # If it is another system with its variational equations:
    extends: "System | None" = None
    layout: ExtendedLayout | None = None

    @property
    def base(self) -> "System":
        """The system whose Jacobian serves this one."""
        return self.extends or self

    @property
    def places(self) -> Array:
        """Of the components of y, and in further rows of their sensitivities."""
        return self.layout.places() if self.layout else np.arange(self.size)[None]

    def means_nan(self, error: Exception) -> bool:
        return self.is_lenient or is_domain_error(error)

    @property
    def called(self) -> Callable[..., Any]:
        """What a solve calls for fun."""
        return self.watched or self.fun

    @property
    def size(self) -> int:
        return 2 * self.dim if self.is_complex else self.dim

    def pack(self, values: Array) -> Array:
        """From the user's numbers to real ones, along the first axis."""
        if not self.is_complex:
            return values
        return np.stack([values.real, values.imag], axis=1).reshape(self.size, *values.shape[1:])

    def unpack(self, states: Array) -> Array:
        """From real numbers to the user's."""
        return as_complex(states, 0) if self.is_complex else states

    def rows(self, states: Array) -> Array:
        """A private copy of each lane's state, which the user's function may overwrite."""
        return np.array(self.unpack(states).T, order="C")

    def slopes(self, t: float, states: Array, args: Args, out: Array) -> None:
        """fun at each lane. A lane that is not finite is not evaluated, and gives NaN."""
        if not np.isfinite(states.sum()):
            alive = np.isfinite(states).all(axis=0)
            if not alive.all():
                some = out[:, alive]
                if alive.any():
                    self.slopes(t, states[:, alive], args, some)
                out[...] = np.nan
                out[:, alive] = some
                return
        if self.vectorized and self.is_narrow and states.shape[1] > 1:
            for k in range(states.shape[1]):
                self.slopes(t, states[:, k : k + 1], args, out[:, k : k + 1])
        elif self.vectorized:
            try:
                values = self.called(t, self.unpack(states).copy(order="K"), *args)
            except Exception as error:
                if not self.means_nan(error):
                    raise
                values = np.full((self.dim, 1), np.nan)
            out[...] = self.pack(self._real(as_columns(values, self.dim, states.shape[1]), t))
        else:
            self.each(self.called, t, states, args, out)

    def each(
        self, fun: Callable[..., Any], t: float, states: Array, args: Args, out: Array
    ) -> None:
        """A function of one state, at each lane."""
        rows, shape = self.rows(states), (self.dim,)
        results = np.empty_like(rows) if self.is_complex else out.T
        for k, y in enumerate(rows):
            try:
                value = np.asarray(fun(t, y, *args))
            except Exception as error:
                if not self.means_nan(error):
                    raise
                value = np.full(shape, np.nan)
            if value.shape != shape or value.dtype.kind != "f":
                value = self.checked(value, t)
            results[k] = value
        if self.is_complex:
            out[...] = self.pack(results.T)

    def checked(self, value: Any, t: float) -> Array:
        """What a function returned for one state, as numbers of the state's shape and kind."""
        return self._real(as_vector(value, self.dim), t)

    def slope(self, t: float, state: Array, args: Args) -> Array:
        """fun at one state."""
        out = np.empty((self.size, 1))
        self.slopes(t, state[:, None], args, out)
        return out[:, 0]

    def jacobian(self, t: float, state: Array, args: Args) -> Any:
        """The user's `jac` at one state, as a real array or sparse matrix."""
        matrix = self.jac(t, self.unpack(state).copy(), *args) if callable(self.jac) else self.jac
        if not is_sparse(matrix):
            matrix = _numeric(np.atleast_2d(np.asarray(matrix)), "jac")
            if self.band is not None and matrix.shape == (sum(self.band) + 1, self.dim):
                matrix = _unpacked(matrix, *self.band)
        if matrix.shape != (self.dim, self.dim):
            packed = f" or {(sum(self.band) + 1, self.dim)}" if self.band else ""
            raise WrongShape(
                f"jac must have shape {(self.dim, self.dim)}{packed}, got {matrix.shape}"
            )
        matrix = self._real(matrix, t)
        if not self.is_complex:
            return matrix.astype(float, copy=False)
        kron: Any = np.kron
        if is_sparse(matrix):
            from scipy import sparse

            kron = sparse.kron
        return kron(matrix.real, np.eye(2)) + kron(matrix.imag, np.array([[0, -1.0], [1, 0]]))

    def _real(self, values: Array, t: float) -> Array:
        if values.dtype.kind == "c" and not self.is_complex:
            raise TypeError(f"a complex value came back at t = {t:g}; make y0 complex as well")
        return values


def _unpacked(packed: Array, lower: int, upper: int) -> Any:
    """From LSODA's layout, in which entry (i, j) lies at [upper + i - j, j]."""
    from scipy.sparse import dia_array

    return dia_array(
        (packed, np.arange(upper, -lower - 1, -1)), shape=(packed.shape[1],) * 2
    ).tocsr()


def as_complex(states: Array, axis: int) -> Array:
    """Join the real and imaginary parts that alternate along an axis."""
    pairs = np.ascontiguousarray(np.moveaxis(states, axis, -1))
    return np.moveaxis(pairs.view(complex), -1, axis)


def complex_std(std: Array) -> Array:
    """The standard deviation of complex components from those of their parts, on axis -2."""
    return np.asarray(np.hypot(std[..., 0::2, :], std[..., 1::2, :]))


def is_part_of(value: Any, y: Array) -> bool:
    """Whether a function has returned the very array that it was given, or a view of it."""
    return isinstance(value, np.ndarray) and np.may_share_memory(np.asarray(value), np.asarray(y))


def is_domain_error(error: Exception) -> bool:
    """Whether this is how the math module reports what NumPy and compiled code turn into NaN."""
    if isinstance(error, ValueError):
        return _without_value(error) in _domain_errors()
    return isinstance(error, OverflowError)


@cache
def _domain_errors() -> frozenset[str]:
    """The math module's messages. They change from one version of Python to the next."""
    calls = [(name, x) for name in _PARTIAL_FUNCTIONS.split() for x in (-2.0, -2, math.inf)]
    messages = {"math domain error"}
    for name, x in calls:
        try:
            getattr(math, name)(x)
        except ValueError as error:
            messages.add(_without_value(error))
    return frozenset(messages)


def _without_value(error: Exception) -> str:
    return str(error).partition(", got")[0]


def as_vector(value: Any, dim: int) -> Array:
    """What `fun` returned for one state, as numbers of shape (dim,)."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"fun must return {dim} numbers, like y of shape {(dim,)}; got {value!r}"
        ) from None
    array = _numeric(array, "fun")
    if array.shape != (dim,) and not array.size == dim == 1:
        raise WrongShape(f"fun returned shape {array.shape}, but y has shape {(dim,)}")
    return array.reshape(dim)


def as_columns(value: Any, dim: int, lanes: int) -> Array:
    """What a vectorized `fun` returned, as (dim, lanes). An entry may be a bare constant."""
    if isinstance(value, Sequence) and len(value) == dim:
        if all(np.shape(entry) in ((), (1,), (lanes,)) for entry in value):
            value = [np.broadcast_to(entry, lanes) for entry in value]
        else:
            shapes = [np.shape(entry) for entry in value]
            raise ValueError(
                f"fun returned rows of shapes {shapes}, but y has shape {(dim, lanes)}"
            )
    array = _numeric(np.asarray(value), "fun")
    if array.shape == (dim, lanes):
        return array
    is_column = array.shape in ((dim,), (dim, 1)) or (lanes == 1 and array.size == dim)
    if is_column or (dim == 1 and array.shape in ((), (lanes,))):
        return np.broadcast_to(array.reshape(dim, -1), (dim, lanes))
    raise ValueError(f"fun returned shape {array.shape}, but y has shape {(dim, lanes)}")


def _numeric(array: Array, name: str) -> Array:
    if array.dtype.kind in "biufc":
        return array
    try:
        values = np.array([complex(x) for x in array.flat if not isinstance(x, str | bytes)])
        values = values.reshape(array.shape)
    except (TypeError, ValueError):
        raise NotNumbers(f"{name} must return numbers, got {array.tolist()!r}") from None
    return values if values.imag.any() else values.real
