"""Paths that are stepped along the noise-free path's grid, with noise."""

import copy
from typing import NamedTuple, Self

import numpy as np

from ..._backends.backend import Backend, Constants, Paths, Routine
from ..._kernels.fixed import fixed_steps
from ..._kernels.fixed.start_up import extrapolation_for
from ..._kernels.history import Outputs, Record
from ..._kernels.noise import shared_steps
from ..._problem.floats import Array
from ..._problem.method import Method
from ..._problem.options import Noise
from ..._problem.problem import Problem
from ..chunks import Chunk

_NO_RECORD = Record()


def routine_for(method: Method, noise: Noise) -> tuple[Routine, Constants]:
    if method.adaptive:
        return shared_steps.follow, (method, noise)
    return fixed_steps.perturbed, (method, extrapolation_for(method), noise)


class Departure(NamedTuple):
    """A path that has left an adaptive grid."""

    lane: int
    noise: Noise
    z: float
    node: int  # the last that suited it
    y: Array  # there, as a column


class Places(NamedTuple):
    """Where the nodes of each member of a sweep lie in the lists of all."""

    origins: Array
    lengths: Array

    def paths(
        self,
        problem: Problem,
        backend: Backend,
        routine: Routine,
        constants: Constants,
        paths: range,
    ) -> Paths:
        apart = backend.paths_apart(problem, routine, constants, paths)
        for name, values in (("origin", self.origins), ("length", self.lengths)):
            field = apart.by_block(name)
            field[:] = values.repeat(len(field) // len(values))
        return apart


class Stepped:
    """One path for each z and member, and with ``places`` perhaps some spare ones.

    ``out`` is (outputs, size, lanes).
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        noise: Noise,
        z: Array,
        times: Array,
        out: Array | None = None,
        places: Places | None = None,
    ) -> None:
        self._backend, method = backend, problem.method
        self.noise, self.z = noise, z
        numbers = range(problem.paths.start, problem.paths.start + len(z))
        if places is None:
            self.paths = backend.paths(problem, *routine_for(method, noise), numbers)
        else:
            self.paths = places.paths(problem, backend, *routine_for(method, noise), numbers)
            z = np.resize(z, self.paths.lanes // problem.members)
        self._y = "family.y" if method.adaptive else "y"
        self._settings = (problem.tolerances, problem.times.segments) if method.adaptive else ()
        y0 = problem.y0
        self.paths.set(self._y, y0 if y0.shape[1] == 1 else y0.repeat(len(z), axis=1))
        self.paths.set("randomness.z", z if problem.members == 1 else np.tile(z, problem.members))
        self.out = backend.table(len(times), self.paths.lanes) if out is None else out
        self._outputs = Outputs(len(times), times, self.out)

    def advance(self, chunk: Chunk, with_record: bool) -> Record:
        """Go through the chunk's nodes."""
        record = _NO_RECORD
        if with_record:
            y, f = (self._backend.table(chunk.size, self.paths.lanes) for _ in range(2))
            record = Record(True, y, f)
        notes = (chunk.notes,) if self._settings else ()
        self.paths.run(*self._settings, chunk.nodes, *notes, chunk.errors, self._outputs, record)
        return record

    def copy(self) -> Self:
        """A twin to go back to. It writes to the same outputs."""
        twin = copy.copy(self)
        twin.paths = self.paths.copy()
        return twin

    @property
    def written(self) -> int:
        """How many outputs are complete."""
        return int(self.paths.number("interpolator.written"))

    @property
    def departures(self) -> list[Departure]:
        lanes = (
            np.flatnonzero(self.paths.get("departure.has_left")).tolist() if self._settings else []
        )
        if not lanes:
            return []
        nodes, y = self.paths.get("departure.node"), self.paths.get("departure.y")
        return [Departure(k, self.noise, self.z[k], int(nodes[k]), y[:, [k]]) for k in lanes]

    @property
    def newest_y(self) -> Array:
        return self.paths.get(self._y)
