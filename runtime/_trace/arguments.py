"""Split `args` into numbers that a kernel takes at run time, and the rest, which shapes it."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from .._problem.system import Args
from .tracer import traced

_LARGEST_ARRAY = 4096


class Inputs(IntEnum):
    """Which numbers are inputs. A function may need an integer as a size, or branch on a number."""

    ALL = 0
    NOT_INTEGERS = 1
    NONE = 2


def split(args: Args, inputs: Inputs) -> tuple[list[float], list[Any]]:
    """The run-time numbers, and everything else: the layout and the values left out."""
    numbers: list[float] = []
    rest: list[Any] = []

    def take(number: Any) -> None:
        is_complex = isinstance(number, complex)
        numbers.extend((number.real, number.imag) if is_complex else (float(number),))
        rest.append(is_complex)

    replace(args, inputs, take, rest.append)
    return numbers, rest


def replace(
    value: Any, inputs: Inputs, number: Callable[[Any], Any], note: Callable[[Any], None]
) -> Any:
    """The value with ``number(x)`` for each input x. ``note`` is told all else, in order."""
    if inputs < Inputs.NONE:
        kinds = "fciu" if inputs == Inputs.ALL else "fc"
        if isinstance(value, float | complex) or (
            "i" in kinds and isinstance(value, int | np.integer) and not isinstance(value, bool)
        ):
            return number(value)
        if type(value) in (tuple, list):
            note((type(value), len(value)))
            return type(value)(replace(item, inputs, number, note) for item in value)
        if type(value) is dict:
            note(tuple(value))
            return {key: replace(item, inputs, number, note) for key, item in value.items()}
        if type(value) is np.ndarray and value.dtype.kind in kinds and value.size <= _LARGEST_ARRAY:
            note(value.shape)
            result = np.empty(value.size, dtype=object)
            result[:] = [number(x) for x in value.ravel().tolist()]
            return traced(result.reshape(value.shape))
    note(value)
    return value
