"""The sections of `make bench` on log-likelihoods with their gradients."""

from functools import partial

import numpy as np
import studies
from timing import report, side_by_side

import plmm
from plmm.problems import POLLUTION_RATES, pollution

POINT = np.array([0.55, 0.028, 0.8, 0.024, 34.0, 5.9, 0.25, 0.25])
YEARS = np.arange(21.0)
PELTS = np.array([
    [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
     40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7],
    [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
     8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6],
])  # fmt: skip


def populations(t, y, alpha, beta, gamma, delta):
    return [(alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]]


def ours(tolerance, **options):
    options |= {"args": POINT[:4], "noise": "lognormal", "rtol": tolerance, "atol": tolerance}
    likelihood = plmm.Likelihood(populations, (0, 20), [None] * 2, YEARS, PELTS, **options)
    return lambda: np.append(*likelihood.value_and_gradient(POINT))


def by_diffrax(method, is_forward):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    adjoint = diffrax.ForwardMode() if is_forward else diffrax.RecursiveCheckpointAdjoint()

    def value(x, tolerance):
        term = diffrax.ODETerm(lambda t, y, args: jnp.stack(populations(t, y, *args)))
        options = {"saveat": diffrax.SaveAt(ts=YEARS), "adjoint": adjoint}
        options["stepsize_controller"] = diffrax.PIDController(tolerance, tolerance)
        y = diffrax.diffeqsolve(
            term, getattr(diffrax, method)(), 0, 20, None, x[4:6], x[:4], **options
        ).ys.T
        density = jax.scipy.stats.norm.logpdf(np.log(PELTS), jnp.log(y), x[6:, None])
        return ((density - np.log(PELTS)).sum(),) * 2

    @jax.jit
    def both(x, tolerance):
        gradient, found = (jax.jacfwd if is_forward else jax.grad)(value, has_aux=True)(
            x, tolerance
        )
        return jnp.append(found, gradient)

    return lambda tolerance: lambda: np.asarray(both(POINT, tolerance))


def loosest_run(solver, tolerances, error):
    """Going from the tightest tolerance, the last run before one whose error is too large."""
    chosen = None
    for run in map(solver, tolerances):
        if error(run()) > 1:
            break
        chosen = run
    return chosen


def hare_lynx():
    peers = [by_diffrax(method, mode) for method in ("Tsit5", "Dopri8") for mode in (True, False)]
    exact, tolerances = peers[2](1e-13)(), 10 ** np.arange(-12, -2, 0.25)
    runs = [
        loosest_run(solver, tolerances, lambda x: np.abs(x / exact - 1).max() / 1e-6)
        for solver in (ours, partial(ours, estimate_error=False), *peers)
    ]
    seconds = side_by_side(*runs, inner=50, seconds=8)
    report("hare-lynx, value and gradient", seconds[0], "diffrax", seconds[2:].min(), faster=2)
    report("the same with estimate_error=False", seconds[1], "diffrax", seconds[2:].min(), faster=2)


RATES, OBSERVED, TIMES = np.array(POLLUTION_RATES), [0, 1, 3], np.linspace(3, 60, 20)
POLLUTION = pollution.fun, pollution.t_span, pollution.y0


def pollution_data():
    """NO2, NO and O3, with a noise of 5%."""
    truth = pollution.solve(t_eval=TIMES, samples=0, rtol=1e-12, atol=1e-16).y[OBSERVED]
    return np.random.default_rng(0).normal(truth, 0.05 * truth), 0.05 * truth


def ours_on_pollution(tolerance):
    data, sigma = pollution_data()
    options = {"observed": OBSERVED, "sigma": sigma, "rtol": tolerance, "atol": tolerance / 1000}
    likelihood = plmm.Likelihood(*POLLUTION, TIMES, data, args=RATES, threads=1, **options)
    return lambda: likelihood.value_and_gradient(RATES)[1]


def by_casadi(linear_solver):
    import casadi

    data, sigma = pollution_data()
    y, k = casadi.SX.sym("y", 20), casadi.SX.sym("k", 25)
    slopes = pollution.fun(0, casadi.vertsplit(y), *casadi.vertsplit(k))
    equations = {"x": y, "p": k, "ode": casadi.vertcat(*slopes)}

    def solver(tolerance):
        options = {"reltol": tolerance, "abstol": tolerance / 1000, "linear_solver": linear_solver}
        options |= {"enable_reverse": False, "max_num_steps": 10**5}
        solve = casadi.integrator("solve", "cvodes", equations, 0, TIMES, options)
        rates = casadi.MX.sym("rates", 25)
        misfit = (solve(x0=pollution.y0, p=rates)["xf"][OBSERVED, :] - data) / sigma
        slope = casadi.jacobian(-casadi.sumsqr(misfit) / 2, rates, {"allow_reverse": False})
        gradient = casadi.Function("gradient", [rates], [slope])
        return lambda: gradient(RATES).full()[0]

    return solver


def stiff_gradient():
    """The error is that of the derivatives by the logarithms of the rates, over the largest."""
    peers = [by_casadi(name) for name in ("qr", "csparse")]
    exact, tolerances = peers[1](1e-12)() * RATES, 10 ** np.arange(-10, -2, 0.25)

    def error(gradient):
        return np.abs(gradient * RATES - exact).max() / np.abs(exact).max() / 1e-6

    runs = [loosest_run(solver, tolerances, error) for solver in (ours_on_pollution, *peers)]
    solve = plmm.compile(*POLLUTION, args=RATES, t_eval=TIMES, samples=0)
    seconds = side_by_side(*runs, ours_on_pollution(1e-6), solve, seconds=8)
    work = "Pollution, gradient by 25 rates"
    report(f"{work} to six digits", seconds[0], "CasADi, forward", seconds[1:3].min(), faster=2)
    report(f"{work} at the defaults", seconds[3], "one compiled solve", seconds[4], slower=15)


def network(t, y, *rates):
    """Eleven species, and a reaction from each to each of the others."""
    pairs, change = [(i, j) for i in range(11) for j in range(11) if i != j], [0.0] * 11
    for (i, j), rate in zip(pairs, rates, strict=True):
        flow = rate * y[i] / (1 + y[j])
        change[i], change[j] = change[i] - flow, change[j] + flow
    return change


def with_free_rates(count):
    rng, t = np.random.default_rng(0), np.linspace(0.5, 10, 20)
    rates, y0 = rng.lognormal(-3, 1, 110), rng.uniform(0, 2, 11)
    names = [f"k{k}" if k % (110 // count) == 0 else None for k in range(110)]
    options = {"args": rates, "names": names, "sigma": 0.1, "threads": 1}
    likelihood = plmm.Likelihood(network, (0, 10), y0, t, np.ones((11, 20)), **options)
    return partial(likelihood.value_and_gradient, rates[:: 110 // count])


def with_subjects(count):
    """Each has its own uptake, dose, time of a bolus and times of samples."""
    rng, study = np.random.default_rng(0), 0
    for k in range(count):
        condition = rng.uniform(5, 10), [rng.uniform(2, 8)], np.sort(rng.uniform(0, 14, 10))
        names = [f"uptake {k}", *studies.NAMES[1:]]
        study += next(studies.experiments(rng, [condition], names=names, threads=1))
    return partial(study.value_and_gradient, np.ones(len(study.names)))


def gradient_growth():
    for what, run, few in (
        ("rates", with_free_rates, 11),
        ("experiments", with_subjects, 10),
        ("experiments", with_subjects, 100),
    ):
        seconds = side_by_side(run(10 * few), run(few), seconds=4)
        work = f"a gradient with {10 * few:,} {what}"
        report(work, seconds[0], f"with {few}", seconds[1], slower=12)
