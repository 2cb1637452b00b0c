"""Paths in SIMD blocks, which threads share."""

import copy
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from math import prod
from operator import is_
from typing import Any, Protocol, Self

import numpy as np

from ..._compiler.packing import ALIGNMENT, address_of, packer_for
from ..._kernels.state import Field, names_of
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..backend import Name, Paths, Routine, has_own_steps, set_model
from ..jacobians import Jacobians, LinearSystems
from ..threads import share
from .layout import Lengths, arrange, by_axis, fields_with_model
from .loader import Kernel
from .model import CompiledModel

_MODEL = names_of(CompiledModel, "model.")
_READERS: dict[type, Any] = {
    int: struct.Struct("q").unpack_from,
    float: struct.Struct("d").unpack_from,
}
_WORTH_A_THREAD = 4e-3  # seconds by `step_seconds`, which is several times too high
_LANES_A_BLOCK = 16  # that even the narrowest costs
_LEAST_FOR_A_MASKED_BATCH = 64  # blocks, as its lanes fall idle at the end of a piece


@dataclass(frozen=True, eq=False)
class Layout:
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


@lru_cache(maxsize=256)
def _carried_words(old: Layout, new: Layout, is_carried: Callable[[str], bool]) -> list[Array]:
    """The places in both layouts of the carried fields that have the same shape in both."""
    shared = old.places.keys() & new.places.keys()
    names = [x for x in shared if is_carried(x) and new.places[x][1] == old.places[x][1]]
    return [np.r_[*(layout.places[name][0] for name in names)] for layout in (old, new)]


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
    ) -> tuple[bytes, Array]:
        """The packed `Link` and constants, and its parameters. They rest on what ``keep`` gets."""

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
    def __init__(self, binding: Binding, problem: Problem, paths: range, is_apart: bool) -> None:
        """Members that are apart have blocks of their own, and so keep to their first kernel."""
        compiled, self._is_apart = binding.compiled, is_apart
        if is_apart:
            paths = range(paths.start, paths.stop + -len(paths) % compiled[0].width)
        self._binding, self._problem, self.routine = binding, problem, binding.routine
        self.lanes, self._keep = problem.members * len(paths), list[Any]()
        jacobians, self._systems = binding.jacobians, None
        if jacobians is not None and jacobians.calls_python:
            self._systems = LinearSystems(problem, jacobians, range(problem.members), len(paths))
        self._packed: dict[type, tuple[Any, bytes, list[Any]]] = {}  # the last of each kind
        self._allocate(compiled)
        if problem.members > 1:
            self.set(_MODEL.member, np.arange(problem.members).repeat(len(paths)))
        set_model(self, problem, paths)

    def _allocate(self, compiled: tuple[Kernel, Layout]) -> None:
        self._kernel, self._layout = compiled
        self._blocks = -(-self.lanes // self._kernel.width)
        self._new_link()
        self._new_memory()

    def _new_link(self) -> None:
        compiled = self._kernel, self._layout
        self._last: tuple[tuple[Any, ...], bytes] | None = None  # settings, with the link packed
        self._link, self._parameters = self._binding.link(
            self._problem, self.lanes, compiled, self._systems, self._keep
        )

    def _new_memory(self) -> None:
        count, self._views = self._blocks * self._layout.length, dict[str, Array]()
        if self._kernel.width == 1 and not self._problem.system.extends:
            self._memory = np.zeros(count)
        else:
            room = np.zeros(count + ALIGNMENT)
            self._memory = room[-address_of(room) // 8 % ALIGNMENT :][:count]
        self._rows = self._memory.reshape(self._blocks, -1)
        self._whole_numbers = self._rows.view(np.int64)

    def _pack(self, settings: tuple[tuple[Any, ...], ...]) -> bytes:
        """The bytes last until the next call. Settings that are passed again are packed once."""
        parts, packed = [self._link], self._packed
        for each in settings:
            kind: Any = type(each)
            known = packed.get(kind)
            if known is None or known[0] is not each:
                keep: list[Any] = []
                known = packed[kind] = each, packer_for(kind)(each, keep), keep
            parts.append(known[1])
        return b"".join(parts)

    def run(self, *settings: tuple[Any, ...], blocks: range | None = None) -> None:
        binding = self._binding
        if binding.compiled[0] is not self._kernel and not self._is_apart:
            self._move_to_new_kernel()
        if not (self._last and all(map(is_, settings, self._last[0]))):
            self._last = settings, self._pack(settings)
        packed, kernel = self._last[1], self._kernel
        first, stop = (0, self._blocks) if blocks is None else (blocks.start, blocks.stop)
        began = time.perf_counter()
        if binding.calls_python:
            with np.errstate(all="ignore"):
                kernel.call(id(self._memory), packed, first, stop)
        elif stop - first == 1:
            kernel.call(id(self._memory), packed, first, stop)
        else:
            self._share(packed, settings, range(first, stop))
        if not kernel.is_fused:
            binding.note(time.perf_counter() - began)

    def use_parameters(self, problem: Problem) -> None:
        if problem.parameters is not None and not self._binding.calls_python:
            self._problem, self._parameters[...] = problem, problem.parameters

    def snapshot(self) -> Callable[[], None]:
        return partial(self._memory.__setitem__, Ellipsis, self._memory.copy())

    def _share(self, packed: bytes, settings: tuple[Any, ...], blocks: range) -> None:
        steps = next(each.stop - each.first for each in settings if hasattr(each, "stop"))
        is_masked = has_own_steps(self.routine)
        lanes = len(blocks) * (1 if is_masked else max(self._kernel.width, _LANES_A_BLOCK))
        seconds = steps * lanes * self._binding.step_seconds
        count = min(self._problem.options.threads, len(blocks), 1 + int(seconds / _WORTH_A_THREAD))

        def work(piece: tuple[int, int]) -> None:
            self._kernel.call(id(self._memory), packed, *(blocks.start + k for k in piece))

        share(work, pairwise(_cuts(len(blocks), count, is_masked)), count)

    def adopt(self, other: Self, blocks: Array, is_carried: Callable[[str], bool]) -> None:
        sources, targets = _carried_words(other._layout, self._layout, is_carried)
        rows, column = self._rows, blocks[:, None]
        rows[blocks] = 0
        rows[column, targets] = other._rows[column, sources]

    def _move_to_new_kernel(self) -> None:
        """Both kernels compute the same bits, so a run may change from one to the other."""
        if self._binding.compiled[1] is self._layout:
            self._kernel = self._binding.compiled[0]
            return self._new_link()
        old = copy.copy(self)
        self._allocate(self._binding.compiled)
        for name, (_, shape, _) in self._layout.places.items():
            self.set(name, old.get(name) if shape else old.number(name))

    def number(self, name: Name) -> Any:
        place, _, field = self._layout.places[name]
        return _READERS[field.kind](self._memory, 8 * place.start)[0]

    def get(self, name: Name) -> Array:
        place, shape, field = self._layout.places[name]
        if "lanes" not in field.axes or self.lanes == self._kernel.width:
            return self._memory[place].reshape(shape).copy()
        lanes = self.by_block(name).transpose(*range(1, len(shape)), 0, -1)
        return lanes.reshape(*shape[:-1], self._blocks * shape[-1])[..., : self.lanes].copy()

    def set(self, name: Name, values: Any) -> None:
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

    def by_block(self, name: Name) -> Array:
        view = self._views.get(name)
        if view is None:
            place, shape, field = self._layout.places[name]
            rows = self._whole_numbers if field.kind is int else self._rows
            view = rows[:, place].reshape(self._blocks, *shape) if shape else rows[:, place.start]
            self._views[name] = view
        return view

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._packed = {}
        if self._systems is not None:
            twin._systems, twin._keep = self._systems.copy(), []
            twin._new_link()
        twin._new_memory()
        twin._memory[:] = self._memory
        return twin
