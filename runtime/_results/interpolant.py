"""Paths between their nodes, for dense output and events."""

from dataclasses import dataclass

import numpy as np

from .._kernels.weights import chord_moments
from .._problem.floats import Array

_PLACES_AT_ONCE = 4096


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
            return np.repeat(self.y[:1], len(times), axis=0)
        return self.inside(*self.steps_at(times))

    def within(self, times: Array) -> Array:
        """The same at any times, with NaN outside."""
        low, high = sorted(self.t[[0, -1]])
        slack = 1e-14 * max(abs(low), abs(high))
        is_inside = (times >= low - slack) & (times <= high + slack)
        return np.where(is_inside[:, None, None], self(np.clip(times, low, high)), np.nan)

    def steps_at(self, times: Array) -> tuple[Array, Array]:
        """The nodes at which the steps that hold those times end, and the fractions of them."""
        sign = 1 if self.t[-1] > self.t[0] else -1
        after = np.clip(np.searchsorted(sign * self.t, sign * times), 1, len(self.t) - 1)
        start, h = self.t[after - 1], self.t[after] - self.t[after - 1]
        return after, (times - start) / np.where(h == 0, 1, h)

    def inside(self, after: Array, theta: Array, lanes: Array | None = None) -> Array:
        """At the fractions theta of the steps that end at the nodes ``after``.

        With ``lanes``, each is for one lane alone, and the last axis has length 1.
        """
        result = np.empty((len(after), self.y.shape[1], self.y.shape[2] if lanes is None else 1))
        for from_y in (False, True):
            which = np.flatnonzero(self.from_y[after] == from_y)
            for first in range(0, len(which), _PLACES_AT_ONCE):
                some = which[first : first + _PLACES_AT_ONCE]
                own = None if lanes is None else lanes[some]
                with np.errstate(all="ignore"):
                    result[some] = self._inside(after[some], theta[some], own, from_y)
        return result

    def _inside(self, end: Array, theta: Array, lanes: Array | None, from_y: bool) -> Array:
        _, size, width = self.y.shape
        columns = 0 if lanes is None else np.arange(size)[:, None] * width + lanes

        def take(values: Array, nodes: Array) -> Array:
            """The places lie along the last axis, unless all lanes do."""
            if lanes is not None and values.flags.c_contiguous:
                return np.asarray(values.take(nodes * (size * width) + columns))
            return np.asarray(values[nodes] if lanes is None else values[nodes, :, lanes].T)

        # The first steps of a segment borrow the nodes that follow them.
        terms, earlier = self.terms[end], self.earlier[end]
        ahead = np.maximum(np.minimum(terms - 1 - earlier, len(self.t) - 1 - end), 0)
        counts = np.minimum(terms, earlier + ahead + 1)
        lags = np.arange(counts.max())[:, None]
        is_used, nodes = lags < counts, end + ahead - np.minimum(lags, counts - 1)
        start, h = self.t[end - 1], self.t[end] - self.t[end - 1]
        weights = np.empty(nodes.shape)
        chord_moments(theta, h, len(weights), from_y, weights)  # type: ignore[arg-type]
        places = np.where(is_used & (h != 0), (self.t[nodes] - start) / h, 1e30 * lags)
        _match_moments(places, is_used & (h != 0), weights)

        source, fraction = self.y if from_y else self.f, theta
        if lanes is None:
            fraction, weights = theta[:, None, None], weights[..., None, None]
        y_start, y_end, base = take(self.y, end - 1), take(self.y, end), take(source, nodes[0])
        gap = (fraction - 1) * (y_end - y_start)
        for weight, node in zip(weights[1:], nodes[1:], strict=True):
            gap += weight * (take(source, node) - base)
        y = np.where(fraction == 0, y_start, np.where(fraction == 1, y_end, y_end + gap))
        return y if lanes is None else y.T[..., None]


def _match_moments(nodes: Array, is_used: Array, weights: Array) -> None:
    """`_kernels.weights.match_moments` on columns, each with its own number of distinct nodes."""
    for k in range(1, len(nodes)):
        weights[k:] -= nodes[k - 1] * weights[k - 1 : -1]
    weights[~is_used] = 0
    for k in range(len(nodes) - 1, 0, -1):
        weights[k:] /= nodes[k:] - nodes[:-k]
        weights[k - 1 : -1] -= weights[k:]
