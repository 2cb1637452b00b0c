"""Legs between discontinuities, and the fixed grid with its table of outputs."""

import math
from bisect import bisect
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._methods import slots as at
from .._methods.contract import EPS
from .._results.curve import blend_weights
from .checks import Span, fits, within
from .method import Scheme
from .system import Array

MAX_STEPS = 10**9


class Leg(NamedTuple):
    """A span on which fun is smooth, and the method starts afresh. In the order of `slots`."""

    low: float
    high: float
    start: float
    end: float
    step: float = 0.0
    steps: int = 0
    offset: int = 0

    def times(self, first: int, last: int) -> Array:
        """The times of nodes first to last, inclusive, on a fixed grid."""
        times = self.start + np.arange(first, last + 1) * self.step
        if last == self.steps:
            times[-1] = self.end
        return times


def split_span(span: Span, discontinuities: tuple[float, ...]) -> list[Leg]:
    """Cut the span. fun is never evaluated on a discontinuity itself, but just inside each leg."""
    low, high = span if span[0] <= span[1] else span[::-1]
    if not discontinuities or low == high:
        return [Leg(low, high, *span)]
    # Times that differ by rounding alone, such as 0.3 and 3 * 0.1, are one discontinuity.
    cuts = [low]
    for t in discontinuities:
        if cuts[-1] + _margin(t) < t < high - _margin(t):
            cuts.append(t)

    def inset(t: float, length: float) -> float:
        is_jump = any(abs(t - jump) <= _margin(jump) for jump in _around(discontinuities, t))
        return min(_margin(t), length / 2) if is_jump else 0.0

    legs = []
    for a, b in pairwise([*cuts, high]):
        ends = (a, b) if span[0] < span[1] else (b, a)
        legs.append(Leg(a + inset(a, b - a), b - inset(b, b - a), *ends))
    return legs if span[0] < span[1] else legs[::-1]


def _margin(t: float) -> float:
    """Room for rounding in t, and in the user's own arithmetic on it, as in t - 0.3 < 0.1."""
    return max(4 * math.ulp(t), 1e-280)


def _around(times: tuple[float, ...], t: float) -> tuple[float, ...]:
    """The sorted times' neighbours of t."""
    place = bisect(times, t)
    return times[max(place - 1, 0) : place + 1]


class FixedGrid:
    """The steps of a fixed-step run, and how each output comes from them.

    A leg too short to hold the method's history is taken in finer steps, of which only the
    requested ones are reported.
    """

    def __init__(self, scheme: Scheme, legs: list[Leg], step: float, t_eval: Array | None) -> None:
        counts = [_count_steps(leg, step) for leg in legs]
        needed = max(scheme.order, scheme.lead + 1)
        self.legs: list[Leg] = []
        self.steps = 0
        for leg, count in zip(legs, counts, strict=True):
            steps = count * -(-needed // count) if count else 0
            h = (leg.end - leg.start) / max(steps, 1)
            self.legs.append(leg._replace(step=h, steps=steps, offset=self.steps))
            self.steps += steps
        lengths = [abs(leg.end - leg.start) / n for leg, n in zip(legs, counts, strict=True) if n]
        self.step = max(lengths, default=step)

        self._counts, self._t_eval, self._scheme = counts, t_eval, scheme
        self.count = sum(counts) + 1 if t_eval is None else len(t_eval)

    # These two are large, so they wait until the job is known to fit in memory.
    @cached_property
    def t(self) -> Array:
        """The times of the outputs."""
        if self._t_eval is not None:
            return self._t_eval
        pieces = [
            leg.times(0, leg.steps)[:: leg.steps // count][1:]
            for leg, count in zip(self.legs, self._counts, strict=True)
            if count
        ]
        return np.concatenate([[self.legs[0].start], *pieces])

    @cached_property
    def outputs(self) -> Array | None:
        """The table that `slots` describes, or None if the outputs are the nodes."""
        if self._t_eval is None and self.count == self.steps + 1:
            return None
        scheme = self._scheme
        fits(self.count * scheme.output_width, "t_eval", "Ask for fewer times.")
        table = np.zeros((self.count, scheme.output_width))
        for leg, rows, times in by_leg(self.legs, self.t):
            if not leg.steps:
                continue
            place = (times - leg.start) / leg.step
            nearest = np.rint(place)
            slack = 2 * EPS * max(abs(leg.start), abs(leg.end))
            on_node = np.abs(times - (leg.start + nearest * leg.step)) <= slack
            right = np.clip(np.where(on_node, nearest, np.ceil(place)), 0, leg.steps)
            newest = np.where(on_node, right, np.maximum(right, scheme.order))
            part = table[rows]
            part[:, at.RIGHT] = leg.offset + right
            part[:, at.DUE] = leg.offset + np.maximum.accumulate(newest)
            if not on_node.all():
                part[:, at.THETA] = place - right + 1
                part[:, at.TERMS] = np.where(on_node, 0, scheme.order + 1)
                nodes = [newest - j - right + 1 for j in range(scheme.order + 1)]
                weights = blend_weights(nodes, part[:, at.THETA], leg.step, scheme.stiff)
                part[:, at.BLEND :] = np.transpose(weights)
        return table

    def time_of(self, node: int) -> float:
        """The time of a node, counted over all legs."""
        leg = next((leg for leg in self.legs if node <= leg.offset + leg.steps), self.legs[-1])
        return float(leg.times(node - leg.offset, node - leg.offset)[0])

    def outputs_by(self, nodes: Array) -> Array:
        """How many outputs are complete once these nodes are."""
        if self.outputs is None:
            return nodes.astype(np.intp) + 1
        return np.searchsorted(self.outputs[:, at.DUE], nodes, side="right")


def by_leg(legs: list[Leg], times: Array) -> list[tuple[Leg, slice, Array]]:
    """Share sorted times out among the legs. A time on a boundary goes to the earlier leg."""
    times = within("t_eval", times, (legs[0].start, legs[-1].end))
    sign = 1 if legs[-1].end >= legs[0].start else -1
    stops = np.searchsorted(sign * times, [sign * leg.end for leg in legs], side="right")
    bounds = pairwise([0, *stops.tolist()])
    return [(leg, slice(a, b), times[a:b]) for leg, (a, b) in zip(legs, bounds, strict=True)]


def _count_steps(leg: Leg, step: float) -> int:
    """The fewest steps of at most that length, allowing for rounding in the span."""
    length, largest = abs(leg.end - leg.start), max(abs(leg.start), abs(leg.end))
    if length == 0:
        return 0
    if length > MAX_STEPS * step:
        raise ValueError(
            f"step={step} is too small for a span of length {length}: the limit is "
            f"{MAX_STEPS:,} steps. Take a longer step, or leave it out for adaptive steps"
        )
    if step < 4 * math.ulp(largest):
        raise ValueError(
            f"step={step} is below the limit set by the spacing of floats near t = {largest}, "
            f"{4 * math.ulp(largest):.1e}. Take a longer step, or shift time to start near 0"
        )
    return max(math.ceil((length - 2 * EPS * largest) / step * (1 - 4 * EPS)), 1)
