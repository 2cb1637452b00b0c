"""Test problems that are ready to solve, each with its value at the end of its span.

A1 to D5 are from the DETEST set (Hull, Enright, Fellen and Sedgwick, 1972). Their end values are
those of ACM TOMS Algorithm 648, and are good to about 1e-11. The others are closed forms, or come
from a Taylor method in quadruple precision. Chua's circuit magnifies errors by about 1e19 over its
span, so no solver in double precision reaches its end value, and its `solution` is lost too.

The end values of `STIFF` are from the Test Set for IVP Solvers (Mazzia and Magherini), from Hairer
and Wanner's *Solving Ordinary Differential Equations II*, and for the stiff DETEST problems from
Algorithm 648. They are good to nine digits or more. `pollution` is Verwer's (1994) model of air
chemistry. Its first two end values are the Test Set's, and the rest are from SciPy's Radau.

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
    "DETEST", "POLLUTION_RATES", "STIFF", "Problem",
    "brusselator", "chua", "fitzhugh_nagumo", "logistic", "lotka_volterra", "oregonator",
    "pollution", "prothero_robinson", "robertson", "stiff_B5", "stiff_D4", "stiff_E5",
    "van_der_pol",
]  # fmt: skip


@dataclass(frozen=True)
class Problem:
    """y' = fun(t, y) from y0 over t_span. ``reference`` is the true value at the end.

    Values below ``ratio`` count as small: take atol as that times rtol.
    """

    name: str
    fun: Callable[..., Any] = field(repr=False)
    t_span: tuple[float, float]
    y0: tuple[float, ...]
    reference: tuple[float, ...]
    stiff: bool = False
    ratio: float = 1.0

    def solve(self, **options: Any) -> Solution:
        """`plmm.solve` on this problem."""
        return _api.solve(self.fun, **{"t_span": self.t_span, "y0": self.y0, **options})

    def solution(self, t: ArrayLike) -> Array:
        """The solution at times in the span, as (dim, n), by SciPy at its tightest tolerance."""
        from scipy.integrate import solve_ivp

        times = _checks.within("t", _checks.finite_array("t", t), self.t_span)
        method = "Radau" if self.stiff else "DOP853"
        rtol, atol = (1e-12, 1e-12 * self.ratio) if self.stiff else (3e-14, 1e-18)
        tight = {"rtol": rtol, "atol": atol}
        if self.stiff:  # Radau's interpolant is far less accurate than its long steps
            tight["max_step"] = abs(self.t_span[1] - self.t_span[0]) / 2000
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


def _robertson(t: float, y: Array, k1: float = 0.04, k2: float = 3e7, k3: float = 1e4) -> list[Any]:
    a, b, c = y
    slow, fast, back = k1 * a, k2 * b * b, k3 * b * c
    return [back - slow, slow - back - fast, fast]


def _van_der_pol(t: float, y: Array, mu: float = 1000.0) -> list[Any]:
    a, b = y
    return [b, mu * (1 - a * a) * b - a]


def _oregonator(t: float, y: Array) -> list[Any]:
    a, b, c = y
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


def _pyrolysis(t: float, y: Array) -> list[Any]:
    a, b, c, d = y
    p, q = 7.89e-10 * a, 1.1e7 * a * c
    r, s = p - 1.13e9 * b * c, q - 1130 * d
    return [-p - q, r, r - s, s]


def _fast_spiral(t: float, y: Array) -> list[Any]:
    a, b, c, d, e, f = y
    return [100 * b - 10 * a, -100 * a - 10 * b, -4 * c, -d, -e / 2, -f / 10]


def _two_reactions(t: float, y: Array) -> list[Any]:
    a, b, c = y
    p, q = -0.013 * a - 1000 * a * c, -2500 * b * c
    return [p, q, p + q]


# fmt: off
(_NO2, _NO, _O3P, _O3, _HO2, _OH, _HCHO, _CO, _ALD, _MEO2,
 _C2O3, _CO2, _PAN, _CH3O, _HNO3, _O1D, _SO2, _SO4, _NO3, _N2O5) = range(20)
_REACTANTS, _PRODUCTS, POLLUTION_RATES = zip(
    ((_NO2,), (_NO, _O3P), 0.35),
    ((_NO, _O3), (_NO2,), 26.6),
    ((_HO2, _NO), (_NO2, _OH), 12300.0),
    ((_HCHO,), (_HO2, _HO2, _CO), 0.00086),
    ((_HCHO,), (_CO,), 0.00082),
    ((_HCHO, _OH), (_HO2, _CO), 15000.0),
    ((_ALD,), (_MEO2, _HO2, _CO), 0.00013),
    ((_ALD, _OH), (_C2O3,), 24000.0),
    ((_C2O3, _NO), (_NO2, _MEO2, _CO2), 16500.0),
    ((_C2O3, _NO2), (_PAN,), 9000.0),
    ((_PAN,), (_C2O3, _NO2), 0.022),
    ((_MEO2, _NO), (_CH3O, _NO2), 12000.0),
    ((_CH3O,), (_HCHO, _HO2), 1.88),
    ((_NO2, _OH), (_HNO3,), 16300.0),
    ((_O3P,), (_O3,), 4.8e6),
    ((_O3,), (_O1D,), 0.00035),
    ((_O3,), (_O3P,), 0.0175),
    ((_O1D,), (_OH, _OH), 1e8),
    ((_O1D,), (_O3P,), 4.44e11),
    ((_SO2, _OH), (_SO4, _HO2), 1240.0),
    ((_NO3,), (_NO,), 2.1),
    ((_NO3,), (_NO2, _O3P), 5.78),
    ((_NO2, _O3), (_NO3,), 0.0474),
    ((_NO3, _NO2), (_N2O5,), 1780.0),
    ((_N2O5,), (_NO3, _NO2), 3.12),
    strict=True,
)
# fmt: on


def _pollution(t: float, y: Array, *rates: float) -> list[Any]:
    """Mass action, at the given rates or else the usual ones."""
    change = [0.0] * len(y)
    for used, made, flow in zip(_REACTANTS, _PRODUCTS, rates or POLLUTION_RATES, strict=True):
        for species in used:
            flow = flow * y[species]
        for species in used:
            change[species] -= flow
        for species in made:
            change[species] += flow
    return change


def _brusselator(t: float, y: Array) -> Array:
    u, v = y[0::2], y[1::2]
    diffusion, reaction, change = (len(u) + 1) ** 2 / 50, u * u * v, np.empty_like(y)
    change[0::2] = 1 + reaction - 4 * u + diffusion * np.diff(np.concatenate([[1], u, [1]]), 2)
    change[1::2] = 3 * u - reaction + diffusion * np.diff(np.concatenate([[3], v, [3]]), 2)
    return change


def brusselator(points: int = 500) -> Problem:
    """Reaction and diffusion on that many inner points, with the two species interleaved.

    Its Jacobian has two diagonals on either side. ``reference`` is NaN except in components 0, 7
    and 14 for 500 points, which Hairer and Wanner give.
    """
    points = _checks.integer("points", points, 1, 10**7)
    u = 1 + np.sin(2 * np.pi * np.arange(1, points + 1) / (points + 1)) / 2
    y0, end = np.column_stack([u, np.full(points, 3.0)]).ravel(), np.full(2 * points, np.nan)
    if points == 500:
        end[[0, 7, 14]] = 0.9949197002317599, 3.0213845767604077, 0.9594350193986054
    return _stiff("brusselator", _brusselator, 10, tuple(y0.tolist()), 1, *end.tolist())


def _stiff(
    name: str,
    fun: Callable[..., Any],
    length: float,
    y0: tuple[float, ...],
    ratio: float,
    *end: float,
) -> Problem:
    return Problem(name, fun, (0.0, float(length)), tuple(map(float, y0)), end, True, ratio)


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

robertson = _stiff("robertson", _robertson, 1e11, (1, 0, 0), 1e-6,
                   0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050)
van_der_pol = _stiff("van_der_pol", _van_der_pol, 2000, (2, 0), 1e-3,
                     1.706167732170469, -0.8928097010248125e-3)
oregonator = _stiff("oregonator", _oregonator, 360, (1, 2, 3), 1,
                    1.000814870318523, 1228.178521549917, 132.0554942846706)
stiff_E5 = _stiff("stiff_E5", _pyrolysis, 1e5, (1.76e-3, 0, 0, 0), 1e-14,
                  7.4813208224292220e-6, 2.3734781561205975e-12,
                  2.2123586689581664e-12, 1.6111948716243114e-13)
stiff_B5 = _stiff("stiff_B5", _fast_spiral, 20, (1,) * 6, 1e-3,
                  math.exp(-200) * (math.cos(2000) + math.sin(2000)),
                  math.exp(-200) * (math.cos(2000) - math.sin(2000)),
                  *(math.exp(-20 * rate) for rate in (4, 1, 0.5, 0.1)))
stiff_D4 = _stiff("stiff_D4", _two_reactions, 50, (1, 1, 0), 1e-6,
                  0.5976546980673215, 1.402343408546138, -1.893386540441913e-6)
pollution = _stiff("pollution", _pollution, 60,
                   (0, 0.2, 0, 0.04, 0, 0, 0.1, 0.3, 0.01, 0, 0, 0, 0, 0, 0, 0, 0.007, 0, 0, 0),
                   1e-3, 0.05646255480022769, 0.1342484130422339, 4.1397343311e-9, 5.5231402075e-3,
                   2.0189772623e-7, 1.4645418635e-7, 7.7842491190e-2, 3.2450753534e-1,
                   7.4940133839e-3, 1.6222931573e-8, 1.1358638333e-8, 2.2305059757e-3,
                   2.0871628828e-4, 1.3969210168e-5, 8.9648848569e-3, 4.3528463693e-18,
                   6.8992196963e-3, 1.0078030374e-4, 1.7721465140e-6, 5.6829432923e-5)
# fmt: on

DETEST = (A1, A2, A3, A4, A5, B1, B2, B3, B4, B5, D1, D2, D3, D4, D5)
STIFF = (robertson, van_der_pol, oregonator, stiff_E5, stiff_B5, stiff_D4)
ALL = {
    problem.name: problem
    for problem in (
        *DETEST,
        logistic,
        lotka_volterra,
        fitzhugh_nagumo,
        chua,
        prothero_robinson,
        pollution,
        *STIFF,
    )
}
