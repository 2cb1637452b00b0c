"""Go over a recorded adaptive path: the plan and kicks for other paths, and its outputs."""

from collections.abc import Callable

from .._scheme import MAX_ADAPTIVE_DEPTH, Scheme
from . import slots as at
from .contract import Floats, Ops, Work
from .control import GRID, make_control
from .errors import make_issue
from .weights import blend_moments, match_moments

_EXTRA_NODES = 3  # beyond the order, in the quadrature that measures a step's error
LOOKAHEAD = MAX_ADAPTIVE_DEPTH // 2  # the most later nodes that it uses
SCRATCH = 2 * MAX_ADAPTIVE_DEPTH  # at the start of ``plan``, before its rows


def make_pilot(ops: Ops, scheme: Scheme) -> Callable[[Work], None]:
    """The adaptive pilot: one function for the jobs CONTROL, REVIEW and LOCATE."""
    control, locate = make_control(ops, scheme), _make_locate(ops, scheme)
    review, guides = _make_review(ops, scheme), scheme.guides

    @ops.jit
    def pilot(w: Work) -> None:
        if w.call[at.ROLE] == at.CONTROL:
            control(w)
        elif w.call[at.ROLE] == at.LOCATE:
            locate(w)
        elif guides:
            review(w)

    return pilot


def _make_review(ops: Ops, scheme: Scheme) -> Callable[[Work], None]:
    """review(w) fills ``plan`` and ``kicks`` for steps FIRST to LAST.

    Adaptive steps of high order are too long for the first neglected term to give their error.
    So it is measured: the integral of f over the step, by a quadrature centred on it, minus the
    change that the step made. That takes in the predictor, the start and rounding as well.
    """
    parts, tail, depth, width = ops.parts, ops.tail, scheme.depth, scheme.plan_width
    solve, issue = ops.jit(match_moments), make_issue(ops, scheme)
    own = int(scheme.implicit or scheme.predicts)

    @ops.jit
    def integrate(w: Work, h: float, skip: int, count: int, weights: Floats) -> None:
        """Weights for the integral over the step, at the nodes in the scratch space."""
        for q in range(count):
            weights[q] = h / (q + 1)
        solve(tail(w.plan, skip), count, weights)

    @ops.jit
    def review(w: Work) -> None:
        K, grid, nodes = w.call, tail(w.outputs, GRID), w.plan
        for n in range(int(K[at.FIRST]), int(K[at.LAST])):
            t, k = grid[2 * n], int(grid[2 * n + 3])
            h = grid[2 * n + 2] - t
            row = tail(w.plan, SCRATCH + (n - int(K[at.FIRST])) * width)
            row[at.PLAN_TIME], row[at.PLAN_ORDER] = grid[2 * n + 2], k
            for j in range(k + 1):
                nodes[j] = (grid[2 * (n + 1 - j)] - t) / h
            # Predictor, corrector, and the next corrector less the method itself.
            for which in range(3):
                weights = tail(row, at.PLAN_WEIGHTS + which * depth)
                integrate(w, h, int(which == 0), k + which // 2, weights)
            for j in range(k):
                row[at.PLAN_WEIGHTS + 2 * depth + j + 1 - own] -= row[
                    at.PLAN_WEIGHTS + own * depth + j
                ]
            for which in range(3):
                row[at.PLAN_WEIGHTS + which * depth] = h if which < 2 else 0.0

            # The nearest nodes come first, which keeps the weights accurate.
            low, high, count = n, n, min(k + _EXTRA_NODES, int(K[at.NODE]) + 1)
            chosen = tail(w.plan, MAX_ADAPTIVE_DEPTH)
            nodes[0], chosen[0] = 0.0, n
            for j in range(1, count):
                if high < K[at.NODE] and (low == 0 or high - n <= n - low):
                    high = index = high + 1
                else:
                    low = index = low - 1
                nodes[j], chosen[j] = (grid[2 * index] - t) / h, index
            weights = tail(w.outputs, GRID - MAX_ADAPTIVE_DEPTH)
            integrate(w, h, 0 * n, count, weights)
            for c in range(parts):
                y, f = w.record[2 * n + 2, c], w.record[2 * n + 1, c]
                rise = y - w.record[2 * n, c]
                error = h * f - rise
                for j in range(1, count):
                    error = error + weights[j] * (w.record[2 * int(chosen[j]) + 1, c] - f)
                issue(w, n, c, y, rise, error)

    return review


def _make_locate(ops: Ops, scheme: Scheme) -> Callable[[Work], None]:
    """locate(w) interpolates the path at the times FIRST to LAST, into ``out``.

    The rows of ``plan`` come with a time under THETA, and leave as rows of an output table.
    """
    parts, tail, width, from_y = ops.parts, ops.tail, scheme.output_width, scheme.stiff
    solve, moments = ops.jit(match_moments), ops.jit(blend_moments)
    source = int(not from_y)

    @ops.jit
    def locate(w: Work) -> None:
        K, grid, nodes = w.call, tail(w.outputs, GRID), w.plan
        sign, right = (1.0 if K[at.END] > K[at.START] else -1.0), 0
        for index in range(int(K[at.FIRST]), int(K[at.LAST])):
            row = tail(w.plan, SCRATCH + index * width)
            t = row[at.THETA]
            while sign * grid[2 * right] < sign * t:
                right += 1
            row[at.DUE] = row[at.RIGHT] = K[at.OFFSET] + right
            terms = row[at.TERMS] = 0 if t == grid[2 * right] else int(grid[2 * right + 1]) + 1
            if terms:
                left = grid[2 * right - 2]
                h = grid[2 * right] - left
                row[at.THETA] = (t - left) / h
                for j in range(terms):
                    nodes[j] = (grid[2 * (right - j)] - left) / h
                moments(row[at.THETA], h, terms, from_y, tail(row, at.BLEND))
                solve(nodes, terms, tail(row, at.BLEND))
            for c in range(parts):
                value = w.record[2 * right, c]
                if terms:
                    gap = (row[at.THETA] - 1) * (value - w.record[2 * right - 2, c])
                    for j in range(1, terms):
                        older = w.record[2 * (right - j) + source, c]
                        gap = gap + row[at.BLEND + j] * (older - w.record[2 * right + source, c])
                    value = value + gap
                w.out[index, c] = value

    return locate
