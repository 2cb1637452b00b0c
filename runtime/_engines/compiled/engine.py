"""Lay paths out in SIMD blocks, and share the blocks among threads."""

import os
from concurrent.futures import ThreadPoolExecutor, wait
from ctypes import addressof, c_char
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from ..._methods import slots as at
from ..._problem.job import Job
from ..._problem.method import Scheme
from ..._problem.system import Args, Array, System
from ..._trace.arguments import Inputs, split
from ..._trace.capture import Point, capture
from ..._trace.program import LIBRARY
from ..._trace.scope import Snapshot
from ..engine import NOTHING, Group
from .cache import Kernel, kernel_for
from .spec import Spec

_WORTH_A_THREAD = 4e-3  # seconds by `lane_cost`, which is several times too high
_ALIGNMENT = 64


class CompiledEngine:
    """A traced system. It raises `Untraceable` if there is none."""

    name = "compiled"

    def __init__(self, system: System, scheme: Scheme, point: Point) -> None:
        slope = capture(system, point, system.fun, system.dim)
        alpha = None
        self.constants = slope.constants
        if system.alpha is not None:
            one_by_one, without_args = replace(system, vectorized=False), replace(point, args=())
            alpha = capture(one_by_one, without_args, system.alpha, system.dim)
            self.constants = np.concatenate([slope.constants, alpha.constants])

        self._inputs, self._size = slope.inputs, system.size
        self._layout = Snapshot(split(point.args, slope.inputs)[1])
        is_plain = slope.inputs == Inputs.ALL and _PLAIN.issuperset(map(type, point.args))
        self._plain_count = len(point.args) if is_plain else None
        self._spec = Spec(
            scheme,
            slope.program,
            alpha.program if alpha else None,
            len(slope.constants),
            system.size,
            1,
            False,
        )
        self._kernels: dict[tuple[int, bool], tuple[Kernel, int]] = {}

        self.operations = len(slope.program.nodes)
        slow = sum(name in LIBRARY for name, _ in slope.program.nodes)
        work = self.operations + 100 * slow + system.size * (scheme.order + 10)
        self.lane_cost = 1e-10 * (10 * work + system.size**3 if scheme.implicit else 2 * work)

    def __getstate__(self) -> dict[str, object]:
        """A worker gets the trace, and loads or compiles the kernels itself."""
        return {**vars(self), "_kernels": {}, "_layout": None}

    def _are_plain(self, args: Args) -> bool:
        return len(args) == self._plain_count and _PLAIN.issuperset(map(type, args))

    def accept(self, job: Job) -> bool:
        """Set the job's parameters from its args, unless those need another trace."""
        members = job.args
        if isinstance(members, np.ndarray) and members.shape[1] == self._plain_count:
            job.parameters = members.T
        elif all(map(self._are_plain, members)):
            job.parameters = np.array(members, dtype=float).T
        else:
            numbers, rests = zip(
                *(split(tuple(args), self._inputs) for args in members), strict=True
            )
            if not all(self._layout.same(Snapshot(rest)) for rest in rests):
                return False
            job.parameters = np.array(numbers, dtype=float).T
        return True

    def spec(self, width: int, controls: bool) -> Spec:
        return self._spec._replace(width=width, controls=controls)

    def shape(self, job: Job, role: int) -> tuple[int, bool]:
        """The width of a group's blocks, and whether it runs the step controller."""
        controls = job.controls(role)
        if controls or (job.members == 1 and len(job.paths) == 0):
            return 1, controls
        # Wider blocks hide the latency of a step, as long as they stay in the L1 cache.
        return (32 if self._size <= 4 else 16 if self._size <= 12 else 8), False

    def kernel(self, shape: tuple[int, bool]) -> tuple[Kernel, int]:
        """The kernel, and the rows of state it needs."""
        if shape not in self._kernels:
            spec = self.spec(*shape)
            self._kernels[shape] = kernel_for(spec), spec.rows
        return self._kernels[shape]

    def group(self, job: Job, role: int, paths: range) -> Group:
        return _CompiledGroup(self, job, role, paths)

    def table(self, rows: int, lanes: int) -> Array:
        return np.empty((rows, self._size, lanes))


_PLAIN = frozenset((float, int, np.float64))


def _address(array: Array) -> int:
    """Quicker than ``array.ctypes.data``, and refuses what is not contiguous and writable."""
    return addressof(c_char.from_buffer(array)) if array.size else 0  # type: ignore[arg-type]


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="plmm")


class _CompiledGroup(Group):
    """The state is stored as (blocks, rows, size, width)."""

    def __init__(self, engine: CompiledEngine, job: Job, role: int, paths: range) -> None:
        shape = engine.shape(job, role)
        self._kernel, rows = engine.kernel(shape)
        width = shape[0]
        super().__init__(job, role, paths, width, len(job.parameters))
        if len(job.parameters):
            self.lane[at.PARAMETERS :] = self.spread(job.parameters)
        self._blocks = self.lane.shape[1] // width
        dimensions = (self._blocks, rows, job.system.size, width)
        if width == 1:
            self._state = np.zeros(dimensions)
        else:
            count = self._blocks * rows * job.system.size * width
            memory = np.zeros(count + _ALIGNMENT // 8)
            self._state = memory[-_address(memory) % _ALIGNMENT // 8 :][:count].reshape(dimensions)
        self._engine = engine
        self._own = (_address(self._state), _address(self.lane))
        self.load()

    def put(self, row: int | slice, values: Array) -> None:
        if values.shape[-1] > 1:
            values = values.reshape(len(values), self._blocks, -1).transpose(1, 0, 2)
        self._state[:, row] = values

    def get(self, row: int) -> Array:
        values = self._state[:, row].transpose(1, 0, 2)
        return values.reshape(len(values), -1)[:, : self.lanes].copy()

    def run(
        self, call: Array, kicks: Array, plan: Array, outputs: Array, out: Array, record: Array
    ) -> None:
        arrays = (call, kicks, plan, outputs, out, record)
        addresses = [0 if array is NOTHING else _address(array) for array in arrays]
        pointers = (*self._own, *addresses, _address(self._engine.constants))
        threads = min(self.job.options.threads, self._blocks)
        if threads > 1:
            seconds = (call[at.LAST] - call[at.FIRST]) * self.lanes * self._engine.lane_cost
            threads = min(threads, 1 + int(seconds / _WORTH_A_THREAD))
        if threads == 1:
            self._kernel.call(*pointers, 0, self._blocks)
            return

        def share(first: int, last: int, keep_alive: object = (self, arrays)) -> None:
            self._kernel.call(*pointers, first, last)

        own, *others = pairwise(self._blocks * k // threads for k in range(threads + 1))
        pool = _pool(self.job.options.threads - 1, os.getpid())
        futures = [pool.submit(share, *blocks) for blocks in others]
        share(*own)
        wait(futures)
