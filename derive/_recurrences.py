"""Hold the recurrences of adaptive steps to the derivations on uneven grids, in exact arithmetic.

A grid is its steps, newest first. The recurrences are those that the solver runs.
"""

from collections.abc import Sequence
from typing import Any

import sympy

from .._kernels import weights
from .._problem.method import MAX_ADAPTIVE_BDF_ORDER, MAX_ADAPTIVE_ORDER
from ._families import adams_bashforth, adams_moulton, bdf
from ._symbols import f, i, y
from ._verify import Report

_SYMBOLIC_ORDER = 3
_UNEVEN = tuple(sympy.Rational(n, 7) for n in (3, 8, 2, 9, 5, 1, 13, 4, 6, 11, 7, 10))


def _history(values: sympy.IndexedBase, steps: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Φ* and 1 / ψ for the newest step, after a run through the older ones."""
    differences: list[Any] = []
    room: list[Any] = [None] * len(steps)
    psi, inverse, inverse_new, beta = (room.copy() for _ in range(4))
    for lag in reversed(range(len(steps))):
        newest = [values[i - lag]]
        for difference in differences:
            newest.append(newest[-1] - difference)
        weights.trial_spans(steps[lag], psi, inverse, len(newest), inverse_new, beta)
        weights.accept_spans(steps[lag], len(newest), inverse_new, psi, inverse)
        differences = [b * d for b, d in zip(beta, newest, strict=False)]
    return differences, inverse


def _agree(*pairs: tuple[Any, Any]) -> bool:
    return all(sympy.expand(sympy.together(a - b).as_numer_denom()[0]) == 0 for a, b in pairs)


def adams_holds(steps: Sequence[Any]) -> bool:
    """The predictor, the corrector and their error constants, at the order of that many steps."""
    k, step = len(steps), steps[0]
    explicit = adams_bashforth(k, steps=steps)
    implicit = adams_moulton(k, steps=steps[: max(k - 1, 1)])
    phi, inverse = _history(f, steps)
    g: list[Any] = [None] * (k + 1)
    weights.newton_integrals(step, inverse, k + 1, sympy.Integer(1), g)
    predicted = y[i] + step * sum(g[j] * phi[j] for j in range(k))
    corrected = predicted + step * g[k - 1] * (f[i + 1] - sum(phi))
    # Φ[k] over hᵏ times f's derivative:
    scale = 1 / (sympy.prod(inverse) * sympy.factorial(k) * step**k)
    return _agree(
        (predicted, explicit.mean),
        (corrected, implicit.mean),
        (g[k] * scale, explicit.error_constant),
        ((g[k] - g[k - 1]) * scale, implicit.error_constant),
    )


def bdf_holds(steps: Sequence[Any]) -> bool:
    """The formula and its error constant. Its order is one less, as the predictor goes further."""
    k, step = len(steps) - 1, steps[0]
    derived = bdf(k, steps=steps[:k])
    phi, inverse = _history(y, steps)
    gamma: list[Any] = [None] * (k + 1)
    weights.bdf_slopes(inverse, k + 1, gamma)
    slope = sum(gamma[j] * phi[j] for j in range(1, k + 1))
    scale = 1 / (sympy.prod(inverse) * sympy.factorial(k + 1) * step ** (k + 1))
    return _agree(
        (sum(phi) + (f[i + 1] - slope) / gamma[k], derived.mean),
        (weights.bdf_error_constant(inverse, gamma, k) * scale, derived.error_constant),
    )


def adaptive_steps() -> Report:
    """Every order that the solver uses, on an even grid and an uneven one, and some on any grid."""
    symbols = sympy.symbols(f"h:{_SYMBOLIC_ORDER + 1}", positive=True)
    checks = {}
    for family, holds, highest, more in (
        ("Adams", adams_holds, MAX_ADAPTIVE_ORDER, 0),
        ("BDF", bdf_holds, MAX_ADAPTIVE_BDF_ORDER, 1),
    ):
        for kind, grid, top in (
            ("an even grid", _UNEVEN[:1] * len(_UNEVEN), highest),
            ("an uneven grid", _UNEVEN, highest),
            ("symbolic steps", symbols, _SYMBOLIC_ORDER),
        ):
            claim = f"{family} 1 to {top}, {kind}: weights and error constants"
            checks[claim] = all(holds(grid[: order + more]) for order in range(1, top + 1))
    return Report(checks)
