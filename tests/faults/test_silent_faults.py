"""Models on which a wrong answer could come with success and tight error bars."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import integrate, interpolate
from support import decay, untraceable

import plmm

K = 1.0


def mackey_glass(kind):
    """With its history kept in one of several ways, and its args."""
    past, ring = ([-17.0, 0.0], [1.2, 1.2]), np.full(600, 1.2)

    def in_lists(t, y, past=past):
        if t > past[0][-1]:
            past[0].append(t), past[1].append(y[0])
        delayed = np.interp(t - 17, *past)
        return [0.2 * delayed / (1 + delayed**10) - 0.1 * y[0]]

    def in_an_array(t, y, ring=ring):
        if t > 0.1:
            ring[int(t * 5) :] = np.where(np.arange(600 - int(t * 5)) < 2, y[0], 1.2)
        delayed = ring[max(int((t - 17) * 5), 0)]
        return [0.2 * delayed / (1 + delayed**10) - 0.1 * y[0]]

    fun, held = (in_lists, past) if "lists" in kind else (in_an_array, ring)
    return fun, (held,) * ("args" in kind)


@pytest.mark.filterwarnings("ignore::plmm.AccuracyWarning")
@pytest.mark.parametrize("backend", ["auto", "numpy", "callback"])
@pytest.mark.parametrize("kind", ["lists", "lists in args", "array", "array in args"])
def test_a_function_that_keeps_its_history(kind, backend):
    def end(solve_ivp):
        fun, args = mackey_glass(kind)
        return solve_ivp(fun, (0, 102), [1.2], args=args, max_step=0.2).y[0, -1]

    wanted = end(integrate.solve_ivp)
    assert end(partial(plmm.solve_ivp, backend=backend)) == pytest.approx(wanted, abs=0.02)
    assert "lists" not in kind or wanted == pytest.approx(0.902, abs=2e-3)


def test_state_that_begins_late_gets_no_call_out_of_order(monkeypatch):
    monkeypatch.setattr("plmm._backends.set_up.is_ready", lambda seconds=0: seconds > 0.5)
    calls = []

    def fun(t, y):
        if t > 1:
            calls.append(t)
        return [y[1], -y[0]]

    sol = plmm.solve_ivp(fun, (0, 3000), [1, 0], estimate_error=False)
    assert sol.success and calls[0] < 1.5 and np.diff(calls).min() > -1


def clipped(t, y):
    y[y < 0] = 0
    return [-1.0]


def bounce(t, y):
    if y[0] < 0 and y[1] < 0:
        y[1] *= -0.8
    return [y[1], -9.81]


def in_place(t, y):
    np.maximum(y, 0, out=y)
    return [-1.0]


@pytest.mark.parametrize(
    "form", [lambda f: f, lambda f: lambda t, y: (math.fsum([t]) and f(t, y)) or f(t, y)]
)
@pytest.mark.parametrize(("fun", "y0"), [(clipped, [1]), (in_place, [1]), (bounce, [1, 0])])
def test_a_write_into_y_gets_a_warning(fun, y0, form, backend):
    if form(fun) is not fun and backend == "compiled":
        backend = "auto"
    with pytest.warns(plmm.AccuracyWarning, match="changes its argument y .* ignored"):
        plmm.solve_ivp(form(fun), (0, 3), y0, backend=backend)
    assert plmm.solve_ivp(form(fun), (0, 0.3), y0, backend=backend).success


def test_a_solver_warns_of_it_in_just_those_calls():
    solver = plmm.compile(clipped, (0, 3), [5], samples=0)
    for _ in range(2):
        assert "Warning" not in solver().message
        with pytest.warns(plmm.AccuracyWarning, match="changes its argument y"):
            solver([1])


def invader(t, y):
    return [y[0] * (1 - y[0]) - 2 * y[0] * y[1], 1000 * ((t < 60) - y[1])]


def seeded(t, y, rest=0.0):
    return [(y[0] - rest) * (1 + rest - y[0]), 1000 * (1 - y[1])]


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}, {"method": "BDF"}])
@pytest.mark.parametrize(
    ("fun", "y0"), [(invader, [0.5, 0]), (seeded, [1e-12, 0]), (untraceable(seeded), [1e-30, 0])]
)
def test_a_growing_mode_below_atol_is_followed(fun, y0, options):
    sol = plmm.solve_ivp(fun, (0, 200), y0, **options)
    assert sol.success and sol.y[0, -1] == pytest.approx(1, abs=1e-6 if "gtol" in options else 1e-3)


@pytest.mark.parametrize("seed", [1e-8, 1e-11, 1e-20])
def test_it_arrives_on_time_on_each_back_end_and_in_a_batch(seed, backend):
    times = np.linspace(0, 100, 101)
    options = {"t_eval": times, "samples": 0, "estimate_error": True, "backend": backend}
    batch = plmm.solve_batch(seeded, (0, 100), [[seed, 0], [0, 0]], **options)
    error = 1 / (1 + (1 / seed - 1) * np.exp(-times)) - batch.y[0, 0]
    assert np.abs(error).max() < 1.5 * np.abs(batch.error_estimate[0, 0]).max() < 1e-2
    assert not batch.y[1, 0].any()


def test_products_that_rise_from_zero_are_not_taken_for_such_a_mode():
    """Looking into one takes nine Jacobians by differences, which nfev does not count."""
    problem, calls = plmm.problems.pollution, []

    def fun(t, y):
        calls.append(t)
        return problem.fun(t, y)

    sol = plmm.solve(fun, problem.t_span, problem.y0, samples=0, backend="callback")
    assert sol.method == "adams and bdf" and len(calls) < sol.nfev + 20


def test_one_that_no_atol_can_show_is_reported(backend):
    problem = partial(seeded, rest=1.0), (0, 100), [1 + 1e-12, 0]
    with pytest.warns(plmm.AccuracyWarning, match="BDF damps it.*atol"):
        sol = plmm.solve_ivp(*problem, backend=backend)
    assert np.isnan(sol.error_estimate[0, -1]) and sol.horizon() < 30
    sol = plmm.solve_ivp(*problem, gtol=1e-6, backend=backend)
    assert not sol.success and "atol" in sol.message


@pytest.mark.parametrize("more", [{}, {"samples": 0}])
def test_a_fixed_step_that_wipes_out_an_oscillation(more, backend):
    options = {"step": 0.01, "backend": backend, **more}
    with pytest.warns(plmm.AccuracyWarning, match="oscillation of angular frequency 1e\\+03"):
        plmm.solve(lambda t, y: [y[1], -1e6 * y[0]], (0, 1), [1, 0], "bdf2", **options)
    sol = plmm.solve(lambda t, y: [y[1], -1e6 * (y[0] - 1 - t)], (0, 1), [1, 1], "bdf2", **options)
    assert "oscillation" not in sol.message


def test_the_estimate_holds_at_the_tightest_tolerance():
    def kepler(t, y):
        cube = (y[0] ** 2 + y[1] ** 2) ** 1.5
        return [y[2], y[3], -y[0] / cube, -y[1] / cube]

    times = 2 * np.pi * np.arange(0, 2001, 20)
    sol = plmm.solve_ivp(
        kepler, times[[0, -1]], [1, 0, 0, 1], t_eval=times, rtol=4.5e-15, atol=4.5e-15
    )
    exact = [np.cos(times), np.sin(times), -np.sin(times), np.cos(times)]
    assert 1 / 1.5 < np.abs(exact - sol.y).max() / sol.std.max() < 1.5


@pytest.mark.parametrize(
    "fun",
    [
        lambda t, y: -globals()["K"] * y,
        lambda t, y, rate=np.frompyfunc(lambda x: K * x, 1, 1): -rate(1.0) * y,  # noqa: B008
    ],
)
def test_a_solver_sees_a_number_that_is_read_in_a_roundabout_way(fun, monkeypatch):
    solver = plmm.compile(fun, (0, 1), 1, samples=0)
    for rate in (1.0, 1.0, 2.0):
        monkeypatch.setitem(globals(), "K", rate)
        assert solver().y[0, -1] == pytest.approx(math.exp(-rate), rel=1e-5)


@pytest.mark.parametrize("method", ["RK45", "BDF"])
@pytest.mark.parametrize("form", [lambda f: f, untraceable])
def test_an_infinite_atol_and_one_number_for_all_components(form, method):
    sol = plmm.solve_ivp(form(decay), (0, 1), [1, 2], method, atol=[1e-8, np.inf])
    assert np.abs(sol.y[:, -1] + sol.error_estimate[:, -1] - [1 / math.e, 2 / math.e]).max() < 1e-4
    for fun in (lambda t, y: -y[0], lambda t, y: [-y[0]]):
        sol = plmm.solve_ivp(form(fun), (0, 1), [1, 2], method, rtol=1e-6)
        np.testing.assert_allclose(sol.y[:, -1], [1 / math.e, 1 + 1 / math.e], rtol=1e-4)
    sol = plmm.solve_ivp(lambda t, y: 1, (0, 1), [1, 2], method, vectorized=True)
    np.testing.assert_allclose(sol.y[:, -1], [2, 3])


@pytest.mark.parametrize("backend", ["numpy", "callback"])
def test_each_domain_error_of_the_math_module_shortens_the_step(backend):
    sol = plmm.solve_ivp(
        untraceable(lambda t, y: [5 - math.atanh(y[0])]), (0, 9), [0], backend=backend
    )
    assert sol.y[0, -1] == pytest.approx(math.tanh(5), abs=1e-4)
    for outside in (math.acosh, math.asin, math.log, math.log1p, math.gamma, math.sqrt):
        fun = untraceable(lambda t, y, outside=outside: [outside(-2.0) if t > 1 else 1])
        assert "not finite" in plmm.solve_ivp(fun, (0, 2), [0], backend=backend).message


def test_a_determinant_at_a_zero_pivot_and_the_last_value_of_a_staircase():
    stairs = interpolate.make_interp_spline([0, 1, 2], [1.0, 2, 5], k=0)

    def fun(t, y):
        return [np.linalg.det(np.array([[t > 1, 1], [0 * t, 2.0]], dtype=float)), stairs(t)]

    sol = plmm.solve_ivp(fun, (0, 3), [0, 0], backend="compiled")
    np.testing.assert_allclose(sol.y[:, -1], [4, 8])
