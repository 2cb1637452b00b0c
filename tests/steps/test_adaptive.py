"""Adaptive steps, dense output, events, and the solver class for SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from support import decay, event, rms, slope

import plmm
from plmm import problems
from plmm.problems import lotka_volterra

MODES = pytest.mark.parametrize(
    "mode", [{}, {"method": "abm4", "step": 0.02}], ids=["adaptive", "fixed"]
)


@pytest.mark.parametrize("problem", problems.DETEST, ids=lambda p: p.name)
def test_detest_end_values(problem):
    sol = problem.solve(rtol=1e-13, atol=1e-13, samples=0, backend="numpy")
    assert sol.t[-1] == 20 and np.abs(sol.y[:, -1] - problem.reference).max() < 1e-8


def test_it_simply_works():
    sol = plmm.solve(decay, (0, 1), [1.0], rng=0)
    assert sol.success and abs(sol.y[0, -1] - math.exp(-1)) < 5 * sol.std[0, -1] < 1e-5
    assert sol.step is None and np.array_equal(sol.grid, sol.t)


def test_orders_start_at_one_and_a_named_method_keeps_its_own():
    free = lotka_volterra.solve(rtol=1e-11, samples=0).orders
    named = lotka_volterra.solve(method="abm4", samples=0).orders
    assert free[0] == named[0] == 1 and free.max() == 12 and (named[5:] == 4).all()


def test_the_start_counts_in_the_error_bars():
    sol = plmm.solve(decay, (0, 1), 1, noise="coherent", rng=0)
    error = np.abs(sol.y - np.exp(-sol.t))
    np.testing.assert_allclose(sol.std[0, 1:4], error[0, 1:4], rtol=0.35)


def test_step_limits_and_tolerances_for_each_component():
    sol = lotka_volterra.solve(first_step=1e-6, max_step=0.05, samples=0)
    assert sol.t[1] == 1e-6 and np.diff(sol.t).max() <= 0.05 * (1 + 1e-12)

    def steps(atol):
        return len(
            plmm.solve(lambda t, y: [1, np.cos(9 * t)], (0, 3), [0, 0], atol=atol, samples=0).t
        )

    assert steps([1e-9, 1]) < steps([1, 1e-9]) / 2
    with pytest.warns(plmm.AccuracyWarning, match="beyond double precision"):
        assert plmm.solve(decay, (0, 1), 1, rtol=1e-20, atol=0, samples=0).success


@pytest.mark.parametrize("options", [{}, {"noise": "coherent", "method": "am2", "rtol": 1e-3}])
def test_the_back_ends_agree_and_noise_does_not_move_the_grid(options):
    runs = [
        lotka_volterra.solve(samples=9, rng=0, backend=b, **options) for b in ("numpy", "compiled")
    ]
    assert np.array_equal(runs[0].t, lotka_volterra.solve(samples=0, backend="numpy", **options).t)
    np.testing.assert_allclose(runs[0].t, runs[1].t, rtol=1e-5)
    np.testing.assert_allclose(runs[0].samples[..., -1], runs[1].samples[..., -1], rtol=1e-10)


def test_paths_that_outgrow_the_grid_are_reported():
    with pytest.warns(plmm.AccuracyWarning, match="drifted"):
        sol = problems.D5.solve(rtol=1e-4, atol=1e-4, samples=20, noise="coherent", rng=0)
    assert len(sol.drifted_paths) > 0 and "drifted" in sol.message


@pytest.mark.parametrize(
    ("fun", "end", "cause"),
    [
        (lambda t, y: y**2, 2, "blow up"),
        (lambda t, y: [np.sqrt(0.5 - t)], 1, "not finite"),
        (lambda t, y: [1 / (1 - t) ** 2], 2, "spacing of floats"),
        (lambda t, y: -np.sign(y), 1e3, "limit"),
    ],
)
def test_a_hopeless_run_ends_promptly_with_its_cause(fun, end, cause):
    sol = plmm.solve(fun, (0, end), 1, samples=0, backend="numpy")
    assert not sol.success and cause in sol.message and sol.nfev < 100_000
    assert len(sol.t) > 10 and np.isfinite(sol.y).all()


def test_stiffness_is_found_in_compiled_runs_and_mild_stiffness_is_solved():
    options = {"args": (1e6,), "method": "adams", "samples": 0}
    run = plmm.compile(lambda t, y, k: -k * (y - np.cos(t)) - np.sin(t), (0, 10), 1, **options)
    assert "stiff" in run().message and run().nfev < 2000
    assert run(args=(200,)).y[0, -1] == pytest.approx(math.cos(10), abs=1e-5)
    sol = problems.prothero_robinson.solve(method="am2", rtol=1e-4, samples=3, rng=0)
    assert sol.success and np.abs(sol.samples - np.cos(sol.t)).max() < 1e-4


@MODES
def test_dense_output_is_what_t_eval_gives_and_is_continuous(backend, mode):
    times = np.linspace(0, 10, 53)
    options = {"samples": 9, "rng": 0, "backend": backend, **mode}
    sol, sampled = (
        lotka_volterra.solve(dense_output=True, **options),
        lotka_volterra.solve(t_eval=times, **options),
    )
    for name in ("samples", "mean", "std"):
        np.testing.assert_allclose(
            getattr(sol.sol, name)(times), getattr(sampled, name), atol=1e-12
        )
    assert np.array_equal(sol.sol(sol.t), sol.y) and sol.sol(1.0).shape == (2,)
    np.testing.assert_allclose(
        sol.sol.samples(sol.t[:-1] + 1e-14), sol.samples[..., :-1], atol=1e-12
    )
    with pytest.raises(ValueError, match="within the span"):
        sol.sol(10.1)


@pytest.mark.parametrize("method", ["ab4", "bdf4"])
def test_dense_output_keeps_the_order_backwards_in_time(method):
    steps, times = [0.04, 0.02], np.linspace(0, 1, 301)
    runs = [
        plmm.solve(decay, (1, 0), 1, method, step=h, samples=0, dense_output=True) for h in steps
    ]
    assert abs(slope(steps, [rms(sol.sol(times) - np.exp(1 - times)) for sol in runs]) - 4) < 0.3


@MODES
@pytest.mark.parametrize("terminal", [False, True])
def test_the_spread_of_a_crossing_time_matches_its_error(backend, mode, terminal):
    half = event(lambda t, y: y[0] - 0.5, terminal=terminal)
    options = {"events": half, "noise": "coherent", "rng": 0, "backend": backend, **mode}
    sol = plmm.solve(decay, (0, 2), 1, estimate_error=True, **options)
    (crossing,), times = sol.t_events[0], sol.sample_t_events[0]
    assert times.shape == (100, 1) and abs(crossing - math.log(2)) < 1e-6
    assert 1 / 1.5 < abs(crossing - math.log(2)) / times.std() < 1.5
    np.testing.assert_allclose(sol.sample_y_events[0], 0.5, rtol=1e-14)
    assert (sol.status, sol.t[-1]) == ((1, crossing) if terminal else (0, 2))
    assert sol.error_estimate[0, -1] == pytest.approx(np.exp(-sol.t[-1]) - sol.y[0, -1], rel=0.3)


@pytest.mark.parametrize("end", [10, -10])
@pytest.mark.parametrize("attributes", [{}, {"direction": 1}, {"direction": -1, "terminal": 2}])
def test_events_are_scipys(end, attributes):
    events = [
        event(lambda t, y, k: y[0], **attributes),
        lambda t, y, k: abs(t) - 3,
        lambda t, y, k: 1.0,
    ]
    arguments = (lambda t, y, k: [y[1], -k * y[0]], (0, end), [0, 1])
    options = {"events": events, "args": (4.0,), "rtol": 1e-10, "t_eval": np.linspace(0, end, 9)}
    ours, theirs = (
        plmm.solve(*arguments, samples=0, **options),
        solve_ivp(*arguments, atol=1e-12, **options),
    )
    assert ours.status == theirs.status and np.array_equal(ours.t, theirs.t)
    for a, b in zip(ours.t_events + ours.y_events, theirs.t_events + theirs.y_events, strict=True):
        np.testing.assert_allclose(a.ravel(), b.ravel(), atol=1e-7)


def test_a_terminal_event_allows_an_open_end_and_a_fun_that_fails_past_it():
    def fall(t, y):
        assert y[0] > -20
        return [y[1], -9.81]

    ground = event(lambda t, y: y[0], terminal=True)
    for options in ({"t_span": (0, np.inf), "max_step": 0.2}, {"t_span": (0, 99), "step": 0.1}):
        sol = plmm.solve(fall, y0=[10, 0], events=ground, samples=3, rng=0, **options)
        np.testing.assert_allclose(sol.sample_t_events[0], math.sqrt(20 / 9.81), rtol=1e-7)


@MODES
@pytest.mark.parametrize("span", [(0, 1), (1, 0), (0.3, 0.4)])
def test_a_pulse_with_named_edges_integrates_exactly(backend, mode, span):
    options = {"discontinuities": [0.4, 0.3, 3 * 0.1, 7], "samples": 3, "backend": backend, **mode}
    sol = plmm.solve(lambda t, y: [(t >= 0.3) & (t < 0.4)], span, 0, dense_output=True, **options)
    sign = np.sign(span[1] - span[0])
    np.testing.assert_allclose(sol.samples[..., -1], 0.1 * sign, atol=1e-15)
    np.testing.assert_allclose(sol.sol.samples(0.35), 0.05 * sign, atol=1e-15)
    assert {0.3, 0.4} <= set(sol.t) and (np.diff(sol.t) * sign > 0).all()


@pytest.mark.parametrize("seed", [{}, {"rng": 5}, {"rng": 5, "noise": "coherent"}])
def test_solve_ivp_gives_the_classical_path_or_path_0(seed):
    p = lotka_volterra
    theirs = solve_ivp(p.fun, p.t_span, p.y0, method=plmm.Adams, **seed)
    ours = p.solve(samples=1, backend="numpy", **seed)
    assert np.array_equal(theirs.t, ours.t) and theirs.t[-1] == 10
    assert np.array_equal(theirs.y, ours.samples[0] if seed else ours.y)


@pytest.mark.parametrize("options", [{}, {"rng": 0}, {"order": 5, "vectorized": True}])
def test_solve_ivp_with_everything_at_once(options):
    times, crossing = np.linspace(3, 0, 7), lambda t, y: y[0].real
    extras = {"t_eval": times, "events": crossing, "dense_output": True, "rtol": 1e-9, **options}
    sol = solve_ivp(lambda t, y: 1j * y, (3, 0), [np.exp(3j)], method=plmm.Adams, **extras)
    np.testing.assert_allclose(sol.y[0], np.exp(1j * times), atol=1e-7)
    np.testing.assert_allclose(
        [sol.t_events[0][0], sol.sol(1.0)[0]], [np.pi / 2, np.exp(1j)], atol=1e-7
    )


def test_the_solver_class_leaves_y_alone_and_reports_failure():
    solver = plmm.Adams(lambda t, y: y**2, 0, np.ones(1), 2)
    seen = []
    while solver.status == "running":
        seen.append((solver.y, solver.y.copy()))
        message = solver.step()
    assert all(np.array_equal(*pair) for pair in seen) and "blow up" in message
    with pytest.warns(UserWarning, match="rtoll"):
        plmm.Adams(decay, 0, [1], 1, rtoll=1)


@MODES
@pytest.mark.parametrize(
    ("fun", "function", "terminal", "times"),
    [
        (decay, lambda t, y: max(y[0] - 0.5, 0), True, [math.log(2)]),
        (decay, lambda t, y: interp1d([0.2, 1], [-0.3, 0.5])(y[0]), True, [math.log(2)]),
        (lambda t, y: [1], lambda t, y: (y[0] - 5) * (y[0] - 7), False, [4, 6]),
        (lambda t, y: [1], lambda t, y: (y[0] - 5) * (y[0] - 5.001), False, [4, 4.001]),
        (
            lambda t, y: [-9.81 * t],
            lambda t, y: math.sqrt(y[0]) - 0.1,
            True,
            [(0.99 / 4.905) ** 0.5],
        ),
    ],
    ids=["a plateau", "undefined later", "two roots", "two close roots", "NaN just past it"],
)
def test_awkward_event_functions(fun, function, terminal, times, backend, mode):
    options = {"events": event(function, terminal=terminal), "noise": "coherent", "samples": 5}
    sol = plmm.solve(fun, (0, 10), 1, backend=backend, rng=0, **options, **mode)
    np.testing.assert_allclose(sol.t_events[0], times, atol=1e-6)
    np.testing.assert_allclose(sol.sample_t_events[0], [times] * 5, atol=1e-6)
    assert sol.sample_t_events[0].std() > 0


def test_an_event_function_that_is_undefined_before_the_end_is_not_passed_over(backend):
    with pytest.warns(plmm.AccuracyWarning, match="event function 0 is NaN at t = 0.693"):
        plmm.solve(decay, (0, 1), 1, events=lambda t, y: np.sqrt(y[0] - 0.5) + 1, backend=backend)
    with pytest.raises(ValueError, match="interpolation range"):
        plmm.solve(
            decay, (0, 1), 1, events=lambda t, y: interp1d([0.5, 1], [1, 2])(y[0]), backend=backend
        )


def test_an_endless_run_whose_event_never_comes_fails_promptly(backend):
    never = event(lambda t, y: 1.0, terminal=True)
    sol = plmm.solve(lambda t, y: 0 * y, (0, np.inf), 1, events=never, samples=0, backend=backend)
    assert not sol.success and "no terminal event" in sol.message


def test_steps_near_the_spacing_of_floats(backend):
    options = {"noise": "coherent", "rng": 0, "samples": 9, "backend": backend}
    sol = plmm.solve(lambda t, y: [y[1], -1e4 * y[0]], (1.7e9, 1.7e9 + 1), [1, 0], **options)
    assert sol.success and abs(sol.y[0, -1] - math.cos(100)) < 3 * sol.std[0, -1] < 1e-3
    sol = plmm.solve(decay, (1, 2), 1, first_step=1e-20, **options)
    assert sol.success and sol.y[0, -1] == pytest.approx(math.exp(-1), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1e-160, 1e160, 1e200])
def test_the_unit_of_time_may_be_too_large_or_too_small_to_square(unit, backend):
    def swing(t, y):
        return [y[1] / unit, -y[0] / unit]

    sol = plmm.solve(swing, (0, 10 * unit), [1, 0], samples=0, backend=backend)
    assert sol.y[0, -1] == pytest.approx(np.cos(10), abs=5e-6) and sol.nfev < 300


@pytest.mark.parametrize("method", [None, "bdf"])
@pytest.mark.parametrize("start", [0.5, 1900])
def test_components_leave_zero_as_powers_of_t_with_no_atol(start, method):
    def chain(t, y):
        return np.append(0, y[:-1]) - y

    options = {"rtol": 1e-9, "atol": 0, "samples": 0, "method": method}
    sol = plmm.solve(chain, (start, start + 1), np.eye(8)[0], **options)
    np.testing.assert_allclose(sol.y[:, -1], np.exp(-1) / np.cumprod([1, *range(1, 8)]), rtol=1e-7)
