"""`plmm.Likelihood` against SciPy's densities, differences of itself, and optimisers."""

import cloudpickle
import emcee
import numpy as np
import pytest
from scipy import optimize, stats

import plmm

TIMES = np.array([2.0, 0.5, 1.0, 1.0, 3.0])
DATA = np.array([[1.1, 2.4, 1.8, 1.9, np.nan], [0.9, 0.6, np.nan, 1.0, 0.7]])


def chain(t, y, a, b):
    return [-a * y[0], a * y[0] - b * y[1]]


def scaled(t, y, rate):
    return -rate * y


def path(a, b, start, t=TIMES):
    return start * np.array([np.exp(-a * t), a / (b - a) * (np.exp(-a * t) - np.exp(-b * t))])


def likelihood(y0=(3, 0), data=DATA, times=TIMES, **options):
    return plmm.Likelihood(chain, (0, 3), y0, times, data, **{"args": (1, 2)} | options)


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
@pytest.mark.parametrize(
    ("sigma", "unknown", "rows"),
    [
        (0.2, [], [0.2, 0.2]),
        (None, [0.1, 0.3], [0.1, 0.3]),
        ([0.4, None], [0.3], [0.4, 0.3]),
        ("shared", [0.3], [0.3, 0.3]),
        (np.where(np.isnan(DATA), np.nan, [[0.1], [0.2]]), [], [0.1, 0.2]),
    ],
)
def test_the_value_is_the_density_and_the_gradient_its_slope(noise, sigma, unknown, rows):
    like = likelihood([None, 0], noise=noise, sigma=sigma, rtol=1e-10, atol=1e-12)

    def density(x):
        y, sigmas = path(*x[:3]), np.array(rows, dtype=float)
        sigmas[2 - len(unknown) - (sigma == "shared" if isinstance(sigma, str) else 0) :] = (
            x[3:] if unknown else []
        )
        law = (
            stats.norm(y, sigmas[:, None])
            if noise == "normal"
            else stats.lognorm(sigmas[:, None], scale=y)
        )
        return np.nansum(law.logpdf(DATA))

    x = np.array([0.5, 0.9, 3.1, *unknown])
    value, gradient = like.value_and_gradient(x)
    assert like(x) == pytest.approx(density(x), abs=1e-8) == value
    wanted = [(density(x + step) - density(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(gradient, wanted, rtol=1e-6)


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_the_solvers_error_is_one_more_normal_direction(noise, backend):
    options = {"method": "ab1", "step": 0.1, "backend": backend}
    like, x = (
        likelihood(data=DATA[0, :4], times=TIMES[:4], observed=0, noise=noise, **options),
        [0.5, 0.9, 0.03],
    )
    form = np.log if noise == "lognormal" else np.array

    def corrected(step):
        more = {"step": step, "t_eval": np.sort(TIMES[:4]), "estimate_error": True, "samples": 0}
        sol = plmm.solve(chain, (0, 3), [3, 0], args=x[:2], **options | more)
        return form((sol.y + sol.error_estimate)[0, [3, 0, 1, 2]])

    y, better = corrected(0.1), corrected(0.05)
    law = stats.multivariate_normal(better, 0.03**2 * np.eye(4) + np.outer(better - y, better - y))
    jacobian = np.log(DATA[0, :4]).sum() * (noise == "lognormal")
    assert like(x) == pytest.approx(law.logpdf(form(DATA[0, :4])) - jacobian, rel=1e-10)
    wanted = [(like(x + step) - like(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(like.value_and_gradient(x)[1], wanted, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"backend": "numpy"}, {"step": 0.01}])
def test_many_at_once_are_each_alone_and_failures_are_minus_infinity(options):
    def fun(t, y, rates):
        return [rates[0] * y[0] ** 2 + np.sqrt(rates[1])]

    like = plmm.Likelihood(fun, (0, 1), [np.nan], [0.5, 1], [1, 2], args=([1, 1],), **options)
    rows = np.array(
        [
            [0.1, 1, 1, 1],
            [9, 1, 1, 1],
            [0.2, -1, 1, 1],
            [0.2, 2, 1, -1],
            [np.nan] * 4,
            [0.3, 2, 0, 2],
        ]
    )
    values, gradients = like.value_and_gradient(rows)
    assert (
        np.isneginf(values).tolist()
        == [False, *[True] * 4, False]
        == np.isnan(gradients).all(axis=1).tolist()
    )
    np.testing.assert_allclose(like(rows), values, rtol=1e-6)
    np.testing.assert_allclose([like(row) for row in rows], like(rows), rtol=1e-12)
    np.testing.assert_allclose([like.value_and_gradient(row)[1] for row in rows], gradients)
    assert cloudpickle.loads(cloudpickle.dumps(like))(rows[0]) == like(rows[0])


def test_an_endless_solve_counts_as_failed():
    like = plmm.Likelihood(
        lambda t, y, w: [w * y[1], -w * y[0]], (0, 1), [1, 0], [1], [[1], [0]], args=(1,), sigma=1
    )
    assert like([1e6]) == like([[1e6], [1]])[0] == like.value_and_gradient([1e6])[0] == -np.inf


@pytest.mark.parametrize("can_be_traced", [True, False])
def test_scipy_and_emcee_take_it_as_it_is(can_be_traced):
    calls, t = [], np.linspace(0.2, 3, 8)

    def opaque(t, y, a, b):
        calls[:] = [t]
        return chain(t, y, a, b)

    fun = chain if can_be_traced else opaque
    like = plmm.Likelihood(fun, (0, 3), [None, 0], t, path(0.5, 0.9, 3, t), args=(1, 1), sigma=0.05)
    fit = optimize.minimize(like.loss, [1, 2, 1], jac=True, method="L-BFGS-B")
    np.testing.assert_allclose(fit.x, [0.5, 0.9, 3], rtol=1e-4)
    start = np.random.default_rng(0).normal(fit.x, 0.01, (8, 3))
    sampler = emcee.EnsembleSampler(8, 3, like, vectorize=can_be_traced)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 40)
    np.testing.assert_allclose(sampler.get_chain(flat=True).mean(axis=0), fit.x, rtol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.T}, r"shape \(5, 2\).*need \(2, 5\). Pass its transpose"),
        ({"data": DATA[0]}, "Name the components"),
        ({"data": DATA[:, :3]}, "at 5 times"),
        ({"data": DATA * np.nan}, "missing"),
        ({"data": DATA * np.inf}, "finite"),
        ({"data": [["a"] * 5] * 2}, "real numbers"),
        ({"data": DATA - 1, "noise": "lognormal"}, r"data\[1, 0\] is -0.1"),
        ({"times": TIMES + 1900}, "times"),
        ({"observed": [0, 2]}, "from 0 to 1"),
        ({"sigma": [1, 2, 3]}, "sigma has shape"),
        ({"sigma": 0}, "positive"),
        ({"noise": "coherent"}, "lognormal"),
        ({"samples": 5}, "no option samples"),
    ],
)
def test_data_that_does_not_fit_says_how(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        likelihood(**options)


def test_a_wrong_vector_is_told_the_names():
    with pytest.raises(ValueError, match=r"args\[1\], y0\[0\], sigma\[0\], sigma\[1\]"):
        likelihood([None, 0])([1, 2])


def test_intervals_hold_the_truth_only_if_a_coarse_solvers_error_is_allowed_for():
    t, rates = np.linspace(0.5, 4, 8), np.linspace(0.8, 1.2, 401)
    sets, held = np.random.default_rng(0).normal(np.exp(-t), 0.005, (40, 8)), []
    for allows in (False, True):
        options = {"method": "ab1", "step": 0.25, "estimate_error": allows, "sigma": 0.005}
        for data in sets:
            like = plmm.Likelihood(scaled, (0, 4), 1, t, data, args=(1,), **options)
            values = like(rates[:, None])
            held.append(values[200] > values.max() - 1.92)
    assert np.mean(held[:40]) < 0.1 and np.mean(held[40:]) >= 0.9


def test_parameters_that_a_trace_would_take_for_a_table():
    def fun(t, y, rates):
        return [rates[int(t > 1)], np.interp(t, rates, [0, 1])]

    like = plmm.Likelihood(fun, (0, 2), [0, 0], [2], [[3], [1]], args=([0.5, 1.5],), sigma=1)
    rows = np.array([[0.5, 1.5], [0.2, 1.0]])
    misfit = np.array([3 - rows.sum(axis=1), rows.mean(axis=1) - 1])
    np.testing.assert_allclose(like(rows), stats.norm.logpdf(misfit).sum(axis=0), atol=1e-4)
    slope = (misfit[0] - misfit[1] / 2)[:, None] * np.ones(2)
    np.testing.assert_allclose(like.value_and_gradient(rows)[1], slope, atol=2e-3)
