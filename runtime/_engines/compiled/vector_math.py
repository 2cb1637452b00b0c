"""Elementary functions and random numbers on whole vectors, good to a few units of rounding.

The C library works on one number at a time, and a call of it would undo the vectorisation.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

from llvmlite import ir

from ..._methods.normals import ANGLE_BITS, RADIUS_BITS
from ..._trace.program import LIBRARY
from .vector import DOUBLE, INDEX, Vector, call

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068001")
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which lands in the low bits
_LARGEST_ANGLE = 1e9  # beyond it the C library reduces the argument

# The multipliers and key increments of Philox4x64 (Salmon, Moraes, Dror and Shaw, 2011).
_PHILOX_MULTIPLIERS = (0xD2E7470EE14C6C93, 0xCA5A826395121157)
_PHILOX_INCREMENTS = (0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B)
_PHILOX_ROUNDS = 10


def _pieces(number: Fraction, count: int) -> list[float]:
    """Doubles of falling size that add up to the number."""
    pieces = []
    for _ in range(count):
        pieces.append(float(number))
        number -= Fraction(pieces[-1])
    return pieces


def _polynomial(x: Vector, coefficients: list[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.llvm("fmuladd", x, coefficient)
    return total


def _reduce(x: Vector, period: Fraction, pieces: int) -> tuple[Vector, Vector]:
    """x less its nearest multiple k of the period, and words whose low bits hold k."""
    shifted = x.llvm("fma", float(1 / period), _ROUNDER)
    for piece in _pieces(period, pieces):
        x = (shifted - _ROUNDER).llvm("fma", -piece, x)
    return x, shifted.reinterpret()


def exp(x: Vector) -> Vector:
    x = x.compare(">", 710.0).select(x.like(710.0), x)
    x = x.compare("<", -750.0).select(x.like(-750.0), x)
    r, k = _reduce(x, _LN2, 2)
    # Two factors of about 2**(k/2) reach both infinity and the subnormal numbers.
    exponents = (k + 2 * 1023) & 0xFFF
    half = exponents >> 1
    series = _polynomial(r, [1 / math.factorial(n) for n in range(14)])
    return series * (half << 52).reinterpret() * ((exponents - half) << 52).reinterpret()


def _log_of_normal(x: Vector, shift: Vector | float = 0.0) -> Vector:
    """log(x / 2**shift) for finite x that is not subnormal."""
    centred = x.reinterpret() + (x.like(1.0).reinterpret() - x.like(0.5**0.5).reinterpret())
    exponent = centred >> 52
    mantissa = (x.reinterpret() - ((exponent - 1023) << 52)).reinterpret()
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    series = (s * square).llvm(
        "fmuladd", _polynomial(square, [2 / n for n in range(3, 23, 2)]), s + s
    )
    return (exponent.convert() - 1023.0 - shift).llvm("fmuladd", float(_LN2), series)


def log(x: Vector) -> Vector:
    small = x.compare("<", 2.0**-1000)
    value = _log_of_normal(small.select(x * 2.0**100, x), small.select(x.like(100.0), 0.0))
    value = x.compare("<", math.inf).select(value, x)
    value = x.compare("==", 0.0).select(x.like(-math.inf), value)
    return x.compare("<", 0.0).select(x.like(math.nan), value)


def _turned_sine(r: Vector, quarters: Vector) -> Vector:
    """sin(r + quarters * π/2), for |r| up to π/4."""
    square = r * r
    odd = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)])
    cosine = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(9)])
    value = (quarters & 1).compare("!=", 0).select(cosine, (r * square).llvm("fmuladd", odd, r))
    return (value.reinterpret() ^ ((quarters & 2) << 62)).reinterpret()


def _sine(name: str, x: Vector) -> Vector:
    r, k = _reduce(x, _PI / 2, 3)
    value, builder = _turned_sine(r, k + int(name == "cos")), x.builder
    large, before = x.llvm("fabs").compare(">", _LARGEST_ANGLE), builder.block
    with builder.if_then(large.any(), likely=False):
        mended, inside = large.select(lane_by_lane(name, x), value), builder.block
    result = builder.phi(x.value.type)
    result.add_incoming(value.value, before)
    result.add_incoming(mended.value, inside)
    return x.wrap(result)


def lane_by_lane(name: str, *operands: Vector) -> Vector:
    """A function of the C library, through a loop that is kept out of line."""
    first, kind = operands[0], operands[0].value.type
    loop_name = f"plmm_{name}_{first.width}"
    if loop_name not in first.builder.module.globals:
        function = ir.Function(
            first.builder.module, ir.FunctionType(kind, [kind] * len(operands)), loop_name
        )
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        result = function.args[0]
        for lane in map(INDEX, range(first.width)):
            scalars = [builder.extract_element(argument, lane) for argument in function.args]
            result = builder.insert_element(result, call(builder, name, DOUBLE, scalars), lane)
        builder.ret(result)
    return first.wrap(call(first.builder, loop_name, kind, [x.value for x in operands]))


def _extreme(relation: str, a: Vector, b: Vector) -> Vector:
    """The larger or smaller, and NaN if either is."""
    return (a.compare(relation, b) | a.compare("!=", a)).select(a, b)


def _truth(relation: str, a: Vector, b: Vector) -> Vector:
    return a.compare(relation, b).select(a.like(1.0), 0.0)


# The operations of a traced program, apart from those that Python has an operator for.
FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "negative": Vector.__neg__,
    "absolute": lambda x: x.llvm("fabs"),
    "sqrt": lambda x: x.llvm("sqrt"),
    "floor": lambda x: x.llvm("floor"),
    "ceil": lambda x: x.llvm("ceil"),
    "exp": exp,
    "log": log,
    "sin": partial(_sine, "sin"),
    "cos": partial(_sine, "cos"),
    "maximum": partial(_extreme, ">"),
    "minimum": partial(_extreme, "<"),
    "less": partial(_truth, "<"),
    "less_equal": partial(_truth, "<="),
    "equal": partial(_truth, "=="),
    "not_equal": partial(_truth, "!="),
    "where": lambda condition, a, b: condition.compare("!=", 0.0).select(a, b),
    **{name: partial(lane_by_lane, c_name) for name, c_name in LIBRARY.items()},
}


def _wide_product(x: Vector, factor: int) -> tuple[Vector, Vector]:
    """The high and low words of x * factor, from the 32-bit products that SIMD units have."""
    mask = 2**32 - 1
    low, high = x & mask, x >> 32
    bottom = low * (factor & mask)
    first = high * (factor & mask) + (bottom >> 32)
    second = low * (factor >> 32) + (first & mask)
    return high * (factor >> 32) + (first >> 32) + (second >> 32), (second << 32) | (bottom & mask)


def philox(counter: list[Vector], key: list[Vector]) -> list[Vector]:
    """The four words that `numpy.random.Philox` gives for the counter."""
    a, b, c, d = counter
    for _ in range(_PHILOX_ROUNDS):
        high_a, low_a = _wide_product(a, _PHILOX_MULTIPLIERS[0])
        high_c, low_c = _wide_product(c, _PHILOX_MULTIPLIERS[1])
        a, b, c, d = high_c ^ b ^ key[0], low_c, high_a ^ d ^ key[1], low_a
        key = [k + step for k, step in zip(key, _PHILOX_INCREMENTS, strict=True)]
    return [a, b, c, d]


def box_muller(word: Vector) -> tuple[Vector, Vector]:
    """Two normal numbers, as in `_random`."""
    uniform = ((word >> ANGLE_BITS).convert() + 0.5) * 2.0**-RADIUS_BITS
    radius = (-2.0 * _log_of_normal(uniform)).llvm("sqrt")
    quarter = 2 ** (ANGLE_BITS - 2)
    turn = word + quarter // 2
    r = ((turn & (quarter - 1)).convert() + (0.5 - quarter // 2)) * (math.pi / 2 / quarter)
    quarters = turn >> (ANGLE_BITS - 2)
    return radius * _turned_sine(r, quarters + 1), radius * _turned_sine(r, quarters)
