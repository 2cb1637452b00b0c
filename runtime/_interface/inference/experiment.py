"""One experiment, checked: its model, its data, and the names of what is unknown in it."""

import contextlib
import copy
from collections.abc import Callable, Container, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._graph.program import Untraceable
from ..._problem import checks as check
from ..._problem.floats import Array
from ..._problem.observations import (
    Observations,
    components_of,
    list_of_times,
    observations_of,
    with_gaps,
)
from ..._problem.options import Options
from ..._problem.problem import Problem, as_args
from ..._problem.system import Args
from ..._trace.arguments import in_records, numbers_in, with_numbers
from ..._trace.formula import evaluated
from ..._trace.scope import Snapshot
from ..solver import Solver

Name = str | None  # of a parameter, or None for a number that is fixed


class Function(NamedTuple):
    """One of the user's, in the form (t, y, *args), and how many numbers it returns."""

    call: Callable[..., Any]
    returns: int


class Experiment:
    """``given`` has the options of its solver. The other arguments are those of `Likelihood`."""

    def __init__(
        self,
        model: tuple[Callable[..., Any], Any, Any, Any],
        names: Any,
        measurements: tuple[Any, Any, Any, Any, Any],
        given: dict[str, Any],
    ) -> None:
        (fun, t_span, y0, args), (times, data, observed, noise, sigma) = model, measurements
        self.span, self.given = check.span(t_span, open_ended=False), given
        times = check.within("times", list_of_times(times), self.span)
        self._take_args(as_args(args), names)
        before = [(x, Snapshot(x)) for x in (fun, y0, observed, sigma) if callable(x)]

        self.initial, self.y0 = _initial_values(y0, self.args)
        start = np.nan_to_num(self.y0, nan=1.0)
        self.observed: Function | Array
        if callable(observed):
            found = evaluated("observed", observed, self.span[0], start, self.args)
            rows = len(np.atleast_2d(with_gaps("data", data)) if found is None else found)
            self.observed = Function(observed, rows)
        else:
            self.observed = components_of(observed, len(start))
            rows = len(self.observed)
        self.data = observations_of(data, times, rows, noise, sigma, observes_all=observed is None)
        self.is_flat = np.ndim(data) < 2
        self.sigma = _noise_level(sigma, self.data, self.args) if callable(sigma) else None

        self._solver = Solver(fun, self.span, start, self.args, given, is_reused=True)
        if self.problem.system.is_complex:
            raise TypeError("a Likelihood needs a real state, but fun returns complex numbers")
        # What each function could read at this time, unless its own calls change that.
        self.scopes = [(x, scope) for x, scope in before if scope.same(scope.again())]
        self.scopes += [(x, Snapshot(x)) for x in self._at_resets()]

    def __getstate__(self) -> dict[str, Any]:
        """Neither a copy nor another process has any use for the scopes."""
        return {**vars(self), "scopes": []}

    def _take_args(self, args: Args, names: Any) -> None:
        numbers = numbers_in(args)
        if any(isinstance(x, complex) for x in numbers):
            raise TypeError("a Likelihood needs real args; split them into parts")
        self.numbers, self.names = np.array(numbers, dtype=float), _names(names, len(numbers))
        # Records often hold constants too. So by default a vector may leave their numbers out.
        self._optional = in_records(args) if names is None else []
        kept = {*self._optional, *(k for k, name in enumerate(self.names) if name is None)}
        self.integers = {k: numbers[k] for k in kept if not isinstance(numbers[k], float)}
        self.args = args
        self.args = self.args_with(self.numbers.tolist())

    def args_with(self, numbers: list[float]) -> Args:
        """An integer that is fixed or in a record stays one, as it may be an index."""
        for k, integer in self.integers.items():
            numbers[k] = integer if numbers[k] == integer else numbers[k]
        return with_numbers(self.args, numbers)

    def _at_resets(self) -> list[Callable[..., Any]]:
        resets = self.problem.options.resets
        return [*resets.changes, *(x.function for x in resets.triggers)] if resets else []

    @property
    def problem(self) -> Problem:
        return self._solver._problem

    @property
    def optional_names(self) -> set[str]:
        return {name for k in self._optional if (name := self.names[k]) is not None}

    @property
    def y0_names(self) -> list[Name]:
        return [f"y0[{k}]" if np.isnan(x) else None for k, x in enumerate(self.y0.tolist())]

    @property
    def sigma_names(self) -> list[str]:
        return [f"sigma[{k}]" for k in range(self.data.unknown.max() + 1)]

    def guesses(self) -> Iterable[tuple[str, float]]:
        """Each parameter with a value to start from, in the order of a vector."""
        pairs = zip(self.names, self.numbers.tolist(), strict=True)
        yield from ((name, value) for name, value in pairs if name is not None)
        yield from ((x, self._guess_at_y0(k)) for k, x in enumerate(self.y0_names) if x is not None)
        yield from ((name, 1.0) for name in self.sigma_names)

    def _guess_at_y0(self, component: int) -> float:
        """Its earliest datum, or else the size of the data."""
        if isinstance(self.observed, Function):
            return 1.0
        in_order = np.argsort(np.abs(self.data.times - self.span[0]))
        own = self.data.values[self.observed == component][:, in_order].T.ravel()
        own = own[~np.isnan(own)]
        return float(own[0]) if len(own) else float(np.nanmax(np.abs(self.data.values))) or 1.0

    @cached_property
    def solver(self) -> Solver:
        """It is compiled if it can be, unless the user has chosen a back end."""
        is_free = self.problem.options.backend == "auto"
        free = [k for k, name in enumerate(self.names) if name is not None]
        return (is_free and self.compiled(self.problem.options, free)) or self._solver

    def compiled(self, options: Options, free: Iterable[int]) -> Solver | None:
        """With those options. None unless one trace holds for all values of the free numbers."""
        with contextlib.suppress(Untraceable, ImportError, OSError, RuntimeError):
            solver = self._solver._compiled_with(options)
            traced = solver._chooser.trace_to_differentiate(solver._problem)
            if traced is not None and set(free) <= set(traced.fun.inputs):
                return solver
        return None

    def with_data(self, data: Observations) -> "Experiment":
        other = copy.copy(self)
        other.data, other.solver = data, self.solver
        return other

    def with_fixed(self, names: Container[str]) -> "Experiment":
        if not any(name in names for name in self.names if name is not None):
            return self
        other = copy.copy(self)
        vars(other).pop("solver", None)
        other.names = tuple(None if name is None or name in names else name for name in self.names)
        return other


def _names(names: Any, count: int) -> tuple[Name, ...]:
    if names is None:
        return tuple(f"args[{k}]" for k in range(count))
    is_list = isinstance(names, Iterable) and not isinstance(names, str | set | frozenset)
    entries = tuple(names) if is_list else ()
    if not is_list or not all(x is None or isinstance(x, str) for x in entries):
        raise TypeError(
            f"names must be a list of strings, with None to fix a number; got {names!r}"
        )
    if len(entries) != count:
        raise ValueError(
            f"names has {len(entries)} entries, but args holds {count} numbers. Give each number "
            "its name, or None to hold it fixed"
        )
    return tuple(x if x is None else str(x) for x in entries)


def _initial_values(y0: Any, args: Args) -> tuple[Function | None, Array]:
    if not callable(y0):
        return None, np.atleast_1d(with_gaps("y0", y0))
    call = partial(_of_args, y0)
    values = evaluated("y0", call, 0.0, np.zeros(1), args)
    if values is None or not np.isfinite(values).all():
        raise ValueError(f"y0(*args) must be finite for the given args, got {values}")
    return Function(call, len(values)), values


def _noise_level(sigma: Callable[..., Any], data: Observations, args: Args) -> Function:
    """sigma gets the values of all observables at one time, or else each of them in turn."""
    typical = np.nan_to_num(np.fmax.reduce(data.values, axis=1), nan=1.0)
    rows, forms = len(typical), [partial(_of_all, sigma), partial(_of_each, sigma)]
    first, second = forms if rows > 1 else forms[::-1]
    try:
        call, found = first, evaluated("sigma", first, 0.0, typical, args)
    except (TypeError, ValueError, IndexError):
        call, found = second, evaluated("sigma", second, 0.0, typical, args)
    if found is not None and len(found) not in (1, rows):
        raise ValueError(
            f"sigma must return one number, or one for each of the {rows} rows of data; "
            f"got {len(found)}"
        )
    return Function(call, rows if found is None else len(found))


def _of_args(y0: Callable[..., Any], t: Any, y: Any, *args: Any) -> Any:
    return y0(*args)


def _of_all(sigma: Callable[..., Any], t: Any, values: Any, *args: Any) -> Any:
    return sigma(values, *args)


def _of_each(sigma: Callable[..., Any], t: Any, values: Sequence[Any], *args: Any) -> Any:
    return [sigma(value, *args) for value in values]
