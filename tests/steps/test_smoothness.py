"""The answer is smooth in its parameters, and max_step buys accuracy."""

import differences
import numpy as np
import pytest
from scipy import integrate, optimize

import plmm


@pytest.mark.parametrize("entry", differences.OURS)
@pytest.mark.parametrize("name", differences.MODELS)
def test_forward_differences_with_a_tiny_increment(name, entry):
    run, model = differences.OURS[entry], differences.MODELS[name]
    errors = [differences.misses(run, model, rtol, 4) for rtol in differences.TOLERANCES]
    assert np.max(errors) < differences.WRONG


def test_that_check_fails_for_lsoda():
    errors = differences.misses(
        differences.SCIPYS["LSODA"], differences.MODELS["pendulum"], 1e-6, 8
    )
    assert errors.max() > differences.WRONG


@pytest.mark.parametrize("options", [{}, {"max_step": 2.0}, {"method": "bdf"}])
def test_nearby_parameters_get_the_same_grid(backend, options):
    options = {"samples": 0, "backend": backend, **options}
    here, there = (
        plmm.solve(differences.epidemic, (0, 100), [999, 1, 0], args=(0.3 * x, 0.1), **options)
        for x in (1, 1 + differences.INCREMENT)
    )
    assert np.array_equal(here.grid, there.grid) and np.array_equal(here.orders, there.orders)


@pytest.mark.parametrize("seed", range(12))
def test_curve_fit_finds_the_fit_of_a_tight_reference(seed):
    days = np.arange(0.0, 100, 2)

    def infected(solve_ivp, **options):
        def curve(t, *rates):
            problem = differences.epidemic, (0, 100), [999, 1, 0]
            return solve_ivp(*problem, t_eval=t, args=rates, **options).y[1]

        return curve

    tight = infected(integrate.solve_ivp, method="DOP853", rtol=1e-12, atol=1e-12)
    data = np.random.default_rng(seed).normal(tight(days, 0.3, 0.1), 5)
    wanted, covariance = optimize.curve_fit(tight, days, data, [0.3, 0.1])
    found, ours = optimize.curve_fit(infected(plmm.solve_ivp, rtol=1e-6), days, data, [0.4, 0.15])
    assert (np.abs(found - wanted) < 0.05 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(np.diag(ours), np.diag(covariance), rtol=0.01)


@pytest.mark.parametrize("max_step", [0.01, 0.03, 0.1])
def test_max_step_buys_what_it_buys_in_rk45(backend, max_step):
    problem = lambda t, y: [y[1], -y[0]], (0, 10), [1, 0]
    ours = plmm.solve_ivp(*problem, max_step=max_step, backend=backend)
    theirs = integrate.solve_ivp(*problem, max_step=max_step)
    errors = [np.abs(sol.y - [np.cos(sol.t), -np.sin(sol.t)]).max() for sol in (ours, theirs)]
    assert errors[0] < 2 * errors[1] and ours.nfev < theirs.nfev / 2
    assert errors[0] < 3 * ours.std.max()


def test_max_step_also_buys_accuracy_after_a_switch():
    sol = plmm.solve_ivp(lambda t, y: (t > 1) - y, (0, 3), [0.0], max_step=0.01)
    assert abs(sol.y[0, -1] + np.expm1(-2)) < 1e-13
