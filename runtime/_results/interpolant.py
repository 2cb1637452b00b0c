"""Paths between their nodes, for dense output."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.weights import chord_moments
from .._problem.floats import Array
from .._problem.method import MAX_ORDER

_PLACES_AT_ONCE = 4096
_STEPS_AT_ONCE = 64  # whose polynomials are found together
_VALUES_AT_ONCE = 2048  # unless their states hold more than this
_POWERS = np.arange(MAX_ORDER + 2.0)


@dataclass(frozen=True)
class Interpolant:
    """Consecutive nodes of a run. It interpolates as `_kernels.history.Interpolator` does."""

    t: Array  # (nodes,)
    y: Array  # (nodes, size, lanes)
    f: Array
    terms: Array  # (nodes,): how many nodes interpolate the step that ends at each
    earlier: Array  # (nodes,): how many nodes of its segment precede each, or enough of them
    from_y: Array  # (nodes,): whether values of y interpolate that step, and not those of f

    @staticmethod
    def joined(interpolants: "list[Interpolant]") -> "Interpolant":
        parts = zip(
            *((c.t, c.y, c.f, c.terms, c.earlier, c.from_y) for c in interpolants), strict=True
        )
        return Interpolant(*map(np.concatenate, parts))

    def __getitem__(self, nodes: slice) -> "Interpolant":
        t, y, f = self.t[nodes], self.y[nodes], self.f[nodes]
        return Interpolant(t, y, f, self.terms[nodes], self.earlier[nodes], self.from_y[nodes])

    def __call__(self, times: Array) -> Array:
        """Every lane at times within the interpolant, as (times, size, lanes)."""
        if self.t[0] == self.t[-1]:
            return np.repeat(self.y[-1:], len(times), axis=0)
        return self.inside(*self.steps_at(times))

    def within(self, times: Array) -> Array:
        """The same at any times, with NaN outside."""
        low, high = sorted(self.t[[0, -1]])
        slack = 1e-14 * max(abs(low), abs(high))
        is_inside = (times >= low - slack) & (times <= high + slack)
        return np.where(is_inside[:, None, None], self(np.clip(times, low, high)), np.nan)

    def steps_at(self, times: Array) -> tuple[Array, Array]:
        """The nodes at which the steps that hold those times end, and the fractions of them.

        At a reset, that is the last of its nodes.
        """
        sign = 1 if self.t[-1] > self.t[0] else -1
        after = np.searchsorted(sign * self.t, sign * times, "right")
        after = np.clip(after - (self.t[after - 1] == times), 1, len(self.t) - 1)
        return after, self.fractions(after, times)

    def fractions(self, after: Array, times: Array) -> Array:
        start, h = self.t[after - 1], self.t[after] - self.t[after - 1]
        return np.where(h == 0, 1.0, (times - start) / np.where(h == 0, 1, h))

    def inside(self, after: Array, theta: Array) -> Array:
        """At the fractions theta of the steps that end at the nodes ``after``."""
        start, end, fraction = self.y[after - 1], self.y[after], theta[:, None, None]
        with np.errstate(all="ignore"):
            gap = (fraction - 1) * (end - start)
            for some, from_y in self._pieces(after):
                ends = after[some]
                moments: Any = np.empty((self.terms[ends].max(), len(ends)))
                chord_moments(theta[some], self._lengths(ends), len(moments), from_y, moments)
                gap[some] += self._bends(ends, moments, from_y)
            return np.where(fraction == 0, start, np.where(fraction == 1, end, end + gap))

    def at_one_time(self, t: float) -> Array:
        """The first lane at a time within the interpolant, in a few microseconds."""
        times, sign, polynomials = self._lookup
        after = bisect_right(times, sign * t)
        if sign * t == times[after - 1]:
            return np.array(self.y[after - 1, :, 0])
        if after not in polynomials:
            count = min(max(_VALUES_AT_ONCE // self.y[0].size, 1), _STEPS_AT_ONCE)
            first = max(after - after % count, 1)
            nodes = np.arange(first, min(first + count, len(times)))
            polynomials.update(zip(nodes.tolist(), self._polynomials(nodes), strict=True))
        theta = (sign * t - times[after - 1]) / (times[after] - times[after - 1])
        coefficients = polynomials[after]
        return np.asarray(coefficients.dot(theta ** _POWERS[: coefficients.shape[1]]))

    @cached_property
    def _lookup(self) -> tuple[list[float], int, dict[int, Array]]:
        sign = 1 if self.t[-1] > self.t[0] else -1
        return (sign * self.t).tolist(), sign, {}

    def _polynomials(self, after: Array) -> Array:
        """The first lane in those steps, as (steps, size, coefficients of 1, θ, θ² and so on)."""
        terms = int(self.terms[after].max())
        ends, powers = after.repeat(terms - 1), np.tile(np.arange(2, terms + 1), len(after))
        higher: Array = np.empty((len(ends), self.y.shape[1]))
        with np.errstate(all="ignore"):
            for some, from_y in self._pieces(ends):
                # The coefficient of one power of θ in each of `chord_moments`.
                is_own = np.arange(terms)[:, None] == powers[some] - (not from_y)
                moments = is_own * (1.0 if from_y else self._lengths(ends[some]) / powers[some])
                higher[some] = self._bends(ends[some], moments, from_y)[..., 0]
        higher = higher.reshape(len(after), terms - 1, self.y.shape[1]).swapaxes(1, 2)
        start, end = self.y[after - 1, :, :1], self.y[after, :, :1]
        return np.concatenate([start, end - start - higher.sum(2, keepdims=True), higher], axis=2)

    def _pieces(self, after: Array) -> Iterator[tuple[Array, bool]]:
        """Places among those steps, a few thousand at a time, that are interpolated alike."""
        for from_y in (False, True):
            places = np.flatnonzero(self.from_y[after] == from_y)
            for first in range(0, len(places), _PLACES_AT_ONCE):
                yield places[first : first + _PLACES_AT_ONCE], from_y

    def _lengths(self, after: Array) -> Array:
        return np.asarray(self.t[after] - self.t[after - 1])

    def _bends(self, end: Array, weights: Array, from_y: bool) -> Array:
        """What the interpolant adds to the chords of those steps. The weights enter as moments."""
        # The first steps of a segment borrow the nodes that follow them.
        terms, earlier, h = self.terms[end], self.earlier[end], self._lengths(end)
        ahead = np.maximum(np.minimum(terms - 1 - earlier, len(self.t) - 1 - end), 0)
        counts, lags = np.minimum(terms, earlier + ahead + 1), np.arange(len(weights))[:, None]
        is_used, nodes = (lags < counts) & (h != 0), end + ahead - np.minimum(lags, counts - 1)
        places = np.where(is_used, (self.t[nodes] - self.t[end - 1]) / h, 1e30 * lags)
        _match_moments(places, is_used, weights)
        values = self.y if from_y else self.f
        base, bends = values[nodes[0]], np.zeros((len(end), *values.shape[1:]))
        for weight, node in zip(weights[1:], nodes[1:], strict=True):
            bends += weight[:, None, None] * (values[node] - base)
        return bends


def _match_moments(nodes: Array, is_used: Array, weights: Array) -> None:
    """`_kernels.weights.match_moments` on columns, each with its own number of distinct nodes."""
    for k in range(1, len(nodes)):
        weights[k:] -= nodes[k - 1] * weights[k - 1 : -1]
    weights[~is_used] = 0
    for k in range(len(nodes) - 1, 0, -1):
        weights[k:] /= nodes[k:] - nodes[:-k]
        weights[k - 1 : -1] -= weights[k:]
