"""The NumPy back end: the algorithms of `_core` run as they are, on all paths at once."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ._core import slots as at
from ._core.contract import EPS, Function, Lanes, Ops, Table, Work
from ._core.march import make_march
from ._core.review import make_pilot
from ._group import NOTHING, Group
from ._job import Job
from ._random import step_normals
from ._system import Args, Array, System

_PART_VALUES = 24_000  # a part this large keeps the temporaries of a formula in cache


class NumpyEngine:
    """Calls the user's function itself, so it takes any."""

    name = "numpy"

    def __init__(self, system: System) -> None:
        self._size = system.size
        self.lane_cost = 2e-4 + 1e-7 * system.size

    def group(self, job: Job, role: int, paths: range) -> Group:
        return _NumpyGroup(self, job, role, paths)

    def table(self, rows: int, lanes: int) -> Array:
        # The longer axis lies innermost, where NumPy's loops are quick.
        if self._size > lanes:
            return np.zeros((rows, lanes, self._size)).transpose(0, 2, 1)
        return np.zeros((rows, self._size, lanes))


class _Parts:
    """A table cut into blocks of components."""

    def __init__(self, table: Array, cuts: list[slice]) -> None:
        self._table, self._cuts = table, cuts

    def __getitem__(self, index: tuple[int, int]) -> Array:
        return self._table[index[0], self._cuts[index[1]]]

    def __setitem__(self, index: tuple[int, int], value: Array) -> None:
        self._table[index[0], self._cuts[index[1]]] = value


class _Rises:
    """A history less its newest entry."""

    def __init__(self, history: list[Array]) -> None:
        self._history = history

    def __getitem__(self, lag: int) -> Any:
        return self._history[lag] - self._history[0] if lag else 0.0


def _unchanged(function: Function, /) -> Function:
    return function


class _NumpyGroup(Group):
    def __init__(self, engine: NumpyEngine, job: Job, role: int, paths: range) -> None:
        super().__init__(job, role, paths, 1, 0)
        scheme, size = job.scheme, job.system.size
        self._state = engine.table(at.RING + scheme.ring_rows, self.lanes)
        self._inverse = np.zeros((self.lanes, size, size)) if scheme.implicit else NOTHING
        block = max(_PART_VALUES // self.lanes, 256)
        self._cuts = [slice(c, c + block) for c in range(0, size, block)]
        self.load()

        depth, cls = scheme.depth, _NumpyGroup
        ops = Ops(
            jit=_unchanged,
            dim=size,
            parts=len(self._cuts),
            splat=lambda w, value: np.full(w.context.lanes, value),
            lone=lambda lanes: float(lanes[0]),
            where=np.where,
            maximum=np.maximum,
            minimum=np.minimum,
            anywhere=np.ndarray.any,
            total=np.add.reduce,
            peak=np.maximum.reduce,
            tail=lambda floats, start: floats[start:],
            past=lambda S, ring, slot, c: [S[ring + (slot - j) % depth, c] for j in range(depth)],
            rises=_Rises,
            kick=lambda w, row, c: w.context.spread(w.kicks[row, c]),
            slope=lambda w, t, y, f: cls._slope(w.context, t, y, f),
            alpha=lambda w, t, y, f: cls._alpha(w.context, t, y, f),
            draw=lambda w, batch: cls._draw(w.context, batch),
            factor=lambda w, t, gain, y, stale: cls._factor(w.context, t, gain, y, stale),
            correct=lambda w: cls._correct(w.context),
        )
        controls = scheme.adaptive and role <= at.PILOT
        self._algorithm: Callable[[Work], None] = (make_pilot if controls else make_march)(
            ops, scheme
        )

    def put(self, row: int | slice, values: Array) -> None:
        self._state[row] = values

    def get(self, row: int) -> Array:
        return self._state[row].copy()  # type: ignore[no-any-return]

    def run(
        self, call: Array, kicks: Array, plan: Array, outputs: Array, out: Array, record: Array
    ) -> None:
        state, kicks_, out_, record_ = map(self._in_parts, (self._state, kicks, out, record))
        lane, plan, outputs = self.lane[:, None], plan.reshape(-1), outputs.reshape(-1)
        with np.errstate(all="ignore"):
            self._algorithm(Work(state, lane, call, kicks_, plan, outputs, out_, record_, self))

    def _in_parts(self, table: Array) -> Table:
        return table[:, None] if len(self._cuts) == 1 else _Parts(table, self._cuts)

    def _by_args(self) -> Iterator[tuple[slice, Args]]:
        """The lanes that share their `args`."""
        if len(self.job.args) == 1:
            yield slice(None), self.job.args[0]
        else:
            count = len(self.paths)
            for member, args in enumerate(self.job.args):
                yield slice(member * count, (member + 1) * count), tuple(args)

    def _slope(self, t: float, y: int, f: int) -> None:
        for lanes, args in self._by_args():
            self.job.system.slopes(t, self._state[y, :, lanes], args, self._state[f, :, lanes])

    def _alpha(self, t: float, y: int, f: int) -> None:
        system = self.job.system
        assert system.alpha is not None
        system.each(system.alpha, t, self._state[y], (), self._state[f])

    def _draw(self, batch: int) -> None:
        job, rows = self.job, self._state[at.NORMALS : at.RING].transpose(0, 2, 1)
        direct = job.members == 1 and rows.flags.c_contiguous
        normals = rows if direct else np.empty((len(rows), len(self.paths), job.system.size))
        step_normals(job.key, self.paths, job.system.size, batch, normals.reshape(len(rows), -1))
        if job.options.scale != 1:
            normals *= job.options.scale
        if not direct:
            rows[...] = np.tile(normals, (1, job.members, 1))

    def _factor(self, t: float, gain: float, y: int, stale: Lanes) -> None:
        system, identity = self.job.system, np.eye(self.job.system.size)
        for k in np.flatnonzero(stale):
            args = self.job.args_of(int(k) // len(self.paths))
            state = self._state[y, :, k]
            if system.jac is not None:
                jacobian = system.jacobian(t, state, args)
            else:
                norm = np.abs(state).max()
                nudges = EPS**0.5 * np.maximum(np.abs(state), 1e-4 * (norm if norm > 1e-290 else 1))
                moved = np.empty_like(identity)
                system.slopes(t, state[:, None] + identity * nudges, args, moved)
                jacobian = (moved - self._state[at.TRIAL_F, :, k, None]) / nudges
                self.lane[at.CALLS, k] += system.size
            try:
                self._inverse[k] = np.linalg.inv(identity - gain * jacobian)
            except np.linalg.LinAlgError:
                self._inverse[k] = np.nan

    def _correct(self) -> None:
        residuals = np.ascontiguousarray(self._state[at.RESIDUAL].T)[..., None]
        self._state[at.CHANGE] = (self._inverse @ residuals)[..., 0].T
