"""A coherent ensemble for the cost of a few paths.

A coherent path is a function of its one number z, and while errors are small it is nearly a linear
one. So only a few points are stepped, whose values of z span all that can be drawn, and the paths
are interpolated between them. Where `collocation.check` fails, more points take over from the
node before, and after those the paths themselves.

The check sees neither the paths nor the outputs, so path k depends on the seed and on k alone.
"""

import numpy as np

from ..._backends.backend import MODEL, Backend, Paths
from ..._kernels.history import Record
from ..._kernels.noise import collocation
from ..._kernels.noise.collocation import Collocation, Comparison, PointValues, Target
from ..._kernels.noise.normals import LARGEST_NORMAL
from ..._kernels.state import names_of
from ..._problem.floats import EPS, Array
from ..._problem.problem import Problem
from .chunks import Chunk
from .shared_steps import Places, Stepped

# A quadratic, then degree 7 through Chebyshev's extrema. Both err most near z = 0. The second
# inherits the error that the first was allowed, so it must be allowed more.
LEVELS = (
    Collocation((-LARGEST_NORMAL, LARGEST_NORMAL / 3, LARGEST_NORMAL), 1.0),
    Collocation(tuple((-LARGEST_NORMAL * np.cos(np.pi * np.arange(8) / 7)).tolist()), 10.0),
)
_CHECK = names_of(collocation.Check)
_NEGLIGIBLE = 1e-6  # of atol
# Rounding scatters paths by about EPS / rtol of their spread, times this, however they are found.
_SCATTER, _MOST_SCATTER = 1000, 0.02


class Interpolated:
    """Coherent paths, with the interface of `Stepped`.

    The members of a batch would each need their own node to change over at. So there the check
    only marks the members that are ``rough``, which must be solved again alone.
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        normals: Array,
        times: Array,
        places: Places | None = None,
    ) -> None:
        self._problem, self._backend, self._times, self._normals = problem, backend, times, normals
        self.out = backend.table(len(times), problem.members * len(normals))
        self.rough = np.zeros(problem.members, dtype=bool)
        rtol, atol = (values[None] for values in problem.tolerances)
        slack = np.minimum(_SCATTER * EPS / rtol, _MOST_SCATTER), _NEGLIGIBLE * atol
        self._slack = [np.where(problem.method.adaptive, x, 0.0).copy() for x in slack]
        self.z = problem.options.scale * normals
        self._written, self._places = 0, places
        self._begin(0)

    def _z_at(self, level: int) -> Array:
        return np.array(LEVELS[level].z) if level < len(LEVELS) else self._normals

    def _begin(self, level: int) -> None:
        problem, backend = self._problem, self._backend
        self._level, self.is_interpolating = level, level < len(LEVELS)
        noise, z = problem.options.noise, problem.options.scale * self._z_at(level)
        out = None if self.is_interpolating else self.out
        self.stepped = Stepped(problem, backend, noise, z, self._times, self._places, out)
        if self.is_interpolating:
            self._check = backend.paths(problem, collocation.check, (LEVELS[level],), range(1))
            self._at_normals = self._polynomial_at(self._normals)

    def _polynomial_at(self, z: Array) -> Paths:
        problem, constants = self._problem, (LEVELS[self._level],)
        paths = self._backend.paths(problem, collocation.interpolate, constants, range(len(z)))
        paths.set(_CHECK.z, z if problem.members == 1 else np.tile(z, problem.members))
        return paths

    def advance(self, chunk: Chunk, with_record: bool) -> Record:
        records = []
        while chunk.size and self.is_interpolating:
            before = self.stepped.copy()
            record = self.stepped.advance(chunk, with_record=True)
            good = self._good_nodes(chunk, record)
            if good < chunk.size:
                self.stepped = before
                if good:
                    self.stepped.advance(chunk.part(0, good), with_record=False)
            written = self.stepped.written
            rows, self._written = slice(self._written, max(written)), min(written)
            self._interpolate(self._at_normals, self.stepped.out[rows], self.out[rows])
            if with_record:
                y, f = (self._interpolate(self._at_normals, x[:good]) for x in record[1:])
                records.append(Record(True, y, f))
            if good < chunk.size:
                self._change_over()
            chunk = chunk.part(good, chunk.size)
        if chunk.size:
            records.append(self.stepped.advance(chunk, with_record))
        if not with_record or len(records) == 1:
            return records[0] if with_record else Record()
        return Record(True, *(np.concatenate([r[k] for r in records]) for k in (1, 2)))

    @property
    def newest_y(self) -> Array:
        y = self.stepped.newest_y
        return self._interpolate(self._at_normals, y[None])[0] if self.is_interpolating else y

    def _by_member(self, values: Array) -> PointValues:
        """From (rows, size, members × points)."""
        rows, size, members = *values.shape[:2], self._problem.members
        lanes = values.shape[2] // members
        count = lanes if members == 1 else len(LEVELS[0].z)
        table = values.reshape(rows, size, members, lanes)[..., :count].transpose(0, 3, 1, 2)
        return PointValues(0, rows, table.copy().reshape(rows * count, size, members))

    def _interpolate(self, paths: Paths, values: Array, out: Array | None = None) -> Array:
        out = self._backend.table(len(values), paths.lanes) if out is None else out
        if len(values):
            paths.run(self._by_member(values), Target(out))
        return out

    def _good_nodes(self, chunk: Chunk, record: Record) -> int:
        """At how many of the chunk's first nodes the polynomial will do."""
        method, y, noise_free = self._problem.method, record.y, chunk.y
        if not (method.implicit or method.predicts):  # f at a node has yet to show in y
            members = chunk.h.shape[2]
            h = chunk.h if members == 1 else chunk.h.repeat(y.shape[2] // members, axis=2)
            with np.errstate(all="ignore"):
                y, noise_free = h * record.f + y, chunk.h * chunk.f + chunk.y
        self._check.run(
            self._by_member(y), Comparison(noise_free, chunk.earlier_nodes, *self._slack)
        )
        good = self._check.get(_CHECK.good_nodes)
        if len(good) == 1:
            return int(good[0])
        left = chunk.size if self._places is None else self._places.lengths - chunk.nodes.first
        self.rough |= good < np.minimum(left, chunk.size)
        return chunk.size

    def _change_over(self) -> None:
        """Start the next level from the polynomial through all that the points remember."""
        old, at_next = self.stepped.paths, self._polynomial_at(self._z_at(self._level + 1))
        allowed = self._check.get(_CHECK.most_allowed) / LEVELS[self._level].leniency
        self._begin(self._level + 1)
        if self.is_interpolating:  # it may begin just where the spread dips
            self._check.set(_CHECK.most_allowed, allowed * LEVELS[self._level].leniency)
        new = self.stepped.paths
        # A Jacobian, and what a lane has only one of, start afresh.
        for name, _, axes in old.fields():
            if "lanes" not in axes:
                new.set(name, old.get(name) if axes else old.number(name))
            elif axes[0] == "size" and name not in (MODEL.rtol, MODEL.atol):
                new.set(name, self._interpolate(at_next, old.get(name)[None])[0])
            elif axes[0] == "depth":
                new.set(name, self._interpolate(at_next, old.get(name)))
