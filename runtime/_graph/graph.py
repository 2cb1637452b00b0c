"""The record of one trace, and the real operations from which all others are made."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .program import INPUTS, LIBRARY, SPECIAL, VECTOR, VECTOR_BINARY, Node, TooLong, Untraceable

_LARGEST_UNROLLED_POWER = 16
_LEAST_WORK, _WORK_AN_OPERATION = 150_000, 5  # operations, in all runs through the branches


class Value(NamedTuple):
    """A traced number, as positions in the graph."""

    real: int
    imag: int | None = None
    is_condition: bool = False
    is_python_bool: bool = False  # known to be, so that + counts and does not mean `or`


class Graph:
    """Nodes in order of first use. Equal nodes are shared."""

    def __init__(self, most: int) -> None:
        self._most, self.work_left = most, max(_LEAST_WORK, _WORK_AN_OPERATION * most)
        self.decide: Callable[[int], bool] = self.cannot_decide  # the outcome of a condition
        self.is_partial = False  # it is NaN in places where the function raises an error
        self.changes_state = False  # the function has written into y
        self._tables: dict[bytes, int] = {}
        self.nodes: list[Node] = []
        self.constants: list[float] = []
        self.refusal: Untraceable | None = None
        self._positions: dict[Node, int] = {}
        self._constant_positions: dict[str, int] = {}

    def refuse(self, reason: str, kind: type[Untraceable] = Untraceable) -> NoReturn:
        """Stop the trace. The refusal is also kept, in case the user's code catches it."""
        self.refusal = kind(reason)
        raise self.refusal

    def cannot_decide(self, condition: int) -> NoReturn:
        self.refuse("it keeps state: it uses a value from an earlier call")

    def node(self, name: str, *operands: int) -> int:
        self.work_left -= 1
        if self.work_left < 0:
            self.refuse("its branches take too long to follow", TooLong)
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

    def table(self, numbers: Any) -> int:
        """The index of the first of these numbers among the constants, for "lookup"."""
        values = np.asarray(numbers, dtype=float)
        first = self._tables.setdefault(values.tobytes(), len(self.constants))
        if first == len(self.constants):
            self.constants += values.tolist()
        return first

    def search(self, knots: Any, value: int, side: str = "right") -> int:
        """``np.searchsorted``, by bisection. NaN gives a place at one end."""
        node, length = self.node, 2 ** len(knots).bit_length()
        # Place n lies between entries n and n + 1.
        first = self.table([-np.inf, *knots, *[np.inf] * (length - len(knots))])
        place = start = self.constant(first)
        for shift in range(1, length.bit_length()):
            trial = node("add", place, self.constant(length >> shift))
            knot = node("lookup", trial)
            if side == "right":
                place = node("where", node("below", value, knot), place, trial)
            else:
                place = node("where", node("below", knot, value), trial, place)
        found, last = node("subtract", place, start), self.constant(len(knots))
        found = node("where", node("below", last, found), last, found)
        return node("interval", found, value, start)

    def number_at(self, position: int) -> float | None:
        """The value of a node, if it is a constant."""
        name, operands = self.nodes[position]
        return self.constants[operands[0]] if name == "constant" else None

    def select(self, condition: int, then: Sequence[int], otherwise: Sequence[int]) -> list[int]:
        """One of two lists of nodes. What both do alike is done once, after the choice."""
        known: dict[tuple[int, int], int] = {}

        def choose(a: int, b: int, depth: int) -> int:
            if a != b and (a, b) not in known:
                (name, first), (other, second) = self.nodes[a], self.nodes[b]
                if name == other and name not in _OPAQUE and depth < _DEEPEST:
                    operands = [choose(x, y, depth + 1) for x, y in zip(first, second, strict=True)]
                    known[a, b] = self.node(name, *operands)
                else:
                    known[a, b] = self.node("where", condition, a, b)
            return known.get((a, b), a)

        return [choose(a, b, 0) for a, b in zip(then, otherwise, strict=True)]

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
        is_ambiguous = name == ("invert" if a.is_python_bool and b.is_python_bool else "add")
        if a.is_condition and b.is_condition and is_ambiguous:
            self.refuse("it adds or inverts conditions, which NumPy and Python do differently")
        logical = _LOGICAL.get(name)
        if logical and (name.startswith("logical") or all(v.is_condition for v in values)):
            truths = [self.node("not_equal", value.real, self.constant(0)) for value in values]
            is_python = name.startswith("bitwise") and a.is_python_bool and b.is_python_bool
            return Value(
                self.node(logical, *[*truths, self.constant(0)][:2]), None, True, is_python
            )
        operands = [value.real for value in values]
        if name in _COMPARISONS:
            primitive, step = _COMPARISONS[name]
            return Value(self.node(primitive, *operands[::step]), None, True)
        if name in ("isnan", "isinf", "isfinite"):
            zero_or_nan = self.node("multiply", a.real, self.constant(0))
            is_finite = self.node("equal", *[zero_or_nan] * 2)
            is_nan = self.node("not_equal", *[a.real] * 2)
            is_infinite = self.node("equal", is_finite, is_nan)
            return Value({"isnan": is_nan, "isinf": is_infinite}.get(name, is_finite), None, True)
        selects = name in ("where", "multiply", "maximum", "minimum")
        is_condition = selects and all(value.is_condition for value in values)
        is_python = is_condition and name == "multiply" and a.is_python_bool and b.is_python_bool
        return Value(self._real(name, *operands), None, is_condition and not is_python)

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
        if name in _PLAIN or name == "where" or name.startswith(SPECIAL):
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
            case "floor":
                return node("cell", node("floor", a), a)
            case "rint":
                return node("cell", node("rint", a), node("add", a, constant(0.5)))
            case "ceil":
                return node("negative", self._real("floor", node("negative", a)))
            case "trunc":
                return node(
                    "where",
                    node("less", a, constant(0)),
                    self._real("ceil", a),
                    self._real("floor", a),
                )
            case "floor_divide" | "remainder":
                return self._quotient_and_remainder(a, rest[0])[name == "remainder"]
            case "fmod":
                size = self._real("remainder", node("absolute", a), node("absolute", rest[0]))
                return node("where", node("less", a, constant(0)), node("negative", size), size)
            case "copysign":
                size = node("absolute", a)
                sign = node("add", rest[0], node("divide", constant(1), rest[0]))
                is_negative = node(
                    "where",
                    node("equal", rest[0], constant(0)),
                    node("below", sign, constant(0)),
                    node("less", rest[0], constant(0)),
                )
                return node("where", is_negative, node("negative", size), size)
            case "fmax" | "fmin":
                both = node("maximum" if name == "fmax" else "minimum", a, rest[0])
                first = node("where", node("not_equal", a, a), rest[0], both)
                return node("where", node("not_equal", rest[0], rest[0]), a, first)
            case "deg2rad" | "radians":
                return node("multiply", a, constant(np.pi / 180))
            case "rad2deg" | "degrees":
                return node("multiply", a, constant(180 / np.pi))
            case "float_power":
                return node("power", a, *rest)
            case "logaddexp":
                gap = self.magnitude(node("subtract", a, rest[0]))
                larger = node("where", node("below", a, rest[0]), rest[0], a)
                value = node("add", larger, node("log1p", node("exp", node("negative", gap))))
                return node(
                    "where", node("equal", a, rest[0]), node("add", a, constant(np.log(2))), value
                )
        self.refuse(f"it calls {name}, which the compiler does not know")

    def magnitude(self, a: int) -> int:
        """The absolute value, for a use in which its kink does not show."""
        return self.node(
            "where", self.node("below", a, self.constant(0)), self.node("negative", a), a
        )

    def _quotient_and_remainder(self, x: int, m: int) -> tuple[int, int]:
        """Python's divmod."""
        node, zero = self.node, self.constant(0)
        left = node("fmod", x, m)
        is_wrong = node(
            "where", node("below", m, zero), node("below", zero, left), node("below", left, zero)
        )
        whole = node("rint", node("divide", node("subtract", x, left), m))
        whole = node(
            "where", node("equal", m, zero), node("divide", x, m), node("subtract", whole, is_wrong)
        )
        quotient = node("cell", whole, node("divide", x, m))
        rest = node("where", is_wrong, node("add", left, m), left)
        return quotient, node("remainder", rest, x, m, quotient)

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
                size = node("add", self.magnitude(c), self.magnitude(d))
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


_PLAIN = frozenset((*VECTOR, *VECTOR_BINARY, *LIBRARY)) - {"floor", "rint", "fmod"}
_OPAQUE = (*INPUTS, "where")
_DEEPEST = 200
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
    "logical_xor": "not_equal",
    "bitwise_xor": "not_equal",
    "logical_not": "equal",
    "invert": "equal",
}
