"""The linear formulas of a fixed step from node n to node n + 1, the newest in the history."""

from ..._problem.method import Formula, Method
from ..history import History
from ..model import Model
from ..state import Component, Lanes, unrolled

NEW, OLD = 0, 1  # the lags of nodes n + 1 and n


def _combination(
    model: Model, weights: tuple[float, ...], history: History, lag: int, c: Component
) -> Lanes:
    """The weighted sum of f, from the node of that lag backwards.

    The newest comes last, so that the sum can begin while fun is still at work on it.
    """
    last = len(weights) - 1
    value: Lanes = weights[last] * history.f[history.slot(model, lag + last), c]
    for j in unrolled(1, len(weights)):
        value += weights[last - j] * history.f[history.slot(model, lag + last - j), c]
    return value


def rise(
    model: Model, formula: Formula, history: History, lag: int, h: float, c: Component
) -> Lanes:
    """y[n+1] - y[n] by the formula, whose newest f has that lag."""
    value = h * _combination(model, formula.b, history, lag, c)
    # Rounded weights of several y do not add up to 1. On y itself they would make the path creep.
    for j in unrolled(1, len(formula.a)):
        older, old = history.slot(model, OLD + j), history.slot(model, OLD)
        value = value + formula.a[j] * (history.y[older, c] - history.y[old, c])
    return value


def mean(
    model: Model, formula: Formula, history: History, lag: int, h: float, c: Component
) -> Lanes:
    """y[n+1] by the formula."""
    y: Lanes = history.y[history.slot(model, OLD), c]
    if len(formula.a) == 1:  # as one multiply-add
        return y + h * _combination(model, formula.b, history, lag, c)
    return y + rise(model, formula, history, lag, h, c)


def local_error(
    model: Model, method: Method, history: History, lag: int, h: float, c: Component
) -> Lanes:
    """The estimate h C ∇ᵖf of the exact y[n+1] minus the mean, from the f of that lag."""
    return h * method.error_constant * _combination(model, method.difference, history, lag, c)


def newest_lag(method: Method) -> int:
    """The lag of the newest f in the method's own formula."""
    return NEW if method.implicit or method.predicts else OLD
