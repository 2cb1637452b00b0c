"""The root finder for events and switches: Anderson and Björck's method, guarded by bisection."""

from .._problem.floats import EPS
from .state import Lanes, State, maximum, minimum, where

_SECANT_ROUNDS = 8  # after which every other round is a bisection


class Bracket(State):
    """An interval about the point where a function stops being positive, in each lane.

    The caller evaluates the function: while `is_open`, at `next_point`, and then calls `narrow`.
    In the end ``after`` is the first point that is known to be past the root.
    """

    before: Lanes
    after: Lanes
    at_before: Lanes
    at_after: Lanes
    resolution: Lanes
    last_moved: Lanes  # 1 if the last round moved ``before``, and -1 if it moved ``after``
    rounds: int

    def open(self, before: Lanes, after: Lanes, at_before: Lanes, at_after: Lanes) -> None:
        """Begin a search. The caller sets the resolution."""
        self.before, self.after, self.at_before, self.at_after = before, after, at_before, at_after
        self.last_moved, self.rounds = 0.0 * before, 0

    def is_open(self) -> Lanes:
        width = self.after - self.before
        middle = self.before + width / 2
        return (abs(width) > 2 * self.resolution) & (middle != self.before) & (middle != self.after)

    def next_point(self) -> Lanes:
        width = self.after - self.before
        # A point at this share from an end closes the bracket if the root lies between them.
        least = maximum(self.resolution, EPS * abs(self.after)) / abs(width)
        secant = self.at_before / (self.at_before - self.at_after)
        share = where((secant >= 0.0) & (least < 0.5), secant, 0.5)
        share = minimum(maximum(share, minimum(least, 0.5)), 1.0 - minimum(least, 0.5))
        if self.rounds > _SECANT_ROUNDS and self.rounds % 2 == 1:
            share = 0.0 * width + 0.5
        return self.before + share * width

    def narrow(self, point: Lanes, value: Lanes, is_past: Lanes) -> None:
        """Move one end to the point. If the other stays twice in a row, its value shrinks."""
        moves_after, moves_before = self.is_open() & is_past, self.is_open() & ~is_past
        moved = where(is_past, -1.0, 1.0)
        fall = 1.0 - value / where(is_past, self.at_after, self.at_before)
        factor = where(moved == self.last_moved, where(fall > 0.0, minimum(fall, 1.0), 0.5), 1.0)
        self.at_before = where(moves_before, value, factor * self.at_before)
        self.at_after = where(moves_after, value, factor * self.at_after)
        self.before = where(moves_before, point, self.before)
        self.after = where(moves_after, point, self.after)
        self.last_moved, self.rounds = moved, self.rounds + 1
