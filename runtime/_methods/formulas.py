"""The linear formulas of one step: from a generated module, or from an adaptive plan."""

from collections.abc import Callable
from typing import NamedTuple

from .._problem.method import Scheme
from . import slots as at
from .contract import Lanes, Ops, Work

Formula = Callable[[Work, int, int, int, int], Lanes]  # (w, step n, slot of y[n], of y[n+1], c)


class Formulas(NamedTuple):
    predict: Formula  # the explicit value of y[n+1]
    correct: Formula  # the value that uses f[n+1]
    estimate: Formula  # the signed local error, from the values of f up to the last slot given
    time: Callable[[Work, int], float]  # t[n+1]
    gain: Callable[[Work, int], float]  # the factor of f[n+1] in `correct`


def fixed_formulas(ops: Ops, scheme: Scheme) -> Formulas:
    """Call the generated modules."""
    assert scheme.stepper is not None
    past, Y, F = ops.past, at.RING, at.RING + scheme.depth
    mean, local_error = ops.jit(scheme.stepper.mean), ops.jit(scheme.stepper.local_error)
    explicit = ops.jit(scheme.predictor.mean) if scheme.predictor else mean
    newest_weight = scheme.stepper.weights[0]

    # Rounded weights of several y do not add up to 1, and would make the path creep.
    rises, several = ops.rises, len(scheme.stepper.y_weights) > 1

    @ops.jit
    def predict(w: Work, n: int, old: int, new: int, c: int) -> Lanes:
        ys, fs, h = past(w.state, Y, old, c), past(w.state, F, old, c), w.call[at.STEP]
        return ys[0] + explicit(rises(ys), fs, h) if several else explicit(ys, fs, h)

    @ops.jit
    def correct(w: Work, n: int, old: int, new: int, c: int) -> Lanes:
        ys, fs, h = past(w.state, Y, old, c), past(w.state, F, new, c), w.call[at.STEP]
        return ys[0] + mean(rises(ys), fs, h) if several else mean(ys, fs, h)

    @ops.jit
    def estimate(w: Work, n: int, old: int, new: int, c: int) -> Lanes:
        return local_error(past(w.state, F, new, c), w.call[at.STEP])

    @ops.jit
    def time(w: Work, n: int) -> float:
        K = w.call
        t: float = K[at.END] if n + 1 == K[at.STEPS] else K[at.START] + (n + 1) * K[at.STEP]
        return t

    @ops.jit
    def gain(w: Work, n: int) -> float:
        return float(w.call[at.STEP] * newest_weight)

    return Formulas(predict, correct, estimate, time, gain)


def planned_formulas(ops: Ops, scheme: Scheme) -> Formulas:
    """Replay the weights that `review` wrote for each step of the noise-free path."""
    tail, depth, width = ops.tail, scheme.depth, scheme.plan_width
    Y, F = at.RING, at.RING + depth

    @ops.jit
    def weighted(w: Work, n: int, which: int, slot: int, c: int) -> Lanes:
        row = tail(w.plan, (n - int(w.call[at.FIRST])) * width)
        weights = tail(row, at.PLAN_WEIGHTS + which * depth)
        # The first weight holds the sum of all. Differences keep large weights from cancelling.
        newest = w.state[F + slot, c]
        value = weights[0] * newest
        for j in range(1, int(row[at.PLAN_ORDER]) + which // 2):
            slot = slot - 1 if slot else depth - 1
            value = value + weights[j] * (w.state[F + slot, c] - newest)
        return value

    @ops.jit
    def predict(w: Work, n: int, old: int, new: int, c: int) -> Lanes:
        return w.state[Y + old, c] + weighted(w, n, 0, old, c)

    @ops.jit
    def correct(w: Work, n: int, old: int, new: int, c: int) -> Lanes:
        return w.state[Y + old, c] + weighted(w, n, 1, new, c)

    @ops.jit
    def estimate(w: Work, n: int, old: int, new: int, c: int) -> Lanes:
        return weighted(w, n, 2, new, c)

    @ops.jit
    def time(w: Work, n: int) -> float:
        return float(w.plan[(n - int(w.call[at.FIRST])) * width + at.PLAN_TIME])

    @ops.jit
    def gain(w: Work, n: int) -> float:
        row = tail(w.plan, (n - int(w.call[at.FIRST])) * width)
        value: float = row[at.PLAN_WEIGHTS + depth]
        for j in range(1, int(row[at.PLAN_ORDER])):
            value -= row[at.PLAN_WEIGHTS + depth + j]
        return value

    return Formulas(predict, correct, estimate, time, gain)
