"""The events that paths have met."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._problem.floats import Array


class Hits(NamedTuple):
    """One entry for each, and those of one path in the order in which it met them."""

    event: Array  # the number of the function
    path: Array
    t: Array
    y: Array  # (hits, size)

    @staticmethod
    def none(size: int) -> "Hits":
        return Hits(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros((0, size)))

    @staticmethod
    def joined(parts: "Sequence[Hits]") -> "Hits":
        columns = zip(*map(iter, parts), strict=True)
        return parts[0] if len(parts) == 1 else Hits(*map(np.concatenate, columns))

    def chosen(self, which: Array | slice) -> "Hits":
        return Hits(*(values[which] for values in self))

    def grouped(self, keys: Array, count: int) -> "list[Hits]":
        """Those whose key is 0, 1 and so on."""
        if count == 1:
            return [self]
        order = np.argsort(keys, kind="stable")
        event, path, t, y = self.chosen(order)
        cuts = np.searchsorted(keys[order], np.arange(count + 1)).tolist()
        return [Hits(event[k], path[k], t[k], y[k]) for k in map(slice, cuts, cuts[1:])]

    def errors(self, corrected: "Hits") -> "Hits":
        """Of one function's hits: each one's counterpart less itself, or NaN if it has none.

        The counterpart has the same number, or if the counts differ, is the nearest.
        """
        if len(self.t) == len(corrected.t):
            return self._replace(t=corrected.t - self.t, y=corrected.y - self.y)
        t, y = np.full_like(self.t, np.nan), np.full_like(self.y, np.nan)
        for k in range(len(t) if len(corrected.t) else 0):
            nearest = np.abs(corrected.t - self.t[k]).argmin()
            if np.abs(self.t - corrected.t[nearest]).argmin() == k:
                t[k], y[k] = corrected.t[nearest] - self.t[k], corrected.y[nearest] - self.y[k]
        return self._replace(t=t, y=y)

    def by_path(self, values: Array, paths: int) -> Array:
        """One value for each hit as (paths, most hits, ...), with NaN where a path has fewer."""
        order = np.argsort(self.path, kind="stable")
        counts = np.bincount(self.path, minlength=paths)
        table = np.full((paths, counts.max(initial=0), *values.shape[1:]), np.nan, values.dtype)
        table[np.arange(table.shape[1]) < counts[:, None]] = values[order]
        return table
