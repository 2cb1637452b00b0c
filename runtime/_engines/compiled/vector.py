"""LLVM vectors with Python's operators, in which the mathematical functions are written."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

DOUBLE, WORD, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


def _binary(on_floats: str, on_words: str, *, swap: bool = False) -> Callable[..., "Vector"]:
    def operator(self: "Vector", other: Any) -> "Vector":
        operands = (self.value, self.like(other).value)
        emit = getattr(self.builder, on_floats if self.is_float else on_words)
        return self.wrap(emit(*operands[:: -1 if swap else 1]))

    return operator


class Vector:
    """A vector of doubles, of unsigned words or of truth values. Operations emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.width: int = value.type.count
        self.is_float: bool = value.type.element == DOUBLE

    __add__ = __radd__ = _binary("fadd", "add")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __truediv__ = _binary("fdiv", "udiv")
    __and__, __or__, __xor__ = _binary("", "and_"), _binary("", "or_"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")

    def __neg__(self) -> "Vector":
        return self.wrap(self.builder.fneg(self.value))

    def wrap(self, value: Any) -> "Vector":
        return Vector(self.builder, value)

    def like(self, other: Any) -> "Vector":
        """A vector of this type from another, or from a Python number."""
        if isinstance(other, Vector):
            return other
        return splat(self.builder, ir.Constant(self.value.type.element, other), self.width)

    def compare(self, relation: str, other: Any) -> "Vector":
        """False where either is NaN, except for "!="."""
        if not self.is_float:
            emit = self.builder.icmp_unsigned
        else:
            emit = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return self.wrap(emit(relation, self.value, self.like(other).value))

    def select(self, then: "Vector", otherwise: Any) -> "Vector":
        return self.wrap(self.builder.select(self.value, then.value, then.like(otherwise).value))

    def any(self) -> Any:
        """One truth value: whether any lane is true."""
        bits = self.builder.bitcast(self.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def reinterpret(self) -> "Vector":
        """The same bits as words if they are doubles, and the other way round."""
        other = ir.VectorType(WORD if self.is_float else DOUBLE, self.width)
        return self.wrap(self.builder.bitcast(self.value, other))

    def convert(self) -> "Vector":
        """The same whole numbers, which must be below 2**52, in the other type."""
        if self.is_float:
            return (self + 2.0**52).reinterpret() & (2**52 - 1)
        return (self | 0x433 << 52).reinterpret() - 2.0**52

    def llvm(self, name: str, *others: Any) -> "Vector":
        """An LLVM intrinsic such as sqrt or fma."""
        operands = [self.value, *(self.like(other).value for other in others)]
        return self.wrap(
            call(self.builder, f"llvm.{name}.v{self.width}f64", self.value.type, operands)
        )


def splat(builder: Any, scalar: Any, width: int) -> Vector:
    """The scalar in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    first = builder.insert_element(empty, scalar, INDEX(0))
    zeros = ir.Constant(ir.VectorType(INDEX, width), None)
    return Vector(builder, builder.shuffle_vector(first, empty, zeros))


def call(builder: Any, name: str, result: Any, operands: list[Any]) -> Any:
    """Call a function by name, declaring it first if need be."""
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(
            builder.module, ir.FunctionType(result, [x.type for x in operands]), name
        )
    return builder.call(function, operands)
