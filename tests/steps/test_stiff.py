"""Adaptive BDF, the changes between it and Adams, and the error bars of stiff runs."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import event, rms, slope, untraceable

import plmm
from plmm import derive, problems
from plmm._kernels.adaptive import spectrum
from plmm.problems import prothero_robinson, robertson, van_der_pol

STIFF = pytest.mark.parametrize("p", problems.STIFF, ids=lambda p: p.name)
METHODS = pytest.mark.parametrize("method", [None, "bdf"])


def solve_at(p, rtol, **options):
    return p.solve(**{"rtol": rtol, "atol": rtol * p.ratio, "samples": 0, **options})


def scaled(p, error, exact):
    return np.abs(error) / (np.abs(exact) + p.ratio)


def tracking(t, y, rate=1e5):
    """The solution is cos t, and any other joins it at once."""
    return -rate * (y - np.cos(t)) - np.sin(t)


@cache
def truth(name):
    p = problems.ALL[name]
    times = np.geomspace(1e-9, 1, 40) if p.t_span[1] > 1e4 else np.linspace(0.02, 1, 40)
    times *= p.t_span[1]
    run = solve_ivp(p.fun, p.t_span, p.y0, "LSODA", times, rtol=1e-12, atol=1e-13 * p.ratio)
    return times, run.y


@STIFF
@METHODS
def test_the_references_are_reached_to_seven_digits(p, method):
    sol = solve_at(p, 1e-10, method=method)
    assert sol.success and scaled(p, sol.y[:, -1] - p.reference, p.reference).max() < 1e-7


@pytest.mark.parametrize("p", [robertson, problems.stiff_E5], ids=lambda p: p.name)
def test_differences_cope_with_components_of_any_size(p):
    sol = solve_at(replace(p, fun=untraceable(p.fun)), 1e-8)
    assert sol.backend == "callback" and sol.nfev < 10_000
    assert scaled(p, sol.y[:, -1] - p.reference, p.reference).max() < 1e-5


@pytest.mark.parametrize(("rtol", "atol"), [(1e-3, 1e-6), (1e-4, 1e-10), (1e-8, 1e-14)])
def test_robertson_stays_non_negative(rtol, atol):
    sol = robertson.solve(rtol=rtol, atol=atol, samples=0)
    assert sol.success and sol.y.min() >= -atol and abs(sol.y.sum(axis=0) - 1).max() < 1e-12


@pytest.mark.parametrize("order", range(1, 6))
def test_each_order_converges_at_its_rate(order):
    steps, errors = [0.02, 0.01], []
    for h in steps:  # the start is so far back that its error has decayed
        options = {"max_step": h, "rtol": 0.1, "atol": 0.1, "samples": 0}
        sol = plmm.solve(tracking, (0, 30), 1, f"bdf{order}", args=(1.0,), **options)
        errors.append(rms((sol.y[0] - np.cos(sol.t))[sol.t > 24]))
        assert sol.method == f"bdf{order}" and sol.orders.max() == sol.orders[-1] == order
    assert slope(steps, errors) == pytest.approx(order, abs=0.15)


@METHODS
def test_every_back_end_solves_a_stiff_problem(backend, method):
    sol = solve_at(problems.stiff_D4, 1e-6, method=method, backend=backend, estimate_error=True)
    error = problems.stiff_D4.reference - sol.y[:, -1]
    np.testing.assert_allclose(sol.error_estimate[:2, -1], error[:2], rtol=0.2)
    assert 0 < sol.njev <= sol.nlu < len(sol.t) < 400


def test_a_run_changes_family_both_ways_and_says_where():
    sol = solve_at(van_der_pol, 1e-6)
    assert sol.method == "adams and bdf" and len(sol.methods) == len(sol.grid) - 1
    speed, steps = np.abs(sol.y[1, 1:]), np.diff(sol.grid)
    assert set(sol.methods[speed > 500]) == {"adams"} and set(sol.methods[steps > 1]) == {"bdf"}
    assert 4 <= (sol.methods[1:] != sol.methods[:-1]).sum() < 12


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_problems_that_are_not_stiff_stay_with_adams(rtol):
    for p in (*problems.DETEST, problems.lotka_volterra, problems.fitzhugh_nagumo):
        sol = solve_at(p, rtol)
        assert (sol.method, sol.njev, sol.nlu) == ("adams", 0, 0), p.name


def test_the_wedges_are_those_of_the_derivation():
    angles = np.exp(1j * np.linspace(0.01, np.pi, 20_000))
    for order in range(3, 6):
        d = derive.bdf(order)
        assert spectrum.WEDGES[order] == pytest.approx(d.stability_angle, abs=0.01)
        rho = 1 - sum(float(w) / angles ** (j + 1) for j, w in enumerate(d.y_weights))
        boundary = rho / float(d.weights[0])
        reach = np.abs(boundary[boundary.real < 0]).max()
        assert spectrum.RADII[order] == pytest.approx(reach, abs=0.02)


@pytest.mark.parametrize("method", [None, "bdf", "bdf5"])
def test_the_order_falls_for_a_mode_outside_the_wedge(method):
    sol = solve_at(problems.stiff_B5, 1e-4, method=method)
    assert sol.success and (sol.grid > 4).sum() < 250  # at the edge of stability it takes 1,800


@STIFF
@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_the_error_bars_match_the_error(p, rtol):
    times, exact = truth(p.name)
    options = {"estimate_error": True, "noise": "coherent", "samples": 50, "rng": 0}
    sol = solve_at(p, rtol, t_eval=times, **options)
    real = rms(scaled(p, exact - sol.y, exact))
    assert rms(scaled(p, exact - sol.y - sol.error_estimate, exact)) < 0.2 * real
    assert sol.success and 1 / 1.5 < real / rms(scaled(p, sol.std, exact)) < 1.5


def test_coherent_paths_each_have_the_jump_at_a_time_of_their_own():
    jump = event(lambda t, y: y[0], direction=-1)
    run = partial(solve_at, van_der_pol, t_span=(0, 900), events=jump)
    exact = run(1e-11).t_events[0][0]
    sol = run(1e-4, samples=40, noise="coherent", rng=0, dense_output=True)
    assert sol.sample_t_events[0].std() == pytest.approx(abs(sol.t_events[0][0] - exact), rel=0.4)
    assert np.abs(sol.samples[:, 0]).max() < 2.01
    np.testing.assert_allclose(sol.sol.samples(sol.t)[:, 0], sol.samples[:, 0], atol=1e-6)


@pytest.mark.parametrize("noise", ["independent", "coherent"])
def test_paths_get_through_jumps_and_keep_invariants(noise):
    options = {"samples": 12, "noise": noise, "rng": 0}
    sol = solve_at(robertson, 1e-4, estimate_error=True, **options)
    assert sol.success and np.abs(sol.samples.sum(axis=1) - 1).max() < 1e-12
    assert np.abs(sol.error_estimate.sum(axis=0)).max() < 1e-12 < sol.std[0].max()
    sol = solve_at(van_der_pol, 1e-5, t_eval=[1000, 2000], **options)
    assert sol.success and 1e-9 < sol.std[0, -1] < 1e-3
    fewer = solve_at(van_der_pol, 1e-5, t_eval=[2000], **options | {"samples": 3})
    np.testing.assert_array_equal(fewer.samples[..., 0], sol.samples[:3, :, 1])


@pytest.mark.parametrize("noise", ["independent", "coherent"])
def test_paths_are_stable_where_the_noise_free_one_excites_no_stiff_mode(noise):
    def fisher(t, u):
        return u * (1 - u) + 400 * np.diff(np.concatenate([u[1:2], u, u[-2:-1]]), 2)

    options = {"samples": 6, "noise": noise, "rng": 0, "estimate_error": True}
    sol = plmm.solve(fisher, (0, 6), np.full(40, 0.1), t_eval=[3, 6], **options)
    exact = 1 / (1 + 9 * np.exp(-sol.t))
    assert sol.success and np.abs(sol.samples - exact).max() < 1e-5
    assert np.abs(sol.y + sol.error_estimate - exact).max() < 0.3 * np.abs(sol.y - exact).max()


@METHODS
def test_events_and_dense_output(backend, method):
    stop = event(lambda t, y: y[0] + 0.5, terminal=True)
    options = {"events": [lambda t, y: y[0], stop], "dense_output": True, "backend": backend}
    sol = plmm.solve(tracking, (0, 9), 2, method, samples=3, noise="coherent", rng=0, **options)
    assert sol.status == 1 and sol.methods[-1] == "bdf"
    np.testing.assert_allclose(np.concatenate(sol.t_events), [np.pi / 2, 2 * np.pi / 3], atol=1e-6)
    np.testing.assert_allclose(sol.sample_t_events[1], 2 * np.pi / 3, atol=1e-6)
    times = np.linspace(0.1, 2, 50)
    np.testing.assert_allclose(sol.sol.samples(times)[:, 0], [np.cos(times)] * 3, atol=1e-6)


@METHODS
def test_switches_in_time_and_in_the_state(backend, method):
    def tank(t, y):
        inflow = (1.0 if y[0] < 2 else 0.5) + (1000.0 if 6 <= t < 6.001 else 0.0)
        return [inflow, 1e6 * (y[0] - y[1])]

    sol = plmm.solve(tank, (0, 10), [0, 0], method, backend=backend, samples=0, estimate_error=True)
    np.testing.assert_allclose(sol.y[:, -1], [7, 7 - 0.5e-6], atol=1e-7)
    assert np.abs(sol.error_estimate[:, -1]).max() < 1e-7 and len(sol.t) < 1000


@METHODS
def test_backward_time_and_complex_states(backend, method):
    matrix = np.array([[1e5 + 2e3j, -1e5], [0, 1j]])
    sol = plmm.solve(lambda t, y: matrix @ y, (3, 0), [0, 1j], method, backend=backend, samples=0)
    np.testing.assert_allclose(sol.y[:, -1], expm(-3 * matrix) @ [0, 1j], atol=1e-5)
    assert len(sol.t) < 600


@METHODS
def test_each_member_of_a_batch_takes_the_family_that_suits_it(backend, method):
    options = {"t_eval": [1, 2], "samples": 2, "noise": "coherent", "rng": 0, "backend": backend}
    batch = plmm.solve_batch(tracking, (0, 2), [1.0], args=[(1,), (1e6,)], method=method, **options)
    np.testing.assert_allclose(batch.y[:, 0], np.cos([[1, 2]] * 2), atol=1e-5)
    assert [sol.method for sol in batch] == (["bdf"] * 2 if method else ["adams", "adams and bdf"])
    alone = plmm.solve(tracking, (0, 2), [1.0], method, args=(1e6,), **options)
    np.testing.assert_array_equal(batch[1].samples, alone.samples)


@pytest.mark.parametrize("noise", ["independent", "coherent"])
def test_an_executor_and_a_pickle_change_nothing(noise):
    run = partial(solve_at, robertson, 1e-4, samples=20, noise=noise, rng=0, dense_output=True)
    with ThreadPoolExecutor(2) as pool:
        shared, local = pickle.loads(pickle.dumps(run(executor=pool))), run()
    np.testing.assert_array_equal(shared.samples, local.samples)
    np.testing.assert_array_equal(shared.sol.samples(1e3), local.sol.samples(1e3))
    assert shared.methods.tolist() == local.methods.tolist() and shared.nlu == local.nlu


def test_a_fused_kernel_gives_the_steppers_bits():
    options = {"method": "bdf", "samples": 0, "backend": "compiled"}
    fused = plmm.compile(robertson.fun, robertson.t_span, robertson.y0, **options)()
    np.testing.assert_array_equal(fused.y, robertson.solve(**options).y)


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt])
def test_a_trial_step_that_leaves_the_domain_is_shortened(backend, root):
    def fun(t, y):
        return [1e4 * (math.exp(-t) - root(y[0]))]

    options = {"first_step": 1.0, "samples": 0, "backend": backend, "atol": 1e-12}
    sol = plmm.solve(fun, (0, 5), 4, "bdf", **options)
    assert sol.success and sol.y[0, -1] == pytest.approx(math.exp(-10), rel=1e-4)


def test_a_singular_matrix_shortens_the_step(backend):
    sol = plmm.solve(lambda t, y: y, (0, 2), 1, "bdf", first_step=1.0, samples=0, backend=backend)
    assert sol.success and sol.y[0, -1] == pytest.approx(math.exp(2), rel=1e-4)


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda t, y: y**2, "blow up"),
        (lambda t, y: [np.sqrt(0.5 - t)], "not finite"),
        (lambda t, y: -1e3 * np.sign(y - 0.5), "chatters"),
    ],
)
def test_a_hopeless_run_keeps_its_results_and_names_the_cause(fun, cause):
    sol = plmm.solve(fun, (0, 2), 1, "bdf", samples=2, estimate_error=True, noise="coherent", rng=0)
    assert not sol.success and len(sol.t) > 3 and np.isfinite(sol.y).all()
    assert cause in sol.message


def test_adams_alone_names_the_cure_for_stiffness():
    sol = prothero_robinson.solve(method="adams", samples=0)
    assert not sol.success and 'use "bdf"' in sol.message and sol.nfev < 2000


def test_the_class_for_scipy():
    p, options = robertson, {"rtol": 1e-5, "atol": 1e-11}
    run = partial(solve_ivp, p.fun, (0, 1e3), p.y0, plmm.BDF, **options)
    theirs = run(dense_output=True, events=lambda t, y: y[0] - 0.5)
    ours = p.solve(t_span=(0, 1e3), method="bdf", backend="numpy", samples=0, **options)
    np.testing.assert_array_equal(theirs.y, ours.y)
    assert (theirs.njev, theirs.nlu) == (ours.njev, ours.nlu)
    assert theirs.sol(theirs.t_events[0][0])[0] == pytest.approx(0.5, abs=1e-12)
    for noise in ("independent", "coherent"):
        assert 0 < abs(run(rng=1, noise=noise).y[0, -1] - ours.y[0, -1]) < 1e-4
    banded = solve_ivp(tracking, (0, 1), [1.0], plmm.BDF, jac=[[-1e5]], order=2)
    assert banded.y[0, -1] == pytest.approx(math.cos(1), abs=1e-5)


@pytest.mark.parametrize("method", ["bdf1", "bdf2", "bdf4", "am2"])
@pytest.mark.parametrize("step", [0.1, 0.004])
def test_fixed_steps_warn_of_a_transient_that_they_cannot_resolve(method, step):
    options = {"method": method, "step": step, "samples": 0, "estimate_error": True}
    with pytest.warns(plmm.AccuracyWarning, match="transient|too coarse"):
        plmm.solve(tracking, (0, 2), 2.0, **options)
    with pytest.warns(plmm.AccuracyWarning, match="transient|too coarse"):
        robertson.solve(t_span=(0, 4), **options)
    assert plmm.solve(tracking, (0, 2), 1.0, **options).success  # which has none
