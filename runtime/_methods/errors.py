"""What a path learns about its own errors: the kicks for other paths, and signs of trouble."""

from collections.abc import Callable
from math import fsum

from .._problem.method import Scheme
from . import slots as at
from .contract import EPS, HUGE, TINY, Lanes, Ops, Work
from .formulas import Formulas

AfterStep = Callable[[Work, int, int, int], None]  # (w, step n, slot of y[n], slot of y[n+1])

# Above this change from step to step, relative to their size, the estimates are no longer
# the leading term of a series.
_TOO_ROUGH = 0.8
_SLOW_CORRECTION = 0.65
_ROUNDING_MARGIN = 1000.0


def make_issue(ops: Ops, scheme: Scheme) -> Callable[[Work, int, int, Lanes, Lanes, Lanes], None]:
    """issue(w, n, c, y, rise, error) writes step n's row of kicks, given its signed local error.

    A kick below the spacing of floats would be rounded away by every path that receives it, so
    what cannot be represented at y is owed to a later step.
    """
    minimum, maximum, where = ops.minimum, ops.maximum, ops.where
    shared = scheme.shares_error

    @ops.jit
    def issue(w: Work, n: int, c: int, y: Lanes, rise: Lanes, error: Lanes) -> None:
        S, row = w.state, 2 * (n - int(w.call[at.FIRST]))
        owed = S[at.OWED, c] + error
        kick = (y + owed) - y
        S[at.OWED, c] = owed - kick
        w.kicks[row, c] = kick

        # The least standard deviation of independent noise: one rounding error, or more where
        # errors of that size have been adding up with one sign.
        unit = EPS * abs(y)
        S[at.LOST, c] = S[at.LOST, c] + where(abs(error) <= 4 * unit, error, 0.0)
        root = (n + 1.0) ** 0.5
        steady = minimum(abs(S[at.LOST, c]) / root, unit * root)
        least = maximum(minimum(unit / 2, abs(rise)), steady)
        w.kicks[row + 1, c] = maximum(abs(error), least) if shared else least

    return issue


def make_guide(ops: Ops, scheme: Scheme, formulas: Formulas) -> AfterStep:
    """The fixed-step pilot's local error: h C ∇ᵖf, plus what its step left of the formula.

    That remainder is rounding, and for a predictor-corrector pair the predictor's share.
    """
    assert scheme.stepper is not None
    parts, past, rises, estimate = ops.parts, ops.past, ops.rises, formulas.estimate
    mean, issue = ops.jit(scheme.stepper.mean), make_issue(ops, scheme)
    Y, F = at.RING, at.RING + scheme.depth
    uses_new = scheme.implicit or scheme.predicts
    estimates_new = uses_new or scheme.milne
    lags = [j * a for j, a in enumerate(scheme.stepper.y_weights)]
    weight_rounding = fsum([1, *lags, *(-b for b in scheme.stepper.weights)])

    @ops.jit
    def guide(w: Work, n: int, old: int, new: int) -> None:
        S, h = w.state, w.call[at.STEP]
        for c in range(parts):
            rise = S[Y + new, c] - S[Y + old, c]
            fs = past(S, F, new if uses_new else old, c)
            left = mean(rises(past(S, Y, old, c)), fs, h) - rise + weight_rounding * h * fs[0]
            error = estimate(w, n, old, new if estimates_new else old, c) + left
            issue(w, n, c, S[Y + new, c], rise, error)

    return guide


def make_monitor(ops: Ops, scheme: Scheme, formulas: Formulas) -> AfterStep:
    """Track whether the local error estimates vary smoothly, as they do when they are valid.

    An unstable step makes them oscillate and a coarse one makes them jump. Sums over the run
    weigh each place by its share of the error.
    """
    assert scheme.stepper is not None
    parts, splat, total, where, minimum = ops.parts, ops.splat, ops.total, ops.where, ops.minimum
    anywhere, predicts = ops.anywhere, scheme.predicts
    predict, correct, estimate = formulas[:3]
    Y, F = at.RING, at.RING + scheme.depth
    amplified = abs(scheme.stepper.error_constant) * 2**scheme.order / 100

    @ops.jit
    def monitor(w: Work, n: int, old: int, new: int) -> None:
        S, L = w.state, w.lane
        size = former = jump = level = splat(w, 0.0)
        for c in range(parts):
            error, before = estimate(w, n, old, new, c), estimate(w, n, old, old, c)
            size, former = size + total(abs(error)), former + total(abs(before))
            jump = jump + total(abs(error - before))
            y = S[Y + new, c]
            level = level + total(abs(y) + amplified * abs(w.call[at.STEP] * S[F + new, c]))
        # An estimate that merely collapses, as after a damped transient, is not rough.
        jump = minimum(jump, 2 * size)
        if predicts:
            # A pair can grow smoothly too, once correcting again would move y about as far.
            again = splat(w, 0.0)
            for c in range(parts):
                first = abs(S[Y + new, c] - predict(w, n, old, new, c))
                second = abs(S[Y + new, c] - correct(w, n, old, new, c))
                again = again + total(second - _SLOW_CORRECTION * first)
            jump = jump + where(again > 0.0, 10 * again, 0.0)
        L[at.ERROR_SUM, 0] = L[at.ERROR_SUM, 0] + (size + former) / 2
        L[at.ROUGH_SUM, 0] = L[at.ROUGH_SUM, 0] + jump
        L[at.NOISE_SUM, 0] = L[at.NOISE_SUM, 0] + _ROUNDING_MARGIN * EPS * level
        allowed = _TOO_ROUGH * L[at.ERROR_SUM, 0] + L[at.NOISE_SUM, 0]
        # Overflow must not clear the verdict.
        since = where(
            (L[at.ROUGH_SUM, 0] <= allowed) & (allowed <= HUGE), 0.0, L[at.ROUGH_SINCE, 0]
        )
        begins = (L[at.ROUGH_SUM, 0] > allowed) & (since < 1.0)
        L[at.ROUGH_SINCE, 0] = where(begins, w.call[at.OFFSET] + n + 1, since)
        if anywhere(begins):
            for c in range(parts):
                S[at.ROUGH_STATE, c] = where(begins, S[Y + old, c], S[at.ROUGH_STATE, c])

    return monitor


def make_drift(ops: Ops, scheme: Scheme, formulas: Formulas) -> AfterStep:
    """Track the worst local error of a path on the pilot's grid, in units of the tolerance."""
    parts, peak, maximum, estimate = ops.parts, ops.peak, ops.maximum, formulas.estimate
    Y = at.RING

    @ops.jit
    def drift(w: Work, n: int, old: int, new: int) -> None:
        S = w.state
        for c in range(parts):
            size = maximum(abs(S[Y + new, c]), abs(S[Y + old, c]))
            tolerance = S[at.ATOL, c] + S[at.RTOL, c] * size + TINY
            excess = peak(abs(estimate(w, n, old, new, c)) / tolerance)
            w.lane[at.DRIFT, 0] = maximum(excess, w.lane[at.DRIFT, 0])

    return drift
