"""One Adams step of any size and order, for a single path, in divided differences.

Row PHI + m holds the m-th divided difference of f at the newest node, times the distances from
that node to the m before it. On an even grid that is the backward difference.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._problem.method import Scheme
from . import slots as at
from .contract import TINY, Ops, Work
from .newton import Evaluate, make_newton
from .weights import newton_integrals

Y, NEW_Y, NEW_F, PREDICTED_F, WEIGHT, OLD_Y, PHI = range(at.RING, at.RING + 7)


class Differences(NamedTuple):
    begin: Callable[[Work], None]  # start at order 1 from CARRY
    attempt: Callable[[Work, float, float, int, int, float], float]
    accept: Callable[[Work, int], None]
    norm: Callable[[Work, int], float]
    error: Callable[[Work, float, int, int], float]


def make_differences(ops: Ops, scheme: Scheme, evaluate: Evaluate) -> Differences:
    parts, dim, lone, total, maximum = ops.parts, ops.dim, ops.lone, ops.total, ops.maximum
    tail, integrals, newton = ops.tail, ops.jit(newton_integrals), make_newton(ops, evaluate)
    implicit, predicts, stiff = scheme.implicit, scheme.predicts, scheme.stiff
    most = scheme.order + 2  # a constant count lets the compiler unroll the recurrence
    explicit = not (implicit or predicts)

    @ops.jit
    def norm(w: Work, row: int) -> float:
        """The root mean square of a row, in units of the tolerance."""
        square = 0.0
        for c in range(parts):
            scaled = w.state[row, c] * w.state[WEIGHT, c]
            square += lone(total(scaled * scaled))
        return float((square / dim) ** 0.5)

    @ops.jit
    def error(w: Work, h: float, k: int, row: int) -> float:
        """The local error at order k over the tolerance, from the row with difference k."""
        g = tail(w.call, at.INTEGRALS)
        return float(abs(h) * (g[k] if explicit else g[k - 1] - g[k]) * norm(w, row))

    @ops.jit
    def begin(w: Work) -> None:
        S, K = w.state, w.call
        for c in range(parts):
            S[Y, c] = S[at.CARRY, c]
            S[WEIGHT, c] = 1.0 / (S[at.ATOL, c] + S[at.RTOL, c] * abs(S[Y, c]) + TINY)
        evaluate(w, K[at.START], Y, PHI)
        K[at.TIME], K[at.ORDER], K[at.KNOWN_DIFFERENCES] = K[at.START], 1, 1

    @ops.jit
    def attempt(w: Work, t: float, h: float, k: int, known: int, allowed: float) -> float:
        """Step to time t at order k, into NEW_Y and NEW_F, with ``known`` differences at hand.

        Returns the error over the tolerance. Above ``allowed``, NEW_F is left unfinished.
        """
        S, spans, new_spans = w.state, tail(w.call, at.SPANS), tail(w.call, at.NEW_SPANS)
        beta, g = tail(w.call, at.RESCALING), tail(w.call, at.INTEGRALS)
        beta[0], new_spans[0] = 1.0, h
        for m in range(1, known):
            new_spans[m] = spans[m - 1] + h
            beta[m] = beta[m - 1] * (new_spans[m - 1] / spans[m - 1])
        integrals(h, new_spans, most, 1.0, g)

        for c in range(parts):
            slope = beta[k - 1] * S[PHI + k - 1, c]
            mean_slope = g[k - 1] * slope
            for m in range(k - 2, -1, -1):
                term = beta[m] * S[PHI + m, c]
                slope, mean_slope = slope + term, mean_slope + g[m] * term
            S[PREDICTED_F, c] = slope
            S[NEW_Y, c] = S[Y, c] if stiff else S[Y, c] + h * mean_slope
            if implicit:
                S[at.KNOWN, c] = S[Y, c] + h * (mean_slope - g[k - 1] * slope)
        if implicit:
            newton(w, t, h * g[k - 1], Y, NEW_Y, NEW_F)
        else:
            evaluate(w, t, NEW_Y, NEW_F)
        for c in range(parts):
            S[at.CHANGE, c] = S[NEW_F, c] - S[PREDICTED_F, c]
            if predicts:
                S[NEW_Y, c] = S[NEW_Y, c] + h * g[k - 1] * S[at.CHANGE, c]
            size = maximum(abs(S[NEW_Y, c]), abs(S[Y, c]))
            S[WEIGHT, c] = 1.0 / (S[at.ATOL, c] + S[at.RTOL, c] * size + TINY)
        excess = error(w, h, k, at.CHANGE)
        if predicts and excess <= allowed:
            evaluate(w, t, NEW_Y, NEW_F)
        for c in range(parts):  # NaN unless both are finite
            excess += lone(total(0.0 * S[NEW_Y, c] + 0.0 * S[NEW_F, c]))
        return excess

    @ops.jit
    def accept(w: Work, known: int) -> None:
        """Make the attempted node the newest, which gives one more difference."""
        S, K = w.state, w.call
        for c in range(parts):
            S[Y, c] = S[NEW_Y, c]
            difference = S[NEW_F, c]
            for m in range(known):
                higher = difference - K[at.RESCALING + m] * S[PHI + m, c]
                S[PHI + m, c] = difference
                difference = higher
            S[PHI + known, c] = difference
        for m in range(known):
            K[at.SPANS + m] = K[at.NEW_SPANS + m]

    return Differences(begin, attempt, accept, norm, error)
