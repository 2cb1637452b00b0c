"""Counter-based normal numbers, so that path k depends on the seed and on k alone.

Philox4x64-10 maps the counter (1 + k * size + component, step // 8, 0, 0) to four words. Each
word becomes two normals by Box-Muller, with 40 bits for the radius and 24 for the angle. The
compiled back end computes the same numbers.
"""

import math
from functools import cache, lru_cache

import numpy as np

from ..._problem.floats import Array
from ..._problem.problem import Key

ANGLE_BITS = 24
RADIUS_BITS = 64 - ANGLE_BITS
LARGEST_NORMAL = math.sqrt(2 * math.log(2.0 ** (RADIUS_BITS + 1)))  # 7.54

_HALF = ANGLE_BITS // 2
_COHERENT_STREAM = 1
_OFFSET = np.float64(2.0 ** (52 - RADIUS_BITS))  # whose last bit is worth that of the radius


@lru_cache(maxsize=1)  # a solver that has a seed draws the same in every call
def path_normals(key: Key, paths: range) -> Array:
    """The one normal number z of each path under coherent noise."""
    words = _philox(key, paths.start, 0, _COHERENT_STREAM).random_raw(4 * len(paths))
    normals = np.empty((2, len(paths)))
    _box_muller(words[::4], *normals)
    normals.flags.writeable = False
    return np.asarray(normals[0])


def step_normals(key: Key, first: int, batch: int, out: Array) -> None:
    """The normals of steps 8 * batch and on, as rows. Column 0 has k * size + component = first."""
    words = _philox(key, first, batch, 0).random_raw((out.shape[1], 4))
    _box_muller(np.ascontiguousarray(words.T), out[0::2], out[1::2])


def _philox(key: Key, first: int, batch: int, stream: int) -> "np.random.Philox":
    counter = np.array([first, batch, stream, 0], dtype=np.uint64)
    return np.random.Philox(counter=counter, key=np.array(key, dtype=np.int64).view(np.uint64))


@cache
def _turns() -> tuple[Array, Array]:
    """exp(i angle) for the upper and for the lower half of an angle's bits."""
    steps, unit = np.arange(2**_HALF), 2j * np.pi * 2.0**-ANGLE_BITS
    return np.exp(unit * 2**_HALF * steps), np.exp(unit * (steps + 0.5))


def _box_muller(words: Array, first: Array, second: Array) -> None:
    """Write each word's pair of normals. The words are used up."""
    # Without AVX-512, two look-ups are far quicker than any trigonometric function.
    (coarse, fine), bits = _turns(), words.view(np.int64)
    index = bits & (2**_HALF - 1)
    turn = fine.take(index)
    np.right_shift(bits, _HALF, out=index)
    index &= 2**_HALF - 1
    turn *= coarse.take(index)

    words >>= np.uint64(ANGLE_BITS)
    words |= _OFFSET.view(np.uint64)
    radius = words.view(float)
    radius -= _OFFSET - 2.0 ** -(RADIUS_BITS + 1)
    np.log(radius, out=radius)
    radius *= -2
    np.multiply(turn.real, np.sqrt(radius, out=radius), out=first)
    np.multiply(turn.imag, radius, out=second)
