"""Segments between discontinuities, and the grid of a fixed-step run."""

import math
from bisect import bisect
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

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
    direction: float
    resets: tuple[float, ...] = ()  # the numbers of those at its start, in order
    ends_in_reset: bool = False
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
    direction: float
    resets: tuple[float, ...]  # of one segment after another
    first_reset: tuple[float, ...]  # each segment's place among those, and then their number

    @staticmethod
    def of(segments: list[Segment]) -> "Segments":
        start, end, low, high, directions, resets, *_ = zip(*segments, strict=True)
        places = tuple(accumulate(map(len, resets), initial=0))
        return Segments(start, end, low, high, directions[0], tuple(chain(*resets)), places)

    @staticmethod
    def joined(runs: Sequence["Segments"], direction: float) -> "Segments":
        """Those of several runs, one after another."""
        fields = zip(*((run.start, run.end, run.low, run.high) for run in runs), strict=True)
        start, end, low, high = (tuple(chain(*field)) for field in fields)
        counts = (b - a for run in runs for a, b in pairwise(run.first_reset))
        resets, places = chain(*(run.resets for run in runs)), accumulate(counts, initial=0)
        return Segments(start, end, low, high, direction, tuple(resets), tuple(places))


def with_resets(
    span: Span, discontinuities: tuple[float, ...], times: Sequence[tuple[float, ...] | None]
) -> list[Segment]:
    """Cut the span at the times of each reset too. One at an end gets a segment of no length."""
    timed = [(t, number) for number, own in enumerate(times) for t in times_within(span, own)]
    segments = split_span(span, tuple(sorted({*discontinuities, *(t for t, _ in timed)})))
    nodes = np.array([span[0], *(segment.end for segment in segments)])
    due: list[list[float]] = [[] for _ in nodes]
    for (_, number), node in zip(timed, nearest(nodes, [t for t, _ in timed]), strict=True):
        due[node].append(number)
    before = [segments[0]._replace(end=span[0])] * bool(due[0])
    after = [segments[-1]._replace(start=span[1])] * bool(due[-1])
    starts = [list[float]()] * len(before) + due[: len(segments) + len(after)]
    return [
        segment._replace(resets=tuple(own), ends_in_reset=bool(following))
        for segment, own, following in zip(
            before + segments + after, starts, [*starts[1:], []], strict=True
        )
    ]


def times_within(span: Span, times: tuple[float, ...] | None) -> list[float]:
    """Those in the span, or off it by rounding alone."""
    low, high = sorted(span)
    return [t for t in times or () if low - _margin(t) <= t <= high + _margin(t)]


def nearest(nodes: Array, times: Any) -> Array:
    """The place of the nearest of some nodes, which rise or fall."""
    sign = 1 if nodes[-1] >= nodes[0] else -1
    return np.asarray(
        np.searchsorted(sign * (nodes[1:] / 2 + nodes[:-1] / 2), sign * np.array(times))
    )


def on_resets(times: Array, segments: Segments) -> Array:
    """The output times, with those that miss a reset by rounding alone moved onto it."""
    if not segments.resets:
        return times
    nodes = np.array(segments.start)[np.diff(segments.first_reset) > 0]
    near = nodes[nearest(nodes, times)]
    return np.where(np.abs(times - near) <= 4 * np.spacing(np.abs(near)), near, times)


def split_span(span: Span, discontinuities: tuple[float, ...]) -> list[Segment]:
    """Cut the span. fun is never evaluated on a discontinuity itself, but just beside it."""
    low, high = span if span[0] <= span[1] else span[::-1]
    direction = 1.0 if span[0] <= span[1] else -1.0
    if not discontinuities or low == high:
        return [Segment(*span, low, high, direction)]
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
        segments.append(Segment(*ends, a + inset(a, b - a), b - inset(b, b - a), direction))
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
        needed = self._needed = max(method.order, method.start_steps + 1)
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
        self.reported_nodes = sum(self._counts) + 1 + sum(bool(x.resets) for x in segments)

    @cached_property
    def t(self) -> Array:
        """The times of the reported nodes. They are many, so ask once they are known to fit."""
        pieces: list[Any] = [[self.segments[0].start]]
        for segment, count in zip(self.segments, self._counts, strict=True):
            times = segment.times(0, segment.steps + 1)[:: segment.steps // count if count else 1]
            pieces.append(times[0 if segment.resets else 1 :])
        return np.concatenate(pieces)

    def segment_of(self, steps: int) -> Segment:
        """The segment in which that many steps are complete."""
        ends_later = (s for s in self.segments if steps <= s.earlier_steps + s.steps)
        return next(ends_later, self.segments[-1])

    def segment_at(self, t: float) -> Segment:
        return next((s for s in self.segments if s.h and (s.end - t) * s.h >= 0), self.segments[-1])

    def node_from(self, t: float) -> float:
        """The first time from t on at which the run can end, with the same steps up to there."""
        segment = self.segment_at(t)
        if not segment.h or segment.steps > self._counts[self.segments.index(segment)]:
            return segment.end
        node = max(math.ceil((t - segment.start) / segment.h - 1e-9), 2 * self._needed)
        end = float(segment.times(node, node + 1)[0]) if node < segment.steps else segment.end
        return end if (end - t) * segment.h >= 0 else t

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
