"""The primitives of `Ops` as Numba intrinsics, for one width of vector."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._methods.slots import NORMALS_AT_ONCE
from . import vector_math
from .lanes import FLOATS, LanesType, TableType, address, as_vector, load, widened
from .vector import INDEX, WORD, Vector, splat

INT, FLOAT = types.intp, types.float64


def intrinsic_of(typer: Callable[[tuple[Any, ...]], tuple[Any, Any]]) -> Any:
    """``typer`` maps operand types to a signature and emit(context, builder, values)."""

    def definition(typing_context: Any, *kinds: Any) -> Any:
        signature, emit = typer(kinds)

        def lower(context: Any, builder: Any, _: Any, packed: list[Any]) -> Any:
            return emit(context, builder, cgutils.unpack_tuple(builder, packed[0], len(kinds)))

        return signature.return_type(types.StarArgTuple.from_types(signature.args)), lower

    return intrinsic(definition)


def primitive(signature: Callable[..., Any], emit: Callable[..., Any]) -> Any:
    """An intrinsic from signature(*types) and emit(builder, *values). A list becomes a tuple."""

    def lower(context: Any, builder: Any, values: list[Any]) -> Any:
        result = emit(builder, *values)
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return intrinsic_of(lambda kinds: (signature(*kinds), lower))


class Primitives:
    """See `_core.contract.Ops` for what most of these mean."""

    def __init__(self, width: int, depth: int) -> None:
        self._width, self._depth = width, depth
        lanes = self._lanes = LanesType(width)
        history = types.UniTuple(lanes, depth)

        self.splat = primitive(
            lambda w, _: lanes(w, FLOAT), lambda b, _, x: splat(b, x, width).value
        )
        self.lone = primitive(FLOAT, lambda b, x: b.extract_element(x, INDEX(0)))
        self.same = primitive(lanes, lambda b, x: x)
        self.anywhere = primitive(types.boolean, lambda b, mask: Vector(b, mask).any())
        self.where = self.elementwise(Vector.select)
        self.maximum = self.elementwise(lambda a, b: a.compare("<", b).select(b, a))
        self.minimum = self.elementwise(lambda a, b: a.compare(">", b).select(b, a))
        self.tail = primitive(lambda *_: FLOATS(FLOATS, INT), lambda b, p, n: b.gep(p, [n]))
        self.past = primitive(lambda S, *_: history(S, INT, INT, INT), self._past)
        self.rises = primitive(history, self._rises)
        self.pick = primitive(lambda T, *_: lanes(T, INT, INT, lanes), self._pick)
        normals = types.UniTuple(lanes, NORMALS_AT_ONCE)
        self.normals = primitive(lambda *_: normals(lanes, INT, FLOATS), self._normals)
        self.table, self.ragged_table = self._table(False), self._table(True)

    def elementwise(self, function: Callable[..., Vector]) -> Any:
        """A function of vectors as an intrinsic. Plain numbers stand for all lanes."""

        def emit(builder: Any, *values: Any) -> Any:
            return function(*(as_vector(builder, x, self._width) for x in values)).value

        return primitive(lambda *kinds: self._lanes(*widened(kinds)), emit)

    def _table(self, ragged: bool) -> Any:
        """table(data, row stride, part stride, count)."""

        def emit(builder: Any, *fields: Any) -> Any:
            table = ir.Constant(ir.LiteralStructType([x.type for x in fields]), ir.Undefined)
            for k, field in enumerate(fields):
                table = builder.insert_value(table, field, k)
            return table

        return primitive(lambda *_: TableType(self._width, ragged)(FLOATS, INT, INT, INT), emit)

    def _past(self, builder: Any, table: Any, ring: Any, newest: Any, part: Any) -> list[Any]:
        """Load the whole history. LLVM drops the loads that a formula does not use."""
        values = []
        for lag in map(WORD, range(self._depth)):
            wrap = builder.select(builder.icmp_signed("<", newest, lag), WORD(self._depth), WORD(0))
            row = builder.add(ring, builder.add(builder.sub(newest, lag), wrap))
            values.append(load(builder, address(builder, table, row, part), self._width))
        return values

    def _rises(self, builder: Any, history: Any) -> list[Any]:
        values = [Vector(builder, builder.extract_value(history, k)) for k in range(self._depth)]
        return [values[0].like(0.0).value] + [(x - values[0]).value for x in values[1:]]

    def _pick(self, builder: Any, table: Any, row: Any, part: Any, members: Any) -> Any:
        """pick(table, row, part, members): for each lane, the column of its member."""
        start = address(builder, table, row, part)

        def member(lane: int) -> Any:
            return builder.fptosi(builder.extract_element(members, INDEX(lane)), WORD)

        def column(lane: int) -> Any:
            return builder.load(builder.gep(start, [member(lane)]))

        shared, before = splat(builder, column(0), self._width).value, builder.block
        with builder.if_then(builder.icmp_signed("!=", member(0), member(self._width - 1))):
            mixed, inside = shared, builder.block
            for lane in range(1, self._width):
                mixed = builder.insert_element(mixed, column(lane), INDEX(lane))
        result = builder.phi(shared.type)
        result.add_incoming(shared, before)
        result.add_incoming(mixed, inside)
        return result

    def _normals(self, builder: Any, counters: Any, batch: Any, key: Any) -> list[Any]:
        """normals(counters, batch, key): each lane's eight normal numbers, as in `_random`."""

        def half(k: int) -> Vector:
            bits = builder.fptoui(builder.load(builder.gep(key, [WORD(k)])), WORD)
            return splat(builder, bits, self._width)

        first = Vector(builder, counters).convert()
        counter = [first, splat(builder, batch, self._width), first.like(0), first.like(0)]
        words = vector_math.philox(counter, [half(k) | half(k + 1) << 32 for k in (0, 2)])
        return [z.value for word in words for z in vector_math.box_muller(word)]
