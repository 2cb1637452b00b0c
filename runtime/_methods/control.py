"""Choose steps and orders along the noise-free path.

The path goes to ``record``, and the time and order of each node to ``outputs``.
"""

from collections.abc import Callable

from .._problem.method import Scheme
from . import slots as at
from .contract import EPS, HUGE, TINY, Ops, Work
from .differences import PHI, Differences, Y

_TARGET = 0.02  # the share of the tolerance that a step aims at
_ALLOWED = 0.2  # and the share above which it is rejected
_RESTART_AFTER = 3  # rejections in a row, after which the history is taken to be useless


def make_control(ops: Ops, scheme: Scheme, differences: Differences) -> Callable[[Work], None]:
    """control(w) advances one path from NODE until node LAST, the leg's end, or failure."""
    parts, highest, free = ops.parts, scheme.order, scheme.free_order
    begin, attempt, accept, norm, error = differences

    @ops.jit
    def note(w: Work, node: int, t: float, k: int) -> None:
        for c in range(parts):
            w.record[2 * node, c] = w.state[at.CARRY, c] = w.state[Y, c]
            w.record[2 * node + 1, c] = w.state[PHI, c]
        w.outputs[2 * node], w.outputs[2 * node + 1] = t, k

    @ops.jit
    def first_step(w: Work) -> float:
        """If y changes on one time scale, a step of order 1 with an error near the tolerance."""
        span = abs(w.call[at.END] - w.call[at.START])
        guess = (_TARGET * max(norm(w, Y), 1.0)) ** 0.5 / (norm(w, PHI) + TINY)
        cap = 1e-3 * (span if span <= HUGE else 1.0)
        least = max(100 * EPS * abs(w.call[at.START]), 1e-12 * cap)
        return float(max(guess if guess < cap else cap, least))

    @ops.jit
    def growth(excess: float, k: int) -> float:
        """The factor on h that turns this error at order k into the target."""
        return float((_TARGET / (excess + TINY)) ** (1 / (k + 1)))

    @ops.jit
    def control(w: Work) -> None:
        K = w.call
        if K[at.ORDER] == 0:
            begin(w)
            note(w, 0, K[at.START], 0)
            length = K[at.STEP] if K[at.STEP] > 0 else first_step(w)
            K[at.STEP] = length if K[at.END] > K[at.START] else -length
        t, h, end, node = K[at.TIME], K[at.STEP], K[at.END], int(K[at.NODE])
        k, known = int(K[at.ORDER]), int(K[at.KNOWN_DIFFERENCES])
        rejections, excess = 0, 0.0
        while node < K[at.LAST] and t != end:
            h = min(max(h, -K[at.MAX_STEP]), K[at.MAX_STEP])
            if abs(h) >= abs(end - t):
                target = end
            elif abs(h) < 8 * EPS * abs(t) + TINY or not abs(t + h) <= HUGE:
                K[at.STATUS] = at.STEP_TOO_SMALL if excess <= HUGE else at.NOT_FINITE
                break
            else:
                target = t + (h if 2 * abs(h) < abs(end - t) else (end - t) / 2)
            h = target - t
            known = min(known, k + 1)
            excess = attempt(w, target, h, k, known, _ALLOWED)
            if not excess <= _ALLOWED:
                rejections += 1
                h *= max(growth(excess, k), 0.1) if excess <= HUGE else 0.25
                if rejections >= _RESTART_AFTER:
                    k = 1
                continue

            node, t = node + 1, target
            accept(w, known)
            note(w, node, t, k)
            # Take the neighbouring order if it would allow a longer step than this one does.
            own = error(w, h, k, PHI + k) + TINY
            factor, chosen = growth(own, k), k
            if free and k > 1:
                lower = error(w, h, k - 1, PHI + k - 1)
                if lower + TINY < own * min(factor, 1e3):
                    factor, chosen = growth(lower, k - 1), k - 1
            if chosen == k and k < min(known, highest):
                higher = error(w, h, k + 1, PHI + k + 1)
                if not free or higher * factor < own:
                    factor, chosen = growth(higher, k + 1), k + 1
            # Steps that keep growing fast make the weights of a high order enormous.
            h *= min(max(factor, 0.5), 1.0 if rejections else 1 + 3 / chosen)
            k, known, rejections = chosen, known + 1, 0

        K[at.TIME], K[at.STEP], K[at.NODE] = t, h, node
        K[at.ORDER], K[at.KNOWN_DIFFERENCES] = k, known
        if t == end:
            K[at.STATUS] = at.FINISHED

    return control
