"""The sections of `make bench` beside SUNDIALS: IDA on index 1, and CVODE on a banded system.

Each solver has its loosest tolerance from which on it is within 1e-6.
"""

import ctypes
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from instructions import c_flags
from scipy.integrate import solve_ivp
from timing import loosest, report, side_by_side

import plmm
from plmm import problems

TOLERANCES = 10 ** -np.arange(4, 9.1, 0.25)
PAIR = np.array([[-1, 1], [1, -1]])


def robertson(t, y):
    change, product = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
    return [change, -change - product, y[0] + y[1] + y[2] - 1]


def amplifier(t, u):
    """Hairer and Wanner's, with one transistor."""
    diode, source = 1e-6 * (np.exp((u[1] - u[2]) / 0.026) - 1), 0.4 * np.sin(200 * np.pi * t)
    base, collector = (2 * u[1] - 6) / 9000 + 0.01 * diode, (u[3] - 6) / 9000 + 0.99 * diode
    return [(u[0] - source) / 1000, base, u[2] / 9000 - diode, collector, u[4] / 9000]


def heat(t, u):
    return np.concatenate([[u[0] - np.sin(3 * t)], 980 * np.diff(u, 2) - u[1:-1] ** 3, [u[-1]]])


def capacitors():
    mass = np.zeros((5, 5))
    mass[:2, :2], mass[2, 2], mass[3:, 3:] = PAIR, -2, 3 * PAIR
    return 1e-6 * mass


# fun, the mass matrix, the end, y0, and atol over rtol.
INDEX_1 = {
    "Robertson's problem": (robertson, np.diag([1.0, 1, 0]), 4e5, [1.0, 0, 0], 1e-4),
    "a transistor amplifier": (amplifier, capacitors(), 0.2, [0.0, 3, 3, 6, 0], 1),
    "heat on 100 points": (heat, np.diag([0.0, *[1] * 98, 0]), 10, np.zeros(100), 1),
}


def by_plmm(fun, mass, end, y0, ratio, rtol):
    options = {"mass": mass, "rtol": rtol, "atol": ratio * rtol, "t_eval": [end]}
    solver = plmm.compile(fun, (0, end), y0, samples=0, estimate_error=True, **options)
    return lambda: solver().y[:, -1]


def by_ida(fun, mass, end, y0, ratio, rtol):
    """It is given the true first slope, and the band if there is one."""
    from sksundae.ida import IDA

    is_banded = len(y0) > 5
    product = partial(np.multiply, mass.diagonal()) if is_banded else mass.dot

    def residual(t, y, slope, out):
        out[:] = product(slope) - fun(t, y)

    band = {"linsolver": "band", "lband": 1, "uband": 1} if is_banded else {}
    solver = IDA(residual, rtol=rtol, atol=ratio * rtol, max_num_steps=10**6, **band)
    first = (by_plmm(fun, mass, 1e-9 * end, y0, 0.01, 1e-11)() - y0) / (1e-9 * end)
    return lambda: solver.solve(np.array([0, end / 2, end]), np.array(y0), first).y[-1]


def at_six_digits(solver, problem, exact):
    return solver(*problem, loosest(lambda x: solver(*problem, x)(), exact, TOLERANCES[:-4]))


def beside_ida():
    for name, problem in INDEX_1.items():
        exact = by_plmm(*problem, 1e-10)()
        runs = (at_six_digits(solver, problem, exact) for solver in (by_plmm, by_ida))
        ours, theirs = side_by_side(*runs, rounds=3, seconds=3)
        report(f"{name}, with the estimate", ours, "scikit-sundae's IDA", theirs, faster=5)


def beside_cvode():
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "brusselator.so"), Path(__file__).with_name("brusselator.c")
        command = ["gcc", *c_flags(), "-shared", "-fPIC", source, "-o", library, "-lsundials_cvode"]
        if subprocess.run(command, capture_output=True).returncode:
            return print("| the Brusselator | | CVODE | SUNDIALS is not installed | | |")
        function = ctypes.CDLL(library).brusselator
    function.argtypes = [ctypes.c_long, ctypes.c_double, np.ctypeslib.ndpointer(float)]

    def in_c(p, tolerance):
        y = np.array(p.y0)
        assert function(len(y) // 2, tolerance, y) == 0
        return y

    def compiled(p, tolerance):
        options = {"rtol": tolerance, "atol": tolerance, "samples": 0, "t_eval": [10]}
        return plmm.compile(p.fun, p.t_span, p.y0, method="bdf", **options)

    for p in map(problems.brusselator, (50, 500)):
        tight = {"rtol": 1e-12, "atol": 1e-12, "lband": 2, "uband": 2}
        exact = solve_ivp(p.fun, p.t_span, p.y0, "LSODA", [10], **tight).y[:, -1]
        theirs = partial(in_c, p, loosest(partial(in_c, p), exact, TOLERANCES))
        tolerance = loosest(lambda x, p=p: compiled(p, x)().y[:, -1], exact, TOLERANCES)
        ours, theirs = side_by_side(compiled(p, tolerance), theirs, seconds=4)
        report(f"the Brusselator, {len(p.y0):,} components", ours, "CVODE in C", theirs, slower=1.5)
