"""Paths between their nodes, for dense output and events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._methods.weights import blend_moments, match_moments
from .._problem.system import Array


def blend_weights(nodes: list[Array], theta: Array, h: Any, from_y: bool) -> list[Array]:
    """The weights that take the chord of a step to the interpolant through the nodes."""
    weights = [theta] * len(nodes)
    blend_moments(theta, h, len(nodes), from_y, weights)
    match_moments(nodes, len(nodes), weights)
    return weights


@dataclass(frozen=True)
class Curve:
    """Consecutive nodes of one leg. It interpolates as the outputs at `t_eval` do.

    Between two nodes a path is their chord plus a polynomial that vanishes at both, so it is
    continuous whatever noise the step had. The polynomial comes from values of f, or for a stiff
    method from values of y, since there f magnifies every error.
    """

    t: Array  # (nodes,)
    values: Array  # (nodes, 2, size, lanes): y and f
    terms: Array  # (nodes,): how many nodes interpolate the step that ends at each
    from_y: bool

    @staticmethod
    def joined(curves: "list[Curve]") -> "Curve":
        parts = zip(*((curve.t, curve.values, curve.terms) for curve in curves), strict=True)
        t, values, terms = map(np.concatenate, parts)
        return Curve(t, values, terms, curves[0].from_y)

    def __getitem__(self, nodes: slice) -> "Curve":
        return Curve(self.t[nodes], self.values[nodes], self.terms[nodes], self.from_y)

    def __call__(self, times: Array) -> Array:
        """Every lane at times within the curve, as (times, size, lanes)."""
        if len(self.t) == 1:
            return np.repeat(self.values[:, 0], len(times), axis=0)
        sign = 1 if self.t[-1] > self.t[0] else -1
        right = np.clip(np.searchsorted(sign * self.t, sign * times), 1, len(self.t) - 1)
        left = self.t[right - 1]
        return self.inside(right, (times - left) / (self.t[right] - left))

    def inside(self, right: Array, theta: Array, lanes: Array | None = None) -> Array:
        """At the fractions theta of the steps that end at the nodes ``right``.

        With ``lanes``, each is for one lane alone, and the last axis has length 1.
        """

        def take(nodes: Array, row: int, which: Array) -> Array:
            if lanes is None:
                return np.asarray(self.values[nodes, row])
            return np.expand_dims(self.values[nodes, row, :, lanes[which]], -1)

        result = np.empty(
            (len(right), self.values.shape[2], self.values.shape[3] if lanes is None else 1)
        )
        counts = np.minimum(self.terms[right], len(self.t)).astype(int)
        for count in np.unique(counts):
            which = np.flatnonzero(counts == count)
            end, fraction = right[which], theta[which]
            left, newest = self.t[end - 1], np.maximum(end, count - 1)
            h = self.t[end] - left
            nodes = [(self.t[newest - j] - left) / h for j in range(count)]
            weights = blend_weights(nodes, fraction, h, self.from_y)
            before, after = take(end - 1, 0, which), take(end, 0, which)
            fraction, source = fraction[:, None, None], int(not self.from_y)
            with np.errstate(all="ignore"):
                gap, base = (fraction - 1) * (after - before), take(newest, source, which)
                for j in range(1, count):
                    gap += weights[j][:, None, None] * (take(newest - j, source, which) - base)
                result[which] = np.where(
                    fraction == 0, before, np.where(fraction == 1, after, after + gap)
                )
        return result
