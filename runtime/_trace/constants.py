"""Proxies for the arrays, lists and tuples that a function reads, which take traced indices."""

from typing import Any

import numpy as np

from . import tables
from .selections import Selection
from .tracer import TracedArray, Tracer, is_mask, is_traced, plain, traced, with_masks_decided


def _look_up(table: Any, index: Tracer) -> Any:
    """From a table of numbers at once, and from any other by trying each index."""
    try:
        numbers = np.asarray(None if is_traced(table) else table)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iufc" or not len(numbers):
        return table[index.__index__()]
    return traced(tables.entry(numbers * 1.0, index))


class ConstantArray(np.ndarray[Any, Any]):
    def __getitem__(self, index: Any) -> Any:
        if type(index) is Tracer:
            return _look_up(self, index)
        if type(index) is TracedArray and index.shape == self.shape and is_mask(index):
            return Selection(self, index)
        index = with_masks_decided(index)
        if type(index) is tuple and sum(x is Ellipsis for x in index) == 1:
            k = [x is Ellipsis for x in index].index(True)
            if all(type(x) in (int, slice, Tracer) for x in index[:k] + index[k + 1 :]):
                index = (*index[:k], *[slice(None)] * (self.ndim - len(index) + 1), *index[k + 1 :])
        places = (
            [k for k, x in enumerate(index) if type(x) is Tracer] if type(index) is tuple else []
        )
        if len(places) == 1 and all(type(x) in (int, slice, Tracer) for x in index):
            others = tuple(slice(None) if type(x) is Tracer else x for x in index)
            axis = sum(type(x) is slice for x in index[: places[0]])
            return _look_up(np.moveaxis(self[others], axis, 0), index[places[0]])
        return super().__getitem__(index)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return (
            array[()]
            if return_scalar
            else traced(array)
            if array.dtype == object
            else array.view(ConstantArray)
        )

    def searchsorted(self, v: Any, side: Any = "left") -> Any:  # type: ignore[override]
        return np.searchsorted(np.asarray(self), v, side)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return traced(np.asarray(self).dot(plain(other)))

    def copy(self, order: Any = "C") -> Any:
        """It is usually made to be written to."""
        array = np.array(self, order=order)
        return traced(array.astype(object)) if array.dtype in (float, complex) else array


def constant(value: Any) -> Any:
    """A plain array of numbers as a `ConstantArray`, and anything else unchanged."""
    is_plain = type(value) is np.ndarray and value.dtype.kind in "biufc" and value.ndim
    return value.view(ConstantArray) if is_plain else value


class ConstantList(list[Any]):
    def __getitem__(self, index: Any) -> Any:
        return _look_up(self, index) if type(index) is Tracer else super().__getitem__(index)


class ConstantTuple(tuple[Any, ...]):
    def __getitem__(self, index: Any) -> Any:
        return _look_up(self, index) if type(index) is Tracer else super().__getitem__(index)
