"""The latest nodes of a block of paths, and the outputs that are interpolated between them."""

from typing import NamedTuple

from .._problem.floats import NAN, Array
from .model import Model
from .state import NO_TABLE, Coefficients, State, Table, Vector, Vectors
from .weights import chord_moments, match_moments


class Outputs(NamedTuple):
    """The times at which the paths are wanted, in order, and where they go.

    Members that have times of their own have them one after another, each padded with NaN.
    """

    size: int
    t: Array
    y: Table


class Record(NamedTuple):
    """Room for y and f at each node of one call."""

    is_wanted: bool = False
    y: Table = NO_TABLE
    f: Table = NO_TABLE

    def write(self, model: Model, row: int, y: Vector, f: Vector) -> None:
        if self.is_wanted:
            for c in model.components:
                self.y[row, c] = y[c]
                self.f[row, c] = f[c]


class History(State):
    """A ring of the last ``model.depth`` nodes."""

    newest: int  # its slot
    length: int  # nodes in this segment so far
    t: Coefficients
    y: Vectors
    f: Vectors

    def clear(self, model: Model) -> None:
        """Begin a segment, whose node n will have slot n until the ring is full."""
        self.newest, self.length = model.depth - 1, 0

    def advance(self, model: Model, t: float) -> None:
        """Make the next slot the newest, for the caller to fill."""
        self.newest = self.newest + 1 if self.newest + 1 < model.depth else 0
        self.length += 1
        self.t[self.newest] = t

    def slot(self, model: Model, lag: int) -> int:
        """The slot of the node that many steps before the newest."""
        return self.newest - lag if self.newest >= lag else self.newest - lag + model.depth


class Interpolator(State):
    """Writes each output as soon as the history covers it.

    Between two nodes a path is their chord plus a polynomial that vanishes at both, so it is
    continuous whatever noise the step had. The polynomial comes from values of f, or for a stiff
    method from values of y, since there f magnifies every error.
    """

    written: int  # outputs so far
    origin: int  # the place of its member's first output time
    is_held: int  # whether a reset is to come at the following time
    held_at: float
    nodes: Coefficients  # in steps from the start of the one that holds the output
    weights: Coefficients

    def next_time(self, outputs: Outputs) -> float:
        return float(outputs.t[self.origin + self.written])

    def is_due(
        self, model: Model, outputs: Outputs, t: float, direction: float, slack: float
    ) -> bool:
        """Whether the next output lies no further than t.

        At a reset it waits for the new state, unless its time is asked for once more.
        """
        row, place = self.written, self.origin + self.written
        is_due = row < outputs.size and (outputs.t[place] - t) * direction <= slack
        if model.reset_count > 0 and is_due and self.is_held:
            beyond = (outputs.t[place] - self.held_at) * direction
            is_repeated = row + 1 < outputs.size and outputs.t[place + 1] == outputs.t[place]
            is_due = beyond < 0.0 or (beyond == 0.0 and is_repeated)
        return is_due

    def write_due(
        self,
        model: Model,
        history: History,
        outputs: Outputs,
        terms: int,
        from_y: bool,
        direction: float,
        slack: float,
    ) -> None:
        """Interpolate through ``terms`` nodes. A time within ``slack`` of a node is that node's."""
        if not self.is_due(model, outputs, history.t[history.newest], direction, slack):
            return  # before the loop, whose preparation would else burden every step
        while self.is_due(model, outputs, history.t[history.newest], direction, slack):
            t = self.next_time(outputs)
            lag = 0  # of the first node at or after t
            while (
                lag + 1 < history.length
                and (t - history.t[history.slot(model, lag + 1)]) * direction <= slack
            ):
                lag += 1
            after = history.slot(model, lag)
            if abs(t - history.t[after]) <= slack:
                for c in model.components:
                    outputs.y[self.written, c] = history.y[after, c]
            elif history.length >= terms:
                self._interpolate(model, history, outputs, t, lag, terms, from_y)
            else:
                break
            self.written += 1

    def abandon(self, model: Model, outputs: Outputs) -> None:
        """Make all remaining outputs NaN."""
        for row in range(self.written, outputs.size):
            for c in model.components:
                outputs.y[row, c] = model.full(NAN)
        self.written = outputs.size

    def _interpolate(
        self,
        model: Model,
        history: History,
        outputs: Outputs,
        t: float,
        lag: int,
        terms: int,
        from_y: bool,
    ) -> None:
        before, after = history.slot(model, lag + 1), history.slot(model, lag)
        h = history.t[after] - history.t[before]
        theta = (t - history.t[before]) / h
        for j in range(terms):
            self.nodes[j] = (history.t[history.slot(model, j)] - history.t[before]) / h
        chord_moments(theta, h, terms, from_y, self.weights)
        match_moments(self.nodes, terms, self.weights)

        values = history.y if from_y else history.f
        for c in model.components:
            gap = (theta - 1) * (history.y[after, c] - history.y[before, c])
            for j in range(1, terms):
                older = values[history.slot(model, j), c]
                gap = gap + self.weights[j] * (older - values[history.newest, c])
            outputs.y[self.written, c] = history.y[after, c] + gap
