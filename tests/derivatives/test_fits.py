"""`Likelihood.fit` and `plmm.Fit`, against least squares on closed forms."""

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import studies
from scipy import optimize, stats

import plmm

T = np.linspace(0.5, 8, 16)


def curve(t, rate, start):
    return start * np.exp(-rate * t)


DATA = np.random.default_rng(0).normal(curve(T, 0.5, 3), 0.05)
BEST, COVARIANCE = optimize.curve_fit(curve, T, DATA, (1, 1), np.full(16, 0.05), True, xtol=1e-14)


def decay(t, y, rate):
    return -rate * y


def likelihood(fun=decay, args=(1,), data=DATA, y0=(None,), **options):
    options = {"names": list("abc"[: len(args)]), "sigma": 0.05} | options
    return plmm.Likelihood(fun, (0, 8), y0, T, data, args=args, **options)


@pytest.mark.parametrize("start", [None, [1e-8, 1], [0, 0], [-1, 5], {"a": 5}, pd.Series({"a": 2})])
def test_estimates_and_covariance_are_those_of_least_squares(start):
    fit = likelihood().fit(start)
    assert isinstance(fit, plmm.Fit) and fit.success and fit.names == ("a", "y0[0]")
    np.testing.assert_allclose(fit.x, BEST, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, COVARIANCE, rtol=1e-4)
    np.testing.assert_allclose(fit.std**2, np.diag(COVARIANCE), rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_unknown_sigma_in_any_unit(unit):
    options = {"y0": [3], "sigma": None, "observed": lambda t, y, a, b: b * y}
    fit = likelihood(
        lambda t, y, a, b: -a * unit * y, (1 / unit, unit), unit * DATA, **options
    ).fit()
    sigma = np.sqrt(np.mean((DATA - curve(T, *BEST)) ** 2))
    assert fit.success
    np.testing.assert_allclose(fit.x, [BEST[0] / unit, BEST[1] / 3 * unit, sigma * unit], rtol=1e-6)
    assert fit.std[2] == pytest.approx(fit.x[2] / np.sqrt(32))


def test_the_information_in_a_noise_level_that_follows_the_model():
    """It is the mean square of the gradient, over data that is drawn from the fit."""
    options = {"sigma": lambda value, a, b: b * value, "y0": [3]}
    rng = np.random.default_rng(1)
    data = rng.normal(1, 0.5, 16) * curve(T, 0.5, 3)
    fit = likelihood(lambda t, y, a, b: -a * y, (1, 1), data, **options).fit()
    z = rng.normal(size=(200_000, 16))
    gradients = np.array([-(z / fit.x[1] + z**2 - 1) @ T, (z**2 - 1).sum(axis=1) / fit.x[1]])
    assert fit.success
    np.testing.assert_allclose(np.linalg.inv(fit.covariance), np.cov(gradients), rtol=0.02)


def test_a_coarse_solver_widens_the_errors():
    exact, allowed = (
        likelihood(method="ab1", step=0.5, estimate_error=allows).fit() for allows in (False, True)
    )
    assert exact.success and allowed.success
    assert abs(exact.x[0] - BEST[0]) > 4 * exact.std[0]
    assert abs(allowed.x[0] - BEST[0]) < allowed.std[0] > COVARIANCE[0, 0] ** 0.5


@pytest.mark.parametrize(
    "bounds",
    [
        {"a": (None, 0.4)},
        [(0.1, 0.4), None],
        ((0.1, 0.4), (1, 9)),
        ([0.1, 0.2], [0.4, 9]),
        (0, [0.4, None]),
        optimize.Bounds([-1, 0], [0.4, np.inf]),
    ],
)
def test_a_bound_holds_and_is_named(bounds):
    fit, shape = likelihood().fit(bounds=bounds), curve(T, 0.4, 1)
    np.testing.assert_allclose(fit.x, [0.4, DATA @ shape / (shape @ shape)], rtol=1e-6)
    assert fit.success and fit.message.endswith("only a guide: a.")


def test_a_positive_parameter_passes_zero_only_if_the_data_or_a_bound_says_so():
    options = {"observed": lambda t, y, a: y + a, "y0": [3]}
    slight, clear = (
        likelihood(lambda t, y, a: -0.5 * y, data=curve(T, 0.5, 3) + offset, **options)
        for offset in (-0.01, -0.1)
    )
    fit = slight.fit()
    assert fit.success and fit.x[0] == 0 and "Held at 0" in fit.message
    assert slight.fit(bounds={"a": (-1, None)}).x[0] == pytest.approx(-0.01, rel=1e-4)
    assert clear.fit().x[0] == clear.fit([1e-12]).x[0] == pytest.approx(-0.1, rel=1e-5)
    assert clear.fit(bounds={"a": (0, None)}).x[0] == 0


def test_what_the_data_does_not_determine_is_named_and_spoils_nothing_else():
    fit = likelihood(lambda t, y, a, b, c: -a * b * y, (1, 1, 1)).fit()
    assert "Not determined by the data: a, b, c." in fit.message
    assert np.isinf(fit.std[:3]).all() and str(fit).count("not determined") == 3
    assert fit.x[0] * fit.x[1] == pytest.approx(BEST[0], rel=1e-5)
    assert fit.std[3] ** 2 == pytest.approx(COVARIANCE[1, 1], rel=1e-4)
    np.testing.assert_allclose(fit.predict(), likelihood().fit().predict(), rtol=1e-4)


def test_a_rate_that_runs_off_to_infinity_is_not_determined():
    fit = likelihood(lambda t, y, a: -0.4 * a / (1 + a) * y).fit()
    assert fit.message.endswith("Not determined by the data: a.")


def test_a_fit_that_does_not_converge_says_why_and_keeps_its_best_point():
    like = likelihood(args=(5,))
    fit = like.fit(max_evaluations=3)
    assert not fit.success and "Did not converge: after 3 evaluations the limit" in str(fit)
    assert like(fit.x) > like([5, DATA[0]])
    fit = likelihood(lambda t, y, a: a * y**2).fit()
    assert not fit.success and "at the start, a solve fails" in fit.message
    assert fit.x[0] == 1 and np.isnan(fit.std).all()


def test_data_without_noise():
    fit = likelihood(data=curve(T, 0.5, 3), sigma=None).fit()
    np.testing.assert_allclose(fit.x, [0.5, 3, 0], atol=1e-6)


@pytest.mark.parametrize("noise", [False, True])
def test_a_band_is_linear_in_the_errors(noise):
    t, fit = (
        np.array([12.0, 0.0, 3.0, 3.0]),
        cloudpickle.loads(cloudpickle.dumps(likelihood().fit())),
    )
    y = curve(t, *BEST)
    slopes = np.array([-t * y, y / BEST[1]])
    reach = stats.norm.ppf(0.9) * np.sqrt((slopes * (COVARIANCE @ slopes)).sum(0) + noise * 0.05**2)
    found = fit.predict(t, level=0.8, noise=noise)
    np.testing.assert_allclose(found, [y, y - reach, y + reach], rtol=1e-4)


def test_a_log_normal_band_is_that_of_a_line_through_the_logarithms():
    logs = np.random.default_rng(0).normal(np.log(curve(T, 0.5, 3)), 0.05)
    fit = likelihood(data=[np.exp(logs)], noise="lognormal").fit()
    line, covariance = np.polyfit(T, logs, 1, w=np.full(16, 20), cov="unscaled")
    middle, point = np.polyval(line, 60), np.array([60, 1])
    reach = stats.norm.ppf(0.975) * np.sqrt(point @ covariance @ point)
    wanted = np.reshape([middle, middle - reach, middle + reach], (3, 1, 1))
    np.testing.assert_allclose(np.log(fit.predict(60)), wanted, rtol=1e-5)


def test_a_prediction_for_an_experiment_that_was_not_done():
    rng, t = np.random.default_rng(0), np.linspace(0, 30, 7)
    each = list(studies.experiments(rng))
    fit, (planned,) = sum(each).fit(), studies.experiments(rng, [(7.0, [2.0, 27.0], t[:2])])
    wanted = studies.exact_signal(t, 7.0, [2.0, 27.0], *fit.x[:5])
    np.testing.assert_allclose(fit.predict(t, planned).y, wanted, rtol=1e-6)
    np.testing.assert_array_equal(fit.predict(t, 1), fit.predict(t, each[1]))
    with pytest.raises(ValueError, match="which of the 3"):
        fit.predict(t)
    with pytest.raises(ValueError, match="not fitted"):
        fit.predict(t, likelihood())


def test_the_intervals_of_a_study_hold_the_truth():
    held, converged = studies.coverage(60)
    assert converged == 1 and 0.92 <= np.mean(list(held.values())) <= 0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1]}, r"2 parameters a, y0\[0\]"),
        ({"start": {"b": 1}}, "start names 'b'"),
        ({"start": [np.nan, 1]}, "finite"),
        ({"start": [5, 1], "bounds": {"a": (0, 1)}}, "a starts at 5, but must lie between 0 and 1"),
        ({"bounds": {"a": (1, 1)}}, "no room"),
        ({"bounds": {"a": 1}}, r"must be \(low, high\)"),
        ({"bounds": [(0, 1)]}, "a pair"),
        ({"max_evaluations": 0}, "max_evaluations"),
    ],
)
def test_a_start_or_a_bound_that_does_not_fit_says_how(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        likelihood().fit(**options)


def test_the_noise_of_a_new_measurement_where_data_is_missing_or_has_its_own_sigma():
    gaps = likelihood(data=np.where(T == 1, np.nan, DATA), sigma=None).fit()
    np.testing.assert_array_equal(gaps.predict(noise=True), gaps.predict(T, noise=True))
    fit = likelihood(sigma=0.01 * T).fit()
    plain, noisy = (fit.predict(noise=noise) for noise in (False, True))
    wanted = np.hypot(plain.high - plain.y, stats.norm.ppf(0.975) * 0.01 * T)
    np.testing.assert_allclose(noisy.high - noisy.y, wanted)
    with pytest.raises(ValueError, match="no known noise"):
        fit.predict([1], noise=True)


def test_a_model_without_args():
    fit, shape = likelihood(lambda t, y: -0.5 * y, ()).fit(bounds=(0, np.inf)), curve(T, 0.5, 1)
    np.testing.assert_allclose(fit.x, DATA @ shape / (shape @ shape), rtol=1e-6)
