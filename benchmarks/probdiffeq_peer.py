"""probdiffeq 0.9 as a peer: its solvers behind the few calls that the benchmarks need."""

from functools import partial

import jax
import jax.numpy as jnp
from probdiffeq import ivpsolve
from probdiffeq import probdiffeq as pdq

jax.config.update("jax_enable_x64", True)


CALIBRATIONS = {
    "mle": pdq.solver_mle,
    "uncorrected mle": partial(pdq.solver_mle, correct_asymptotic_underconfidence=False),
    "dynamic": pdq.solver_dynamic,
}


def _parts(fun, y0, t0, order, model, linearisation, calibration, strategy):
    ode = pdq.ode(lambda y, /, *, t: jnp.asarray(fun(t, y)), jacobian=pdq.jacobian_materialize())
    coefficients, _ = pdq.jetexpand_ode_padded_scan(num=order)(ode, (y0,), t=t0)
    space = getattr(pdq, f"state_space_model_{model}")()
    constraint = getattr(space, f"constraint_ode_{linearisation}")(ode)
    solver = CALIBRATIONS[calibration](strategy=strategy, constraint=constraint)
    return space.prior_wiener_integrated(coefficients), solver, constraint


def on_grid(fun, order, model, linearisation, calibration):
    """A jitted (y0, times) -> (mean, std), each (times, dim), with fixed steps."""

    @jax.jit
    def run(y0, times):
        settings = (order, model, linearisation, calibration, pdq.strategy_filter())
        prior, solver, _ = _parts(fun, y0, times[0], *settings)
        solution = ivpsolve.solve_fixed_grid(solver=solver)(prior, grid=times)
        return solution.u.mean[0], solution.u.std[0].reshape(len(times), -1)

    return run


def sampler(fun, times, order, paths):
    """A jitted (y0, tolerance, key) -> (mean, samples), with adaptive steps, at its fastest."""

    @jax.jit
    def run(y0, tolerance, key):
        settings = (order, "isotropic", "ts0", "mle", pdq.strategy_smoother_fixedpoint())
        prior, solver, constraint = _parts(fun, y0, times[0], *settings)
        error = pdq.error_residual_std(constraint=constraint)
        solve = ivpsolve.solve_adaptive_save_at(solver=solver, error=error)
        solution = solve(prior, save_at=jnp.asarray(times), atol=tolerance, rtol=tolerance)
        samples = solution.solution_full.sample(key, shape=(paths,))
        return solution.u.mean[0], samples[0]

    return run


def adaptive(fun, times, order, calibration):
    """A jitted (y0, rtol, atol) -> (mean, std), each (times, dim), as it is set for stiffness."""

    @jax.jit
    def run(y0, rtol, atol):
        settings = (order, "dense", "ts1", calibration, pdq.strategy_filter())
        prior, solver, constraint = _parts(fun, y0, times[0], *settings)
        error = pdq.error_residual_std(constraint=constraint)
        solve = ivpsolve.solve_adaptive_save_at(solver=solver, error=error)
        solution = solve(prior, save_at=jnp.asarray(times), atol=atol, rtol=rtol, dt0=1e-6)
        return solution.u.mean[0], solution.u.std[0].reshape(len(times), -1)

    return run
