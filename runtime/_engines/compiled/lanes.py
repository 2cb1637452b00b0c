"""Numba types for SIMD vectors and tables of them.

Arithmetic on these types is vector code by construction, so speed does not hang on whether a
loop vectoriser accepts the user's function.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from .vector import DOUBLE, INDEX, WORD, Vector, call, splat

FLOATS = types.CPointer(types.float64)


class LanesType(types.Type):
    """``width`` doubles, or truth values if ``is_mask``."""

    def __init__(self, width: int, is_mask: bool = False) -> None:
        self.width, self.is_mask = width, is_mask
        super().__init__(f"plmm_{'mask' if is_mask else 'lanes'}{width}")


class TableType(types.Type):
    """A pointer with two strides. A ``ragged`` table stores only its first ``count`` lanes."""

    def __init__(self, width: int, ragged: bool) -> None:
        self.width, self.ragged = width, ragged and width > 1
        super().__init__(f"plmm_table{width}{'_ragged' if self.ragged else ''}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = ir.IntType(1) if kind.is_mask else DOUBLE
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


@register_model(TableType)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, kind: TableType) -> None:
        sizes = [(name, types.intp) for name in ("row_stride", "part_stride", "count")]
        super().__init__(manager, kind, [("data", FLOATS), *sizes])


def as_vector(builder: Any, value: Any, width: int) -> Vector:
    """A vector as it is, and a scalar in every lane."""
    is_vector = isinstance(value.type, ir.VectorType)
    return Vector(builder, value) if is_vector else splat(builder, value, width)


def widened(kinds: tuple[Any, ...]) -> list[Any]:
    """The operand types with every plain number as a double."""
    return [kind if isinstance(kind, LanesType) else types.float64 for kind in kinds]


def address(builder: Any, table: Any, row: Any, part: Any) -> Any:
    """The pointer to the first lane of table[row, part]."""
    data, row_stride, part_stride = (builder.extract_value(table, k) for k in range(3))
    offset = builder.add(builder.mul(row, row_stride), builder.mul(part, part_stride))
    return builder.gep(data, [offset], inbounds=True)


def load(builder: Any, pointer: Any, width: int) -> Any:
    return builder.load(
        builder.bitcast(pointer, ir.VectorType(DOUBLE, width).as_pointer()), align=8
    )


def store(builder: Any, value: Any, pointer: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=8)


def _define(
    function: Any, signature: Callable[..., Any], lower: Any, *cases: tuple[Any, ...]
) -> None:
    """Teach Numba one of Python's operators for our types."""

    @infer_global(function)
    class _Template(AbstractTemplate):
        def generic(self, args: tuple[Any, ...], keywords: Any) -> Any:
            ours = any(isinstance(kind, LanesType | TableType) for kind in args)
            return signature(*args) if ours else None

    for case in cases:
        lower_builtin(function, *case)(lower)


def _elementwise(function: Any, emit: Callable[..., Vector], *, gives_mask: bool = False) -> None:
    def signature(*kinds: Any) -> Any:
        lanes = next(kind for kind in kinds if isinstance(kind, LanesType))
        return LanesType(lanes.width, gives_mask)(*widened(kinds))

    def lower(context: Any, builder: Any, sig: Any, values: list[Any]) -> Any:
        return emit(*(as_vector(builder, x, sig.return_type.width) for x in values)).value

    pairs = ((LanesType, LanesType), (LanesType, types.Float), (types.Float, LanesType))
    _define(function, signature, lower, (LanesType,), *pairs)


def _get(context: Any, builder: Any, sig: Any, values: list[Any]) -> Any:
    row, part = (builder.extract_value(values[1], k) for k in range(2))
    return load(builder, address(builder, values[0], row, part), sig.return_type.width)


def _set(context: Any, builder: Any, sig: Any, values: list[Any]) -> Any:
    table, index, value = values
    pointer = address(builder, table, *(builder.extract_value(index, k) for k in range(2)))
    width = sig.args[0].width
    if sig.args[0].ragged:
        count = splat(builder, builder.extract_value(table, 3), width)
        mask = count.compare(
            ">", count.wrap(ir.Constant(ir.VectorType(WORD, width), list(range(width))))
        )
        target = builder.bitcast(pointer, value.type.as_pointer())
        name = f"llvm.masked.store.v{width}f64.p0"
        call(builder, name, ir.VoidType(), [value, target, INDEX(8), mask.value])
    else:
        store(builder, value, pointer)
    return context.get_dummy_value()


for _arithmetic in (operator.add, operator.sub, operator.mul, operator.truediv):
    _elementwise(_arithmetic, _arithmetic)
_elementwise(abs, lambda x: x.llvm("fabs"))
_elementwise(operator.lt, lambda a, b: a.compare("<", b), gives_mask=True)
_elementwise(operator.le, lambda a, b: a.compare("<=", b), gives_mask=True)
_elementwise(operator.gt, lambda a, b: a.compare(">", b), gives_mask=True)
_elementwise(operator.and_, operator.and_, gives_mask=True)
_elementwise(operator.or_, operator.or_, gives_mask=True)
_elementwise(operator.invert, lambda mask: mask ^ 1, gives_mask=True)

_PLACE = types.UniTuple(types.intp, 2)
_define(
    operator.getitem,
    lambda table, index: LanesType(table.width)(table, _PLACE),
    _get,
    (TableType, types.UniTuple),
)
_define(
    operator.setitem,
    lambda table, index, value: types.none(table, _PLACE, LanesType(table.width)),
    _set,
    (TableType, types.UniTuple, LanesType),
)
