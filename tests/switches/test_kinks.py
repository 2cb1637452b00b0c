"""States that start on a kink, graze it, or come to rest on it or on the edge of fun's domain."""

import math

import kinked_models
import numpy as np
import pytest
from scipy import integrate

import plmm


def table(t, y):
    return [y[1], -np.interp(y[0], [-2, -1, 0, 1, 2], [-3, -1, 0, 1, 3])]


def room(t, y):
    return np.interp(y, [0, 20, 30], [3, 1, 0]) - (y - 10) / 10 - np.sin(t) / 2


def settling(t, y):
    return [y[1], -y[1] / 2 - (y[0] - 1) - 3 * max(y[0] - 1, 0)]


def trampoline(t, y):
    return [y[1], -9.81 + 100 * max(1 - y[0], 0)]


def two_tanks(t, y):
    flow = np.sign(y[0] - y[1]) * np.sqrt(abs(y[0] - y[1]))
    return [-flow, flow]


def followed(sol):
    """Whether it succeeded with its estimate, and without giving up its switches."""
    return sol.success and np.isfinite(sol.std).all() and sol._outcome.released_at is None


@pytest.mark.parametrize(
    ("fun", "end", "y0", "rtol"),
    [
        (table, 6, [1, 0], 1e-3),
        (table, -6, [1, 0], 1e-8),
        (room, 24, [20], 1e-3),
        (settling, 400, [5, 0], 1e-3),
        (trampoline, 6, [1, 0], 1e-6),
        (trampoline, 6, [1, 0], 1e-8),
        (
            lambda t, y: [y[1], np.sin(t) - np.clip(3 * (y[0] - 273.15), -0.5, 0)],
            6,
            [273.15, 0],
            1e-3,
        ),
    ],
)
def test_a_start_a_graze_or_a_rest_on_a_kink(fun, end, y0, rtol, backend):
    times = np.linspace(0, end, 50)
    sol = plmm.solve_ivp(fun, (0, end), y0, t_eval=times, rtol=rtol, backend=backend)
    exact = integrate.solve_ivp(fun, (0, end), y0, "DOP853", times, rtol=1e-13, atol=1e-13).y
    assert followed(sol) and sol.nfev < 4000
    assert 1 / 1.5 < np.abs(exact - sol.y).max() / sol.std.max() < 1.5


@pytest.mark.parametrize("method", ["RK45", "BDF"])
@pytest.mark.parametrize(
    ("fun", "y0", "rest"),
    [
        (lambda t, y: -np.sqrt(y - 1), [2], [1]),
        (lambda t, y: -np.sqrt(y), [2], [0]),
        (lambda t, y: [-math.sqrt(y[0] - 0.3), -math.sqrt(y[1] - 20)], [2, 24], [0.3, 20]),
        (lambda t, y: np.arccos(y), [0], [1]),
        (two_tanks, [2, 1], [1.5, 1.5]),
    ],
)
def test_a_root_comes_to_rest(fun, y0, rest, method, backend):
    sol = plmm.solve_ivp(fun, (0, 10), y0, method, backend=backend)
    assert followed(sol) and sol.nfev < 1000
    np.testing.assert_allclose(sol.y[:, -1], rest, rtol=1e-10)


def test_it_does_so_untraced_in_a_batch_and_with_samples():
    def drain(t, y, rate=1.0):
        return -rate * np.sqrt(y - 1)

    assert (
        plmm.solve_ivp(lambda t, y: drain(t, np.frombuffer(y.tobytes())), (0, 9), [2]).y[0, -1] == 1
    )
    options = {"t_eval": [0.5, 30], "samples": 0, "estimate_error": True}
    batch = plmm.solve_batch(drain, (0, 30), [2], args=[(0.1,), (1.0,), (3.0,)], **options)
    assert batch.success and (batch.y[:, 0, 1] == 1).all()
    for fun, y0, rest in ((drain, [2], 1), (two_tanks, [2, 1], 1.5)):
        sol = plmm.solve(fun, (0, 10), y0, noise="coherent", samples=10, rng=0)
        assert sol.success and np.abs(sol.samples[..., -1] - rest).max() < 1e-5
    likelihood = plmm.Likelihood(drain, (0, 9), [2], [9], [1.0], args=(1.0,), sigma=1)
    np.testing.assert_allclose(likelihood([[1.0], [2.0]]), -math.log(2 * math.pi) / 2)


@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
def test_a_tank_that_is_refilled_again_and_again_misses_no_filling(rtol, backend):
    def tank(t, y):
        return (t % 10 > 8) - np.sqrt(y - 1)

    times = np.arange(10.0, 200, 10)
    sol = plmm.solve_ivp(tank, (0, 200), [1], t_eval=times, rtol=rtol, atol=1e-9, backend=backend)
    assert followed(sol) and np.ptp(sol.y) < 3 * rtol and sol.y[0, 0] == pytest.approx(1.7079, 1e-3)


@pytest.mark.parametrize("solver", [plmm.Adams, plmm.BDF])
def test_it_comes_to_rest_in_scipys_driver_too(solver):
    sol = integrate.solve_ivp(lambda t, y: -np.sqrt(y - 1), (0, 6), [2], solver, rtol=1e-3)
    assert sol.success and sol.y[0, -1] == 1


def test_an_edge_with_no_rest_ends_the_run_promptly(backend):
    sol = plmm.solve_ivp(lambda t, y: np.sqrt(2 - y * y), (0, 10), [0], backend=backend)
    assert "edge of fun's domain" in sol.message and sol.nfev < 5000
    assert sol.y[0, -1] == pytest.approx(math.sqrt(2))


def test_a_jump_that_a_state_leaves_from_rest_counts_from_the_start(backend):
    options = {"rtol": 1e-10, "atol": 1e-12, "backend": backend}
    sol = plmm.solve_ivp(lambda t, y: [y[1], -y[0], 1.0 * (y[0] < 1)], (0, 1), [1, 0, 0], **options)
    assert sol.y[2, -1] == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("fun", "y0", "wanted"),
    [
        (lambda t, y: [y[1], -y[0], np.sqrt(y[0]) <= 0.5], [1, 0, 0], 2 * math.asin(0.25)),
        (lambda t, y: [1 if np.sqrt(np.cos(t)) <= 0.5 else 0], [0], 2 * math.asin(0.25)),
        (lambda t, y: [-1, np.where(np.log(y[0]) < -1, 1, 0)], [1, 0], math.exp(-1)),
        (lambda t, y: [1, np.arcsin(y[0] - 3) > 0], [0, 0], 1),
        (lambda t, y: [1, (y[0] - 3) ** 0.3 < 1], [0, 0], 1),
        (lambda t, y: [1, np.isnan(np.sqrt((y[0] - 3) ** 2 - 1e-4))], [0, 0], 0.02),
    ],
)
def test_a_test_whose_operand_turns_nan(fun, y0, wanted, backend):
    with np.errstate(all="ignore"):
        sol = plmm.solve_ivp(fun, (0, 6), y0, rtol=1e-8, atol=1e-9, backend=backend)
    assert followed(sol) and sol.y[-1, -1] == pytest.approx(wanted, abs=1e-6)


def test_chatter_is_stepped_through_with_an_estimate_and_doses_are_still_found(backend):
    def thermostat(t, y):
        return [(5 if y[0] < 20 else 0) - y[0] / 10, 1000.0 * (2.5 <= t < 2.501)]

    options = {"rtol": 1e-3, "samples": 0, "estimate_error": True, "backend": backend}
    sol = plmm.solve(thermostat, (0, 3), [15, 0], t_eval=np.linspace(2, 3, 50), **options)
    assert sol.success and sol._outcome.released_at == pytest.approx(10 * math.log(7 / 6), 1e-3)
    assert np.abs(sol.y[0] - 20).max() < 1.5 * np.abs(sol.error_estimate[0]).max() < 0.1
    assert sol.y[1, -1] == pytest.approx(1)


def test_a_test_on_time_that_depends_on_a_chattering_switch_is_released_with_it():
    def heater(t, y):
        return [5.0 * (t < (5 if y[0] < 20 else 1)) - y[0] / 10]

    sol = plmm.solve_ivp(heater, (0, 4), [15])
    assert sol.success and sol.y[0, -1] == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(
    ("fun", "end"),
    [
        (lambda t, y: [np.round(np.sin(t), 9)], 1 - np.cos(4)),
        (lambda t, y: [(t - 1.1) ** 2 * np.sign(np.sin(1 / (t - 1.1)))], (2.9**3 - 1.1**3) / 3),
    ],
)
def test_countless_switches_in_time_are_stepped_through_with_a_warning(fun, end):
    with pytest.warns(plmm.AccuracyWarning, match="too often to be followed"):
        sol = plmm.solve_ivp(fun, (0, 4), [0], rtol=1e-6)
    assert sol.success and sol.y[0, -1] == pytest.approx(end, rel=1e-4)


def test_a_spring_that_stiffens_without_limit_as_it_settles(backend):
    def spring(t, y):
        return [y[1], -2 * y[1] - 0.5 * np.sign(y[0] - 1) * np.sqrt(abs(y[0] - 1))]

    sol = plmm.solve_ivp(spring, (0, 40), [3, 0], backend=backend)
    assert sol.success and sol.nfev < 30_000 and sol.y[0, -1] == pytest.approx(1, abs=1e-4)


def test_bdf_does_not_get_stuck_in_chatter():
    def thermostat(t, y):
        return [(5 if y.tobytes() and y[0] < 20 else 0) - math.fsum(y) / 10]

    ours = plmm.solve_ivp(thermostat, (0, 3), [15], rtol=1e-5, estimate_error=False)
    assert ours.nfev < 20 * integrate.solve_ivp(thermostat, (0, 3), [15], rtol=1e-5).nfev


@pytest.mark.parametrize("first", range(0, 120, 10))
def test_generated_models(first):
    found = [kinked_models.check(kinked_models.draw(seed)) for seed in range(first, first + 10)]
    assert any("sensitivities checked" in each for each in found)


@pytest.mark.parametrize("seed", [0, 2, 3, 5])
def test_generated_models_on_numpy(seed):
    model = kinked_models.draw(seed)._replace(end=3.0)
    assert kinked_models.check(model, backend="numpy") == kinked_models.check(model)


def test_that_check_notices_a_wrong_answer(monkeypatch):
    model, solve = (
        kinked_models.Model("[-abs(y[0] - c)]", (2.0,), (1.0, 1.0, 1.0), 3.0, 1e-6, 1e-9),
        plmm.solve_ivp,
    )
    assert "sensitivities checked" in kinked_models.check(model)
    monkeypatch.setattr(plmm, "solve_ivp", lambda f, span, y0, **o: solve(f, span, [2.0001], **o))
    with pytest.raises(AssertionError):
        kinked_models.check(model)
