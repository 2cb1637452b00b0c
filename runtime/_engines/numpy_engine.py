"""The NumPy back end: the algorithms of `_core` run as they are, on many paths at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._methods import slots as at
from .._methods.contract import EPS, Function, Lanes, Ops, Table, Work
from .._methods.march import make_march
from .._methods.normals import step_normals
from .._methods.review import make_pilot
from .._problem.job import Job, tiles
from .._problem.system import Args, Array, System
from .engine import NOTHING, Group

_BLOCK_VALUES = 2**16  # states this large keep a block's history and temporaries in cache


class NumpyEngine:
    """Calls the user's function itself, so it takes any."""

    name = "numpy"

    def __init__(self, system: System) -> None:
        self._size = system.size
        self.lane_cost = 2e-5 + 3e-8 * system.size

    def group(self, job: Job, role: int, paths: range) -> Group:
        return _NumpyGroup(self, job, role, paths)

    def table(self, rows: int, lanes: int) -> Array:
        # The longer axis lies innermost, where NumPy's loops are quick.
        if self._size > lanes:
            return np.zeros((rows, lanes, self._size)).transpose(0, 2, 1)
        return np.zeros((rows, self._size, lanes))


class _NumpyGroup(Group):
    def __init__(self, engine: NumpyEngine, job: Job, role: int, paths: range) -> None:
        super().__init__(job, role, paths, 1, 0)
        width = max(_BLOCK_VALUES // job.system.size, 1)
        self._blocks = [_Block(engine, self, *tile) for tile in tiles(job.members, paths, width)]
        self.load()
        self._algorithm = (make_pilot if job.controls(role) else make_march)(_ops(job), job.scheme)

    def put(self, row: int | slice, values: Array) -> None:
        for block in self._blocks:
            block.state[row] = values[:, block.lanes] if values.shape[-1] > 1 else values

    def get(self, row: int) -> Array:
        return np.concatenate([block.state[row] for block in self._blocks], axis=1)

    def run(
        self, call: Array, kicks: Array, plan: Array, outputs: Array, out: Array, record: Array
    ) -> None:
        for block in self._blocks:
            work = Work(
                state=block.state[:, None],
                lane=self.lane[:, None, block.lanes],
                call=call,
                kicks=kicks[:, None, :, block.members.start : block.members.stop],
                plan=plan.reshape(-1),
                outputs=outputs.reshape(-1),
                out=out[:, None, :, block.lanes],
                record=record[:, None, :, block.lanes],
                context=block,
            )
            with np.errstate(all="ignore"):
                self._algorithm(work)


class _Block:
    """Some paths of some members, with the primitives that need more than their arrays."""

    def __init__(self, engine: NumpyEngine, group: Group, members: range, paths: range) -> None:
        job = self._job = group.job
        self.members, self._paths, self.count = members, paths, len(members) * len(paths)
        first = members.start * len(group.paths) + paths.start - group.paths.start
        self.lanes = slice(first, first + self.count)
        self._calls = group.lane[at.CALLS, self.lanes]
        self.state = engine.table(at.RING + job.scheme.ring_rows, self.count)
        size = job.system.size
        self._inverse = np.zeros((self.count, size, size)) if job.scheme.implicit else NOTHING

    def kick(self, kicks: Array) -> Array:
        return kicks if len(self.members) == 1 else np.repeat(kicks, len(self._paths), axis=1)

    def slope(self, t: float, y: int, f: int) -> None:
        for lanes, args in self._by_args():
            self._job.system.slopes(t, self.state[y, :, lanes], args, self.state[f, :, lanes])

    def _by_args(self) -> Iterator[tuple[slice, Args]]:
        if len(self._job.args) == 1:
            yield slice(None), self._job.args_of(0)
        else:
            count = len(self._paths)
            for k, member in enumerate(self.members):
                yield slice(k * count, (k + 1) * count), self._job.args_of(member)

    def alpha(self, t: float, y: int, f: int) -> None:
        system = self._job.system
        assert system.alpha is not None
        system.each(system.alpha, t, self.state[y], (), self.state[f])

    def draw(self, batch: int) -> None:
        job, rows = self._job, self.state[at.NORMALS : at.RING].transpose(0, 2, 1)
        direct = len(self.members) == 1 and rows.flags.c_contiguous
        normals = rows if direct else np.empty((len(rows), len(self._paths), job.system.size))
        step_normals(job.key, self._paths, job.system.size, batch, normals.reshape(len(rows), -1))
        if job.options.scale != 1:
            normals *= job.options.scale
        if not direct:
            rows[...] = np.tile(normals, (1, len(self.members), 1))

    def factor(self, t: float, gain: float, y: int, stale: Lanes) -> None:
        system, identity = self._job.system, np.eye(self._job.system.size)
        for k in np.flatnonzero(stale).tolist():
            args, state = (
                self._job.args_of(self.members[k // len(self._paths)]),
                self.state[y, :, k],
            )
            if system.jac is not None:
                jacobian = system.jacobian(t, state, args)
            else:
                norm = np.abs(state).max()
                nudges = EPS**0.5 * np.maximum(np.abs(state), 1e-4 * (norm if norm > 1e-290 else 1))
                moved = np.empty_like(identity)
                system.slopes(t, state[:, None] + identity * nudges, args, moved)
                jacobian = (moved - self.state[at.TRIAL_F, :, k, None]) / nudges
                self._calls[k] += system.size
            try:
                self._inverse[k] = np.linalg.inv(identity - gain * jacobian)
            except np.linalg.LinAlgError:
                self._inverse[k] = np.nan

    def correct(self) -> None:
        residuals = np.ascontiguousarray(self.state[at.RESIDUAL].T)[..., None]
        self.state[at.CHANGE] = (self._inverse @ residuals)[..., 0].T


class _History:
    """A ring of rows, newest first. With ``origin`` set, less that."""

    __slots__ = ("_newest", "_rows", "origin")

    def __init__(self, rows: Array, newest: int, origin: Array | None = None) -> None:
        self._rows, self._newest, self.origin = rows, newest, origin

    def __getitem__(self, lag: int) -> Any:
        row = self._rows[self._newest - lag]
        return row if self.origin is None else row - self.origin

    def rises(self) -> "_History":
        return _History(self._rows, self._newest, self[0])


def _unchanged(function: Function, /) -> Function:
    return function


def _ops(job: Job) -> Ops:
    depth = job.scheme.depth

    def past(state: Table, ring: int, newest: int, c: int) -> _History:
        return _History(state[ring : ring + depth, c], newest)

    return Ops(
        jit=_unchanged,
        dim=job.system.size,
        parts=1,
        splat=lambda w, value: np.full(w.context.count, value),
        lone=lambda lanes: float(lanes[0]),
        where=np.where,
        maximum=np.maximum,
        minimum=np.minimum,
        anywhere=np.ndarray.any,
        total=np.add.reduce,
        peak=np.maximum.reduce,
        tail=lambda floats, start: floats[start:],
        past=past,
        rises=_History.rises,
        kick=lambda w, row, c: w.context.kick(w.kicks[row, c]),
        slope=lambda w, *args: w.context.slope(*args),
        alpha=lambda w, *args: w.context.alpha(*args),
        draw=lambda w, *args: w.context.draw(*args),
        factor=lambda w, *args: w.context.factor(*args),
        correct=lambda w: w.context.correct(),
    )
