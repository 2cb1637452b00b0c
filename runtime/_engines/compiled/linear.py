"""The linear algebra of Newton's iteration, with a matrix of its own in each lane."""

from collections.abc import Callable
from typing import Any

from ..._methods import slots as at
from ..._methods.contract import EPS, Jit, Lanes, Work
from .primitives import Primitives


def make_linear(
    jit: Jit, ops: Primitives, slope: Callable[..., None], dim: int, first_row: int
) -> tuple[Any, Any]:
    """`Ops.factor` and `Ops.correct`. They use 3 * dim rows of the state from ``first_row``."""
    splat, where, maximum = ops.splat, ops.where, ops.maximum
    INVERSE, LEFT, RIGHT = (first_row + k * dim for k in range(3))

    @jit
    def factor(w: Work, t: float, gain: float, y: int, stale: Lanes) -> None:
        S = w.state
        norm = splat(w, 0.0)
        for c in range(dim):
            norm = maximum(norm, abs(S[y, c]))
        least = 1e-4 * where(norm > 1e-290, norm, 1.0)
        for j in range(dim):
            kept = S[y, j]
            nudge = EPS**0.5 * maximum(abs(kept), least)
            S[y, j] = kept + nudge
            slope(w, t, y, at.CHANGE)
            S[y, j] = kept
            for i in range(dim):
                S[RIGHT + i, j] = splat(w, 1.0 if i == j else 0.0)
                derivative = (S[at.CHANGE, i] - S[at.TRIAL_F, i]) / nudge
                S[LEFT + i, j] = S[RIGHT + i, j] - gain * derivative
        w.lane[at.CALLS, 0] = w.lane[at.CALLS, 0] + where(stale, float(dim), 0.0)

        # Gauss-Jordan elimination on [LEFT | RIGHT]. Each lane swaps its own pivot into place.
        for k in range(dim):
            for i in range(k + 1, dim):
                larger = abs(S[LEFT + i, k]) > abs(S[LEFT + k, k])
                for half in range(LEFT, RIGHT + 1, dim):
                    for j in range(dim):
                        upper, lower = S[half + k, j], S[half + i, j]
                        S[half + k, j] = where(larger, lower, upper)
                        S[half + i, j] = where(larger, upper, lower)
            for i in range(dim):
                if i != k:
                    ratio = S[LEFT + i, k] / S[LEFT + k, k]
                    for half in range(LEFT, RIGHT + 1, dim):
                        for j in range(dim):
                            S[half + i, j] = S[half + i, j] - ratio * S[half + k, j]
        for i in range(dim):
            for j in range(dim):
                S[INVERSE + i, j] = where(
                    stale, S[RIGHT + i, j] / S[LEFT + i, i], S[INVERSE + i, j]
                )

    @jit
    def correct(w: Work) -> None:
        S = w.state
        for i in range(dim):
            change = splat(w, 0.0)
            for j in range(dim):
                change = change + S[INVERSE + i, j] * S[at.RESIDUAL, j]
            S[at.CHANGE, i] = change

    return factor, correct
