"""Paths in SIMD blocks, which threads share."""

import copy
import struct
import time
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ..._compiler.packing import ALIGNMENT, address_of
from ..._kernels.state import Field
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..backend import Paths, Routine, has_own_steps
from ..jacobians import Jacobians, LinearSystems
from ..threads import share
from .layout import Lengths, arrange, by_axis, fields_with_model
from .loader import Kernel

_READERS: dict[type, Any] = {
    int: struct.Struct("q").unpack_from,
    float: struct.Struct("d").unpack_from,
}
_WORTH_A_THREAD = 4e-3  # seconds by `step_seconds`, which is several times too high
_LANES_A_BLOCK = 16  # that even the narrowest costs
_LEAST_FOR_A_MASKED_BATCH = 64  # blocks, as its lanes fall idle at the end of a piece


class Layout(NamedTuple):
    """A block's memory: its length, and each field's offset and shape."""

    length: int
    offsets: Array
    places: dict[str, tuple[slice, tuple[int, ...], Field]]


@lru_cache(maxsize=1024)
def layout_for(routine: Routine, sizes: Lengths, width: int) -> Layout:
    fields, lengths = fields_with_model(routine), by_axis(sizes, width)
    offsets = arrange(fields, lengths)
    shapes = [tuple(lengths[axis] for axis in field.axes) for field in fields]
    places = {
        field.name: (slice(offset, offset + prod(shape)), shape, field)
        for field, offset, shape in zip(fields, offsets, shapes, strict=False)
    }
    return Layout(offsets[-1], np.array(offsets, dtype=float), places)


class Binding(Protocol):
    """A routine with its constants, on one of the compiled back ends."""

    routine: Routine
    compiled: tuple[Kernel, Layout]
    jacobians: Jacobians | None  # if the routine's method is implicit
    calls_python: bool
    step_seconds: float

    def link(
        self,
        problem: Problem,
        lanes: int,
        compiled: tuple[Kernel, Layout],
        systems: LinearSystems | None,
        keep: list[Any],
    ) -> bytes:
        """The packed `Link` and constants. They rest on what is added to ``keep``."""

    def pack(self, settings: tuple[Any, ...], keep: list[Any]) -> list[bytes]: ...

    def note(self, seconds: float) -> None:
        """Told how long a call of the stepper took. It may then change its kernel."""


def _cuts(blocks: int, threads: int, is_masked: bool) -> Iterator[int]:
    """Between the pieces that threads take in turn. They shrink, so that all finish together."""
    done, least = 0, min(_LEAST_FOR_A_MASKED_BATCH, -(-blocks // threads)) if is_masked else 1
    while done < blocks:
        yield done
        done += blocks if threads == 1 else max((blocks - done) // (2 * threads), least)
    yield blocks


class CompiledPaths(Paths):
    def __init__(
        self, binding: Binding, problem: Problem, paths: range, *, is_apart: bool = False
    ) -> None:
        """Members that are apart have blocks of their own, and so keep to their first kernel."""
        compiled, self._is_apart = binding.compiled, is_apart
        if is_apart:
            paths = range(paths.start, paths.stop + -len(paths) % compiled[0].width)
        self._binding, self._problem, self.routine = binding, problem, binding.routine
        self.lanes, self._keep = problem.members * len(paths), list[Any]()
        jacobians, self._systems = binding.jacobians, None
        if jacobians is not None and jacobians.calls_python:
            self._systems = LinearSystems(problem, jacobians, range(problem.members), len(paths))
        self._allocate(compiled)
        if problem.members > 1:
            self.set("model.member", np.arange(problem.members).repeat(len(paths)))
        if problem.options.noise.independent and paths.stop > 1:
            self.set("model.path", np.tile(np.arange(paths.start, paths.stop), problem.members))

    def _allocate(self, compiled: tuple[Kernel, Layout]) -> None:
        self._kernel, self._layout = compiled
        self._blocks = -(-self.lanes // self._kernel.width)
        self._new_link()
        self._new_memory()

    def _new_link(self) -> None:
        compiled = self._kernel, self._layout
        self._link = self._binding.link(
            self._problem, self.lanes, compiled, self._systems, self._keep
        )

    def _new_memory(self) -> None:
        count = self._blocks * self._layout.length
        if self._kernel.width == 1:
            self._memory = np.zeros(count)
        else:
            room = np.zeros(count + ALIGNMENT)
            self._memory = room[-address_of(room) // 8 % ALIGNMENT :][:count]

    def run(self, *settings: tuple[Any, ...]) -> None:
        binding = self._binding
        if binding.compiled[0] is not self._kernel and not self._is_apart:
            self._move_to_new_kernel()
        keep: list[Any] = []
        packed = b"".join([self._link, *binding.pack(settings, keep)])
        began = time.perf_counter()
        if binding.calls_python:
            with np.errstate(all="ignore"):
                self._kernel.call(id(self._memory), packed, 0, self._blocks)
        elif self._blocks == 1:
            self._kernel.call(id(self._memory), packed, 0, 1)
        else:
            self._share(packed, settings, keep)
        if not self._kernel.is_fused:
            binding.note(time.perf_counter() - began)

    def afresh(self, name: str, *settings: tuple[Any, ...]) -> Callable[[Array], None]:
        keep: list[Any] = [settings]
        packed = b"".join([self._link, *self._binding.pack(settings, keep)])
        memory, field, call = self._memory, self.by_block(name)[0], self._kernel.call

        def run(values: Array, keep_alive: object = (self._keep, self._kernel, keep)) -> None:
            memory.fill(0)
            field[...] = values
            call(id(memory), packed, 0, 1)

        return run

    def _share(self, packed: bytes, settings: tuple[Any, ...], keep: list[Any]) -> None:
        spans = (getattr(each, "nodes", each) for each in settings)
        steps = next(each.stop - each.first for each in spans if hasattr(each, "stop"))
        is_masked = has_own_steps(self.routine)
        lanes = self.lanes if is_masked else max(self.lanes, _LANES_A_BLOCK * self._blocks)
        seconds = steps * lanes * self._binding.step_seconds
        count = min(self._problem.options.threads, self._blocks, 1 + int(seconds / _WORTH_A_THREAD))

        def work(piece: tuple[int, int], keep_alive: object = (settings, keep)) -> None:
            self._kernel.call(id(self._memory), packed, *piece)

        share(work, pairwise(_cuts(self._blocks, count, is_masked)), count)

    def _move_to_new_kernel(self) -> None:
        """Both kernels compute the same bits, so a run may change from one to the other."""
        if self._binding.compiled[1] is self._layout:
            self._kernel = self._binding.compiled[0]
            return self._new_link()
        old = copy.copy(self)
        self._allocate(self._binding.compiled)
        for name, (_, shape, _) in self._layout.places.items():
            self.set(name, old.get(name) if shape else old.number(name))

    def number(self, name: str) -> Any:
        place, _, field = self._layout.places[name]
        return _READERS[field.kind](self._memory, 8 * place.start)[0]

    def get(self, name: str) -> Array:
        place, shape, field = self._layout.places[name]
        if "lanes" not in field.axes or self.lanes == self._kernel.width:
            return self._memory[place].reshape(shape).copy()
        lanes = self.by_block(name).transpose(*range(1, len(shape)), 0, -1)
        return lanes.reshape(*shape[:-1], self._blocks * shape[-1])[..., : self.lanes].copy()

    def set(self, name: str, values: Any) -> None:
        place, shape, field = self._layout.places[name]
        if "lanes" in field.axes and self.lanes == self._kernel.width == 1:
            self._memory[place] = values.ravel()
            return
        if "lanes" in field.axes and values.shape[-1] > 1:
            # Spare lanes repeat the last path.
            padded = np.empty((*shape[:-1], self._blocks * shape[-1]))
            padded[..., : self.lanes], padded[..., self.lanes :] = values, values[..., -1:]
            values = padded.reshape(*shape[:-1], self._blocks, shape[-1])
            values = values.transpose(-2, *range(len(shape) - 1), -1)
        self.by_block(name)[...] = values

    def by_block(self, name: str) -> Array:
        place, shape, field = self._layout.places[name]
        memory = self._memory.view(np.int64) if field.kind is int else self._memory
        return memory.reshape(self._blocks, -1)[:, place].reshape(self._blocks, *shape)

    def copy(self) -> Self:
        twin = copy.copy(self)
        if self._systems is not None:
            twin._systems, twin._keep = self._systems.copy(), []
            twin._new_link()
        twin._new_memory()
        twin._memory[:] = self._memory
        return twin
