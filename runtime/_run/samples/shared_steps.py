"""Paths that take the noise-free path's steps, with noise."""

import copy
from typing import NamedTuple, Self

import numpy as np

from ..._backends.backend import Backend, Constants, Paths, Routine
from ..._kernels.fixed import fixed_steps
from ..._kernels.fixed.start_up import extrapolation_for
from ..._kernels.history import Outputs, Record
from ..._kernels.noise import shared_steps
from ..._kernels.state import names_of
from ..._problem.floats import Array
from ..._problem.method import Method
from ..._problem.options import Noise
from ..._problem.problem import Problem
from .chunks import Chunk

SHARED, _FIXED = names_of(shared_steps.SharedSteps), names_of(fixed_steps.Perturbed)
_NO_RECORD = Record()


def routine_for(method: Method, noise: Noise) -> tuple[Routine, Constants]:
    if method.adaptive:
        return shared_steps.follow, (method, noise)
    return fixed_steps.perturbed, (method, extrapolation_for(method), noise)


class Places(NamedTuple):
    """Where each member's nodes lie among the stored steps."""

    origins: Array
    lengths: Array


def paths_at(
    places: Places | None,
    problem: Problem,
    backend: Backend,
    routine: Routine,
    constants: Constants,
    numbers: range,
) -> Paths:
    """Paths that take any stored steps at those places."""
    is_apart = places is not None and problem.members > 1
    paths = backend.paths(problem, routine, constants, numbers, is_apart=is_apart)
    for name, values in zip((SHARED.origin, SHARED.length), places or (), strict=False):
        field = paths.by_block(name)
        field[:] = values.repeat(len(field) // len(values))
    return paths


class Stepped:
    """One path for each z and member. Members with stored steps may have some spare ones too.

    ``out`` is (outputs, size, lanes).
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        noise: Noise,
        z: Array,
        times: Array,
        places: Places | None = None,
        out: Array | None = None,
    ) -> None:
        self._backend, method, y0 = backend, problem.method, problem.y0
        numbers = range(problem.paths.start, problem.paths.start + len(z))
        self.paths = paths_at(places, problem, backend, *routine_for(method, noise), numbers)
        self._y = SHARED.family.y if method.adaptive else _FIXED.y
        self._settings = (problem.times.segments,) if method.adaptive else ()
        self.z = z
        if problem.members > 1:
            z = np.tile(np.resize(z, self.paths.lanes // problem.members), problem.members)
        self.paths.set(
            self._y, y0 if y0.shape[1] == 1 else y0.repeat(len(z) // y0.shape[1], axis=1)
        )
        self.paths.set(SHARED.randomness.z, z)
        self.out = backend.table(len(times), self.paths.lanes) if out is None else out
        self._outputs = Outputs(len(times), times, self.out)

    def advance(self, chunk: Chunk, with_record: bool) -> Record:
        """Go through the chunk's nodes."""
        record = _NO_RECORD
        if with_record:
            y, f = (self._backend.table(chunk.size, self.paths.lanes) for _ in range(2))
            record = Record(True, y, f)
        self.paths.run(*self._settings, chunk.nodes, chunk.errors, self._outputs, record)
        return record

    def copy(self) -> Self:
        """A twin to go back to. It writes to the same outputs."""
        twin = copy.copy(self)
        twin.paths = self.paths.copy()
        return twin

    @property
    def written(self) -> list[int]:
        """How many outputs of each block are complete."""
        return list(self.paths.by_block(SHARED.interpolator.written).tolist())

    @property
    def stepped(self) -> Self:
        return self

    @property
    def newest_y(self) -> Array:
        return self.paths.get(self._y)
