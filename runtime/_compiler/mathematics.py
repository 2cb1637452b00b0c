"""Elementary functions and random numbers on whole vectors, good to a few units of rounding.

The C library works on one number at a time, and a call of it would undo the vectorisation.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

from numpy.polynomial import Chebyshev, Polynomial

from .._graph.program import SPECIAL
from .._kernels.noise.normals import ANGLE_BITS, RADIUS_BITS
from .ir import FLOAT, INT, Value
from .views import View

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


def _estrin(x: Value, coefficients: list[Any]) -> Value:
    """The same polynomial with a shorter chain of operations."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, x = [b.fma(x, a) for a, b in pairs] + terms[len(terms) // 2 * 2 :], x * x
    return terms[0]


def _reduce(x: Value, period: Fraction, pieces: int) -> tuple[Value, Value]:
    """x less its nearest multiple k of the period, and words whose low bits hold k."""
    shifted = x.fma(float(1 / period), _ROUNDER)
    # Without a fused multiply-add, k times a piece is exact only if the piece is short.
    has_fma = x.function.module.has_fma
    for piece in _pieces(period, pieces, 53) if has_fma else _pieces(period, 2 * pieces + 1, 23):
        x = (shifted - _ROUNDER).fma(-piece, x)
    return x, shifted.reinterpret()


def exp(x: Value, low: Value | None = None) -> Value:
    """Of x, plus a ``low`` part that is below its rounding."""
    x = x.compare(">", 710.0).select(x.like(710.0), x)
    x = x.compare("<", -750.0).select(x.like(-750.0), x)
    r, k = _reduce(x, _LN2, 2)
    r = r if low is None else r + low
    # Two factors of about 2**(k/2) reach both infinity and the subnormal numbers.
    exponents = (k + 2 * 1023) & 0xFFF
    half = exponents >> 1
    series = _polynomial(r, [1 / math.factorial(n) for n in range(14)])
    return series * (half << 52).reinterpret() * ((exponents - half) << 52).reinterpret()


def _exponent_and_mantissa(x: Value) -> tuple[Value, Value]:
    """x = 2**e m with m between √½ and √2, for positive finite x that is not subnormal."""
    centred = x.reinterpret() + (x.like(1.0).reinterpret() - x.like(0.5**0.5).reinterpret())
    exponent = centred >> 52
    mantissa = (x.reinterpret() - ((exponent - 1023) << 52)).reinterpret()
    return exponent.to_float(plus=-1023), mantissa


def _exponent_and_ratio(x: Value) -> tuple[Value, Value]:
    """e, and the s for which log m = 2 artanh s."""
    exponent, mantissa = _exponent_and_mantissa(x)
    return exponent, (mantissa - 1.0) / (mantissa + 1.0)


def _log_of_normal(x: Value, shift: Value) -> Value:
    """log(x / 2**shift) for finite x that is not subnormal."""
    exponent, s = _exponent_and_ratio(x)
    square = s * s
    series = (s * square).fma(_polynomial(square, [2 / n for n in range(3, 23, 2)]), s + s)
    return (exponent - shift).fma(float(_LN2), series)


def log(x: Value) -> Value:
    small = x.compare("<", 2.0**-1000)
    value = _log_of_normal(small.select(x * 2.0**100, x), small.select(x.like(100.0), 0.0))
    value = x.compare("<", math.inf).select(value, x)
    value = x.compare("==", 0.0).select(x.like(-math.inf), value)
    return x.compare("<", 0.0).select(x.like(math.nan), value)


def rough_log2(x: Value) -> Value:
    """`_kernels.state.rough_log2`: the bits of x, read as a number with a fixed point."""
    return (abs(x).reinterpret() >> 11).convert().fma(2.0**-41, -1023.0)


def tanh(x: Value) -> Value:
    """From exp(2|x|) - 1, which is found without cancellation."""
    r, k = _reduce(abs(x).compare(">", 20.0).select(x.like(40.0), 2 * abs(x)), _LN2, 2)
    rise = (r * r).fma(_estrin(r, [1 / math.factorial(n) for n in range(2, 14)]), r)
    scale = ((k + 1023) << 52).reinterpret()
    expm1 = scale.fma(rise, scale - 1.0)
    return (expm1 / (expm1 + 2.0)).llvm("copysign", x)


def _two_sum(a: Value, b: Value) -> tuple[Value, Value]:
    """The rounded sum and its error, if a is 0 or the larger in size."""
    total = a + b
    return total, (a - total) + b


def _two_product(a: Value, b: Value | float) -> tuple[Value, Value]:
    """The rounded product and its error. It needs a fused multiply-add."""
    product = a * b
    return product, a.fma(b, -product)


def _long_log(x: Value) -> tuple[Value, Value]:
    """As a sum of two doubles, since a power magnifies the error by up to 700."""
    exponent, mantissa = _exponent_and_mantissa(x)
    above, below = mantissa - 1.0, mantissa + 1.0
    below_error = mantissa - (below - 1.0)
    inverse = 1 / below
    s = above * inverse
    s_error = (-s).fma(below_error, (-s).fma(below, above)) * inverse

    # log m = 2 s + 2/3 s³ + s⁵ (2/5 + ...), of which the first two terms need the further digits.
    square, square_error = _two_product(s, s)
    cube, cube_error = _two_product(square, s)
    third, third_error = _two_product(cube, 2 / 3)
    third_error = cube.fma(float(Fraction(2, 3) - Fraction(2 / 3)), third_error)
    third_error = square_error.fma(s, cube_error).fma(2 / 3, third_error)
    rest = (cube * square).fma(_estrin(square, [2 / n for n in range(5, 27, 2)]), third_error)
    rest = s_error.fma((square * square).fma(2.0, square.fma(2.0, 2.0)), rest)

    high, low = _pieces(_LN2, 1, 40)[0], float(_LN2 - Fraction(_pieces(_LN2, 1, 40)[0]))
    series, series_error = _two_sum(s + s, third)
    total, error = _two_sum(exponent * high, series)
    return _two_sum(total, exponent.fma(low, rest) + (series_error + error))


def power(x: Value, y: Value) -> Value:
    function = x.function
    if not function.module.has_fma:
        return lane_by_lane("pow", x, y)
    logarithm, low = _long_log(abs(x))
    product, error = _two_product(logarithm, y)
    value = exp(product, y.fma(low, error))
    is_whole, is_odd = y.llvm("floor").compare("==", y), (y / 2).llvm("floor").compare("!=", y / 2)
    value = x.compare("<", 0.0).select(
        is_whole.select(is_odd.select(-value, value), math.nan), value
    )

    # A concentration is often 0. The C library has the rules for what else is not normal.
    is_zero = x.reinterpret().compare("==", 0) & y.compare(">", 0.0)
    is_normal = abs(x).compare(">", 2.0**-1022) & abs(x).compare("<", math.inf)
    is_rare = ~(is_zero | is_normal & abs(product).compare("<", 1e6))
    return _mended(is_zero.select(0.0, value), is_rare, "pow", x, y)


def _mended(value: Value, is_wrong: Value, name: str, *operands: Value) -> Value:
    """The value, or in those lanes the C library's."""
    function = value.function
    result = function.variable(FLOAT, value.width)
    result.store(value)
    with function.when(is_wrong.any()):
        result.store(is_wrong.select(lane_by_lane(name, *operands), value))
    return result.load(FLOAT, value.width)


def _turned_sine(r: Value, quarters: Value) -> Value:
    """sin(r + quarters * π/2), for |r| up to π/4."""
    square = r * r
    odd = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)])
    cosine = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(9)])
    value = (quarters & 1).compare("!=", 0).select(cosine, (r * square).fma(odd, r))
    return (value.reinterpret() ^ ((quarters & 2) << 62)).reinterpret()


def _sine(name: str, x: Value) -> Value:
    r, k = _reduce(x, _PI / 2, 3)
    value = _turned_sine(r, k + int(name == "cos"))
    return _mended(value, abs(x).compare(">", _LARGEST_ANGLE), name, x)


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


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": exp,
    "log": log,
    "sin": partial(_sine, "sin"),
    "cos": partial(_sine, "cos"),
    "tanh": tanh,
    "power": power,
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


def _economised(coefficients: list[float], largest: float, count: int) -> list[float]:
    """So many coefficients that come nearest to these from 0 to ``largest``, by Chebyshev's way."""
    series = Polynomial(coefficients).convert(domain=[0, largest], kind=Chebyshev)
    return list(series.truncate(count).convert(kind=Polynomial).coef)


def _radius_squared(exponent: Value, s: Value) -> Value:
    """-2 log u for Box-Muller, as in `normals`. This and the angle are good to 1e-14."""
    series = _economised([-4 / n for n in range(1, 25, 2)], (3 - 8**0.5) ** 2, 7)
    return (exponent - RADIUS_BITS).fma(-2 * float(_LN2), s * _polynomial(s * s, series))


def _turned(radius: Value, word: Value) -> tuple[Value, Value]:
    """The radius times the cosine and the sine of the word's angle."""
    quarter = 2 ** (ANGLE_BITS - 2)
    turn = word + quarter // 2
    place = (turn & (quarter - 1)).convert()
    r = place.fma(math.pi / 2 / quarter, (0.5 / quarter - 0.5) * math.pi / 2)
    taylor = [(-1) ** (n // 2) / math.factorial(n) for n in range(22)]
    cosine = _polynomial(r * r, _economised(taylor[0::2], (math.pi / 4) ** 2, 7))
    sine = _polynomial(r * r, _economised(taylor[1::2], (math.pi / 4) ** 2, 6)) * r
    odd, half = turn << (65 - ANGLE_BITS), turn << (64 - ANGLE_BITS)  # in the sign bits
    is_odd, size = odd.compare("<", 0), (radius.reinterpret() ^ (half & -(2**63))).reinterpret()
    return size * is_odd.select(-sine, cosine), size * is_odd.select(cosine, sine)


def normals(counters: Value, batch: Value, key: list[Value], out: View) -> None:
    """Write each lane's eight normal numbers for that batch of steps, as rows."""
    function, lanes = counters.function, counters.width
    words = function.variable(INT, lanes, 4)
    words.store(counters.convert())
    width = min(2 * function.module.vector_lanes, lanes)
    with function.slices(lanes, width) as lane:
        first = words.offset(lane).load(INT, width)
        counter = [first, first.like(batch), first.like(0), first.like(0)]
        for k, word in enumerate(_philox(counter, key)):
            words.offset(k * lanes + lane).store(word)

    # Short loops let the processor overlap their rounds. The division and the square root
    # compete for one unit, so they are kept apart.
    exponents, ratios, squares = (function.variable(FLOAT, lanes, 4) for _ in range(3))
    with function.slices(4 * lanes, width) as place:
        midpoint = (words.offset(place).load(INT, width) >> ANGLE_BITS).to_float(plus=0.5)
        exponent, s = _exponent_and_ratio(midpoint)
        exponents.offset(place).store(exponent)
        ratios.offset(place).store(s)
    with function.slices(4 * lanes, width) as place:
        exponent, s = (x.offset(place).load(FLOAT, width) for x in (exponents, ratios))
        squares.offset(place).store(_radius_squared(exponent, s))
    with function.slices(4 * lanes, width) as place:
        row, lane = 2 * (place // lanes), place % lanes
        radius = squares.offset(place).load(FLOAT, width).llvm("sqrt")
        for k, z in enumerate(_turned(radius, words.offset(place).load(INT, width))):
            out.at(row + k).address.offset(lane).store(z, out.memory)
