"""One leg of an adaptive noise-free path, as it grows."""

import math

import numpy as np

from .._engines.engine import NOTHING, Engine, Group
from .._methods import slots as at
from .._problem.checks import memory_limit
from .._problem.grid import MAX_STEPS, Leg
from .._problem.system import Array
from .._results.curve import Curve
from . import diagnosis as _diagnose
from .followers import Stretch

_FIRST_ROOM = 256  # steps; whenever the room doubles, the route asks whether to go on
_STIFF_WINDOW = 128
_MOST_STIFF_STEPS = 20_000  # a stiff problem that can be finished within these is finished
_STEPS_BEFORE_DESPAIR = 8192


class Route:
    """Holds the time, order, y and f of every node so far."""

    def __init__(self, engine: Engine, pilot: Group, shadow: Group | None, leg: Leg) -> None:
        self._engine, self._pilot, self.leg = engine, pilot, leg
        self._call = pilot.describe(leg, 0, 0, 0, False)
        self._shadow = (shadow, self._call.copy()) if shadow else None
        self._call[at.STEP] = pilot.job.options.first_step
        self._call[at.MAX_STEP] = pilot.job.options.max_step
        self._room = _FIRST_ROOM
        self._numbers = np.empty(2 * (self._room + 1))
        self._record = engine.table(2 * (self._room + 1), 1)
        self.steps = 0
        self.is_over = False
        self.failure: str | None = None

    @property
    def grid(self) -> Array:
        """The time and order of each node."""
        return self._numbers[: 2 * self.steps + 2].reshape(-1, 2)

    @property
    def states(self) -> Array:
        return self._record[: 2 * self.steps + 2 : 2]

    def curve(self) -> Curve:
        values = self._record[: 2 * self.steps + 2].reshape(self.steps + 1, 2, -1, 1)
        return Curve(self.grid[:, 0], values, self.grid[:, 1] + 1, self._pilot.job.scheme.stiff)

    def extend(self, steps: int) -> None:
        """Take up to that many more steps."""
        if self.steps == self._room:
            if cause := self._reason_to_give_up():
                return self._fail(cause)
            self._grow()
        call = self._call
        call[at.ROLE], call[at.LAST] = at.CONTROL, min(self.steps + steps, self._room)
        self._pilot.run(call, NOTHING, NOTHING, self._numbers, NOTHING, self._record)
        self.steps, status = int(call[at.NODE]), int(call[at.STATUS])
        self.is_over = status != at.RUNNING
        if status == at.NOT_FINITE:
            self._fail(self._blow_up() or "fun is not finite just beyond this point")
        elif status == at.STEP_TOO_SMALL:
            cause = self._blow_up() or "fun may be singular or jump here; see discontinuities"
            self._fail(f"the step fell below the spacing of floats: {cause}")

    def review(self, first: int, last: int) -> Stretch:
        """The plan and kicks of those steps. Each must be reviewed once, in order."""
        assert self._shadow is not None
        plan = np.empty((last - first, self._pilot.job.scheme.plan_width))
        kicks, (shadow, call) = self._engine.table(2 * (last - first), 1), self._shadow
        call[at.ROLE], call[at.FIRST], call[at.LAST] = at.REVIEW, first, last
        shadow.run(call, kicks, plan, self._numbers, NOTHING, self._record)
        return Stretch(self.leg, first, last, kicks, plan, self.grid[first : last + 1])

    def locate(self, times: Array) -> tuple[Array, Array]:
        """The path at sorted times that it has reached, and their rows of an output table."""
        table = np.empty((len(times), self._pilot.job.scheme.output_width))
        table[:, at.THETA] = times
        out, call = self._engine.table(len(times), 1), self._call
        call[at.ROLE], call[at.LAST] = at.LOCATE, len(times)
        self._pilot.run(call, NOTHING, table, self._numbers, out, self._record)
        return out, table

    def _grow(self) -> None:
        self._room *= 2
        self._numbers = np.concatenate([self._numbers, np.empty(self._room)])
        record, self._record = self._record, self._engine.table(2 * (self._room + 1), 1)
        self._record[: len(record)] = record

    def _fail(self, cause: str) -> None:
        self.is_over, self.failure = True, f"Failed after t = {self.grid[-1, 0]:.10g}: {cause}."

    def _blow_up(self) -> str | None:
        sizes = np.abs(self.states).max(axis=(1, 2))
        if sizes[-1] == sizes.max() > 20 * max(sizes[0], 1e-6) and sizes[-1] > 2 * np.median(sizes):
            return f"the solution appears to blow up, having reached {sizes[-1]:.1e}"
        return None

    def _reason_to_give_up(self) -> str | None:
        job, (t, orders) = self._pilot.job, self.grid.T
        if 24 * (self._record.size + self._numbers.size) > memory_limit():
            return f"its {self.steps:,} steps reach the limit of memory. Solve it in shorter spans"

        def steps_left(window: int) -> float:
            left = float(self.leg.end - t[-1]) / float(t[-1] - t[-1 - window]) * window
            return min(left, self.steps) if job.options.has_terminal_event else left

        if steps_left(_STIFF_WINDOW) > _MOST_STIFF_STEPS:
            recent = slice(-_STIFF_WINDOW, None)
            order = math.ceil(np.median(orders[recent]))
            if cause := _diagnose.stiffness(job, t[recent], self.states[recent, :, 0], order):
                return cause
        if self.steps >= _STEPS_BEFORE_DESPAIR and steps_left(self.steps // 2) > MAX_STEPS:
            cause = self._blow_up() or "fun may be singular or chatter, or the order is too low"
            return (
                f"at this pace the span takes more than the limit of {MAX_STEPS:,} steps: {cause}"
            )
        return None
