"""Advance a group of paths along a known grid. This is the inner loop of every ensemble."""

from collections.abc import Callable

from .._problem.method import Scheme
from . import slots as at
from .contract import HUGE, UNUSED, Lanes, Ops, Work
from .errors import AfterStep, make_drift, make_guide, make_monitor
from .formulas import Formulas, fixed_formulas, planned_formulas
from .newton import Evaluate, Newton, make_evaluate, make_newton
from .start import make_start


def make_march(ops: Ops, scheme: Scheme) -> Callable[[Work], None]:
    """march(w) takes steps FIRST to LAST of a leg, in the group's ROLE."""
    parts, splat, total, where = ops.parts, ops.splat, ops.total, ops.where
    anywhere, lone = ops.anywhere, ops.lone
    depth, lead, order, fixed = scheme.depth, scheme.lead, scheme.order, not scheme.adaptive
    Y, F, guides = at.RING, at.RING + depth, scheme.guides

    evaluate = make_evaluate(ops)
    newton = make_newton(ops, evaluate)
    formulas = (fixed_formulas if fixed else planned_formulas)(ops, scheme)
    step = _make_step(ops, scheme, formulas, evaluate, newton)
    emit = _make_emit(ops, scheme)
    start = make_start(ops, scheme, evaluate, newton) if fixed else UNUSED
    guide = make_guide(ops, scheme, formulas) if fixed else UNUSED
    monitor = make_monitor(ops, scheme, formulas) if fixed else UNUSED
    drift = UNUSED if fixed else make_drift(ops, scheme, formulas)

    @ops.jit
    def is_dead(w: Work, slot: int) -> Lanes:
        size = splat(w, 0.0)
        for c in range(parts):
            size = size + total(0.0 * w.state[Y + slot, c])
        return ~(size <= HUGE) | (w.lane[at.DEAD, 0] > 0.0)

    @ops.jit
    def march(w: Work) -> None:
        S, L, K = w.state, w.lane, w.call
        role, first, last = int(K[at.ROLE]), int(K[at.FIRST]), int(K[at.LAST])
        if first == 0:
            for c in range(parts):
                S[Y, c] = S[at.CARRY, c]
            evaluate(w, K[at.START], Y, F)
            if fixed and last > 0:
                start(w)

        # Each estimate spans order + 1 values of f, so this stride misses none of them.
        stride = min(1 + int(K[at.STEPS]) // 256, order + 1)
        due = max(order, first + (order - first) % stride)
        cursor = int(lone(L[at.CURSOR, 0]))
        begin = first - (first == 0)  # a step -1 does nothing but report node 0
        new = (begin + depth) % depth
        for n in range(begin, last):
            old, new = new, new + 1 if new + 1 < depth else 0
            if n >= lead:
                step(w, n, old, new)
            if not fixed:
                if n >= 0:
                    drift(w, n, old, new)
            elif role <= at.PILOT:
                dead = is_dead(w, new)
                L[at.DEAD, 0] = where(dead, 1.0, L[at.DEAD, 0])
                if not anywhere(~dead):
                    break
                L[at.REACHED, 0] = where(dead, L[at.REACHED, 0], K[at.OFFSET] + n + 1)
                if guides and role == at.PILOT and n >= lead:
                    guide(w, n, old, new)
                if n == due:
                    monitor(w, n, old, new)
                    due += stride
            cursor = emit(w, n + 1, new, cursor)

        L[at.CURSOR, 0] = splat(w, float(cursor))
        L[at.DEAD, 0] = where(is_dead(w, new), 1.0, L[at.DEAD, 0])
        for c in range(parts):
            S[at.CARRY, c] = S[Y + new, c]

    return march


def _make_step(
    ops: Ops, scheme: Scheme, formulas: Formulas, evaluate: Evaluate, newton: Newton
) -> AfterStep:
    """step(w, n, old, new) draws y[n+1] and evaluates f there."""
    parts, maximum, splat = ops.parts, ops.maximum, ops.splat
    kick, draw, alpha = ops.kick, ops.draw, ops.alpha
    predict, correct, estimate, time, gain = formulas
    Y, F, lead, order = at.RING, at.RING + scheme.depth, scheme.lead, scheme.order
    implicit, predicts, shared = scheme.implicit, scheme.predicts, scheme.shares_error
    guides, independent, given_alpha = scheme.guides, scheme.independent, scheme.given_alpha
    uses_new = implicit or predicts
    milne = scheme.milne and independent and not (uses_new or shared)
    constant = scheme.stepper.error_constant if scheme.stepper else 0.0
    # An explicit formula gives Newton's first guess, unless the problem may be stiff.
    guesses = implicit and not scheme.stiff and (scheme.adaptive or scheme.predictor is not None)
    guess_is_own = guesses and independent and not shared

    @ops.jit
    def perturbed(w: Work, n: int, old: int, new: int, c: int, mean: Lanes) -> Lanes:
        S, K = w.state, w.call
        role, row = K[at.ROLE], 2 * (n - int(K[at.FIRST]))
        if not guides or role <= at.QUIET:
            return mean
        if given_alpha and role != at.PROBE:
            error = constant * K[at.STEP] ** (order + 1) * S[at.TRIAL_Y, c]
            if role == at.COHERENT:
                return mean + w.lane[at.Z, 0] * error
            deviation = abs(error)
        elif not independent or role != at.INDEPENDENT:
            return mean + w.lane[at.Z, 0] * kick(w, row, c)
        elif shared:
            deviation = kick(w, row + 1, c)
        else:
            own = estimate(w, n, old, new if uses_new or milne else old, c)
            deviation = maximum(abs(own), kick(w, row + 1, c))
        return mean + deviation * S[at.NORMALS + (int(K[at.OFFSET]) + n) % at.NORMALS_AT_ONCE, c]

    @ops.jit
    def step(w: Work, n: int, old: int, new: int) -> None:
        S, K = w.state, w.call
        t, noisy = time(w, n), K[at.ROLE] == at.INDEPENDENT
        if independent and noisy:
            count = int(K[at.OFFSET]) + n
            if n == lead or count % at.NORMALS_AT_ONCE == 0:
                draw(w, count // at.NORMALS_AT_ONCE)
        if given_alpha and (noisy or K[at.ROLE] == at.COHERENT):
            alpha(w, min(max(time(w, n - 1), K[at.LOW]), K[at.HIGH]), Y + old, at.TRIAL_Y)

        if predicts or guesses or (milne and noisy):
            for c in range(parts):
                S[Y + new, c] = predict(w, n, old, new, c)
            if not implicit or (guess_is_own and noisy):
                evaluate(w, t, Y + new, F + new)
        if implicit:
            for c in range(parts):
                noise = perturbed(w, n, old, new, c, splat(w, 0.0))
                S[F + new, c] = splat(w, 0.0)
                S[at.KNOWN, c] = correct(w, n, old, new, c) + noise
                if not guesses:
                    S[Y + new, c] = S[Y + old, c]
            newton(w, t, gain(w, n), Y + old, Y + new, F + new)
        else:
            for c in range(parts):
                mean = correct(w, n, old, new, c) if predicts else predict(w, n, old, new, c)
                S[Y + new, c] = perturbed(w, n, old, new, c, mean)
            evaluate(w, t, Y + new, F + new)

    return step


def _make_emit(ops: Ops, scheme: Scheme) -> Callable[[Work, int, int, int], int]:
    """emit(w, node, slot, cursor) writes the outputs that are due, and returns the new cursor."""
    parts, tail, depth, width = ops.parts, ops.tail, scheme.depth, scheme.output_width
    Y, F = at.RING, at.RING + depth
    source = Y if scheme.stiff else F

    @ops.jit
    def emit(w: Work, node: int, slot: int, cursor: int) -> int:
        S, K = w.state, w.call
        if K[at.RECORDING]:
            for c in range(parts):
                w.record[2 * (node - int(K[at.FIRST])), c] = S[Y + slot, c]
                w.record[2 * (node - int(K[at.FIRST])) + 1, c] = S[F + slot, c]
        node += int(K[at.OFFSET])
        if K[at.OUTPUTS] == at.EVERY_NODE:
            for c in range(parts):
                w.out[node, c] = S[Y + slot, c]
        while cursor < K[at.OUTPUTS] and w.outputs[cursor * width + at.DUE] <= node:
            row = tail(w.outputs, cursor * width)
            right = (slot + depth - node + int(row[at.RIGHT])) % depth
            for c in range(parts):
                value = S[Y + right, c]
                if row[at.TERMS]:
                    gap = (row[at.THETA] - 1) * (value - S[Y + (right + depth - 1) % depth, c])
                    for j in range(1, int(row[at.TERMS])):
                        older = S[source + (slot - j if slot >= j else slot - j + depth), c]
                        gap = gap + row[at.BLEND + j] * (older - S[source + slot, c])
                    value = value + gap
                w.out[cursor, c] = value
            cursor += 1
        return cursor

    return emit
