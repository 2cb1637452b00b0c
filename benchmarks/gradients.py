"""The section of `make bench` on the hare-lynx log-likelihood with its gradient."""

import numpy as np
from timing import report, side_by_side

import plmm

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


def ours(tolerance):
    options = {"args": POINT[:4], "noise": "lognormal", "rtol": tolerance, "atol": tolerance}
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


def hare_lynx():
    peers = [by_diffrax(method, mode) for method in ("Tsit5", "Dopri8") for mode in (True, False)]
    exact, runs = peers[2](1e-13)(), []
    for solver in (ours, *peers):
        chosen = None
        for run in map(solver, 10 ** np.arange(-12, -2, 0.25)):
            if np.abs(run() / exact - 1).max() > 1e-6:
                break
            chosen = run
        runs.append(chosen)
    seconds = side_by_side(*runs, inner=10, seconds=8)
    report("hare-lynx, value and gradient", seconds[0], "diffrax", seconds[1:].min(), faster=1)
