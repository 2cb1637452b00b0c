"""Paths between their nodes, for dense output and events."""

from dataclasses import dataclass

import numpy as np

from .._methods.weights import chord_moments, match_moments
from .._problem.floats import Array


@dataclass(frozen=True)
class Curve:
    """Consecutive nodes of a run. It interpolates as `_methods.history.Interpolator` does."""

    t: Array  # (nodes,)
    y: Array  # (nodes, size, lanes)
    f: Array
    terms: Array  # (nodes,): how many nodes interpolate the step that ends at each
    earlier: Array  # (nodes,): how many nodes of its segment precede each, or enough of them
    from_y: Array  # (nodes,): whether values of y interpolate that step, and not those of f

    @staticmethod
    def joined(curves: "list[Curve]") -> "Curve":
        parts = zip(*((c.t, c.y, c.f, c.terms, c.earlier, c.from_y) for c in curves), strict=True)
        return Curve(*map(np.concatenate, parts))

    def __getitem__(self, nodes: slice) -> "Curve":
        t, y, f = self.t[nodes], self.y[nodes], self.f[nodes]
        return Curve(t, y, f, self.terms[nodes], self.earlier[nodes], self.from_y[nodes])

    def __call__(self, times: Array) -> Array:
        """Every lane at times within the curve, as (times, size, lanes)."""
        if self.t[0] == self.t[-1]:
            return np.repeat(self.y[:1], len(times), axis=0)
        return self.inside(*self.steps_at(times))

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

        def take(values: Array, nodes: Array, which: Array) -> Array:
            return np.asarray(
                values[nodes] if lanes is None else values[nodes, :, lanes[which], None]
            )

        # The first steps of a segment borrow the nodes that follow them.
        ahead = np.clip(self.terms[after] - 1 - self.earlier[after], 0, len(self.t) - 1 - after)
        counts = np.minimum(self.terms[after], self.earlier[after] + ahead + 1)
        kinds = 2 * counts + self.from_y[after]
        result = np.empty((len(after), self.y.shape[1], self.y.shape[2] if lanes is None else 1))
        for kind in np.unique(kinds).tolist():
            which, count, from_y = np.flatnonzero(kinds == kind), kind // 2, kind % 2 == 1
            source = self.y if from_y else self.f
            end, newest, fraction = after[which], (after + ahead)[which], theta[which]
            start, h = self.t[end - 1], self.t[end] - self.t[end - 1]
            with np.errstate(all="ignore"):
                weights = [fraction] * count
                chord_moments(fraction, h, count, from_y, weights)
                match_moments(
                    [(self.t[newest - j] - start) / h for j in range(count)], count, weights
                )
                y_start, y_end = take(self.y, end - 1, which), take(self.y, end, which)
                fraction, base = fraction[:, None, None], take(source, newest, which)
                gap = (fraction - 1) * (y_end - y_start)
                for j in range(1, count):
                    gap += weights[j][:, None, None] * (take(source, newest - j, which) - base)
                inner = np.where(fraction == 1, y_end, y_end + gap)
                result[which] = np.where(fraction == 0, y_start, inner)
        return result
