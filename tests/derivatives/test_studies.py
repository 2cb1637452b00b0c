"""Named parameters, functions of them, and sums of likelihoods, against closed forms."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import studies
from scipy import optimize, stats
from support import event

import plmm
from plmm._interface.inference import group

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
T = np.array([0.5, 1.0, 2.0, 3.0])
LEVELS = np.array([2.1, 1.6, 0.9, 0.4])


def decay(t, y, rate, *others):
    return -rate * y


def simple(times=T, data=LEVELS, y0=3.0, span=(0, 5), fun=decay, **options):
    return plmm.Likelihood(fun, span, y0, times, data, **{"args": (0.6,), "sigma": 0.2} | options)


def differences(function, x):
    steps = 1e-5 * np.diag(np.where(x, np.abs(x), 1))
    return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])


def assert_is_density(like, density, x, rtol=1e-6):
    x = np.array(x, dtype=float)
    value, gradient = like.value_and_gradient(x)
    np.testing.assert_allclose([value, like(x)], density(x), rtol=1e-7)
    np.testing.assert_allclose(gradient, differences(density, x), rtol=rtol, atol=1e-9)


@pytest.fixture
def solves(monkeypatch):
    """The members of each batch that is solved, and the equations of each."""
    found, original = [], group.Group._solve

    def counted(self, problem, extensions, y0_slopes):
        directions = extensions.of(problem)._directions if extensions else 0
        found.append((problem.members, directions))
        return original(self, problem, extensions, y0_slopes)

    monkeypatch.setattr(group.Group, "_solve", counted)
    return found


def test_names_fix_and_share_numbers():
    def fun(t, y, rates, gain):
        return [-rates[0] * y[0], -rates[1] * gain * y[1]]

    data = [LEVELS, LEVELS / 2]
    options = {"args": ([0.5, 0.5], 2), "names": ["rate", "rate", None], "sigma": None}
    like = simple(data=data, y0=[3, None], fun=fun, **options, **TIGHT)
    assert like.names == ("rate", "y0[1]", "sigma[0]", "sigma[1]")

    def density(x):
        means = [3 * np.exp(-x[0] * T), x[1] * np.exp(-2 * x[0] * T)]
        return stats.norm.logpdf(data, means, x[2:, None]).sum()

    assert_is_density(like, density, [0.6, 2.0, 0.2, 0.3])


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
@pytest.mark.parametrize("opaque", [None, "fun", "y0", "observed", "sigma", "change"])
def test_the_gradient_by_every_kind_of_parameter(noise, opaque):
    """A rate, an initial value, a bolus, a scale, an offset, a noise level, and all at once."""
    functions = {
        "fun": lambda t, y, rate, *_: [-rate * y[0], 0.0],
        "y0": lambda rate, start, *_: [start / rate, 1.0],
        "change": lambda t, y, rate, start, bolus, *_: [y[0] + bolus, y[1]],
        "observed": lambda t, y, r, s, b, scale, offset, level: [
            scale * y[0] + offset * t,
            y[0] ** 2,
        ],
        "sigma": lambda value, rate, *others: np.hypot(others[-1], 0.1 * rate * value),
    }
    if opaque:
        calls, inner = [], functions[opaque]
        functions[opaque] = lambda *args: calls.append(0) or inner(*args)
    data, change = np.array([LEVELS, [4.0, np.nan, 1.0, 0.3]]), functions.pop("change")
    options = {"args": np.ones(6), "resets": [([1.5], change)], "noise": noise}
    like = simple(data=data, **options, **functions, **TIGHT)

    def density(x):
        rate, start, bolus, scale, offset, level = x
        y = start / rate * np.exp(-rate * T) + bolus * np.exp(rate * (1.5 - T)) * (T > 1.5)
        means = np.array([scale * y + offset * T, y**2])
        sigma = np.hypot(level, 0.1 * rate * means)
        law = stats.norm(means, sigma) if noise == "normal" else stats.lognorm(sigma, scale=means)
        return np.nansum(law.logpdf(data))

    assert_is_density(like, density, [0.7, 2.0, 0.3, 1.1, 0.05, 0.2], rtol=1e-5)


@pytest.mark.parametrize(
    ("sigma", "levels"),
    [
        (lambda value, rate, s: s, lambda means, s: s),
        (lambda value, rate, s: [s, 2 * s], lambda means, s: [[s], [2 * s]]),
        (lambda value, rate, s: s * value[0], lambda means, s: s * means[0]),
        (lambda value, rate, s: s * math.sqrt(value), lambda means, s: s * np.sqrt(means)),
        (lambda value, rate, s: max(s * value, 0.1), lambda means, s: np.maximum(s * means, 0.1)),
    ],
)
def test_sigma_gets_all_values_at_a_time_or_each_in_turn(sigma, levels):
    data = [LEVELS, LEVELS / 3]
    like = simple(data=data, y0=[3, 1], args=(0.6, 0.2), sigma=sigma, **TIGHT)

    def density(x):
        means = np.outer([3, 1], np.exp(-x[0] * T))
        return stats.norm.logpdf(data, means, levels(means, x[1])).sum()

    assert_is_density(like, density, [0.6, 0.2])


OPTIONS = [{}, {"method": "bdf"}, {"estimate_error": False}, {"backend": "numpy"}, {"step": 0.05}]


@pytest.mark.parametrize("options", [*OPTIONS, {"mass": np.eye(2)}, {"backend": "callback"}])
def test_a_sum_is_the_sum_of_its_experiments(options):
    each = list(studies.experiments(np.random.default_rng(0), **options))
    study, x = sum(each), np.array(list(studies.TRUTH.values()))
    assert study.names == tuple(studies.TRUTH)
    rows = np.array([x, 1.1 * x, -x])
    for ours, parts in zip(
        study.value_and_gradient(rows),
        zip(*(like.value_and_gradient(rows) for like in each), strict=True),
        strict=True,
    ):
        np.testing.assert_allclose(ours, sum(parts), rtol=1e-5)  # the directions differ
    np.testing.assert_allclose(study(rows), sum(like(rows) for like in each), rtol=1e-11)
    assert pickle.loads(pickle.dumps(study))(x) == study(x)


def test_a_study_is_one_batch_with_only_the_directions_that_move_the_state(solves):
    study = sum(studies.experiments(np.random.default_rng(0), **TIGHT))
    x = np.array(list(studies.TRUTH.values()))
    gradient = study.value_and_gradient(x)[1]
    assert solves == [(3, 4)]  # all but the scale, the dose and σ
    np.testing.assert_allclose(gradient, differences(study, x), rtol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", [None, "bdf"])
def test_many_experiments_with_their_own_times_and_resets(sign, method, solves):
    """Round times make samples, resets and ends coincide. Each has a function for its dose."""
    rng, study, wanted = np.random.default_rng(1), 0, 0.0

    def bolus(dose):
        return lambda t, y, rate: y + dose

    for k in range(70):
        t, when, dose = (rng.integers(0, 9, rng.integers(1, 6)) / 2 for _ in range(3))
        means = np.exp(-0.6 * t) * (
            3 + dose[0] * (np.exp(0.6 * when) * (t[:, None] >= when)).sum(1)
        )
        data, resets = rng.normal(means, 0.2), [(sign * when, bolus(dose[0]))]
        options = {"resets": resets, "discontinuities": [sign * k / 10], "args": (sign * 0.6,)}
        study += simple(sign * t, data, span=(0, sign * 5), method=method, **options, **TIGHT)
        wanted += stats.norm.logpdf(data, means, 0.2).sum()
    assert study([sign * 0.6]) == pytest.approx(wanted, rel=1e-8)
    assert solves == [(64, 0), (6, 0)]
    x = np.array([sign * 0.6])
    np.testing.assert_allclose(study.value_and_gradient(x)[1], differences(study, x), rtol=1e-5)


def test_experiments_that_share_a_trigger(solves):
    def low(t, y, rate, level):
        return y[0] - level

    options = {"args": (0.6, 1.0), "resets": [(event(low, direction=-1), lambda t, y, *_: y + 2)]}
    each = [simple(T + k / 4, **options, **TIGHT) for k in range(3)]

    def density(x):
        period = math.log((x[1] + 2) / x[1]) / x[0]
        since = (T + np.arange(3)[:, None] / 4 - math.log(3 / x[1]) / x[0]) % period
        return stats.norm.logpdf(LEVELS, (x[1] + 2) * np.exp(-x[0] * since), 0.2).sum()

    assert_is_density(sum(each), density, [0.6, 1.1], rtol=1e-5)
    assert {members for members, _ in solves} == {3}


def test_experiments_of_other_models_sizes_and_noises():
    def table(t, y, rate, gains, k):
        return -rate * gains[k] * y[: k + 1].sum() * np.ones(2)

    each = [
        simple(names=["a"]),
        simple(names=["b"], noise="lognormal", y0=[None], sigma=None),
        simple(names=["a"], y0=[3, 2], observed=1, span=(-1, 4)),
        simple([0.0], [2.9], y0=[None], names=["b"]),
        *(
            simple(fun=table, y0=[3, 1], observed=0, args=(1, [1, 2], k), names=["a", *[None] * 3])
            for k in (0, 1)
        ),
    ]
    study, x = sum(each), {"a": 0.5, "b": 0.7, "y0[0]": 3.1, "sigma[0]": 0.3}
    assert study.names == tuple(x)
    wanted = sum(like([x[name] for name in like.names]) for like in each)
    vector = np.array(list(x.values()))
    assert study(vector) == pytest.approx(wanted, rel=1e-12)
    np.testing.assert_allclose(
        study.value_and_gradient(vector)[1], differences(study, vector), 1e-4
    )


def test_no_parameter_need_move_the_state():
    scaled = simple(args=(0.6, 1), names=[None, "c"], observed=lambda t, y, k, c: c * y, **TIGHT)
    assert_is_density(
        scaled, lambda x: stats.norm.logpdf(LEVELS, 3 * x * np.exp(-0.6 * T), 0.2).sum(), [1.1]
    )
    value, gradient = simple(names=[None]).value_and_gradient([])
    assert value == pytest.approx(scaled([1.0])) and gradient.shape == (0,)


def test_a_record_has_a_name_for_each_of_its_numbers():
    @dataclass
    class Drug:
        rate: float = 0.6
        volume: float = 2.0
        component: int = 0

    options = {"args": (Drug(),), "observed": lambda t, y, drug: y[drug.component] / drug.volume}
    like = simple(fun=lambda t, y, d: -d.rate * y, names=["k", "V", None], **options, **TIGHT)
    assert_is_density(
        like, lambda x: stats.norm.logpdf(LEVELS, 3 / x[1] * np.exp(-x[0] * T), 0.2).sum(), [0.5, 2]
    )


def test_an_observable_follows_what_it_reads():
    gain = [1.0]
    like = simple(observed=lambda t, y, rate: gain[0] * y[0])
    for gain[0] in (1.0, 2.0):
        assert like([0.6]) == pytest.approx(simple(y0=3 * gain[0])([0.6]), rel=1e-6)


def test_a_function_that_reads_a_loops_variable_is_warned_of():
    each = [simple(y0=lambda rate: dose) for dose in (2.0, 3.0)]  # noqa: B023
    with pytest.warns(plmm.AccuracyWarning, match="dose changed while these experiments were made"):
        sum(each)([0.6])
    calls = []
    counted = [simple(y0=lambda rate: calls.append(0) or 3.0) for _ in range(2)]
    assert sum(counted)([0.6]) == pytest.approx(2 * simple()([0.6]))


@pytest.mark.parametrize("options", OPTIONS)
def test_a_solve_stops_at_the_last_datum(options):
    """The solution blows up at t = 1."""
    times, data = [0.2, 0.5, 3.0], [1.25, 2.0, np.nan]
    like = simple(times, data, 1.0, fun=lambda t, y, rate: rate * y**2, **options)
    value, gradient = like.value_and_gradient([1.0])
    assert value == pytest.approx(2 * stats.norm.logpdf(0, 0, 0.2), abs=1e-2)
    assert abs(gradient[0]) < 1


@pytest.mark.parametrize("options", [{}, {"method": "bdf"}, {"mass": [[1.0]]}])
@pytest.mark.parametrize("observed", [None, lambda t, y, rate: 1e9 * y])
@pytest.mark.parametrize("rate", [0.5, 12.0, 100.0])
def test_log_normal_noise_resolves_a_value_however_small(rate, observed, options):
    unit, data = 1e9 if observed else 1, 3 * np.exp(-12 * T)
    given = {"args": (12.0,), "observed": observed, "noise": "lognormal", **options}
    like = simple(data=unit * data, **given) + simple(T[:2], unit * data[:2], **given)
    t, data = np.append(T, T[:2]), unit * np.append(data, data[:2])
    misfit = (rate - 12) * t / 0.2
    value = stats.norm.logpdf(misfit).sum() - np.log(0.2 * data).sum()
    values, gradients = like.value_and_gradient([[rate], [1.0]])
    np.testing.assert_allclose([values[0], like([rate])], value, rtol=1e-4)
    np.testing.assert_allclose(gradients[0], -misfit @ t / 0.2, rtol=1e-3, atol=1e-3)


def oral(times, fun=lambda t, y, a, b: [-a * y[0], a * y[0] - b * y[1]], y0=(3, 0), **options):
    return simple(times, y0=y0, fun=fun, **{"args": (1.0, 0.5), "observed": 1} | options)


def test_a_datum_that_can_never_be_matched_is_refused_by_name():
    with pytest.raises(ValueError, match=r"data\[1\] = 1.6 at t = 0 can never be matched: log-n"):
        oral([1, 0, 2, 3], noise="lognormal")
    dose = [([1.0], lambda t, y, a, b: y + np.array([3, 0]))]
    with pytest.raises(ValueError, match=r"data\[0\] = 2.1 at t = 0.5 can never be matched"):
        oral(T, y0=[0, 0], resets=dose, noise="lognormal")
    with pytest.raises(ValueError, match=r"t = 0 can never be matched: sigma is 0 there"):
        oral(T - 0.5, sigma=lambda value, a, b: 0.1 * value)


def test_a_datum_that_other_parameters_would_match_is_kept():
    def delayed(t, y, lag, b):
        return [0.0, (t > lag) - b * y[1]]

    like = oral(T, delayed, noise="lognormal")
    assert like([1.0, 0.5]) == -np.inf < like([0.2, 0.5])
    from_zero = oral(T - 0.5, y0=lambda a, b: [3, b], args=(1.0, 0.0), noise="lognormal")
    assert from_zero([1.0, 2.0]) > -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a", "b"]}, "names has 2 entries, but args holds 1 numbers"),
        ({"names": "a"}, "list of strings"),
        ({"names": [1]}, "list of strings"),
        ({"y0": lambda rate: [None]}, "y0 must return real numbers"),
        ({"y0": lambda rate: math.log(-rate)}, "must be finite"),
        ({"observed": lambda t, y, rate: [y[0], y[0]]}, "2 observed values at 4 times"),
        ({"observed": lambda t, y, rate: None}, "observed must return real numbers"),
        ({"sigma": lambda value, rate: [1, 2]}, "sigma must return one number"),
    ],
)
def test_what_does_not_fit_says_how(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simple(**options)


def test_an_observable_that_is_undefined_gives_minus_infinity():
    calls = []
    for root in (math.sqrt, lambda x: calls.append(x) or math.sqrt(x)):
        like = simple(observed=lambda t, y, rate, root=root: root(rate) * y[0])
        assert like([-1.0]) == like.value_and_gradient([-1.0])[0] == -np.inf < like([1.0])


@pytest.mark.parametrize("find", [optimize.fsolve, lambda f, x0: optimize.root(f, x0).x])
def test_a_steady_state_from_a_root_finder(find, capfd):
    like = simple(y0=lambda rate: find(lambda y: rate * y**2 - 4, [1.0]), **TIGHT)
    assert_is_density(
        like, lambda x: stats.norm.logpdf(LEVELS, 2 / x**0.5 * np.exp(-x * T), 0.2).sum(), [0.6]
    )
    assert not capfd.readouterr().err


def test_log_normal_data_from_just_after_a_lag_down_to_1e_minus_39():
    def fun(t, y, a, lag):
        return [-y[0] * (t > lag), y[0] * (t > lag) - a * y[1]]

    def means(a, lag, t=(0.51, 1, 10, 300)):
        return 3 / (1 - a) * (np.exp(-a * np.subtract(t, lag)) - np.exp(np.subtract(lag, t)))

    data, options = means(0.3, 0.5), {"noise": "lognormal", "span": (0, 300), "rtol": 1e-9}
    like = oral([0.51, 1, 10, 300], fun, data=data, **options)
    assert_is_density(
        like, lambda x: stats.lognorm(0.2, scale=means(*x)).logpdf(data).sum(), [0.31, 0.49]
    )
