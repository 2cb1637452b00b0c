"""Test problems that are ready to solve, each with its value at the end of its span.

A1 to D5 are from the DETEST set (Hull, Enright, Fellen and Sedgwick, 1972). Their end values are
those of ACM TOMS Algorithm 648, and are good to about 1e-11. The others are closed forms, or come
from a Taylor method in quadruple precision. Chua's circuit magnifies errors by about 1e19 over its
span, so no solver in double precision reaches its end value, and its `solution` is lost too.

>>> from plmm import problems
>>> sol = problems.lotka_volterra.solve(rtol=1e-10, atol=1e-10, samples=0)
>>> bool(abs(sol.y[:, -1] - problems.lotka_volterra.reference).max() < 1e-7)
True
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._interface import api as _api
from ._problem import checks as _checks
from ._problem.floats import Array
from ._results.solution import Solution

__all__ = [
    "A1", "A2", "A3", "A4", "A5", "ALL", "B1", "B2", "B3", "B4", "B5", "D1", "D2", "D3", "D4", "D5",
    "DETEST", "Problem",
    "chua", "fitzhugh_nagumo", "logistic", "lotka_volterra", "prothero_robinson",
]  # fmt: skip


@dataclass(frozen=True)
class Problem:
    """y' = fun(t, y) from y0 over t_span. ``reference`` is the true value at the end."""

    name: str
    fun: Callable[..., Any] = field(repr=False)
    t_span: tuple[float, float]
    y0: tuple[float, ...]
    reference: tuple[float, ...]
    stiff: bool = False

    def solve(self, **options: Any) -> Solution:
        """`plmm.solve` on this problem."""
        return _api.solve(self.fun, **{"t_span": self.t_span, "y0": self.y0, **options})

    def solution(self, t: ArrayLike) -> Array:
        """The solution at times in the span, as (dim, n), by SciPy at its tightest tolerance."""
        from scipy.integrate import solve_ivp

        times = _checks.within("t", _checks.finite_array("t", t), self.t_span)
        method = "Radau" if self.stiff else "DOP853"
        tight = {"rtol": 1e-12 if self.stiff else 3e-14, "atol": 1e-12 if self.stiff else 1e-18}
        run = solve_ivp(self.fun, self.t_span, self.y0, method, dense_output=True, **tight)
        return np.asarray(run.sol(times))


def _lotka_volterra(
    t: float, y: Array, a: float = 1.0, b: float = 0.3, c: float = 1.0, d: float = 0.7
) -> list[Any]:
    prey, predators = y
    return [a * prey - b * prey * predators, c * prey * predators - d * predators]


def _chua(t: float, state: Array) -> list[Any]:
    alpha, beta, gamma, h1, h3 = -1.4157, 0.02944201, 0.322673579, -0.0197557699, -0.0609273571
    x, y, z = state
    return [alpha * (y - (1 + h1) * x - h3 * x**3), x - y + z, -beta * y - gamma * z]


def _fitzhugh_nagumo(
    t: float, y: Array, a: float = 0.2, b: float = 0.2, c: float = 3.0
) -> list[Any]:
    v, r = y
    return [c * (v - v**3 / 3 + r), -(v - a + b * r) / c]


def _torus(t: float, y: Array) -> list[Any]:
    a, b, c = y
    r = np.sqrt(a**2 + b**2)
    return [-b - a * c / r, a - b * c / r, a / r]


def _kepler(t: float, y: Array) -> list[Any]:
    cube = (y[0] ** 2 + y[1] ** 2) ** 1.5
    return [y[2], y[3], -y[0] / cube, -y[1] / cube]


def _detest(name: str, fun: Callable[..., Any], y0: tuple[float, ...], *end: float) -> Problem:
    return Problem(name, fun, (0.0, 20.0), tuple(map(float, y0)), end)


def _orbit(name: str, e: float, *end: float) -> Problem:
    return _detest(name, _kepler, (1 - e, 0, 0, math.sqrt((1 + e) / (1 - e))), *end)


# fmt: off
A1 = _detest("A1", lambda t, y: -y, (1,), 2.061153353012535e-09)
A2 = _detest("A2", lambda t, y: -(y**3) / 2, (1,), 0.2182178902359887)
A3 = _detest("A3", lambda t, y: y * np.cos(t), (1,), 2.491650271850414)
A4 = _detest("A4", lambda t, y: y / 4 * (1 - y / 20), (1,), 17.73016648131483)
A5 = _detest("A5", lambda t, y: (y - t) / (y + t), (4,), -0.7887826688964196)
B1 = _detest("B1", lambda t, y: [2 * y[0] * (1 - y[1]), y[1] * (y[0] - 1)], (1, 3),
             0.6761876008576667, 0.1860816099640036)
B2 = _detest("B2", lambda t, y: [y[1] - y[0], y[0] - 2 * y[1] + y[2], y[1] - y[2]], (2, 0, 1),
             1.000000001030576, 1.0, 0.9999999989694235)
B3 = _detest("B3", lambda t, y: [-y[0], y[0] - y[1] ** 2, y[1] ** 2], (1, 0, 0),
             2.061153488557776e-09, 0.05257228022048349, 0.947427717718363)
B4 = _detest("B4", _torus, (3, 0, 0), 0.9826950928005993, 2.198447081694832, 0.9129452507276399)
B5 = _detest("B5", lambda t, y: [y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]], (0, 1, 1),
             -0.9396570798729192, -0.3421177754000779, 0.7414126596199957)
D1 = _orbit("D1", 0.1, 0.2198835352008397, 0.9427076846341813,
            -0.9787659841058176, 0.3287977990962036)
D2 = _orbit("D2", 0.3, -0.1777027357140412, 0.9467784719905892,
            -1.030294163192969, 0.1211074890053952)
D3 = _orbit("D3", 0.5, -0.5780432953035362, 0.8633840009194192,
            -0.9595083730380727, -0.0650491512671209)
D4 = _orbit("D4", 0.7, -0.9538990293416394, 0.6907409024219432,
            -0.8212674270877433, -0.1539574259125825)
D5 = _orbit("D5", 0.9, -1.295266250987574, 0.4003938963792321,
            -0.6775390924707566, -0.1270838154278686)

logistic = Problem("logistic", lambda t, y: y * (1 - y), (0.0, 10.0), (0.1,),
                   (1 / (1 + 9 * math.exp(-10)),))
lotka_volterra = Problem("lotka_volterra", _lotka_volterra, (0.0, 10.0), (1.0, 1.0),
                         (1.9211542405113198, 4.365173029383393))
fitzhugh_nagumo = Problem("fitzhugh_nagumo", _fitzhugh_nagumo, (0.0, 20.0), (-1.0, 1.0),
                          (1.8969418010147105, 0.3044810368949258))
chua = Problem("chua", _chua, (0.0, 1000.0), (0.0, 0.003, 0.005),
               (0.84537154, 1.24093775, -0.07706339))
prothero_robinson = Problem("prothero_robinson", lambda t, y: -1e6 * (y - np.cos(t)) - np.sin(t),
                            (0.0, 10.0), (1.0,), (math.cos(10),), stiff=True)
# fmt: on

DETEST = (A1, A2, A3, A4, A5, B1, B2, B3, B4, B5, D1, D2, D3, D4, D5)
ALL = {
    problem.name: problem
    for problem in (*DETEST, logistic, lotka_volterra, fitzhugh_nagumo, chua, prothero_robinson)
}
