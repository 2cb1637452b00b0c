"""Jumps and kinks that nobody named: in time, in the state, and in tables."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from support import event, rms

import plmm

BARS = {"noise": "coherent", "samples": 20, "rng": 0, "estimate_error": True}


def reference(fun, span, y0, jumps, times):
    """SciPy at its tightest, restarted at the jumps."""
    edges, y, values = (
        [span[0], *jumps, span[1]],
        np.array(y0, float),
        np.zeros((len(y0), len(times))),
    )
    for a, b in itertools.pairwise(edges):
        inside = lambda t, y, a=a, b=b: fun(min(max(t, a + 1e-11), b - 1e-11), y)  # noqa: E731
        run = solve_ivp(inside, (a, b), y, "DOP853", rtol=3e-14, atol=1e-14, dense_output=True)
        y, chosen = run.y[:, -1], (times >= a) & (times <= b)
        values[:, chosen] = run.sol(times[chosen]) if chosen.any() else 0
    return values


def is_calibrated(sol, exact):
    error = rms(exact - sol.y)
    z = np.sum((sol.samples - sol.y) * sol.error_estimate, axis=(1, 2)) / np.sum(
        sol.error_estimate**2
    )
    return (
        1 / 1.5 < error / rms(sol.error_estimate) < 1.5
        and 1 / 1.5 < error * z.std() / rms(sol.std) < 1.5
    )


def closures(day, state):
    s, e, i, _ = state
    if day < 35:
        contacts = 0.45
    elif day < 90:
        contacts = 0.12
    else:
        contacts = 0.3
    new = contacts * s * i / 5e6
    return -new, new - e / 4, e / 4 - i / 6, i / 6


def repeated_doses(hour, y):
    dose = 100 / 0.05 if hour % 8 < 0.05 else 0
    return [dose - 1.2 * y[0], 1.2 * y[0] - 0.15 * y[1]]


SCHEDULE = [(3600, 3602, 0.4), (10000, 30000, 1e-4), (50000, 50002, 0.4)]


def listed_doses(t, c):
    given = sum(rate for start, stop, rate in SCHEDULE if start <= t < stop)
    return [given - 9e-4 * c[0] + 4e-4 * c[1], 6e-4 * c[0] - 5e-4 * c[1]]


def saturated(t, x):
    force = max(-2.0, min(2.0, 12 * (1 - x[0]) + 4 * x[2] - 3 * x[1]))
    return [x[1], force - 0.4 * x[1] - np.sin(x[0]), 1 - x[0]]


CLOCK, HOURS = np.linspace(0, 3, 41), [0, 6, 9, 13, 18, 21, 24]
WEATHER = interp1d(HOURS, [4, 1, 6, 14, 11, 6, 4])
SCRIPTS = {
    "closures": (closures, 240, [5e6 - 40, 40, 0, 0], [35, 90]),
    "repeated doses": (repeated_doses, 30, [0, 0], [0.05, 8, 8.05, 16, 16.05, 24, 24.05]),
    "listed doses": (listed_doses, 86400, [0, 0], [3600, 3602, 10000, 30000, 50000, 50002]),
    "saturation": (saturated, 15, [0, 0, 0], []),
    "recording": (
        lambda t, x: [x[1], np.interp(t, CLOCK, np.sin(CLOCK**2)) - 4 * x[0]],
        3,
        [0, 0],
        CLOCK[1:-1],
    ),
    "weather": (lambda t, room: (WEATHER(t) - room) / 7 + 1.5, 24, [19], HOURS[1:-1]),
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_every_switch_of_a_script_counts_and_the_error_bars_are_true(name, backend):
    fun, end, y0, jumps = SCRIPTS[name]
    times = np.linspace(0, end, 98)
    sol = plmm.solve(fun, (0, end), y0, t_eval=times, backend=backend, **BARS)
    exact = reference(fun, (0, end), y0, jumps, times)
    assert sol.success and rms(sol.y - exact) < 1e-5 * rms(exact) and is_calibrated(sol, exact)


def relay(t, y):
    """Each half swing is a parabola, of 2 in time."""
    return [y[1], -1.0 if y[0] > 0 else 1.0]


def two_rates(t, y):
    return y if y[0] < 2 else -y * 0.1 + 7


@pytest.mark.parametrize("method", [None, "ab3", "am4"])
def test_a_jump_in_the_state_has_true_error_bars(backend, method):
    times = np.linspace(0, 3, 31)
    sol = plmm.solve(two_rates, (0, 3), 1, method, times, rtol=1e-5, backend=backend, **BARS)
    exact = np.where(
        times < math.log(2), np.exp(times), 70 - 68 * np.exp((math.log(2) - times) / 10)
    )
    assert is_calibrated(sol, exact[None]) and np.abs(sol.y - exact).max() < 1e-4
    assert rms(sol.y + sol.error_estimate - exact) < 0.3 * rms(sol.y - exact)


@pytest.mark.parametrize("end", [40, -40])
def test_a_relay_swings_exactly_from_a_start_on_its_switch(backend, end):
    sol = plmm.solve(relay, (0, end), [0, 1], rtol=1e-10, atol=1e-10, samples=0, backend=backend)
    assert np.abs(sol.y[:, -1] - [0, 1]).max() < 1e-7 and (np.diff(sol.t) * end > 0).all()


def test_the_back_ends_take_the_same_steps():
    runs = [
        plmm.solve(saturated, (0, 15), [0, 0, 0], backend=b, **BARS) for b in ("numpy", "compiled")
    ]
    np.testing.assert_allclose(runs[0].samples[..., -1], runs[1].samples[..., -1], atol=1e-8)
    fused = plmm.compile(saturated, (0, 15), [0, 0, 0], **BARS)()
    assert np.array_equal(fused.samples, runs[1].samples)


@pytest.mark.parametrize(
    ("inside", "length"),
    [
        (lambda y: (y - 41) ** 2 < 1e-6, 2e-3),
        (lambda y: abs(y - 41) < 1e-3, 2e-3),
        (lambda y: np.sin(y) > 0.9999, 32 * math.acos(0.9999)),
    ],
)
def test_a_switch_that_comes_and_goes_within_a_step(inside, length, backend):
    sol = plmm.solve(lambda t, y: [1, inside(y[0])], (0, 100), [0, 0], samples=0, backend=backend)
    assert sol.y[1, -1] == pytest.approx(length, rel=1e-6)


def test_a_branch_may_be_undefined_past_its_switch(backend):
    def tank(t, h):
        return [-math.sqrt(h[0]) if h[0] > 0 else 0]

    sol = plmm.solve(tank, (0, 3), 1, t_eval=[1, 3], backend=backend, **BARS)
    assert sol.success
    np.testing.assert_allclose(sol.samples[:, 0], [[0.25, 0]] * 20, atol=1e-6)


def test_a_thousand_knots_are_cheap():
    knots = np.linspace(0, 100, 1001)
    values = np.random.default_rng(0).normal(size=1001)
    sol = plmm.solve(
        lambda t, y, *table: np.interp(t, *table), (0, 100), 1, args=(knots, values), **BARS
    )
    assert sol.backend == "compiled" and sol.nfev < 25_000
    assert abs(sol.y[0, -1] - 1 - np.trapezoid(values, knots)) < 3 * sol.std[0, -1] < 1e-4


def test_rounding_errors_flip_no_switch():
    def fun(t, y):
        return [-y[0] / 3 * 3, -y[1], np.max(y[:2]) + abs(y[0] - y[1])]

    sol = plmm.solve(fun, (0, 5), [1, 1, 0], **BARS)
    assert sol.nfev < 1.5 * plmm.solve(lambda t, y: [-y[0], -y[1], y[0]], (0, 5), [1, 1, 0]).nfev


def test_dry_friction_slides_and_then_ends_with_its_cause(backend):
    def block(t, y):
        return [y[1], -y[0] - 0.3 * np.sign(y[1])]

    sol = plmm.solve(block, (0, 50), [2, 0], samples=0, backend=backend)
    assert not sol.success and "chatters" in sol.message and sol.nfev < 2000
    # Each half swing loses 0.6, and the block sticks after the third.
    np.testing.assert_allclose([sol.t[-1], sol.y[0, -1]], [3 * np.pi, -0.2], atol=1e-4)


def test_a_switch_moves_with_its_parameter_in_a_solver_and_a_batch():
    solver = plmm.compile(
        lambda t, y, on: [1.0 if on <= t < on + 1e-3 else 0.0],
        (0, 9),
        0,
        args=(1.0,),
        t_eval=[5],
        samples=0,
    )
    np.testing.assert_allclose(
        solver.batch(args=[(2.0,), (7.0,)]).y[:, 0, 0], [1e-3, 0], atol=1e-14
    )


def test_events_and_dense_output_cross_a_switch(backend):
    options = {"events": event(lambda t, y: y[0] - 5, terminal=True), "dense_output": True}
    sol = plmm.solve(two_rates, (0, 3), 1, backend=backend, **options, **BARS)
    np.testing.assert_allclose(
        sol.sample_t_events[0], math.log(2) + 10 * math.log(68 / 65), rtol=1e-6
    )
    np.testing.assert_allclose(sol.sol.samples(math.log(2)), 2, rtol=1e-5)


@pytest.mark.parametrize("seed", [{}, {"rng": 0}])
def test_the_solver_class_finds_them_too(seed):
    run = solve_ivp(listed_doses, (0, 86400), [0, 0], method=plmm.Adams, **seed)
    exact = reference(
        *[SCRIPTS["listed doses"][0], (0, 86400), *SCRIPTS["listed doses"][2:]], run.t
    )
    assert (np.diff(run.t) > 0).all() and np.abs(run.y - exact).max() < 1e-5


@pytest.mark.parametrize(
    ("fun", "when"),
    [(lambda t, y: [1.0 if 0.431 <= t < 0.432 else 0.0], "0.431"), (two_rates, "0.69")],
    ids=["between two nodes", "in the state"],
)
def test_fixed_steps_keep_their_grid_and_warn_of_a_jump(fun, when, backend):
    with pytest.warns(plmm.AccuracyWarning, match=f"jumps at t = {when}"):
        sol = plmm.solve(fun, (0, 1), 1, step=0.01, samples=0, backend=backend)
    np.testing.assert_allclose(sol.t, np.linspace(0, 1, 101))


def by_early_return(t, y, times):
    for time in times:
        if time <= t < time + 0.02:
            return [50 - y[0]]
    return [-y[0]]


def by_break(t, y, times):
    rate = 0
    for time in times:
        if abs(t - time - 0.01) < 0.01:
            rate = 50
            break
    return rate - y


def by_assignment(t, y, times):
    slope = -y[0]
    for time in times:
        if t >= time and t - time < 0.02:
            slope = 50 - y[0]
    return [slope]


def by_levels(t, y, times):
    rate = 0
    for time in times:
        for start, level in ((time, 50), (time + 0.02, 0)):
            if t / 24 >= start / 24:
                rate = level
    return rate - y


def by_any(t, y, times):
    return (50 if any(0 <= t - time < 0.02 for time in times) else 0) - y


@pytest.mark.parametrize("first", [0, 0.5])
@pytest.mark.parametrize("fun", [by_early_return, by_break, by_assignment, by_levels, by_any])
def test_every_dose_of_a_long_list_counts(fun, first):
    times = first + np.arange(30.0)
    sol = plmm.solve(fun, (0, 30), 0, args=(list(times),), samples=0)
    assert sol.y[0, -1] == pytest.approx(50 * np.expm1(0.02) * np.exp(times - 30).sum(), rel=1e-5)


def test_a_kink_is_no_jump(backend):
    sol = plmm.solve(
        lambda t, y: y * (t - 0.5 if t > 0.5 else 0) + y,
        (0, 1),
        1,
        "ab1",
        step=0.003,
        backend=backend,
    )
    assert "Warning" not in sol.message
