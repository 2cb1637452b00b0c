"""Weights on uneven grids. These recurrences work on floats, arrays, fractions and symbols."""

from collections.abc import Callable
from typing import Any, TypeVar

Numbers = list[Any]
_Recurrence = TypeVar("_Recurrence", bound=Callable[..., None])


def _table(recurrence: _Recurrence) -> _Recurrence:
    """Mark a recurrence whose entries do not depend on ``count``. A masked batch fills them all."""
    recurrence.is_table = True  # type: ignore[attr-defined]
    return recurrence


def match_moments(nodes: Numbers, count: int, weights: Numbers) -> None:
    """Turn the values of a linear functional on 1, x, x², ... into its weights at the nodes.

    On entry ``weights[q]`` is the value on x**q. This is the Björck-Pereyra solution of the
    transposed Vandermonde system.
    """
    for k in range(count - 1):
        for j in range(count - 1, k, -1):
            weights[j] = weights[j] - nodes[k] * weights[j - 1]
    for k in range(count - 2, -1, -1):
        for j in range(k + 1, count):
            weights[j] = weights[j] / (nodes[j] - nodes[j - k - 1])
        for j in range(k, count - 1):
            weights[j] = weights[j] - weights[j + 1]


def chord_moments(theta: Any, h: Any, count: int, from_y: bool, moments: Numbers) -> None:
    """Moments of the gap between a step's chord and the interpolant, at the fraction theta.

    The interpolant is that of the values of y if ``from_y``, else the integral of that of f.
    """
    power = theta
    moments[0] = 0 * theta
    for q in range(1, count):
        moments[q] = power - theta if from_y else h * (power * theta - theta) / (q + 1)
        power = power * theta


@_table
def gap_integrals(
    h: Any, psi: Numbers, inverse: Numbers, count: int, back: Any, w: Numbers
) -> None:
    """w[m]: how far the integral of the m-th Newton polynomial is from its chord over the step.

    That is at the fraction ``back`` of the step before its end. ``psi[j]`` is t[i+1] - t[i-j].
    """
    power = back
    for q in range(count):
        w[q] = h * (back - power) * (1 / (q + 1))
        power = power * back
    nearer = 0 * h
    for m in range(1, count):
        a, b = nearer * inverse[m - 1], h * inverse[m - 1]
        for q in range(count - 1, m - 1, -1):
            w[q] = a * w[q - 1] - b * w[q]
        nearer = psi[m - 1]


def trial_spans(
    h: Any, psi: Numbers, inverse: Numbers, count: int, inverse_new: Numbers, beta: Numbers
) -> None:
    """From psi[j] = t[i] - t[i-1-j] and their inverses: those one step later, and the factors β.

    β[j] is the product of the first j new spans over that of the old ones.
    """
    span, beta[0], inverse_new[0] = h, 1, 1 / h
    for j in range(1, count):
        beta[j] = beta[j - 1] * (span * inverse[j - 1])
        span = psi[j - 1] + h
        inverse_new[j] = 1 / span


def accept_spans(h: Any, count: int, inverse_new: Numbers, psi: Numbers, inverse: Numbers) -> None:
    """Make the spans of that trial the history's."""
    for j in range(count - 1, 0, -1):
        psi[j], inverse[j] = psi[j - 1] + h, inverse_new[j]
    psi[0], inverse[0] = h, inverse_new[0]


def bdf_slopes(inverse: Numbers, count: int, gamma: Numbers) -> None:
    """gamma[m]: the slope at the step's end of the m-th Newton polynomial, scaled to 1 there."""
    gamma[0] = 0 * inverse[0]
    for m in range(1, count):
        gamma[m] = gamma[m - 1] + inverse[m - 1]


def bdf_error_constant(inverse: Numbers, gamma: Numbers, order: int) -> Any:
    """The local error of BDF, over the next modified divided difference of y."""
    return -inverse[order] / gamma[order]


def newton_integrals(h: Any, inverse: Numbers, count: int, one: Any, g: Numbers) -> None:
    """g[m]: the mean over the step of the m-th Newton polynomial, scaled to 1 at the step's end.

    ``inverse[j]`` is 1 / (t[i+1] - t[i-j]), and ``one`` sets the type of number. On an even grid
    g[m] is the error constant of the Adams-Bashforth method of order m.
    """
    g[0] = one
    for q in range(1, count):  # the first round, whose ratio is 1
        g[q] = one / (q * (q + 1))
    for m in range(2, count):
        ratio = h * inverse[m - 1]
        for q in range(count - 1, m - 1, -1):
            g[q] = g[q - 1] - ratio * g[q]


@_table
def adams_weights(
    h: Any, psi: Numbers, inverse: Numbers, count: int, new: Numbers, beta: Numbers, g: Numbers
) -> None:
    """That many of g, and one less of β and of the new inverse spans."""
    trial_spans(h, psi, inverse, count - 1, new, beta)
    newton_integrals(h, new, count, 1.0, g)


@_table
def bdf_weights(
    h: Any, psi: Numbers, inverse: Numbers, count: int, new: Numbers, beta: Numbers, gamma: Numbers
) -> None:
    """One less than that many of γ, of β and of the new inverse spans."""
    trial_spans(h, psi, inverse, count - 1, new, beta)
    bdf_slopes(new, count - 1, gamma)
