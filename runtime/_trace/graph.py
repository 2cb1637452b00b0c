"""The record of one trace, and the real operations from which all others are made."""

import numbers
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .program import LIBRARY, VECTOR, VECTOR_BINARY, Node, TooLong, Untraceable

_LARGEST_UNROLLED_POWER = 64


class Value(NamedTuple):
    """A traced number, as positions in the graph."""

    real: int
    imag: int | None = None
    is_condition: bool = False


class Graph:
    """Nodes in order of first use. Equal nodes are shared."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.nodes: list[Node] = []
        self.constants: list[float] = []
        self.refusal: Untraceable | None = None
        self._positions: dict[Node, int] = {}
        self._constant_positions: dict[str, int] = {}

    def refuse(self, reason: str, kind: type[Untraceable] = Untraceable) -> NoReturn:
        """Stop the trace. The refusal is also kept, in case the user's code catches it."""
        self.refusal = kind(reason)
        raise self.refusal

    def node(self, name: str, *operands: int) -> int:
        position = self._positions.setdefault((name, operands), len(self.nodes))
        if position == len(self.nodes):
            if position >= self._most:
                self.refuse(
                    f"it takes more than the limit of {self._most:,} scalar operations", TooLong
                )
            self.nodes.append((name, operands))
        return position

    def constant(self, number: float) -> int:
        index = self._constant_positions.setdefault(float(number).hex(), len(self.constants))
        if index == len(self.constants):
            self.constants.append(float(number))
        return self.node("constant", index)

    def lift(self, number: Any) -> Value:
        if type(number) is float:
            return Value(self.constant(number))
        if isinstance(number, bool | np.bool_):
            return Value(self.constant(float(number)), None, True)
        if isinstance(number, numbers.Real):
            return Value(self.constant(float(number)))
        if isinstance(number, numbers.Complex):
            return Value(self.constant(complex(number).real), self.constant(complex(number).imag))
        self.refuse(f"it computes with a {type(number).__name__}, which is not a number")

    def apply(self, name: str, *values: Value) -> Value:
        """The NumPy function of that name."""
        a, b = values[0], values[-1]
        if name in _PLAIN and a.imag is None is b.imag and not (a.is_condition and b.is_condition):
            return Value(
                self.node(name, a.real) if len(values) == 1 else self.node(name, a.real, b.real)
            )
        if name in ("positive", "conjugate", "real") and values[0].imag is None:
            return values[0]
        if any(value.imag is not None for value in values):
            return self._complex(name, values)
        if all(value.is_condition for value in values) and name in ("add", "subtract", "negative"):
            self.refuse("it adds or negates conditions, which NumPy and Python do differently")
        logical = _LOGICAL.get(name)
        if logical and (name.startswith("logical") or all(v.is_condition for v in values)):
            truths = [self.node("not_equal", value.real, self.constant(0)) for value in values]
            return Value(self.node(logical, *[*truths, self.constant(0)][:2]), None, True)
        operands = [value.real for value in values]
        if name in _COMPARISONS:
            primitive, step = _COMPARISONS[name]
            return Value(self.node(primitive, *operands[::step]), None, True)
        selects = name in ("where", "multiply", "maximum", "minimum")
        is_condition = selects and all(value.is_condition for value in values)
        return Value(self._real(name, *operands), None, is_condition)

    def power(self, base: Value, exponent: float) -> Value:
        """A known exponent. Multiples of one half need no call of pow."""
        halves = 2 * abs(exponent)
        whole = halves % 2 == 0
        if halves % 1 or halves > 2 * _LARGEST_UNROLLED_POWER or not (whole or base.imag is None):
            return self.apply("power", base, self.lift(exponent))
        result = None if whole else self.apply("sqrt", base)
        for bit in reversed(f"{int(abs(exponent)):b}"):
            if bit == "1":
                result = base if result is None else self.apply("multiply", result, base)
            base = self.apply("multiply", base, base)
        result = result or self.lift(1.0)
        return self.apply("divide", self.lift(1.0), result) if exponent < 0 else result

    def _real(self, name: str, a: int, *rest: int) -> int:
        node, constant = self.node, self.constant
        if name in VECTOR or name in VECTOR_BINARY or name in LIBRARY or name == "where":
            return node(name, a, *rest)
        match name:
            case "fabs":
                return node("absolute", a)
            case "square":
                return node("multiply", a, a)
            case "reciprocal":
                return node("divide", constant(1), a)
            case "imag":
                return constant(0)
            case "clip":
                return node("minimum", node("maximum", a, rest[0]), rest[1])
            case "sign" | "heaviside":
                below, at_zero = (constant(0), rest[0]) if rest else (constant(-1), a)
                value = node("where", node("equal", a, constant(0)), at_zero, a)
                value = node("where", node("less", a, constant(0)), below, value)
                return node("where", node("less", constant(0), a), constant(1), value)
            case "remainder":
                left = node("fmod", a, rest[0])
                signs = node("multiply", self._real("sign", left), self._real("sign", rest[0]))
                return node(
                    "where", node("less", signs, constant(0)), node("add", left, *rest), left
                )
        self.refuse(f"it calls {name}, which the compiler does not know")

    def _complex(self, name: str, values: tuple[Value, ...]) -> Value:
        node = self.node
        parts = [(v.real, self.constant(0) if v.imag is None else v.imag) for v in values]
        (a, b), (c, d) = parts[0], parts[-1]

        def times(x: int, y: int) -> int:
            return node("multiply", x, y)

        match name:
            case "add" | "subtract":
                return Value(node(name, a, c), node(name, b, d))
            case "multiply":
                real = node("subtract", times(a, c), times(b, d))
                return Value(real, node("add", times(a, d), times(b, c)))
            case "divide":
                # Scaling by the modulus first keeps the squares from overflowing.
                size = node("add", node("absolute", c), node("absolute", d))
                c, d = node("divide", c, size), node("divide", d, size)
                size = times(size, node("add", times(c, c), times(d, d)))
                real = node("add", times(a, c), times(b, d))
                imag = node("subtract", times(b, c), times(a, d))
                return Value(node("divide", real, size), node("divide", imag, size))
            case "square":
                return self._complex("multiply", values * 2)
            case "positive":
                return values[0]
            case "negative":
                return Value(node(name, a), node(name, b))
            case "conjugate":
                return Value(a, node("negative", b))
            case "real" | "imag":
                return Value(a if name == "real" else b)
            case "absolute":
                return Value(node("hypot", a, b))
            case "exp":
                return Value(
                    times(node("exp", a), node("cos", b)), times(node("exp", a), node("sin", b))
                )
            case "where" if values[0].imag is None:
                return Value(node(name, a, parts[1][0], c), node(name, a, parts[1][1], d))
        self.refuse(f"it calls {name} on a complex number, which the compiler does not know")


_PLAIN = frozenset((*VECTOR, *VECTOR_BINARY, *LIBRARY))
_COMPARISONS = {
    "less": ("less", 1),
    "less_equal": ("less_equal", 1),
    "greater": ("less", -1),
    "greater_equal": ("less_equal", -1),
    "equal": ("equal", 1),
    "not_equal": ("not_equal", 1),
}
_LOGICAL = {
    "logical_and": "minimum",
    "bitwise_and": "minimum",
    "logical_or": "maximum",
    "bitwise_or": "maximum",
    "logical_not": "equal",
    "invert": "equal",
}
