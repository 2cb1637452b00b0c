"""LLVM's intermediate language as text, written through Python's operators."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

FLOAT, INT, BOOL, POINTER = "double", "i64", "i1", "ptr"
_RANKS = {BOOL: 0, INT: 1, FLOAT: 2, POINTER: 3}
_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}

# Without these, LLVM splits vectors of 512 bits in two, and spills registers across cache lines.
_ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "frame-pointer"="all"'


class Untranslatable(TypeError):
    """Python that the translator could not give its meaning. The message names the construct."""


def type_of(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def suffix_of(width: int) -> str:
    """How an intrinsic's name says that it takes that many doubles."""
    return "f64" if width == 1 else f"v{width}f64"


def literal(number: Any, kind: str, width: int = 1) -> str:
    if kind == FLOAT:
        text = "0x" + struct.pack(">d", number).hex()
    elif kind == BOOL:
        text = "true" if number else "false"
    else:
        text = str((int(number) + 2**63) % 2**64 - 2**63)
    return text if width == 1 else f"splat ({kind} {text})"


class Module:
    """Definitions and declarations, by name."""

    def __init__(self, has_fma: bool, vector_lanes: int) -> None:
        self.has_fma, self.vector_lanes = has_fma, vector_lanes
        self.parts: dict[str, str] = {}
        self._metadata = ['!0 = !{!"plmm"}', "!1 = !{}"]
        self._tags = {"constants": ", !invariant.load !1", "any": ""}

    def tag(self, memory: str) -> str:
        """Memories with different names never meet, so LLVM may reorder their uses."""
        if memory not in self._tags:
            k = len(self._metadata)
            self._metadata += f'!{k} = !{{!"{memory}", !0}}', f"!{k + 1} = !{{!{k}, !{k}, i64 0}}"
            self._tags[memory] = f", !tbaa !{k + 1}"
        return self._tags[memory]

    def no_unrolling(self) -> str:
        k = len(self._metadata)
        self._metadata += (
            f"!{k} = distinct !{{!{k}, !{k + 1}}}",
            f'!{k + 1} = !{{!"llvm.loop.unroll.disable"}}',
        )
        return f", !llvm.loop !{k}"

    def declare(self, name: str, result: str, operands: list[str]) -> None:
        self.parts.setdefault(name, f"declare {result} @{name}({', '.join(operands)})")

    def constants(self, values: tuple[float, ...]) -> str:
        """The name of a global array."""
        name = f"constants{len(self.parts)}"
        entries = ", ".join(f"double {literal(value, FLOAT)}" for value in values)
        self.parts[name] = f"@{name} = private constant [{len(values)} x double] [{entries}]"
        return f"@{name}"

    def __str__(self) -> str:
        return "\n".join([*self.parts.values(), *self._metadata, ""])


class Function:
    """A function as it is being written. `close` adds it to the module."""

    def __init__(
        self, module: Module, name: str, *parameters: tuple[str, int], linkage: str = ""
    ) -> None:
        self.module, self._name, self._linkage = module, name, linkage
        self.arguments = [Value(self, f"%a{k}", *kind) for k, kind in enumerate(parameters)]
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._count = 0
        self.writes = 0  # to states and tables, so far
        self.is_one_path = False  # whether it works on blocks of width 1, outside a masked batch
        self.width = 1  # the blocks that it runs side by side: more than one in a masked batch
        self.mask: Value | None = None  # there: negative in the lanes that may write, if not all

    def close(self, result: "Value | None" = None, attributes: str = "") -> None:
        self.do("ret void" if result is None else f"ret {result}")
        kind = "void" if result is None else result.type
        head = f"define {self._linkage} {kind} @{self._name}({', '.join(map(str, self.arguments))})"
        body = [f"{head} {_ATTRIBUTES} {attributes} {{", *self._stack, *self._lines, "}"]
        self.module.parts[self._name] = "\n".join(body)

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def emit(self, instruction: str, kind: str, width: int = 1) -> "Value":
        self._count += 1
        self._lines.append(f"%v{self._count} = {instruction}")
        return Value(self, f"%v{self._count}", kind, width)

    def value(self, number: Any, kind: str | None = None, width: int = 1) -> "Value":
        """A value of at least that kind and width, from a narrower one or a Python number."""
        if not isinstance(number, Value):
            kind = kind or kind_of(number)
            if _RANKS[kind_of(number)] > _RANKS[kind]:
                raise Untranslatable(f"cannot use {number!r} as {kind}")
            return Value(self, literal(number, kind, width), kind, width)
        value, kind = number, kind or number.kind
        if _RANKS[value.kind] > _RANKS[kind] or value.width not in (1, width):
            raise Untranslatable(f"cannot use {value.type} as {type_of(kind, width)}")
        if (value.kind, kind) == (INT, FLOAT) and value.width > 1:  # AVX2 has no such conversion
            value = (value + (0x4338 << 48)).reinterpret() - 1.5 * 2.0**52
        elif value.kind != kind:
            change = "inttoptr" if kind == POINTER else _WIDENING[value.kind, kind]
            value = value.cast(change, kind)
        if value.width != width:
            vector = type_of(kind, width)
            first = self.emit(f"insertelement {vector} poison, {value}, i64 0", kind, width)
            order = f"<{width} x i32> zeroinitializer"
            value = self.emit(f"shufflevector {first}, {vector} poison, {order}", kind, width)
        return value

    def common(self, *numbers: Any, least: str = BOOL) -> list["Value"]:
        """The numbers as values of one type."""
        kind = max([least, *map(kind_of, numbers)], key=_RANKS.__getitem__)
        width = max(number.width if isinstance(number, Value) else 1 for number in numbers)
        return [self.value(number, kind, width) for number in numbers]

    def select(self, condition: "Value", then: Any, otherwise: Any) -> "Value":
        a, b = self.common(then, otherwise)
        a, b = (self.value(x, x.kind, max(x.width, condition.width)) for x in (a, b))
        return self.emit(f"select {condition}, {a}, {b}", a.kind, a.width)

    def call(
        self,
        callee: "str | Value",
        kind: str | None,
        *operands: "Value",
        width: int = 1,
        memory: str = "any",
    ) -> Any:
        """Call a function by its name or its address. A kind of None means no result."""
        result = "void" if kind is None else type_of(kind, width)
        if isinstance(callee, str):
            self.module.declare(callee, result, [x.type for x in operands])
        target = f"@{callee}" if isinstance(callee, str) else callee.name
        tag = self.module.tag(memory)
        instruction = f"call {result} {target}({', '.join(map(str, operands))}){tag}"
        return self.do(instruction) if kind is None else self.emit(instruction, kind, width)

    def variable(self, kind: str, width: int = 1, count: int = 1) -> "Value":
        """The address of room on the stack."""
        self._count += 1
        self._stack.append(f"%v{self._count} = alloca {type_of(kind, width)}, i64 {count}")
        if kind == INT and width > 1 and count == 1:  # it may serve as an index in idle lanes
            self._stack.append(f"store {type_of(kind, width)} zeroinitializer, ptr %v{self._count}")
        return Value(self, f"%v{self._count}", POINTER, 1)

    def label(self) -> str:
        self._count += 1
        return f"b{self._count}"

    def begin(self, label: str) -> None:
        """Start a basic block. The one before must have ended in a jump."""
        self.do(f"{label}:")

    def jump(self, label: str) -> None:
        self.do(f"br label %{label}")

    def branch(self, condition: "Value", then: str, otherwise: str) -> None:
        if condition.width > 1:
            raise Untranslatable("lanes cannot steer a branch")
        self.do(f"br {condition}, label %{then}, label %{otherwise}")

    @contextmanager
    def when(self, condition: "Value") -> Iterator[None]:
        inside, after = self.label(), self.label()
        self.branch(condition, inside, after)
        self.begin(inside)
        yield
        self.jump(after)
        self.begin(after)

    @contextmanager
    def count(
        self, start: Any, stop: Any, step: int = 1, *, is_rolled: bool = False
    ) -> Iterator[tuple["Value", str, str]]:
        """A loop over a range. Yields the counter, and the labels to continue and to break at."""
        counter = self.variable(INT)
        test, body, onward, after = (self.label() for _ in range(4))
        counter.store(self.value(start, INT))
        self.jump(test)
        self.begin(test)
        index = counter.load(INT)
        self.branch(index.compare("<" if step > 0 else ">", stop), body, after)
        self.begin(body)
        yield index, onward, after
        self.jump(onward)
        self.begin(onward)
        counter.store(self.emit(f"add nsw {index}, {step}", INT))
        self.do(f"br label %{test}{self.module.no_unrolling() if is_rolled else ''}")
        self.begin(after)

    @contextmanager
    def slices(self, lanes: int, width: int) -> Iterator[Any]:
        """A loop over that many lanes, a few at a time, so that their values fit in registers."""
        if width >= lanes:
            yield 0
            return
        with self.count(0, lanes, width, is_rolled=True) as (first, _, _):
            yield first


_WIDENING = {(BOOL, INT): "zext", (BOOL, FLOAT): "uitofp", (INT, FLOAT): "sitofp"}


def kind_of(number: Any) -> str:
    if isinstance(number, Value):
        return number.kind
    return BOOL if isinstance(number, bool) else INT if isinstance(number, int) else FLOAT


def _operator(on_floats: str, on_ints: str, least: str = INT) -> tuple[Callable[..., "Value"], ...]:
    """A method, and its reflected twin."""

    def apply(function: Function, left: Any, right: Any) -> "Value":
        a, b = function.common(left, right, least=least)
        instruction = on_floats if a.kind == FLOAT else on_ints
        if not instruction:
            raise Untranslatable(f"only integers have the operation {on_ints}")
        result = function.emit(f"{instruction} {a}, {b.name}", a.kind, a.width)
        if instruction in ("add", "sub") and isinstance(right, int):
            base, shift = a.shifted or (a, 0)
            result.shifted = base, shift + (right if instruction == "add" else -right)
        return result

    return (lambda a, b: apply(a.function, a, b)), (lambda a, b: apply(a.function, b, a))


class Value:
    """A number, or a vector of ``width`` of them. Operations on it emit instructions.

    Integers are signed, except that ``>>`` shifts zeros in.
    """

    __slots__ = ("function", "kind", "name", "shifted", "width")

    def __init__(self, function: Function, name: str, kind: str, width: int) -> None:
        self.function, self.name, self.kind, self.width = function, name, kind, width
        self.shifted: tuple[Value, int] | None = None  # if it is that value plus that number

    __add__, __radd__ = _operator("fadd", "add")
    __sub__, __rsub__ = _operator("fsub", "sub")
    __mul__, __rmul__ = _operator("fmul", "mul")
    __truediv__, __rtruediv__ = _operator("fdiv", "", FLOAT)
    _truncated_quotient = _operator("", "sdiv")[0]
    _signed_shift = _operator("", "ashr")[0]
    __lshift__, __rlshift__ = _operator("", "shl")
    __rshift__, __rrshift__ = _operator("", "lshr")
    __and__, __rand__ = _operator("", "and", BOOL)
    __or__, __ror__ = _operator("", "or", BOOL)
    __xor__, __rxor__ = _operator("", "xor", BOOL)

    @property
    def type(self) -> str:
        return type_of(self.kind, self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise Untranslatable("a value is known only when the code runs")

    def __neg__(self) -> "Value":
        if self.kind != FLOAT:
            return self.like(0) - self
        return self.function.emit(f"fneg {self}", FLOAT, self.width)

    def __invert__(self) -> "Value":
        return self ^ (True if self.kind == BOOL else -1)

    def __abs__(self) -> "Value":
        return self.compare("<", 0).select(-self, self) if self.kind == INT else self.llvm("fabs")

    def __floordiv__(self, divisor: Any) -> "Value":
        """The quotient rounded down, as in Python."""
        if isinstance(divisor, int) and divisor > 0 and divisor.bit_count() == 1:
            return self._signed_shift(divisor.bit_length() - 1)
        quotient = self._truncated_quotient(divisor)
        rest = self - quotient * divisor
        floor: Value = quotient - (rest.compare("!=", 0) & (rest ^ divisor).compare("<", 0))
        return floor

    def __mod__(self, divisor: Any) -> "Value":
        rest: Value = self - self // divisor * divisor
        return rest

    def __rfloordiv__(self, dividend: Any) -> "Value":
        return self.function.common(dividend, self)[0] // self

    def __rmod__(self, dividend: Any) -> "Value":
        return self.function.common(dividend, self)[0] % self

    def __pow__(self, exponent: Any) -> "Value":
        base = self.function.value(self, FLOAT, self.width)
        is_root = not isinstance(exponent, Value) and exponent == 0.5
        return base.llvm("sqrt") if is_root else base.llvm("pow", exponent)

    def like(self, other: Any) -> "Value":
        return self.function.value(other, self.kind, self.width)

    def cast(self, instruction: str, kind: str) -> "Value":
        target = type_of(kind, self.width)
        return self.function.emit(f"{instruction} {self} to {target}", kind, self.width)

    def compare(self, relation: str, other: Any) -> "Value":
        """False where either is NaN, except for "!="."""
        (a, b), name = self.function.common(self, other, least=INT), _RELATIONS[relation]
        if a.kind == FLOAT:
            instruction = f"fcmp {'u' if name == 'ne' else 'o'}{name}"
        else:
            instruction = f"icmp {'' if name in ('eq', 'ne') else 's'}{name}"
        return self.function.emit(f"{instruction} {a}, {b.name}", BOOL, a.width)

    def select(self, then: Any, otherwise: Any) -> "Value":
        return self.function.select(self, then, otherwise)

    def any(self) -> "Value":
        """Whether any lane is true."""
        if self.width == 1:
            return self
        bits = self.function.emit(f"bitcast {self} to i{self.width}", f"i{self.width}")
        return self.function.emit(f"icmp ne {bits}, 0", BOOL)

    def lane(self, index: Any) -> "Value":
        if self.width == 1:
            return self
        place = self.function.value(index, INT)
        return self.function.emit(f"extractelement {self}, {place}", self.kind)

    def lanes(self, first: int, count: int) -> "Value":
        if count == self.width:
            return self
        order = f"<{count} x i32> <{', '.join(f'i32 {first + k}' for k in range(count))}>"
        return self.function.emit(
            f"shufflevector {self}, {self.type} poison, {order}", self.kind, count
        )

    def with_lane(self, index: int, number: "Value") -> "Value":
        return self.function.emit(
            f"insertelement {self}, {number}, i64 {index}", self.kind, self.width
        )

    def reinterpret(self) -> "Value":
        """The same bits as integers if they are doubles, and the other way round."""
        return self.cast("bitcast", INT if self.kind == FLOAT else FLOAT)

    def convert(self) -> "Value":
        """The same whole numbers, which must be below 2**52, in the other type."""
        if self.kind == FLOAT:
            return (self + 2.0**52).reinterpret() & (2**52 - 1)
        return self.to_float()

    def to_float(self, plus: float = 0.0) -> "Value":
        """Integers below 2**52 as doubles, plus a number for which 2**52 - plus is exact."""
        return (self | 0x433 << 52).reinterpret() - (2.0**52 - plus)

    def llvm(self, name: str, *others: Any) -> "Value":
        """An LLVM intrinsic such as sqrt."""
        operands = self.function.common(self, *others, least=FLOAT)
        width = operands[0].width
        callee = f"llvm.{name}.{suffix_of(width)}"
        result: Value = self.function.call(callee, FLOAT, *operands, width=width)
        return result

    def opaque(self) -> "Value":
        """The same doubles or integers, but LLVM forgets how they were made."""
        if self.kind == FLOAT:
            return self.llvm("arithmetic.fence")
        return self.reinterpret().opaque().reinterpret()

    def fma(self, factor: Any, term: Any) -> "Value":
        """self * factor + term, with one rounding on a processor that has such an instruction."""
        if self.function.module.has_fma:
            return self.llvm("fma", factor, term)
        unfused: Value = self * factor + term
        return unfused

    # On addresses, of doubles or of other things of their size:

    def offset(self, count: Any) -> "Value":
        index = self.function.value(count, INT, count.width if isinstance(count, Value) else 1)
        return self.function.emit(f"getelementptr double, {self}, {index}", POINTER, index.width)

    def load(self, kind: str = FLOAT, width: int = 1, memory: str = "any") -> "Value":
        tag = self.function.module.tag(memory)
        instruction = f"load {type_of(kind, width)}, {self}{_alignment(kind)}{tag}"
        return self.function.emit(instruction, kind, width)

    def store(self, value: "Value", memory: str = "any") -> None:
        tag = self.function.module.tag(memory)
        self.function.do(f"store {value}, {self}{_alignment(value.kind)}{tag}")

    def prefetch(self) -> None:
        """Start to bring this line into the cache. Any address will do."""
        hints = (Value(self.function, hint, "i32", 1) for hint in "131")  # to write, soon, as data
        self.function.call("llvm.prefetch.p0", None, self, *hints)

    def update(self, value: "Value", memory: str = "any") -> None:
        """Store the lanes of the function's mask."""
        if (mask := self.function.mask) is not None:
            value = mask.compare("<", 0).select(value, self.load(value.kind, value.width, memory))
            if memory != "any":  # else LLVM makes it a masked store, which is very slow on AMD's
                value = value.opaque()
        self.store(value, memory)


def _alignment(kind: str) -> str:
    return "" if kind == BOOL else ", align 8"
