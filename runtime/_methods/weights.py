"""Weights on uneven grids. These recurrences work on floats, arrays, fractions and symbols."""

from collections.abc import Callable
from typing import Any, TypeVar

Numbers = list[Any]
_Recurrence = TypeVar("_Recurrence", bound=Callable[..., None])


def _table(recurrence: _Recurrence) -> _Recurrence:
    """Its entries do not depend on ``count``, and last one step. So a gang fills them all."""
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
def gap_integrals(h: Any, psi: Numbers, count: int, back: Any, w: Numbers) -> None:
    """w[m]: how far the integral of the m-th Newton polynomial is from its chord over the step.

    That is at the fraction ``back`` of the step before its end. ``psi[j]`` is t[i+1] - t[i-j].
    """
    power = back
    for q in range(count):
        w[q] = h * (back - power) / (q + 1)
        power = power * back
    nearer = 0 * h
    for m in range(1, count):
        inverse = 1 / psi[m - 1]
        a, b = nearer * inverse, h * inverse
        for q in range(count - 1, m - 1, -1):
            w[q] = a * w[q - 1] - b * w[q]
        nearer = psi[m - 1]


@_table
def advance_spans(h: Any, psi: Numbers, count: int, psi_new: Numbers, beta: Numbers) -> None:
    """From psi[j] = t[i] - t[i-1-j], the same one step later, and the factors β.

    β[j] is the product of the first j new spans over that of the old ones. A span of 0, from a
    double node, is left out of that.
    """
    beta[0], psi_new[0] = h / h, h
    for j in range(1, count):
        psi_new[j] = psi[j - 1] + h
        beta[j] = beta[j - 1] * (psi_new[j - 1] / (psi[j - 1] if psi[j - 1] != 0 else beta[0]))


@_table
def bdf_slopes(psi: Numbers, count: int, gamma: Numbers) -> None:
    """gamma[m]: the slope at the step's end of the m-th Newton polynomial, scaled to 1 there."""
    gamma[0] = 0 * psi[0]
    for m in range(1, count):
        gamma[m] = gamma[m - 1] + 1 / psi[m - 1]


def bdf_error_constant(psi: Numbers, gamma: Numbers, order: int) -> Any:
    """The local error of BDF, over the next modified divided difference of y."""
    return -1 / (gamma[order] * psi[order])


@_table
def newton_integrals(h: Any, psi: Numbers, count: int, one: Any, g: Numbers) -> None:
    """g[m]: the mean over the step of the m-th Newton polynomial, scaled to 1 at the step's end.

    ``psi[j]`` is t[i+1] - t[i-j], and ``one`` sets the type of number. On an even grid g[m] is
    the error constant of the Adams-Bashforth method of order m.
    """
    for q in range(count):
        g[q] = one / (q + 1)
    for m in range(1, count):
        ratio = h / psi[m - 1]
        for q in range(count - 1, m - 1, -1):
            g[q] = g[q - 1] - ratio * g[q]
