"""`make calibration`: real over estimated error, for `solve_with_error` of the generated modules.

Every module solves every problem of its kind with three steps. A case counts if it gives no
warning, and its largest error is below 1e-2 of the solution's size, and above both 1e-11 and ten
times the doubt about SciPy's reference. The ratio is of root mean squares, over 21 times and all
components. Name rows of the table to run only those.
"""

import importlib
import sys
import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from plmm import problems
from plmm.derive._shipped import FIRST_ORDER, SECOND_ORDER, SEMILINEAR


class Case(NamedTuple):
    fun: object
    end: float
    y0: object
    steps: int  # the fewest. Twice and four times as many are tried too
    linear: object = None


def of(problem, end, steps):
    return Case(problem.fun, end, problem.y0, steps)


def kepler(e, steps):
    y0 = [[1 - e, 0], [0, np.sqrt((1 + e) / (1 - e))]]
    return Case(lambda t, x: -x / np.hypot(*x) ** 3, 60, y0, steps)


def chain(t, x):
    stretch = np.diff(x, prepend=0, append=0)
    return np.diff(stretch + stretch**3)


def in_modes(linear, nonlinear, u, end, steps, length=2 * np.pi):
    """A periodic equation for the Fourier modes of u. Both parts get the wave numbers."""
    k = 2 * np.pi / length * np.fft.fftfreq(len(u), 1 / len(u))
    return Case(lambda t, v: nonlinear(k, np.fft.ifft(v)), end, np.fft.fft(u), steps, linear(k))


def advection(k, u):
    return -0.5j * k * np.fft.fft(u.real**2)


X = np.linspace(0, 2 * np.pi, 64, endpoint=False)
INNER = np.linspace(0, 1, 42)[1:-1]
LAPLACIAN = 41**2 * (np.eye(40, k=1) - 2 * np.eye(40) + np.eye(40, k=-1))

NON_STIFF = {
    "logistic": of(problems.logistic, 3, 100),
    "Lotka-Volterra": of(problems.lotka_volterra, 10, 200),
    "FitzHugh-Nagumo": of(problems.fitzhugh_nagumo, 20, 600),
    "A3": of(problems.A3, 20, 300),
    "rigid body": of(problems.B5, 20, 200),
    "orbit": of(problems.D2, 20, 600),
}
STIFF = {
    "Prothero-Robinson": of(problems.prothero_robinson, 2, 40),
    "Robertson": of(problems.robertson, 10, 100),
    "a fast transient": Case(lambda t, y: [np.sin(t) - y[1], 300 * (y[0] - y[1])], 6, [1, 0], 100),
    "van der Pol, μ = 5": Case(
        lambda t, y: [y[1], 5 * (1 - y[0] ** 2) * y[1] - y[0]], 10, [2, 0], 600
    ),
    "a Brusselator": Case(
        lambda t, y: [1 + y[0] ** 2 * y[1] - 4 * y[0], 3 * y[0] - y[0] ** 2 * y[1]], 10, [1, 1], 200
    ),
}
SECOND = {
    "pendulum": Case(lambda t, x: -np.sin(x), 60, [2.5, 0], 400),
    "Kepler, e = 0.2": kepler(0.2, 1000),
    "Kepler, e = 0.6": kepler(0.6, 3000),
    "Duffing, forced": Case(lambda t, x: 0.3 * np.cos(1.7 * t) - x - x**3, 40, [1, 0], 600),
    "Hénon-Heiles": Case(
        lambda t, x: [-x[0] - 2 * x[0] * x[1], x[1] ** 2 - x[1] - x[0] ** 2],
        60,
        [[0, 0.1], [0.35, 0.1]],
        400,
    ),
    "a chain of springs": Case(chain, 30, [np.sin(np.arange(1, 9) * np.pi / 9), np.zeros(8)], 200),
}
WITH_LINEAR_PART = {
    "Kuramoto-Sivashinsky": in_modes(
        lambda k: k**2 - k**4, advection, np.cos(X) * (1 + np.sin(X)), 20, 100, 12 * np.pi
    ),
    "Burgers": in_modes(lambda k: -0.1 * k**2, advection, np.sin(X), 2, 100),
    "Korteweg-de Vries": in_modes(lambda k: 0.02j * k**3, advection, np.cos(X[::2]), 1, 200),
    "Schrödinger": in_modes(
        lambda k: -0.5j * k**2,
        lambda k, u: 1j * np.fft.fft(abs(u) ** 2 * u),
        1 + 0.3 * np.cos(X[::2]),
        3,
        200,
    ),
    "Allen-Cahn": Case(lambda t, u: u - u**3, 5, np.sin(2 * np.pi * INNER), 60, 0.01 * LAPLACIAN),
    "Fisher, from a jump": Case(
        lambda t, u: 5 * u * (1 - u), 1, 1.0 * (INNER < 0.4), 60, 0.1 * LAPLACIAN
    ),
    "heat with a source": Case(
        lambda t, u: 10 * np.cos(5 * t) + np.sin(u), 2, np.zeros(40), 60, LAPLACIAN
    ),
}


def reference(case, is_second_order, is_stiff):
    """The solution, and the least error that it can measure."""
    y0 = np.array(case.y0, ndmin=1) * 1.0

    def slope(t, y):
        if is_second_order:
            x, v = y.reshape(2, -1)
            return np.append(v, case.fun(t, x))
        if case.linear is None:
            return case.fun(t, y)
        return (case.linear @ y if case.linear.ndim == 2 else case.linear * y) + case.fun(t, y)

    def at_the_nodes(rtol):
        ys, method = [y0.ravel()], "Radau" if is_stiff else "DOP853"
        for span in pairwise(np.linspace(0, case.end, 21)):
            ys.append(solve_ivp(slope, span, ys[-1], method, rtol=rtol, atol=rtol / 100).y[:, -1])
        return np.transpose(ys)

    exact = at_the_nodes(3e-14)
    return exact, max(10 * abs(exact - at_the_nodes(1e-13)).max(), 1e-11 * abs(exact).max())


def ratio(name, case, steps, exact, floor):
    """None if the case does not count."""
    module = importlib.import_module(f"plmm.generated.{name}")
    options = {} if case.linear is None else {"linear": case.linear}
    with warnings.catch_warnings(action="ignore"):
        problem = case.fun, (0, case.end), case.y0, case.end / steps
        _, y, error = module.solve_with_error(*problem, steps // 20, **options)
    real = exact - y.reshape(exact.shape)
    if np.isfinite(error).all() and floor < abs(real).max() < 1e-2 * abs(exact).max():
        return np.linalg.norm(real) / np.linalg.norm(error)
    return None


def among(names, *prefixes):
    return [name for name in names if name.rstrip("0123456789") in prefixes]


ROWS = {
    "Adams-Bashforth": (among(FIRST_ORDER, "ab"), NON_STIFF),
    "Adams-Moulton": (among(FIRST_ORDER, "am"), NON_STIFF),
    "BDF": (among(FIRST_ORDER, "bdf"), STIFF),
    "Störmer": (among(SECOND_ORDER, "stormer"), SECOND),
    "Quinlan-Tremaine": (among(SECOND_ORDER, "qt"), SECOND),
    "exponential": (among(SEMILINEAR, "exp_abm"), WITH_LINEAR_PART),
    "SBDF and CNAB2": (among(SEMILINEAR, "sbdf", "cnab"), WITH_LINEAR_PART),
}

if __name__ == "__main__":
    print("| modules | problems | cases | within 1.5 | ratio: least, median, most |")
    print("|---|---|---|---|---|")
    for family, (names, cases) in ROWS.items():
        if family not in (sys.argv[1:] or ROWS):
            continue
        found = {}
        for title, case in cases.items():
            exact = reference(case, cases is SECOND, cases is STIFF)
            for name in names:
                for steps in case.steps * np.array([1, 2, 4]):
                    found[name, title, int(steps)] = ratio(name, case, steps, *exact)
        found = {key: x for key, x in found.items() if x is not None}
        misses = {key: x for key, x in found.items() if not 1 / 1.5 <= x <= 1.5}
        spread = ", ".join(f"{x:.3g}" for x in np.quantile([*found.values()], [0, 0.5, 1]))
        share = 1 - len(misses) / len(found)
        print(f"| {family} | {len(cases)} | {len(found)} | {share:.0%} | {spread} |", flush=True)
        for key, x in misses.items():
            print("   missed:", *key, f"{x:.3g}", file=sys.stderr)
