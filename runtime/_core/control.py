"""Choose steps and orders along the noise-free path, with Adams methods in divided differences.

Row PHI + m holds the m-th divided difference of f at the newest node, times the distances from
that node to the m before it. On an even grid that is the backward difference. The path goes to
``record``, and its times and orders to ``outputs``, after the scratch space.
"""

from collections.abc import Callable

from .._scheme import MAX_ADAPTIVE_DEPTH, Scheme
from . import slots as at
from .contract import EPS, HUGE, TINY, Ops, Work
from .newton import make_evaluate, make_newton
from .weights import newton_integrals

# Scratch space, at the start of ``outputs``. Pairs of time and order follow from GRID.
_SPANS, _NEW_SPANS, _BETA, _G, GRID = (n * MAX_ADAPTIVE_DEPTH for n in range(5))

_TARGET = 0.2  # the share of the tolerance that a step aims at
_RESTART_AFTER = 3  # rejections in a row, after which the history is taken to be useless


def make_control(ops: Ops, scheme: Scheme) -> Callable[[Work], None]:
    """control(w) advances one path from NODE until node LAST, the leg's end, or failure."""
    parts, dim, lone, total, maximum = ops.parts, ops.dim, ops.lone, ops.total, ops.maximum
    tail, integrals = ops.tail, ops.jit(newton_integrals)
    evaluate = make_evaluate(ops)
    newton = make_newton(ops, evaluate)
    implicit, predicts, stiff = scheme.implicit, scheme.predicts, scheme.stiff
    highest, free = scheme.order, scheme.free_order
    explicit = not (implicit or predicts)
    Y, NEW_Y, NEW_F, PREDICTED_F, WEIGHT, PHI = range(at.RING, at.RING + 6)

    @ops.jit
    def norm(w: Work, row: int) -> float:
        """The root mean square of a row, in units of the tolerance."""
        square = 0.0
        for c in range(parts):
            scaled = w.state[row, c] * w.state[WEIGHT, c]
            square += lone(total(scaled * scaled))
        return float((square / dim) ** 0.5)

    @ops.jit
    def constant(w: Work, k: int) -> float:
        """The local error at order k is this times h times difference k."""
        g = tail(w.outputs, _G)
        return float(g[k] if explicit else g[k - 1] - g[k])

    @ops.jit
    def begin(w: Work) -> None:
        S, K = w.state, w.call
        for c in range(parts):
            S[Y, c] = S[at.CARRY, c]
            S[WEIGHT, c] = 1.0 / (S[at.ATOL, c] + S[at.RTOL, c] * abs(S[Y, c]) + TINY)
        evaluate(w, K[at.START], Y, PHI)
        for c in range(parts):
            w.record[0, c] = S[Y, c]
            w.record[1, c] = S[PHI, c]
        span = K[at.END] - K[at.START]
        if K[at.STEP] == 0:
            # If y changes on one time scale, this step of order 1 has an error near the tolerance.
            guess = max(norm(w, Y), 1.0) ** 0.5 / (2 * norm(w, PHI) + TINY)
            cap = 1e-3 * (abs(span) if abs(span) <= HUGE else 1.0)
            least = max(100 * EPS * abs(K[at.START]), 1e-12 * cap)
            K[at.STEP] = max(guess if guess < cap else cap, least)
        K[at.STEP] = K[at.STEP] if span > 0 else -K[at.STEP]
        K[at.TIME], K[at.ORDER], K[at.KNOWN_DIFFERENCES] = K[at.START], 1, 1
        w.outputs[GRID], w.outputs[GRID + 1] = K[at.START], 0

    @ops.jit
    def attempt(w: Work, t: float, h: float, k: int, known: int) -> float:
        """Step to time t at order k, into NEW_Y and NEW_F. Returns the error over the tolerance."""
        S, spans, new_spans = w.state, tail(w.outputs, _SPANS), tail(w.outputs, _NEW_SPANS)
        beta, g = tail(w.outputs, _BETA), tail(w.outputs, _G)
        beta[0], new_spans[0] = 1.0, h
        for m in range(1, known):
            new_spans[m] = spans[m - 1] + h
            beta[m] = beta[m - 1] * (new_spans[m - 1] / spans[m - 1])
        integrals(h, new_spans, known + 1, g)

        for c in range(parts):
            slope = beta[k - 1] * S[PHI + k - 1, c]
            mean_slope = g[k - 1] * slope
            for m in range(k - 2, -1, -1):
                term = beta[m] * S[PHI + m, c]
                slope, mean_slope = slope + term, mean_slope + g[m] * term
            S[PREDICTED_F, c] = slope
            S[NEW_Y, c] = S[Y, c] + h * mean_slope
            if implicit:
                S[at.KNOWN, c] = S[Y, c] + h * (mean_slope - g[k - 1] * slope)
                if stiff:
                    S[NEW_Y, c] = S[Y, c]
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
        error = abs(h) * constant(w, k) * norm(w, at.CHANGE)
        if predicts and error <= 1:
            evaluate(w, t, NEW_Y, NEW_F)
        for c in range(parts):
            error += lone(
                total(0.0 * S[NEW_Y, c] + 0.0 * S[NEW_F, c])
            )  # NaN unless both are finite
        return error

    @ops.jit
    def accept(w: Work, node: int, t: float, k: int, known: int) -> None:
        S = w.state
        for c in range(parts):
            S[Y, c] = S[NEW_Y, c]
            w.record[2 * node, c] = S[NEW_Y, c]
            w.record[2 * node + 1, c] = S[NEW_F, c]
            difference = S[NEW_F, c]
            for m in range(known):
                higher = difference - w.outputs[_BETA + m] * S[PHI + m, c]
                S[PHI + m, c] = difference
                difference = higher
            S[PHI + known, c] = difference
        for m in range(known):
            w.outputs[_SPANS + m] = w.outputs[_NEW_SPANS + m]
        w.outputs[GRID + 2 * node], w.outputs[GRID + 2 * node + 1] = t, k

    @ops.jit
    def growth(w: Work, h: float, k: int) -> float:
        """The factor on h that would have given the target error at order k."""
        error = abs(h) * constant(w, k) * norm(w, PHI + k)
        return float((_TARGET / (error + TINY)) ** (1 / (k + 1)))

    @ops.jit
    def control(w: Work) -> None:
        K = w.call
        if K[at.ORDER] == 0:
            begin(w)
        t, h, end, node = K[at.TIME], K[at.STEP], K[at.END], int(K[at.NODE])
        k, known = int(K[at.ORDER]), int(K[at.KNOWN_DIFFERENCES])
        rejections, error = 0, 0.0
        while node < K[at.LAST] and t != end:
            h = min(max(h, -K[at.MAX_STEP]), K[at.MAX_STEP])
            if abs(h) >= abs(end - t):
                target = end
            elif abs(h) < 8 * EPS * abs(t) + TINY or not abs(t + h) <= HUGE:
                K[at.STATUS] = at.STEP_TOO_SMALL if error <= HUGE else at.NOT_FINITE
                break
            else:
                target = t + (h if 2 * abs(h) < abs(end - t) else (end - t) / 2)
            h = target - t
            known = min(known, k + 1)
            error = attempt(w, target, h, k, known)
            if not error <= 1:
                rejections += 1
                h *= max((_TARGET / error) ** (1 / (k + 1)), 0.1) if error <= HUGE else 0.25
                if rejections >= _RESTART_AFTER:
                    k = 1
                continue

            node, t = node + 1, target
            accept(w, node, t, k, known)
            factor, chosen = growth(w, h, k), k
            if free and k > 1:
                lower = growth(w, h, k - 1)
                if lower > factor:
                    factor, chosen = lower, k - 1
            if chosen == k and k < min(known, highest):
                higher = growth(w, h, k + 1)
                if not free or higher > factor:
                    factor, chosen = higher, k + 1
            # Steps that keep growing fast make the weights of a high order enormous.
            h *= min(max(factor, 0.5), 1.0 if rejections else 1 + 3 / chosen)
            k, known, rejections = chosen, known + 1, 0

        K[at.TIME], K[at.STEP], K[at.NODE] = t, h, node
        K[at.ORDER], K[at.KNOWN_DIFFERENCES] = k, known
        if t == end:
            K[at.STATUS] = at.FINISHED
            for c in range(parts):
                w.state[at.CARRY, c] = w.state[Y, c]

    return control
