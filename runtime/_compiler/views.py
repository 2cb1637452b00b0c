"""States, arrays and tables as the code that is being written sees them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, get_origin

from .._kernels.state import MemberTable, State, members_of
from . import packing
from .ir import BOOL, FLOAT, INT, POINTER, Function, Untranslatable, Value, suffix_of


@dataclass
class Several:
    """Consecutive components of a single path, as the index of one vector."""

    first: Value
    width: int

    def __add__(self, offset: Any) -> "Several":
        return Several(self.first + offset, self.width)


class View(NamedTuple):
    """An array. An entry has ``width`` lanes, and the strides are in doubles."""

    address: Value
    strides: tuple[Any, ...]
    width: int
    memory: str
    length: Any = None
    kind: str = FLOAT
    varying: tuple[tuple[Value, Any], ...] = ()  # indices that differ by lane, with their strides

    def at(self, *indices: Any) -> "View":
        if indices and isinstance(indices[-1], Several):
            return self.at(*indices[:-1], indices[-1].first)._replace(width=indices[-1].width)
        address, varying = self.address, self.varying
        for index, stride in zip(indices, self.strides, strict=False):
            if isinstance(index, int) and index < 0:
                raise Untranslatable("an index cannot count from the end")
            if isinstance(index, Value) and index.width > 1:
                base, shift = index.shifted if index.shifted and self.width > 1 else (index, 0)
                address, varying = address.offset(shift * stride), (*varying, (base, stride))
            else:
                address = address.offset(index * stride)
        return self._replace(address=address, strides=self.strides[len(indices) :], varying=varying)

    def read(self, *indices: Any) -> Any:
        """An entry, or with fewer indices than axes, a view."""
        view = self.at(*indices)
        if view.strides:
            return view
        if not view.varying:
            return view.address.load(self.kind, view.width, self.memory)
        addresses = view._by_lane()
        values = self.address.function.value(0, self.kind, len(addresses))
        for lane, address in enumerate(addresses):
            values = values.with_lane(lane, address.load(self.kind, 1, self.memory))
        return values

    def write(self, value: Any, *indices: Any) -> None:
        view, function = self.at(*indices), self.address.function
        function.writes += 1
        if not view.varying:
            return view.address.update(function.value(value, self.kind, view.width), self.memory)
        addresses, nowhere = view._by_lane(), function.variable(FLOAT)
        value = function.value(value, self.kind, len(addresses))
        for lane, address in enumerate(addresses):
            if function.mask is not None:
                address = function.mask.lane(lane).compare("<", 0).select(address, nowhere)
            address.store(value.lane(lane), self.memory)

    def _by_lane(self) -> list[Value]:
        """The addresses of an entry.

        A lane outside the mask may be a little out of range. The state has spare room for that.
        """
        mask, lanes = self.address.function.mask, range(self.varying[0][0].width)
        addresses = [self.address.offset(lane * (self.width > 1)) for lane in lanes]
        for index, stride in self.varying:
            safe = index if mask is None or self.width > 1 else mask & index
            addresses = [addresses[lane].offset(safe.lane(lane) * stride) for lane in lanes]
        return addresses

    def lane(self, index: Any) -> "View":
        """The array of one lane."""
        return self.lanes(index, 1)

    def lanes(self, first: Any, count: int) -> "View":
        return self._replace(address=self.address.offset(first), width=count)


class Block(NamedTuple):
    """Where a block lies among the lanes of all."""

    width: int
    first: Value
    used: Value  # how many of its lanes
    member: Value  # of each lane


class TableView:
    """A `Table` or a `MemberTable`. Each lane has its own column, unless there is just one."""

    def __init__(
        self, address: Value, columns: Value, size: Any, block: Block, by_member: bool
    ) -> None:
        self._table = View(address, (size * columns, columns), 1, "tables")
        is_shared = columns.compare("==", 1)
        first, member = (is_shared.select(0, index) for index in (block.first, block.member))
        self._block, self._by_member = block._replace(first=first, member=member), by_member

    def read(self, row: Any, c: Any) -> Value:
        if isinstance(c, Several):
            values = c.first.function.value(0.0, FLOAT, c.width)
            for k in range(c.width):
                values = values.with_lane(k, self.read(row, c.first + k))
            return values
        address, block = self._table.at(row, c).address, self._block
        if self._by_member:
            return gather(address, block.member)
        if block.width == 1:
            return address.offset(block.first).load(memory="tables")
        lanes = _lane_numbers(address.function, block.width)
        used = lanes.compare("<", block.used).select(lanes, 0)  # spare lanes repeat the first
        return load_each(address.offset(block.first + used))

    def write(self, value: Any, row: Any, c: Any) -> None:
        if isinstance(c, Several):
            for k in range(c.width):
                self.write(c.first.function.value(value, FLOAT, c.width).lane(k), row, c.first + k)
            return None
        if self._block.first.width > 1:  # a masked batch
            columns = self._table._replace(strides=(*self._table.strides, 1))
            return columns.write(value, row, c, self._block.first)
        address, width = self._table.at(row, c).address.offset(self._block.first), self._block.width
        function = address.function
        function.writes += 1
        value = function.value(value, FLOAT, width)
        if width == 1:
            return address.store(value, "tables")
        lanes = _lane_numbers(function, width)
        is_used, alignment = lanes.compare("<", self._block.used), Value(function, "8", "i32", 1)
        name = f"llvm.masked.store.{suffix_of(width)}.p0"
        is_full = self._block.used.compare("==", width)
        with function.when(is_full):  # a masked store is slow on AMD's processors
            address.store(value, "tables")
            for lane in range(0, width + 1, packing.ALIGNMENT):  # of the next row
                address.offset(self._table.strides[0] + lane).prefetch()
        with function.when(~is_full):
            function.call(name, None, value, address, alignment, is_used, memory="tables")


def _lane_numbers(function: Function, width: int) -> Value:
    return Value(function, f"<{', '.join(f'i64 {k}' for k in range(width))}>", INT, width)


def load_each(addresses: Value) -> Value:
    function, width = addresses.function, addresses.width
    name = f"llvm.masked.gather.{suffix_of(width)}.v{width}p0"
    every, unused = function.value(True, BOOL, width), function.value(0.0, FLOAT, width)
    values: Value = function.call(
        name, FLOAT, addresses, Value(function, "8", "i32", 1), every, unused, width=width
    )
    return values


def gather(address: Value, indices: Value) -> Value:
    """address[indices], for indices that never fall from lane to lane."""
    function, width = address.function, indices.width
    first = function.value(address.offset(indices.lane(0)).load(memory="tables"), FLOAT, width)
    if width == 1:
        return first
    result = function.variable(FLOAT, width)
    result.store(first)
    with function.when(indices.lane(0).compare("!=", indices.lane(width - 1))):
        result.store(load_each(address.offset(indices)))
    return result.load(FLOAT, width)


class StateView:
    """A `State` in a block's memory. ``extras`` are attributes that lie elsewhere.

    In a masked batch of several ``blocks``, their words are interleaved.
    """

    def __init__(
        self,
        record: type[State],
        addresses: dict[str, Value],
        lengths: dict[str, Any],
        blocks: int,
        prefix: str = "",
    ) -> None:
        self.record = record
        self.extras: dict[str, Any] = {}
        self.fields: dict[str, View] = {}
        for name, kind in members_of(record).items():
            if get_origin(kind) is None and issubclass(kind, State):
                self.extras[name] = StateView(kind, addresses, lengths, blocks, f"{prefix}{name}.")
                continue
            axes = getattr(kind, "__metadata__", ())
            strides, stride = [], blocks
            for axis in reversed(axes):
                if axis != "lanes":
                    strides.append(stride)
                stride = stride * lengths[axis]
            width = blocks * (lengths["lanes"] if "lanes" in axes else 1)
            view = View(
                addresses[prefix + name],
                tuple(reversed(strides)),
                width,
                prefix + name,
                lengths[axes[0]] if axes else None,
            )
            self.fields[name] = view._replace(kind=INT) if kind is int else view


def data_of(array: Value) -> Value:
    """From the address of a NumPy array to that of its data."""
    return array.offset(packing.DATA_OFFSET).load(POINTER, memory="constants")


def unpack(record: Any, places: Iterator[Value], table: Callable[..., Any]) -> Any:
    """Read settings that `packing` wrote. ``places`` are the addresses of their words."""

    def word(kind: str) -> Value:
        return next(places).load(kind, memory="constants")

    def field(form: int, kind: Any) -> Any:
        match form:
            case packing.NUMBER:
                value = word(FLOAT if kind is float else INT)
                return value.compare("!=", 0) if kind is bool else value
            case packing.TUPLE:
                return View(word(POINTER), (1,), 1, "tables", word(INT))
            case packing.ARRAY:
                return View(data_of(word(POINTER)), (1,), 1, "tables")
            case packing.TABLE:
                return table(data_of(word(POINTER)), word(INT), kind is MemberTable)
            case packing.RECORD:
                return unpack(kind, places, table)
        return None

    return record(*(field(*part) for part in packing.parts_of(record)))


def constant_view(function: Function, values: tuple[float, ...]) -> View:
    """A tuple that is known as the code is written, for an index that is not."""
    address = Value(function, function.module.constants(values), POINTER, 1)
    return View(address, (1,), 1, "constants", len(values))
