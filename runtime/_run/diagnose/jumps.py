"""Find a jump of a traced function inside a fixed step, where the grid cannot allow for it."""

import numpy as np

from ..._graph.guards import Guards
from ..._graph.program import Inputs, Program, prune
from ..._problem.floats import Array
from ..._problem.problem import Problem

_MOST_STEPS = 2000  # of a chunk, that are looked into
_MOST_SWITCHES = 4  # in one step
_SECTIONS, _ROUNDS = 16, 11
_LEAST_JUMP = 1e-6  # of the slope's size over the step


class JumpFinder:
    """Fed the noise-free paths' nodes in order. Between them it takes each path to be a chord."""

    def __init__(self, problem: Problem, guards: Guards) -> None:
        assert problem.parameters is not None
        self._guards, self._parameters = guards, problem.parameters
        self._modes = prune(guards.program.nodes, guards.program.outputs[-guards.counts.switches :])
        self._last: tuple[Array, Array] | None = None
        self.found: dict[int, float] = {}  # the time of a jump, by member

    def _at(self, program: Program, t: Array, y: Array, members: Array) -> Array:
        """(outputs, ...) from times (...), states (size, ...) and their members."""
        rows = self._parameters[members if len(self._parameters) > 1 else 0]
        live = [np.nan] * self._guards.counts.switches
        inputs = Inputs([t], y, np.moveaxis(rows, -1, 0), self._guards.constants, live)
        return program.evaluate(inputs, np.empty((len(program.outputs), *y.shape[1:])))

    def feed(self, t: Array, y: Array, starts_segment: bool) -> None:
        """Times (nodes,), within the segment's bounds, and states (nodes, size, members)."""
        if self._last is not None and not starts_segment:
            t, y = np.append(self._last[0], t), np.concatenate([self._last[1], y])
        self._last = t[-1:], y[-1:]
        modes = self._at(self._modes, t[:, None], y.transpose(1, 0, 2), np.arange(y.shape[2]))
        changes = np.asarray((np.abs(np.diff(modes, axis=1)) > 0).any(axis=0))
        changes[:, list(self.found)] = False
        steps, members = (indices[:_MOST_STEPS] for indices in np.nonzero(changes))
        if len(steps):
            ends = [np.vstack([t[k], y[k, :, members].T]) for k in (steps, steps + 1)]
            self._look_into(ends[0], ends[1], members)

    def _look_into(self, start: Array, end: Array, members: Array) -> None:
        """A point is a column: the time, then the state."""
        columns, fractions = np.arange(len(members)), np.linspace(0, 1, _SECTIONS + 1)[:, None]

        def slope(point: Array) -> Array:
            return self._at(self._guards.held, point[0], point[1:], members)

        scale = np.abs(slope(start)) + np.abs(slope(end))
        for _ in range(_MOST_SWITCHES):
            before, after = start, end
            for _ in range(_ROUNDS):
                points = before[:, None] + fractions * (after - before)[:, None]
                points[:, -1] = after
                modes = self._at(self._modes, points[0], points[1:], members)
                differs = (np.abs(modes - modes[:, :1]) > 0).any(axis=0)
                first = np.where(differs.any(axis=0), differs.argmax(axis=0), _SECTIONS)
                before, after = points[:, first - 1, columns], points[:, first, columns]
            with np.errstate(all="ignore"):
                left, right = slope(before), slope(after)
                is_jump = np.abs(right - left) > _LEAST_JUMP * (
                    scale + np.abs(left) + np.abs(right)
                )
            for k in np.flatnonzero(is_jump.any(axis=0)).tolist():
                self.found.setdefault(int(members[k]), float(after[0, k]))
            start = after
            rest = self._at(
                self._modes,
                np.stack([start[0], end[0]]),
                np.stack([start[1:], end[1:]], 1),
                members,
            )
            if not (np.abs(np.diff(rest, axis=1)) > 0).any():
                return
