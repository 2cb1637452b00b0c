"""The times of a problem: its span, its segments and its outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import checks as check
from .floats import Array
from .grid import FixedGrid, Segments, on_resets, split_span, with_resets
from .limits import MAX_STEPS
from .options import Options


class Times(NamedTuple):
    span: check.Span
    segments: Segments
    t_eval: Array | None
    clipped_t_eval: Array | None  # without the rounding errors that lead outside the span
    grid: FixedGrid | None  # None if the steps are adaptive

    @property
    def direction(self) -> int:
        return 1 if self.span[1] >= self.span[0] else -1


class OwnTimes(NamedTuple):
    """Of the members of an adaptive batch that differ in their segments, outputs and ends.

    The problem's `Times` then have all segments, one set after another, and the longest t_eval.
    """

    outputs: Array  # a row for each set of times, padded with NaN
    first_segments: Array  # the place of each set's first, and then their number
    chosen: Array  # by member: its set

    @staticmethod
    def join(sets: Sequence[Times]) -> tuple[Times, "OwnTimes"]:
        """They must all start at one time, and go in one direction."""
        each = [np.asarray(x.clipped_t_eval) for x in sets]
        longest = max(each, key=len)
        outputs = np.full((len(sets), len(longest)), np.nan)
        for row, own in zip(outputs, each, strict=True):
            row[: len(own)] = own
        span = max((x.span for x in sets), key=lambda ends: abs(ends[1] - ends[0]))
        segments = Segments.joined([x.segments for x in sets], 1.0 if span[1] >= span[0] else -1.0)
        times = Times(span, segments, longest, longest, None)
        places = np.cumsum([0, *(len(x.segments.start) for x in sets)])
        return times, OwnTimes(outputs, places, np.arange(len(sets)))


def are_as_before(times: Times, t_span: Any, t_eval: Any) -> bool:
    old = times.t_eval
    if old is None or type(t_eval) is not np.ndarray or type(t_span) is not tuple:
        return False
    is_alike = t_eval.dtype == float and t_eval.shape == old.shape
    is_plain = {int, float}.issuperset(map(type, t_span))
    return is_alike and is_plain and t_span == times.span and t_eval.tobytes() == old.tobytes()


def times_of(options: Options, t_span: Any, t_eval: Any) -> Times:
    span = check.span(t_span, open_ended=options.step is None and options.is_open_ended)
    asked, clipped = (None, None) if t_eval is None else check.output_times(t_eval, span)
    if options.resets is None:
        segments = split_span(span, options.discontinuities)
    else:
        segments = with_resets(span, options.discontinuities, options.resets.times)
    by_field, grid = Segments.of(segments), None
    clipped = None if clipped is None else on_resets(clipped, by_field)
    if options.step is not None:
        grid = FixedGrid(options.method, segments, options.step)
    elif MAX_STEPS * options.max_step < abs(span[1] - span[0]) < np.inf:
        raise ValueError(
            f"max_step={options.max_step} needs more than the limit of {MAX_STEPS:,} steps"
        )
    return Times(span, by_field, asked, clipped, grid)
