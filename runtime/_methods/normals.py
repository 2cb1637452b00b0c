"""Counter-based normal numbers, so that path k depends on the seed and on k alone.

Philox4x64-10 maps the counter (1 + k * size + component, step // 8, 0, 0) to four words. Each
word becomes two normals by Box-Muller, with 40 bits for the radius and 24 for the angle. The
compiled back end computes the same numbers.
"""

import math

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Key

ANGLE_BITS = 24
RADIUS_BITS = 64 - ANGLE_BITS
LARGEST_NORMAL = math.sqrt(2 * math.log(2.0 ** (RADIUS_BITS + 1)))  # 7.54

_COHERENT_STREAM = 1
_BLOCK = 4096  # counters at a time, which keeps the temporaries in cache


def path_normals(key: Key, paths: range) -> Array:
    """The one normal number z of each path under coherent noise."""
    words = _philox(key, paths.start, 0, _COHERENT_STREAM).random_raw(4 * len(paths))
    return _box_muller(words[::4])[0]


def step_normals(key: Key, paths: range, size: int, batch: int, out: Array) -> None:
    """The normals of steps 8 * batch and on, into ``out`` of shape (8, len(paths) * size)."""
    source = _philox(key, paths.start * size, batch, 0)
    for start in range(0, out.shape[1], _BLOCK):
        block = out[:, start : start + _BLOCK]
        words = source.random_raw((block.shape[1], 4))
        block[0::2], block[1::2] = _box_muller(np.ascontiguousarray(words.T))


def _philox(key: Key, first: int, batch: int, stream: int) -> "np.random.Philox":
    counter = np.array([first, batch, stream, 0], dtype=np.uint64)
    return np.random.Philox(counter=counter, key=np.array(key, dtype=np.int64).view(np.uint64))


def _box_muller(words: Array) -> tuple[Array, Array]:
    uniform = ((words >> np.uint64(ANGLE_BITS)).view(np.int64) + 0.5) * 2.0**-RADIUS_BITS
    turn = (words.view(np.int64) & (2**ANGLE_BITS - 1)) + 0.5
    # One tangent of the half angle is several times quicker than a sine and a cosine.
    tangent = np.tan(turn * (np.pi * 2.0**-ANGLE_BITS))
    square = tangent * tangent
    radius = np.sqrt(-2 * np.log(uniform)) / (1 + square)
    return radius * (1 - square), 2 * radius * tangent
