"""States, arrays and tables as the code that is being written sees them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, get_origin

from ..._methods.state import MemberTable, State, members_of
from . import layout
from .ir import BOOL, FLOAT, INT, POINTER, Function, Value, suffix_of


class View(NamedTuple):
    """An array. An entry has ``width`` lanes, and the strides are in doubles."""

    address: Value
    strides: tuple[Any, ...]
    width: int
    memory: str
    length: Any = None
    kind: str = FLOAT

    def at(self, *indices: Any) -> "View":
        address = self.address
        for index, stride in zip(indices, self.strides, strict=False):
            address = address.offset(index * stride)
        return self._replace(address=address, strides=self.strides[len(indices) :])

    def read(self, *indices: Any) -> Any:
        """An entry, or with fewer indices than axes, a view."""
        view = self.at(*indices)
        return view if view.strides else view.address.load(self.kind, self.width, self.memory)

    def write(self, value: Any, *indices: Any) -> None:
        address = self.at(*indices).address
        address.store(address.function.value(value, self.kind, self.width), self.memory)

    def lane(self, index: Any) -> "View":
        """The array of one lane."""
        return self._replace(address=self.address.offset(index), width=1)


class Block(NamedTuple):
    """Where a block lies among the lanes of all."""

    width: int
    first: Value
    used: Value  # how many of its lanes
    member: Value  # of each lane


class TableView:
    """A `Table` or a `MemberTable`. A lane writes to the column of its own number."""

    def __init__(
        self, address: Value, columns: Value, size: Any, block: Block, by_member: bool
    ) -> None:
        self._table = View(address, (size * columns, columns), 1, "tables")
        self._block, self._by_member = block, by_member

    def read(self, row: Any, c: Any) -> Value:
        address, block = self._table.at(row, c).address, self._block
        if self._by_member:
            return gather(address, block.member)
        assert block.width == 1, "only a single path reads a table"
        return address.offset(block.first).load(memory="tables")

    def write(self, value: Any, row: Any, c: Any) -> None:
        address, width = self._table.at(row, c).address.offset(self._block.first), self._block.width
        function = address.function
        value = function.value(value, FLOAT, width)
        if width == 1:
            return address.store(value, "tables")
        lanes = Value(function, f"<{', '.join(f'i64 {k}' for k in range(width))}>", INT, width)
        is_used, alignment = lanes.compare("<", self._block.used), Value(function, "8", "i32", 1)
        name = f"llvm.masked.store.{suffix_of(width)}.p0"
        function.call(name, None, value, address, alignment, is_used, memory="tables")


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
    """A `State` in a block's memory. ``extras`` are attributes that lie elsewhere."""

    def __init__(
        self,
        record: type[State],
        addresses: dict[str, Value],
        lengths: dict[str, Any],
        prefix: str = "",
    ) -> None:
        self.record = record
        self.extras: dict[str, Any] = {}
        self.fields: dict[str, View] = {}
        for name, kind in members_of(record).items():
            if get_origin(kind) is None and issubclass(kind, State):
                self.extras[name] = StateView(kind, addresses, lengths, f"{prefix}{name}.")
                continue
            axes = getattr(kind, "__metadata__", ())
            strides, stride = [], 1
            for axis in reversed(axes):
                if axis != "lanes":
                    strides.append(stride)
                stride = stride * lengths[axis]
            width, memory = (
                (lengths["lanes"], "lanes")
                if "lanes" in axes
                else (1, "lists" if axes else "numbers")
            )
            view = View(addresses[prefix + name], tuple(reversed(strides)), width, memory)
            self.fields[name] = view._replace(kind=INT) if kind is int else view


def data_of(array: Value) -> Value:
    """From the address of a NumPy array to that of its data."""
    return array.offset(layout.DATA_OFFSET).load(POINTER, memory="constants")


def unpack(record: Any, places: Iterator[Value], table: Callable[..., Any]) -> Any:
    """Read settings that `layout.pack` wrote. ``places`` are the addresses of their words."""

    def word(kind: str) -> Value:
        return next(places).load(kind, memory="constants")

    def field(form: int, kind: Any) -> Any:
        match form:
            case layout.NUMBER:
                value = word(FLOAT if kind is float else INT)
                return value.compare("!=", 0) if kind is bool else value
            case layout.TUPLE:
                return View(word(POINTER), (1,), 1, "tables", word(INT))
            case layout.ARRAY:
                return View(data_of(word(POINTER)), (1,), 1, "tables")
            case layout.TABLE:
                return table(data_of(word(POINTER)), word(INT), kind is MemberTable)
            case layout.RECORD:
                return unpack(kind, places, table)
        return None

    return record(*(field(*part) for part in layout.parts_of(record)))


def constant_view(function: Function, values: tuple[float, ...]) -> View:
    """A tuple that is known as the code is written, for an index that is not."""
    address = Value(function, function.module.constants(values), POINTER, 1)
    return View(address, (1,), 1, "constants", len(values))
