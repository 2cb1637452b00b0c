"""Go over a recorded adaptive path: the plan and kicks for other paths, and its outputs."""

from collections.abc import Callable

from .._problem.method import Scheme
from . import slots as at
from .contract import HUGE, Floats, Lanes, Ops, Work
from .control import make_control
from .differences import NEW_F, NEW_Y, OLD_Y, PHI, Differences, Y, make_differences
from .errors import make_issue
from .newton import Evaluate, make_evaluate
from .weights import blend_moments, match_moments

_STRAYED = 100.0  # tolerances; a larger local error shows that the shadow has left the grid's path


def make_pilot(ops: Ops, scheme: Scheme) -> Callable[[Work], None]:
    """The adaptive pilot: one function for the jobs CONTROL, REVIEW and LOCATE."""
    evaluate = make_evaluate(ops)
    differences, solve = make_differences(ops, scheme, evaluate), ops.jit(match_moments)
    control, locate = make_control(ops, scheme, differences), _make_locate(ops, scheme, solve)
    plan, guides = _make_plan(ops, scheme, solve), scheme.guides
    review = _make_review(ops, scheme, differences, evaluate, plan)

    @ops.jit
    def pilot(w: Work) -> None:
        if w.call[at.ROLE] == at.CONTROL:
            control(w)
        elif w.call[at.ROLE] == at.LOCATE:
            locate(w)
        elif guides:
            review(w)

    return pilot


def _make_plan(ops: Ops, scheme: Scheme, solve: Callable[..., None]) -> Callable[..., None]:
    """plan(w, n, row) writes step n's predictor, corrector and error estimate as weights on f."""
    tail, depth, own = ops.tail, scheme.depth, int(scheme.implicit or scheme.predicts)

    @ops.jit
    def plan(w: Work, n: int, row: Floats) -> None:
        grid, nodes, weights = w.outputs, tail(w.call, at.NODES), tail(row, at.PLAN_WEIGHTS)
        t, k = grid[2 * n], int(grid[2 * n + 3])
        h = grid[2 * n + 2] - t
        row[at.PLAN_TIME], row[at.PLAN_ORDER] = grid[2 * n + 2], k
        for j in range(k + 1):
            nodes[j] = (grid[2 * (n + 1 - j)] - t) / h
        for which in range(3):
            for q in range(k + 1):
                weights[which * depth + q] = h / (q + 1)
            solve(tail(nodes, 0 if which else 1), k + which // 2, tail(weights, which * depth))
        for j in range(k):  # the estimate is the next corrector less the method itself
            weights[2 * depth + j + 1 - own] -= weights[own * depth + j]
        weights[0], weights[depth], weights[2 * depth] = h, h, 0.0

    return plan


def _make_review(
    ops: Ops,
    scheme: Scheme,
    differences: Differences,
    evaluate: Evaluate,
    plan: Callable[..., None],
) -> Callable[[Work], None]:
    """review(w) fills ``plan`` and ``kicks`` for steps FIRST to LAST.

    Adaptive steps are too long, and too near the edge of stability, for the first neglected term
    to give their error. So a *shadow* path takes each step in two halves, and stands in for the
    true solution: the kick is what the step misses when it starts from the shadow's history.
    """
    parts, tail, where = ops.parts, ops.tail, ops.where
    depth, width, issue = scheme.depth, scheme.plan_width, make_issue(ops, scheme)
    begin, attempt, accept = differences[:3]
    predicts, own, stiff = scheme.predicts, int(scheme.implicit or scheme.predicts), scheme.stiff
    F = PHI + depth + 1  # the shadow's f at the nodes of the grid

    @ops.jit
    def weighted(w: Work, weights: Floats, count: int, newest: int, c: int) -> Lanes:
        value = weights[0] * w.state[F + newest % depth, c]
        for j in range(1, count):
            older = w.state[F + (newest - j) % depth, c]
            value = value + weights[j] * (older - w.state[F + newest % depth, c])
        return value

    @ops.jit
    def review(w: Work) -> None:
        S, K, grid = w.state, w.call, w.outputs
        if K[at.ORDER] == 0:
            begin(w)
        for n in range(int(K[at.FIRST]), int(K[at.LAST])):
            row, k = tail(w.plan, (n - int(K[at.FIRST])) * width), int(grid[2 * n + 3])
            plan(w, n, row)
            for c in range(parts):
                S[OLD_Y, c], S[F + n % depth, c] = S[Y, c], S[PHI, c]

            # Halving a step of low order gains too little, so that is raised as well.
            finer = 2 if stiff else k + 1 if k < 3 else k
            for half in range(2):
                t = grid[2 * n + 2] if half else (grid[2 * n] + grid[2 * n + 2]) / 2
                known = min(int(K[at.KNOWN_DIFFERENCES]), finer + 1)
                attempt(w, t, t - K[at.TIME], min(finer, known), known, HUGE)
                accept(w, known)
                K[at.TIME], K[at.KNOWN_DIFFERENCES] = t, known + 1

            weights = tail(row, at.PLAN_WEIGHTS)
            if predicts:
                for c in range(parts):
                    S[NEW_Y, c] = S[OLD_Y, c] + weighted(w, weights, k, n, c)
                evaluate(w, K[at.TIME], NEW_Y, NEW_F)
            for c in range(parts):
                S[at.CARRY, c], S[F + (n + 1) % depth, c] = S[Y, c], S[NEW_F, c]
                missed = (
                    S[Y, c] - S[OLD_Y, c] - weighted(w, tail(weights, own * depth), k, n + own, c)
                )
                y, f, estimate = w.record[2 * n + 2, c], w.record[2 * n + 3, c], 0.0 * S[at.ATOL, c]
                for j in range(1, k + 1):
                    estimate = estimate + weights[2 * depth + j] * (
                        w.record[2 * (n - j) + 3, c] - f
                    )
                usable = abs(missed) <= _STRAYED * (S[at.ATOL, c] + S[at.RTOL, c] * abs(y))
                issue(w, n, c, y, y - w.record[2 * n, c], where(usable, missed, estimate))

    return review


def _make_locate(ops: Ops, scheme: Scheme, solve: Callable[..., None]) -> Callable[[Work], None]:
    """locate(w) interpolates the path at LAST times, into ``out``.

    The rows of ``plan`` come with a time under THETA, and leave as rows of an output table.
    """
    parts, tail, width, from_y = ops.parts, ops.tail, scheme.output_width, scheme.stiff
    moments, source = ops.jit(blend_moments), int(not from_y)

    @ops.jit
    def locate(w: Work) -> None:
        K, grid, nodes = w.call, w.outputs, tail(w.call, at.NODES)
        sign, right = (1.0 if K[at.END] > K[at.START] else -1.0), 0
        for index in range(int(K[at.LAST])):
            row = tail(w.plan, index * width)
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
