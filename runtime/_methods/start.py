"""The start-up of a fixed-step method: its first steps, by an extrapolated one-step method."""

from collections.abc import Callable
from fractions import Fraction
from math import comb, prod

from .._problem.method import Scheme
from . import slots as at
from .contract import Ops, Work
from .newton import Evaluate, Newton

# Doubling every second count keeps the weights, and so the rounding errors, small.
_EULER_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_MOST_MIDPOINT_COUNTS = 10


def make_start(ops: Ops, scheme: Scheme, evaluate: Evaluate, newton: Newton) -> Callable[..., None]:
    """start(w) fills the history from node 0, at an order at least two above the method's.

    The method itself takes over at node ``scheme.lead``, as early as its mean allows. Its error
    estimate reaches further back than node 0, so the start-up runs on to node ``order`` and
    extends the polynomial through those values of f backwards.
    """
    parts, order, depth, lead = ops.parts, scheme.order, scheme.depth, scheme.lead
    Y, F = at.RING, at.RING + depth
    nodes = max(order, lead)
    backwards = tuple(float((-1) ** j * comb(order + 1, j + 1)) for j in range(order + 1))
    # The midpoint rule is less stable than the implicit methods of low order.
    damped = scheme.stiff or (scheme.implicit and order <= 4)
    if damped:
        counts, power = _EULER_COUNTS[: order + 2], 1
    else:
        counts, power = tuple(range(2, 2 * min(order // 2 + 2, _MOST_MIDPOINT_COUNTS) + 1, 2)), 2
    weights = tuple(
        float(prod(Fraction(n**power, n**power - m**power) for m in counts if m != n))
        for n in counts
    )

    @ops.jit
    def midpoint(w: Work, t: float, h: float, count: int, node: int) -> None:
        """The change in y over ``count`` midpoint steps of length h, into CHANGE."""
        S = w.state
        for c in range(parts):
            S[at.RESIDUAL, c] = 0.0 * S[F + node, c]
            S[at.CHANGE, c] = h * S[F + node, c]
        for m in range(1, count):
            for c in range(parts):
                S[at.TRIAL_Y, c] = S[Y + node, c] + S[at.CHANGE, c]
            evaluate(w, t + m * h, at.TRIAL_Y, at.TRIAL_F)
            for c in range(parts):
                following = S[at.RESIDUAL, c] + 2 * h * S[at.TRIAL_F, c]
                S[at.RESIDUAL, c] = S[at.CHANGE, c]
                S[at.CHANGE, c] = following

    @ops.jit
    def backward_euler(w: Work, t: float, h: float, count: int, node: int) -> None:
        """The same by a method that damps stiff components."""
        S = w.state
        for c in range(parts):
            S[at.TRIAL_Y, c] = S[Y + node, c]
        for m in range(1, count + 1):
            for c in range(parts):
                S[at.KNOWN, c] = S[at.TRIAL_Y, c]
            newton(w, t + m * h, h, at.KNOWN, at.TRIAL_Y, F + node + 1)
        for c in range(parts):
            S[at.CHANGE, c] = S[at.TRIAL_Y, c] - S[Y + node, c]

    substeps = backward_euler if damped else midpoint
    # An implicit method's estimate has f[i+1] as well, so it needs one old value fewer.
    missing = max(order - lead - (scheme.implicit or scheme.predicts), 0)
    taken = nodes if missing else lead

    @ops.jit
    def start(w: Work) -> None:
        S, h = w.state, w.call[at.STEP]
        for node in range(taken):
            t = w.call[at.START] + node * h
            for j in range(len(counts)):
                substeps(w, t, h / counts[j], counts[j], node)
                for c in range(parts):
                    term = weights[j] * S[at.CHANGE, c]
                    S[Y + node + 1, c] = S[Y + node + 1, c] + term if j else term
            for c in range(parts):
                S[Y + node + 1, c] = S[Y + node, c] + S[Y + node + 1, c]
            evaluate(w, t + h, Y + node + 1, F + node + 1)
        for back in range(missing):
            for c in range(parts):
                value = backwards[0] * S[F + (depth - back) % depth, c]
                for j in range(1, order + 1):
                    value = value + backwards[j] * S[F + (depth - back + j) % depth, c]
                S[F + depth - back - 1, c] = value

    return start
