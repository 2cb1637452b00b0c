"""Make the numbers that a closure holds into args, so that one trace serves all its like."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import CellType, FunctionType
from typing import Any

import numpy as np

_MOST_ENTRIES = 64  # of an array or a list. A longer one is a table, which is better fixed


@dataclass(frozen=True)
class Opened:
    """A function without those numbers. It takes them before its own args."""

    template: FunctionType  # with None in their places
    cells: tuple[int, ...]  # which of its free variables they are
    defaults: tuple[int, ...]  # and which of its default values
    first: int  # the place of the first among the args
    own_args: int  # and that of the function's own

    def __call__(self, t: Any, y: Any, *args: Any) -> Any:
        function = _filled(self.template, self.cells, self.defaults, args[self.first :])
        return function(t, y, *args[self.own_args :])


def opened(functions: Sequence[Any]) -> tuple[list[Callable[..., Any]], tuple[Any, ...]] | None:
    """The functions, and the further args that each of them then takes. None if there are none."""
    parts, values = [], list[Any]()
    for function in functions:
        if type(function) is partial and not function.args:
            function = _as_closure(
                function.func, tuple(function.keywords), *function.keywords.values()
            )
        if type(function) is not FunctionType or not all(
            x != CellType() for x in function.__closure__ or ()
        ):
            return None
        held = (
            [cell.cell_contents for cell in function.__closure__ or ()],
            function.__defaults__ or (),
        )
        cells, defaults = (tuple(k for k, x in enumerate(own) if _holds_numbers(x)) for own in held)
        template = _filled(function, cells, defaults, [None] * (len(cells) + len(defaults)))
        parts.append((template, cells, defaults, len(values)))
        values += [held[0][k] for k in cells] + [held[1][k] for k in defaults]
    return ([Opened(*part, len(values)) for part in parts], tuple(values)) if values else None


def _as_closure(function: Callable[..., Any], names: tuple[str, ...], *values: Any) -> Any:
    return lambda t, y, *args: function(t, y, *args, **dict(zip(names, values, strict=True)))


def _holds_numbers(value: Any) -> bool:
    if type(value) in (list, tuple, dict):
        items = value.values() if type(value) is dict else value
        return len(value) <= _MOST_ENTRIES and any(isinstance(x, float) for x in items)
    if type(value) is np.ndarray:
        return value.dtype == float and value.size <= _MOST_ENTRIES
    return isinstance(value, float)


def _filled(
    function: FunctionType, cells: tuple[int, ...], defaults: tuple[int, ...], values: Sequence[Any]
) -> FunctionType:
    """A copy of the function with those values in those places."""
    closure = list(function.__closure__ or ())
    own = list(function.__defaults__ or ())
    source = iter(values)
    for k in cells:
        closure[k] = CellType(next(source))
    for k in defaults:
        own[k] = next(source)
    copy = FunctionType(function.__code__, function.__globals__, None, tuple(own), tuple(closure))
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
