"""Elementary functions and random numbers on whole vectors, good to a few units of rounding.

The C library works on one number at a time, and a call of it would undo the vectorisation.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

from ..._methods.normals import ANGLE_BITS, RADIUS_BITS
from ..._trace.program import SPECIAL
from .ir import FLOAT, Value

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068001")
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which lands in the low bits
_LARGEST_ANGLE = 1e9  # beyond it the C library reduces the argument

# The multipliers and key increments of Philox4x64 (Salmon, Moraes, Dror and Shaw, 2011).
_PHILOX_MULTIPLIERS = (0xD2E7470EE14C6C93, 0xCA5A826395121157)
_PHILOX_INCREMENTS = (0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B)
_PHILOX_ROUNDS = 10


def _pieces(number: Fraction, count: int, bits: int) -> list[float]:
    """Doubles of falling size, each with that many bits, that add up to the number."""
    pieces = []
    for _ in range(count):
        mantissa, exponent = math.frexp(number)
        pieces.append(math.ldexp(round(mantissa * 2**bits), exponent - bits))
        number -= Fraction(pieces[-1])
    return pieces


def _polynomial(x: Value, coefficients: list[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.fma(x, coefficient)
    return total


def _reduce(x: Value, period: Fraction, pieces: int) -> tuple[Value, Value]:
    """x less its nearest multiple k of the period, and words whose low bits hold k."""
    shifted = x.fma(float(1 / period), _ROUNDER)
    # Without a fused multiply-add, k times a piece is exact only if the piece is short.
    has_fma = x.function.module.has_fma
    for piece in _pieces(period, pieces, 53) if has_fma else _pieces(period, 2 * pieces + 1, 23):
        x = (shifted - _ROUNDER).fma(-piece, x)
    return x, shifted.reinterpret()


def exp(x: Value) -> Value:
    x = x.compare(">", 710.0).select(x.like(710.0), x)
    x = x.compare("<", -750.0).select(x.like(-750.0), x)
    r, k = _reduce(x, _LN2, 2)
    # Two factors of about 2**(k/2) reach both infinity and the subnormal numbers.
    exponents = (k + 2 * 1023) & 0xFFF
    half = exponents >> 1
    series = _polynomial(r, [1 / math.factorial(n) for n in range(14)])
    return series * (half << 52).reinterpret() * ((exponents - half) << 52).reinterpret()


def _log_of_normal(x: Value, shift: Value | float = 0.0) -> Value:
    """log(x / 2**shift) for finite x that is not subnormal."""
    centred = x.reinterpret() + (x.like(1.0).reinterpret() - x.like(0.5**0.5).reinterpret())
    exponent = centred >> 52
    mantissa = (x.reinterpret() - ((exponent - 1023) << 52)).reinterpret()
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    series = (s * square).fma(_polynomial(square, [2 / n for n in range(3, 23, 2)]), s + s)
    return (exponent.convert() - 1023.0 - shift).fma(float(_LN2), series)


def log(x: Value) -> Value:
    small = x.compare("<", 2.0**-1000)
    value = _log_of_normal(small.select(x * 2.0**100, x), small.select(x.like(100.0), 0.0))
    value = x.compare("<", math.inf).select(value, x)
    value = x.compare("==", 0.0).select(x.like(-math.inf), value)
    return x.compare("<", 0.0).select(x.like(math.nan), value)


def _turned_sine(r: Value, quarters: Value) -> Value:
    """sin(r + quarters * π/2), for |r| up to π/4."""
    square = r * r
    odd = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)])
    cosine = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(9)])
    value = (quarters & 1).compare("!=", 0).select(cosine, (r * square).fma(odd, r))
    return (value.reinterpret() ^ ((quarters & 2) << 62)).reinterpret()


def _sine(name: str, x: Value) -> Value:
    r, k = _reduce(x, _PI / 2, 3)
    function, value = x.function, _turned_sine(r, k + int(name == "cos"))
    result, is_large = function.variable(FLOAT, x.width), abs(x).compare(">", _LARGEST_ANGLE)
    result.store(value)
    with function.when(is_large.any()):
        result.store(is_large.select(lane_by_lane(name, x), value))
    return result.load(FLOAT, x.width)


def lane_by_lane(name: str, *operands: Value) -> Value:
    """A function of the C library, or one of SciPy's, which takes a 0 besides."""
    function, width = operands[0].function, operands[0].width
    places = [function.variable(FLOAT, width) for _ in operands]
    for place, operand in zip(places, operands, strict=True):
        place.store(operand)
    with function.count(0, width) as (lane, _, _):
        numbers = [place.offset(lane).load() for place in places]
        unused = [Value(function, "0", "i32", 1)] * name.startswith(SPECIAL)
        value = function.call(name, FLOAT, *numbers, *unused)
        places[0].offset(lane).store(value)
    return places[0].load(FLOAT, width)


FUNCTIONS: dict[str, Callable[[Value], Value]] = {
    "exp": exp,
    "log": log,
    "sin": partial(_sine, "sin"),
    "cos": partial(_sine, "cos"),
}


def _wide_product(x: Value, factor: int) -> tuple[Value, Value]:
    """The high and low words of x * factor, from the 32-bit products that SIMD units have."""
    mask = 2**32 - 1
    low, high = x & mask, x >> 32
    bottom = low * (factor & mask)
    first = high * (factor & mask) + (bottom >> 32)
    second = low * (factor >> 32) + (first & mask)
    return high * (factor >> 32) + (first >> 32) + (second >> 32), (second << 32) | (bottom & mask)


def _philox(counter: list[Value], key: list[Value]) -> list[Value]:
    """The four words that `numpy.random.Philox` gives for the counter."""
    a, b, c, d = counter
    for _ in range(_PHILOX_ROUNDS):
        high_a, low_a = _wide_product(a, _PHILOX_MULTIPLIERS[0])
        high_c, low_c = _wide_product(c, _PHILOX_MULTIPLIERS[1])
        a, b, c, d = high_c ^ b ^ key[0], low_c, high_a ^ d ^ key[1], low_a
        key = [k + step for k, step in zip(key, _PHILOX_INCREMENTS, strict=True)]
    return [a, b, c, d]


def _box_muller(word: Value) -> tuple[Value, Value]:
    """Two normal numbers, as in `_methods.normals`."""
    uniform = ((word >> ANGLE_BITS).convert() + 0.5) * 2.0**-RADIUS_BITS
    radius = (-2.0 * _log_of_normal(uniform)).llvm("sqrt")
    quarter = 2 ** (ANGLE_BITS - 2)
    turn = word + quarter // 2
    r = ((turn & (quarter - 1)).convert() + (0.5 - quarter // 2)) * (math.pi / 2 / quarter)
    quarters = turn >> (ANGLE_BITS - 2)
    return radius * _turned_sine(r, quarters + 1), radius * _turned_sine(r, quarters)


def normals(counters: Value, batch: Value, key: list[Value]) -> tuple[Value, ...]:
    """Each lane's eight normal numbers for that batch of steps."""
    first = counters.convert()
    counter = [first, first.like(batch), first.like(0), first.like(0)]
    return tuple(z for word in _philox(counter, key) for z in _box_muller(word))
