"""Evaluating fun, and solving the equation of an implicit step to convergence."""

from collections.abc import Callable

from . import slots as at
from .contract import EPS, HUGE, TINY, Lanes, Ops, Work

Evaluate = Callable[[Work, float, int, int], None]
Newton = Callable[[Work, float, float, int, int, int], None]

_NAN = float("nan")


def make_evaluate(ops: Ops) -> Evaluate:
    """evaluate(w, t, y row, f row): one call of fun, never outside the leg."""
    slope = ops.slope

    @ops.jit
    def evaluate(w: Work, t: float, y: int, f: int) -> None:
        slope(w, min(max(t, w.call[at.LOW]), w.call[at.HIGH]), y, f)
        # The other roles make the same calls as the pilot.
        if w.call[at.ROLE] <= at.PILOT or w.call[at.ROLE] == at.INDEPENDENT:
            w.lane[at.CALLS, 0] = w.lane[at.CALLS, 0] + 1.0

    return evaluate


def make_newton(ops: Ops, evaluate: Evaluate) -> Newton:
    """newton(w, t, gain, safe, y, f) solves y = KNOWN + gain f(t, y) from the guess in row y.

    It first reuses the old Jacobian. A path on which that is slow starts again from the row
    ``safe`` with fresh ones, and becomes NaN if that fails too. Every decision is a path's own,
    so no path depends on its neighbours.
    """
    parts, splat, where, maximum, peak = ops.parts, ops.splat, ops.where, ops.maximum, ops.peak
    anywhere, factor, correct = ops.anywhere, ops.factor, ops.correct
    slow = 5 + ops.dim // 4  # iterations, after which a new Jacobian pays for itself next time

    @ops.jit
    def update(w: Work, gain: float, y: int, f: int, active: Lanes) -> tuple[Lanes, Lanes]:
        """One iteration. Returns the relative sizes of the change and of the residual."""
        S = w.state
        norm = splat(w, TINY)
        for c in range(parts):
            S[at.RESIDUAL, c] = (S[at.KNOWN, c] - S[y, c]) + gain * S[at.TRIAL_F, c]
            norm = maximum(peak(abs(S[y, c])), norm)
        correct(w)
        size = residual = splat(w, 0.0)
        for c in range(parts):
            change = S[at.CHANGE, c]
            # Moving f along the Jacobian keeps it free of rounding errors times the stiffness.
            S[f, c] = where(active, S[at.TRIAL_F, c] + (change - S[at.RESIDUAL, c]) / gain, S[f, c])
            S[y, c] = where(active, S[y, c] + change, S[y, c])
            scale = abs(S[y, c]) + 1e-4 * norm
            part = peak(abs(change) / scale)
            size = where(part <= size, size, where(part <= HUGE, part, HUGE))
            residual = maximum(residual, peak(abs(S[at.RESIDUAL, c]) / scale))
        return size, residual

    @ops.jit
    def newton(w: Work, t: float, gain: float, safe: int, y: int, f: int) -> None:
        S, L = w.state, w.lane
        t = min(max(t, w.call[at.LOW]), w.call[at.HIGH])
        healthy = splat(w, 0.0) < 1.0
        for c in range(parts):
            healthy = healthy & (peak(abs(S[at.KNOWN, c])) <= HUGE)
        unsolved = healthy
        stale = healthy & (L[at.FACTORED, 0] < 1.0)
        L[at.FACTORED, 0] = splat(w, 1.0)
        for attempt in range(2):
            active, previous = unsolved, splat(w, HUGE)
            for iteration in range(50):
                if not anywhere(active):
                    break
                if iteration == slow:
                    L[at.FACTORED, 0] = where(active, 0.0, L[at.FACTORED, 0])
                evaluate(w, t, y, at.TRIAL_F)
                if anywhere(stale):
                    factor(w, t, gain, y, stale)
                size, residual = update(w, gain, y, f, active)
                rate = size / previous
                # A Jacobian that is far too large also gives small changes. So they count only
                # with a small residual, or once the iteration is known to contract.
                done = (size <= 4 * EPS) & (residual <= 1e-11)
                if iteration:
                    done = done | ((size * maximum(rate, 0.01) <= EPS) & (rate <= 0.5))
                    # The changes stop shrinking at the rounding errors of fun itself.
                    floor, stalled = (1e-7, 0.5) if attempt else (1e-10, 0.1)
                    at_rounding = (size <= floor) & (rate > stalled)
                    is_trusted = attempt > 0 or iteration > 1
                    done = done | (at_rounding & (residual <= (HUGE if is_trusted else 1e-11)))
                unsolved = unsolved & ~(active & done)
                active = active & unsolved & (size < HUGE)
                if attempt == 0:
                    active = active & (rate <= 0.1)
                # An old Jacobian after a long move could throw the iterate to another root.
                stale = active & ((rate > 0.1) | (size > (1e-3 if attempt else HUGE)))
                previous = size
            stale = unsolved
            for c in range(parts):
                fallback = S[safe, c] * (_NAN if attempt else 1.0)
                S[y, c] = where(unsolved, fallback, where(healthy, S[y, c], _NAN))
        L[at.DIVERGED, 0] = where(unsolved, 1.0, L[at.DIVERGED, 0])

    return newton
