"""Split `args` into numbers that a kernel takes at run time, and the rest, which shapes it."""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._problem.floats import Array
from .._problem.system import Args
from .tracer import traced

_LARGEST_ARRAY, _LARGEST_FIELD = 4096, 64  # entries
LARGEST_INTEGER = 2**53  # beyond it a float would round


class Numbers(IntEnum):
    """Which numbers are inputs. fun may need an array as a table, or an integer as a size."""

    ALL = 0
    NOT_ARRAYS = 1
    NOT_INTEGERS = 2
    NONE = 3


def _same(value: Any) -> Any:
    return value


class Replacer(NamedTuple):
    """Rebuilds args, through tuples, lists, dictionaries, dataclasses and small arrays."""

    inputs: Numbers
    number: Callable[[Any], Any]  # what stands for an input
    other: Callable[[Any], Any] = _same  # told all else, in order, and gives what stands for it
    # What stands for an array, given those for its entries and itself.
    array: Callable[[Array, Array], Any] = lambda entries, _: traced(entries)
    container: Callable[[Any], Any] = _same  # and for a rebuilt list, dictionary or dataclass
    opens_records: bool = True  # named tuples and dataclasses

    def __call__(self, value: Any, is_outermost: bool = True) -> Any:
        inputs, kind = self.inputs, type(value)
        if inputs == Numbers.NONE:
            return self.other(value)
        kinds = "fc" if inputs == Numbers.NOT_INTEGERS else "fciu"
        if isinstance(value, float | complex) or (
            "i" in kinds
            and isinstance(value, int | np.integer)
            and not isinstance(value, bool)
            and abs(int(value)) <= LARGEST_INTEGER
        ):
            return self.number(value)
        if kind in (tuple, list) and (inputs != Numbers.NOT_ARRAYS or is_outermost):
            self.other((kind, len(value)))
            items = [self(item, False) for item in value]
            return self.container(items) if kind is list else tuple(items)
        if kind is dict:
            self.other(tuple(value))
            return self.container({key: self(item, False) for key, item in value.items()})
        is_named = isinstance(value, tuple) and hasattr(kind, "_fields") and hasattr(kind, "_make")
        if is_named and self.opens_records:
            self.other(kind)
            return kind._make(self._field(item) for item in value)
        if dataclasses.is_dataclass(kind) and self.opens_records:
            return self._dataclass(value)
        if inputs != Numbers.NOT_ARRAYS and _is_input_array(value, kinds):
            self.other(value.shape)
            result = np.empty(value.size, dtype=object)
            result[:] = [self.number(x) for x in value.ravel().tolist()]
            return self.array(result.reshape(value.shape), value)
        return self.other(value)

    def _field(self, value: Any) -> Any:
        """Of a record, which often holds the tables of a model beside its parameters."""
        size = len(value) if type(value) in (list, tuple, dict) else 0
        size = value.size if isinstance(value, np.ndarray) else size
        return self.other(value) if size > _LARGEST_FIELD else self(value, False)

    def _dataclass(self, value: Any) -> Any:
        """Its fields are set as they are, so one that was derived from others is an input too."""
        kind, record = type(value), copy.copy(value)
        self.other(kind)
        names = [field.name for field in dataclasses.fields(value) if hasattr(value, field.name)]
        for name in names:
            object.__setattr__(record, name, self._field(getattr(value, name)))
        for name in sorted(getattr(value, "__dict__", {}).keys() - names):
            if isinstance(getattr(kind, name, None), cached_property):
                del vars(record)[name]
            else:
                self.other((name, getattr(value, name)))
        return self.container(record)


def split(args: Args, inputs: Numbers) -> tuple[list[float], list[Any]]:
    """The run-time numbers, and everything else: the layout and the values left out."""
    numbers: list[float] = []
    rest: list[Any] = []

    def take(number: Any) -> None:
        is_complex = isinstance(number, complex)
        numbers.extend((number.real, number.imag) if is_complex else (float(number),))
        rest.append(is_complex)

    Replacer(inputs, take, rest.append)(args)
    return numbers, rest


def numbers_in(args: Args) -> list[Any]:
    """All of them, each in its own type."""
    numbers: list[Any] = []
    Replacer(Numbers.ALL, numbers.append)(args)
    return numbers


def in_records(args: Args) -> list[int]:
    """The places of those `numbers_in` them that lie in a named tuple or a dataclass."""
    places, outside = range(len(numbers_in(args))), set[int]()
    Replacer(Numbers.ALL, outside.add, opens_records=False)(with_numbers(args, places))
    return [k for k in places if k not in outside]


def inputs_among(args: Args, inputs: Numbers) -> tuple[int, ...]:
    """The places of those `numbers_in` them that a trace takes at run time."""
    numbers = numbers_in(args)
    if inputs == Numbers.ALL:
        return tuple(range(len(numbers)))
    places = (float(k) if isinstance(x, float | complex) else k for k, x in enumerate(numbers))
    return tuple(map(int, split(with_numbers(args, places), inputs)[0]))


def with_numbers(args: Args, numbers: Iterable[Any]) -> Args:
    """The args with these in the place of `numbers_in` them."""
    source = iter(numbers)
    new: Args = Replacer(
        Numbers.ALL, lambda _: next(source), array=lambda x, _: np.array(x.tolist())
    )(args)
    return new


def copied(args: Args) -> Args:
    """The same, in containers and small arrays that a function may change."""
    new: Args = Replacer(Numbers.ALL, _same, array=lambda _, array: array.copy())(args)
    return new


def _is_input_array(value: Any, kinds: str) -> bool:
    if (
        type(value) is not np.ndarray
        or value.dtype.kind not in kinds
        or value.size > _LARGEST_ARRAY
    ):
        return False
    return value.dtype.kind in "fc" or bool((np.abs(value) <= LARGEST_INTEGER).all())
