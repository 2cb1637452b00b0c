"""Paths that leave the noise-free one, and estimates that stop meaning anything."""

import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import event, lorenz

import plmm
from plmm._run.driver import Driver

QUIET = pytest.mark.filterwarnings("ignore::plmm.AccuracyWarning")


def ring(t, x):
    return np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) + 8 - x


def double_pendulum(t, state):
    a, b, da, db = state
    inertia = np.array([[2, np.cos(a - b)], [np.cos(a - b), 1]])
    torque = [
        -(db**2) * np.sin(a - b) - 19.62 * np.sin(a),
        da**2 * np.sin(a - b) - 9.81 * np.sin(b),
    ]
    return np.append([da, db], np.linalg.solve(inertia, torque))


def energy(state):
    a, b, da, db = np.moveaxis(state, -2, 0)
    return da**2 + db**2 / 2 + da * db * np.cos(a - b) - 19.62 * np.cos(a) - 9.81 * np.cos(b)


@pytest.mark.parametrize("noise", ["coherent", "independent"])
@pytest.mark.parametrize(
    ("fun", "y0", "is_on_the_attractor"),
    [
        (ring, 8 + np.eye(12)[0] / 100, lambda x: np.abs(x).max() < 20),
        (double_pendulum, [2.2, 2.4, 0, 0], lambda x: np.ptp(energy(x)) < 0.1),
    ],
    ids=["ring", "pendulum"],
)
def test_chaos_succeeds_and_the_horizon_says_where_the_answer_was_lost(
    fun, y0, is_on_the_attractor, noise
):
    times, options = np.linspace(0, 25, 501), {"rtol": 1e-8, "atol": 1e-8, "noise": noise, "rng": 0}
    with pytest.warns(plmm.AccuracyWarning, match="drifted"):
        sol = plmm.solve(fun, (0, 25), y0, t_eval=times, samples=30, **options)
    exact = solve_ivp(fun, (0, 25), y0, "DOP853", times, rtol=3e-14, atol=1e-14).y
    lost = times[np.argmax(np.abs(sol.y - exact).max(axis=0) > 0.1)]
    assert sol.success and is_on_the_attractor(sol.samples)
    assert sol.horizon(0.1) == pytest.approx(lost, rel=0.2)


@QUIET
@pytest.mark.parametrize("noise", ["coherent", "independent"])
def test_a_path_on_its_own_steps_depends_on_the_seed_and_k_alone(backend, noise):
    options = {"rtol": 1e-3, "noise": noise, "rng": 0, "backend": backend}
    many = plmm.solve(lorenz, (0, 12), [1, 1, 20], samples=4, dense_output=True, **options)
    few = plmm.solve(lorenz, (0, 12), [1, 1, 20], samples=2, t_eval=[11, 12], **options)
    assert len(few.drifted_paths) and np.array_equal(few.samples[..., -1], many.samples[:2, :, -1])
    np.testing.assert_allclose(
        many.sol.samples(11), np.append(few.samples[..., 0], many.sol.samples(11)[2:], 0)
    )


@QUIET
@pytest.mark.parametrize("terminal", [0, 25])
def test_it_has_its_own_events(terminal):
    crossing = event(lambda t, y: y[2] - 27, terminal=terminal)
    options = {"rtol": 1e-3, "noise": "coherent", "rng": 0, "samples": 10, "dense_output": True}
    sol = plmm.solve(lorenz, (0, 15), [1, 1, 20], events=crossing, **options)
    assert sol.success and len(sol.drifted_paths) > 5
    np.testing.assert_allclose(sol.sol.samples(sol.t[-1]), sol.samples[..., -1])
    fine = np.linspace(0, sol.t[-1], 4000)
    for times, z in zip(sol.sample_t_events[0], sol.sol.samples(fine)[:, 2], strict=True):
        seen = fine[1:][np.diff(np.sign(z - 27)) != 0][: terminal or None]
        np.testing.assert_allclose(times[: len(seen)], seen, atol=fine[1])


def test_a_chaotic_system_with_switches():
    def diode(t, y):
        current = -0.714 * y[0] - 0.2145 * (abs(y[0] + 1) - abs(y[0] - 1))
        return [15.6 * (y[1] - y[0] - current), y[0] - y[1] + y[2], -28 * y[1]]

    with pytest.warns(plmm.AccuracyWarning, match="drifted"):
        sol = plmm.solve(diode, (0, 80), [0.7, 0, 0], noise="coherent", rng=0, samples=30)
    assert sol.success and np.abs(sol.samples[:, 0]).max() < 2.5 and 10 < sol.horizon(0.1) < 70


def test_the_solver_classs_random_path_leaves_too():
    run = solve_ivp(
        lorenz, (0, 15), [1, 1, 20], method=plmm.Adams, rtol=1e-3, rng=0, noise="coherent"
    )
    assert run.success and np.abs(run.y).max() < 60


def test_perturbed_paths_stay_stable_where_the_exact_one_excites_no_stiff_mode():
    def spread(t, u):
        return u * (1 - u) + 400 * np.diff(np.concatenate([u[1:2], u, u[-2:-1]]), 2)

    sol = plmm.solve(spread, (0, 6), np.full(30, 0.1), samples=5, rng=0)
    assert sol.success and np.abs(sol.samples - 1 / (1 + 9 * np.exp(-sol.t))).max() < 1e-4


@QUIET
@pytest.mark.parametrize("size", [7, 30])
def test_rounding_does_not_drive_the_estimate_to_overflow_there(size):
    laplacian = 400 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    laplacian[0, 1] = laplacian[-1, -2] = 800
    options = {"samples": 0, "estimate_error": True}
    sol = plmm.solve(
        lambda t, u: laplacian @ u + u * (1 - u), (0, 6), np.full(size, 0.1), **options
    )
    assert sol.success and np.abs(sol.error_estimate).max() < 1e-4


@pytest.mark.parametrize("options", [{"rtol": 1e-4}, {"step": 0.01}])
def test_an_estimate_that_means_nothing_comes_with_a_warning(options, backend):
    message = r"from t = \d+\.?\d* the (error estimate no longer|answer has lost all its digits)"
    with pytest.warns(plmm.AccuracyWarning, match=message):
        sol = plmm.solve(
            lorenz, (0, 20), [1, 1, 20], samples=0, estimate_error=True, backend=backend, **options
        )
    assert sol.success and np.abs(sol.error_estimate).max() < 100


@QUIET
def test_a_path_that_cannot_go_on_is_named():
    options = {"rtol": 1e-2, "scale": 100, "noise": "coherent", "rng": 0}
    sol = plmm.solve(lambda t, y: y * y, (0, 0.99), 1, **options)
    assert 0 < len(sol.failed_paths) < 100 and np.isnan(sol.samples[sol.failed_paths, 0, -1]).all()


def without_fma():
    from plmm._compiler import llvm

    llvm._processor()
    llvm._processor = lambda: ("x86-64-v2", "-fma")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="x86")
def test_workers_with_another_processor_follow_the_same_grid():
    options = {
        "rtol": 1e-10,
        "atol": 1e-10,
        "rng": 0,
        "samples": 16,
        "noise": "coherent",
        "backend": "compiled",
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), without_fma) as pool:
        there = plmm.solve(lorenz, (0, 5), [1, 1, 20], executor=pool, **options)
    here = plmm.solve(lorenz, (0, 5), [1, 1, 20], **options)
    assert np.array_equal(here.y, there.y) and not np.array_equal(here.samples, there.samples)
    assert np.abs(here.samples - there.samples).max() < 0.01 * here.std.max()


@QUIET
def test_a_path_that_creeps_towards_the_failure_of_the_noise_free_one_is_given_up(monkeypatch):
    rate, advance = 0.42992328470765667, Driver.advance

    def within_reason(driver, nodes):
        assert driver.counts.max() < 50_000
        return advance(driver, nodes)

    monkeypatch.setattr(Driver, "advance", within_reason)
    options = {"samples": 5, "noise": "coherent", "rng": 3, "rtol": 1e-3, "backend": "compiled"}
    sol = plmm.solve(lambda t, y: -rate * np.sqrt(y) - 1e-12, (0, 6), [1.0], **options)
    assert not sol.success and sol.t[-1] == pytest.approx(2 / rate, rel=1e-3)
