"""The rows of `make bench` for stiff problems. plmm is given no method."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from timing import new_process, report, side_by_side

import plmm
from plmm import problems

TOLERANCES = 10 ** np.arange(-4, -11.1, -0.125)
DIFFSL = {
    "robertson": "1e4*b*c - 0.04*a, 0.04*a - 1e4*b*c - 3e7*b*b, 3e7*b*b",
    "van_der_pol": "b, 1000*(1 - a*a)*b - a",
    "oregonator": "77.27*(b + a*(1 - 8.375e-6*a - b)), (c - (1 + a)*b)/77.27, 0.161*(a - c)",
}


def error(p, end):
    return np.max(np.abs(end - p.reference) / (np.abs(p.reference) + p.ratio))


def at_six_digits(p, solver):
    """The solver's run at the loosest tolerance from which on it has six correct digits."""
    chosen = None
    for rtol in reversed(TOLERANCES):
        run = solver(p, rtol, rtol * p.ratio)
        if not error(p, run()) <= 1e-6:
            break
        chosen = rtol
    return solver(p, chosen, chosen * p.ratio)


def ours(p, rtol, atol, **options):
    options |= {"rtol": rtol, "atol": atol, "samples": 0, "t_eval": p.t_span[1:]}
    solver = plmm.compile(p.fun, p.t_span, p.y0, **options)
    return lambda: solver().y[:, -1]


def diffsol(p, rtol, atol):
    import pydiffsol

    start = ", ".join(f"{name} = {value}" for name, value in zip("abc", p.y0, strict=False))
    code = f"u_i {{ {start} }}\nF_i {{ {DIFFSL[p.name]} }}"
    ode = pydiffsol.Ode(code, matrix_type=pydiffsol.nalgebra_dense, ode_solver=pydiffsol.bdf)
    ode.rtol, ode.atol, end = rtol, atol, np.array(p.t_span[1:])
    return lambda: ode.solve_dense(np.zeros(0), end).ys[:, -1]


def on_floats(p):
    """Plain floats are the quickest for a solver that calls Python."""
    return lambda t, y: p.fun(t, y.tolist())


def lsoda(p, rtol, atol):
    fun = on_floats(p)
    return lambda: solve_ivp(fun, p.t_span, p.y0, "LSODA", rtol=rtol, atol=atol).y[:, -1]


def cyrk(p, rtol, atol):
    from CyRK import pysolve_ivp

    def fun(dy, t, y):
        dy[:] = p.fun(t, y.tolist())

    options = {"method": "LSODA", "rtol": rtol, "atol": atol, "pass_dy_as_arg": True}
    return lambda: pysolve_ivp(fun, p.t_span, np.array(p.y0), **options).y[:, -1]


def stiff_solves():
    solvers = (ours, partial(ours, estimate_error=True), diffsol, lsoda, cyrk)
    for p in (problems.ALL[name] for name in DIFFSL):
        runs = [at_six_digits(p, solver) for solver in solvers]
        alone, estimated, *theirs = side_by_side(*runs, inner=3, seconds=4)
        report(f"{p.name}, 6 digits", alone, "pydiffsol BDF", theirs[0], faster=1)
        report("the same", alone, "CyRK LSODA", theirs[2])
        report("with its error estimate", estimated, "solve_ivp LSODA", theirs[1], faster=5)


def short_stiff_solve():
    """About 70 steps, so that the cost of the call itself shows."""
    p = replace(problems.ALL["van_der_pol"], t_span=(0.0, 100.0))
    runs = (solver(p, 1e-6, 1e-8) for solver in (ours, diffsol))
    alone, theirs = side_by_side(*runs, inner=20, seconds=2)
    report("van_der_pol up to t = 100", alone, "pydiffsol BDF", theirs, slower=1)


def brusselator():
    p, tolerances = problems.brusselator(), {"rtol": 1e-6, "atol": 1e-6}
    pattern = sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(1000, 1000))
    solve = partial(p.solve, samples=0, **tolerances)
    runs = (
        partial(solve_ivp, p.fun, p.t_span, p.y0, "BDF", jac_sparsity=pattern, **tolerances),
        partial(solve, jac_sparsity=pattern),
        solve,
        plmm.compile(p.fun, p.t_span, p.y0, samples=0, **tolerances),
    )
    errors = [np.nanmax(np.abs(run().y[:, -1] - p.reference)) for run in runs]
    assert max(errors[1:]) < errors[0], errors
    theirs, given, unaided, warm = side_by_side(*runs)
    report("Brusselator, 1,000 components, sparsity given", given, "SciPy BDF", theirs, slower=1)
    report("the same, with none given to plmm", unaided, "SciPy BDF", theirs)
    report("the same, compiled and warm", warm, "SciPy BDF", theirs, slower=1)

    def banded(points):
        p = problems.brusselator(points)
        return partial(p.solve, samples=0, lband=2, uband=2, **tolerances)

    small, large = side_by_side(banded(500), banded(5000))
    report("ten times the points, with lband and uband", large, "1,000", small, slower=15)
    code = (
        "import tracemalloc; from plmm.problems import brusselator as b\n"
        "run = lambda p: p.solve(samples=0, lband=2, uband=2, rtol=1e-6, atol=1e-6)\n"
        "run(b(100)); p = b({}); tracemalloc.start(); run(p)\n"
        "print(tracemalloc.get_traced_memory()[1])"
    )
    small, large = (int(new_process(code.format(points))()) / 1e6 for points in (500, 5000))
    target = "≤ 15" + " MISSED" * (large > 15 * small)
    print(f"| the same, memory | {large:.0f} MB | 1,000 | {small:.0f} MB |", end="")
    print(f" {large / small:.1f} × | {target} |")
