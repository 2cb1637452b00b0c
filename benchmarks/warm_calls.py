"""The sections of `make bench` on warm solves of Lotka-Volterra."""

from functools import partial

import numpy as np
import timing
from scipy.integrate import odeint, solve_ivp
from timing import TOLERANCES, report, side_by_side

import plmm
from plmm.problems import lotka_volterra

PATHS, TIMES = 1000, np.linspace(0, 10, 101)


def loosest(run, settings=TOLERANCES):
    return timing.loosest(run, lotka_volterra.solution(TIMES), settings)


def lv_solver(**options):
    p = lotka_volterra
    return plmm.compile(
        p.fun, p.t_span, p.y0, args=(1.0, 0.3, 1.0, 0.7), **{"samples": 0} | options
    )


def lv_step():
    steps = 0.1 / np.arange(2, 12)
    return loosest(lambda h: lv_solver(method="abm7", step=h, t_eval=TIMES)().y, steps)


def lv_tolerance():
    return loosest(lambda x: lv_solver(rtol=x, atol=x, t_eval=TIMES)().y)


def by_lsoda(tolerance):
    def slope(t, y):
        x, z = y.tolist()
        return x - 0.3 * x * z, x * z - 0.7 * z

    p = lotka_volterra
    return solve_ivp(slope, p.t_span, p.y0, "LSODA", TIMES, rtol=tolerance, atol=tolerance).y


def read(solver):
    sol = solver()
    return sol.samples, sol.std


def lv_ensemble():
    import jax
    from probdiffeq_peer import sampler

    y0, key, runs = np.ones(2), jax.random.PRNGKey(0), []
    for order in (4, 6, 8):
        run = sampler(lotka_volterra.fun, TIMES, order, PATHS)
        tolerance = loosest(lambda x, run=run: run(y0, x, key)[0].T, TOLERANCES[:48:2])
        if tolerance:
            runs.append(lambda run=run, x=tolerance: jax.block_until_ready(run(y0, x, key)))
    options = {"t_eval": TIMES, "samples": PATHS, "noise": "coherent", "rng": 0}
    tolerance, lsodas = lv_tolerance(), loosest(by_lsoda)
    fixed, adaptive, lsoda, *theirs = side_by_side(
        partial(read, lv_solver(method="abm7", step=lv_step(), **options)),
        partial(read, lv_solver(rtol=tolerance, atol=tolerance, **options)),
        partial(by_lsoda, lsodas),
        *runs,
        inner=10,
        seconds=20,
    )
    report("Lotka-Volterra, 1,000 coherent paths", fixed, "probdiffeq", min(theirs), faster=20)
    report("the same", fixed, "one LSODA solve", lsoda, slower=0.5)
    report("the same with adaptive steps", adaptive, "one LSODA solve", lsoda, slower=0.5)


def lv_single():
    import heyoka

    def slope(y, t):
        x, z = y.tolist()  # plain floats are the quickest for odeint
        return x - 0.3 * x * z, x * z - 0.7 * z

    def by_odeint(tolerance, times=TIMES):
        return odeint(
            slope, lotka_volterra.y0, times, rtol=tolerance, atol=tolerance, mxstep=9999
        ).T

    def taylor(tolerance):
        variables = heyoka.make_vars("x", "y")
        system = list(zip(variables, lotka_volterra.fun(0, variables), strict=True))
        integrator = heyoka.taylor_adaptive(system, lotka_volterra.y0, tol=tolerance)

        def run():
            integrator.time, integrator.state[:] = 0, lotka_volterra.y0
            return integrator.propagate_grid(TIMES)[-1].T

        return run

    theirs = loosest(by_odeint)
    ours = lv_tolerance()
    fixed = lv_solver(method="abm7", step=lv_step(), t_eval=TIMES)
    adaptive, at_times = (lv_solver(rtol=ours, atol=ours, t_eval=t) for t in (None, TIMES))
    seconds = side_by_side(
        lambda: fixed().y,
        lambda: adaptive().y,
        lambda: at_times().y,
        partial(by_odeint, theirs),
        partial(by_odeint, theirs, TIMES[::100]),
        taylor(loosest(lambda x: taylor(x)(), TOLERANCES[::4])),
        rounds=30,
        inner=50,
    )
    report("one solve, fixed steps, 101 times", seconds[0], "odeint", seconds[3], faster=5)
    report("the same", seconds[0], "heyoka", seconds[5])
    report("one solve, adaptive", seconds[1], "odeint", seconds[4], faster=5)
    report("one solve, adaptive, 101 times", seconds[2], "odeint", seconds[3], faster=6)
