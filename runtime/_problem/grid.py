"""Segments between discontinuities, and the grid of a fixed-step run."""

import math
from bisect import bisect
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .checks import Span
from .floats import EPS, Array
from .limits import MAX_STEPS
from .method import Method


class Segment(NamedTuple):
    """A span on which fun is smooth. The method starts afresh in each."""

    start: float
    end: float
    low: float  # fun is evaluated at times from low to high only
    high: float
    # With fixed steps:
    h: float = 0.0  # signed
    steps: int = 0
    earlier_steps: int = 0  # in the segments before

    def times(self, first: int, stop: int) -> Array:
        """The times of the nodes from ``first`` up to ``stop``."""
        times = self.start + np.arange(first, stop) * self.h
        if first < stop == self.steps + 1:
            times[-1] = self.end
        return times


class Segments(NamedTuple):
    """The first fields of all segments of a run, by field."""

    start: tuple[float, ...]
    end: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


def split_span(span: Span, discontinuities: tuple[float, ...]) -> list[Segment]:
    """Cut the span. fun is never evaluated on a discontinuity itself, but just beside it."""
    low, high = span if span[0] <= span[1] else span[::-1]
    if not discontinuities or low == high:
        return [Segment(*span, low, high)]
    # Times that differ by rounding alone, such as 0.3 and 3 * 0.1, are one discontinuity.
    cuts = [low]
    for t in discontinuities:
        if cuts[-1] + _margin(t) < t < high - _margin(t):
            cuts.append(t)

    def inset(t: float, length: float) -> float:
        is_jump = any(abs(t - jump) <= _margin(jump) for jump in _around(discontinuities, t))
        return min(_margin(t), length / 2) if is_jump else 0.0

    segments = []
    for a, b in pairwise([*cuts, high]):
        ends = (a, b) if span[0] < span[1] else (b, a)
        segments.append(Segment(*ends, a + inset(a, b - a), b - inset(b, b - a)))
    return segments if span[0] < span[1] else segments[::-1]


def _margin(t: float) -> float:
    """Room for rounding in t, and in the user's own arithmetic on it, as in t - 0.3 < 0.1."""
    return max(4 * math.ulp(t), 1e-280)


def _around(times: tuple[float, ...], t: float) -> tuple[float, ...]:
    """The sorted times' neighbours of t."""
    place = bisect(times, t)
    return times[max(place - 1, 0) : place + 1]


class FixedGrid:
    """The steps of a fixed-step run.

    A segment too short to hold the method's history is taken in finer steps, of which only the
    requested ones are reported.
    """

    def __init__(self, method: Method, segments: list[Segment], step: float) -> None:
        self._counts = [_count_steps(segment, step) for segment in segments]
        needed = max(method.order, method.start_steps + 1)
        self.segments: list[Segment] = []
        self.steps = 0
        lengths = []
        for segment, count in zip(segments, self._counts, strict=True):
            steps = count * -(-needed // count) if count else 0
            h = (segment.end - segment.start) / max(steps, 1)
            self.segments.append(segment._replace(h=h, steps=steps, earlier_steps=self.steps))
            self.steps += steps
            if count:
                lengths.append(abs(segment.end - segment.start) / count)
        self.step = max(lengths, default=step)
        self.reported_nodes = sum(self._counts) + 1

    @cached_property
    def t(self) -> Array:
        """The times of the reported nodes. They are many, so ask once they are known to fit."""
        pieces = [
            segment.times(0, segment.steps + 1)[:: segment.steps // count][1:]
            for segment, count in zip(self.segments, self._counts, strict=True)
            if count
        ]
        return np.concatenate([[self.segments[0].start], *pieces])

    def segment_of(self, steps: int) -> Segment:
        """The segment in which that many steps are complete."""
        ends_later = (s for s in self.segments if steps <= s.earlier_steps + s.steps)
        return next(ends_later, self.segments[-1])

    def segment_at(self, t: float) -> Segment:
        return next((s for s in self.segments if (s.end - t) * s.h >= 0), self.segments[-1])

    def time_after(self, steps: int) -> float:
        segment = self.segment_of(steps)
        node = steps - segment.earlier_steps
        return float(segment.times(node, node + 1)[0])


def _count_steps(segment: Segment, step: float) -> int:
    """The fewest steps of at most that length, allowing for rounding in the span."""
    length = abs(segment.end - segment.start)
    largest = max(abs(segment.start), abs(segment.end))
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
