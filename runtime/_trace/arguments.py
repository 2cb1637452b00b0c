"""Split `args` into numbers that a kernel takes at run time, and the rest, which shapes it."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any

import numpy as np

from .._problem.floats import Array
from .._problem.system import Args
from .tracer import traced

_LARGEST_ARRAY = 4096
LARGEST_INTEGER = 2**53  # beyond it a float would round


class Numbers(IntEnum):
    """Which numbers are inputs. fun may need an array as a table, or an integer as a size."""

    ALL = 0
    NOT_ARRAYS = 1
    NOT_INTEGERS = 2
    NONE = 3


def split(args: Args, inputs: Numbers) -> tuple[list[float], list[Any]]:
    """The run-time numbers, and everything else: the layout and the values left out."""
    numbers: list[float] = []
    rest: list[Any] = []

    def take(number: Any) -> None:
        is_complex = isinstance(number, complex)
        numbers.extend((number.real, number.imag) if is_complex else (float(number),))
        rest.append(is_complex)

    replace(args, inputs, take, rest.append)
    return numbers, rest


def numbers_in(args: Args) -> list[Any]:
    """All of them, each in its own type."""
    numbers: list[Any] = []
    replace(args, Numbers.ALL, numbers.append, lambda value: value)
    return numbers


def with_numbers(args: Args, numbers: Iterable[Any]) -> Args:
    """The args with these in the place of `numbers_in` them."""
    source = iter(numbers)
    new: Args = replace(
        args, Numbers.ALL, lambda _: next(source), lambda x: x, array=lambda x: np.array(x.tolist())
    )
    return new


def replace(
    value: Any,
    inputs: Numbers,
    number: Callable[[Any], Any],
    note: Callable[[Any], Any],
    is_outermost: bool = True,
    array: Callable[[Array], Any] = traced,
) -> Any:
    """The value with ``number(x)`` for each input x. ``note`` is told all else, in order,
    and what it returns stands for a value that is left out.
    """
    if inputs < Numbers.NONE:
        kinds = "fc" if inputs == Numbers.NOT_INTEGERS else "fciu"
        if isinstance(value, float | complex) or (
            "i" in kinds
            and isinstance(value, int | np.integer)
            and not isinstance(value, bool)
            and abs(int(value)) <= LARGEST_INTEGER
        ):
            return number(value)
        if type(value) in (tuple, list) and (inputs != Numbers.NOT_ARRAYS or is_outermost):
            note((type(value), len(value)))
            return type(value)(replace(item, inputs, number, note, False, array) for item in value)
        if type(value) is dict:
            note(tuple(value))
            return {
                key: replace(item, inputs, number, note, False, array)
                for key, item in value.items()
            }
        if inputs != Numbers.NOT_ARRAYS and _is_input_array(value, kinds):
            note(value.shape)
            result = np.empty(value.size, dtype=object)
            result[:] = [number(x) for x in value.ravel().tolist()]
            return array(result.reshape(value.shape))
    return note(value)


def _is_input_array(value: Any, kinds: str) -> bool:
    if (
        type(value) is not np.ndarray
        or value.dtype.kind not in kinds
        or value.size > _LARGEST_ARRAY
    ):
        return False
    return value.dtype.kind in "fc" or bool((np.abs(value) <= LARGEST_INTEGER).all())
