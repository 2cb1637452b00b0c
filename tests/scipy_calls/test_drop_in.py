"""`plmm.solve_ivp` and `plmm.odeint`: what they share with SciPy's, and what they add."""

import copy
import inspect
import math
import pickle
import re
import tracemalloc
from functools import partial
from importlib.metadata import version

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, optimize
from support import decay, event, lorenz, python, untraceable

import plmm
from plmm import odeint, problems, solve_ivp

NAMES = ["RK23", "RK45", "DOP853", "LSODA", "BDF", "Radau"]
RATE = 1.0


def spring(t, y):
    return [y[1], -y[0]]


def is_near(estimate, error, share=0.2):
    return np.linalg.norm(estimate - error) < share * np.linalg.norm(error)


@pytest.mark.parametrize("name", ["solve_ivp", "odeint"])
def test_the_signatures_are_scipys(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (plmm, integrate))
    assert [(k, p.default, p.kind) for k, p in ours.items()] == [
        (k, p.default, p.kind) for k, p in theirs.items()
    ]


def test_the_result_is_a_dictionary_with_attributes():
    sol, theirs = (m.solve_ivp(spring, (0, 5), [0, 1]) for m in (plmm, integrate))
    assert theirs.keys() < sol.keys() and sol["t"] is sol.t and sol.message == theirs.message
    assert np.array_equal(sol.y, solve_ivp(spring, (0, 5), [0, 1], rtol=1e-3, atol=1e-6).y)
    assert sol.samples.size == 0 and not hasattr(sol, "x") and "error_estimate" in repr(sol)
    sol.y = 2 * sol.y
    for twin in (pickle.loads(pickle.dumps(sol)), copy.deepcopy(sol)):
        assert np.array_equal(twin["y"], sol.y) and twin.horizon(1) == np.inf


@pytest.mark.parametrize("name", NAMES)
def test_each_method_gets_through_a_stiff_stretch_and_says_what_ran(name):
    p = problems.robertson
    for method in (name, getattr(integrate, name)):
        sol = solve_ivp(p.fun, (0, 1e5), p.y0, method, rtol=1e-6, atol=1e-10)
        assert sol.method == ("bdf" if name in ("BDF", "Radau") else "adams and bdf")
        assert sol.y[0, -1] == pytest.approx(0.0178659211, rel=1e-4) and sol.nlu >= sol.njev > 0


def test_other_solver_classes():
    class Mine(integrate.RK45):
        pass

    assert solve_ivp(decay, (0, 1), [1], plmm.BDF, order=2).method == "bdf2"
    with pytest.warns(UserWarning, match="SciPy runs the solver class Mine"):
        sol = solve_ivp(decay, (0, 1), [1], Mine)
    assert np.array_equal(sol.y, integrate.solve_ivp(decay, (0, 1), [1]).y)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_radau_loses_no_accuracy(rtol):
    options = {"method": "Radau", "rtol": rtol, "atol": rtol / 1e3}
    runs = (
        m.solve_ivp(spring, (0, 9), [0, 1], dense_output=True, **options) for m in (plmm, integrate)
    )
    times = np.linspace(0, 9, 200)
    ours, theirs = (np.abs(run.sol(times)[0] - np.sin(times)).max() for run in runs)
    assert ours < 3 * theirs


@pytest.mark.parametrize("solver", [solve_ivp, partial(integrate.solve_ivp, method=plmm.Adams)])
def test_options_without_effect_get_a_warning(solver):
    with pytest.warns(UserWarning, match="no effect.*`rtoll`, `jac`. Did you mean rtol"):
        assert solver(decay, (0, 1), [1], rtoll=1e-9, jac=lambda t, y: 1 / 0).success


@pytest.mark.parametrize("options", [{}, {"samples": 5, "backend": "numpy"}])
def test_a_vectorized_function_that_copes_with_one_column_only(options):
    def fun(t, y):
        return -np.frombuffer(y.tobytes()).reshape(2, 2)

    sol = solve_ivp(fun, (0, 1), np.ones(4), vectorized=True, **options)
    np.testing.assert_allclose(sol.y[:, -1], math.exp(-1), rtol=1e-4)


@pytest.mark.parametrize("method", ["RK45", "BDF"])
@pytest.mark.parametrize("wrap", [lambda fun: fun, untraceable])
def test_outputs_dense_output_and_events_have_their_errors(method, wrap):
    events = [lambda t, y: y[1], event(lambda t, y: y[0] + 0.5, terminal=2)]
    sol = solve_ivp(wrap(spring), (0, 20), [0, 1], method, dense_output=True, events=events)
    assert is_near(sol.error_estimate[0], np.sin(sol.t) - sol.y[0])
    np.testing.assert_allclose(sol.std, np.abs(sol.error_estimate), atol=1e-15)
    times = np.linspace(0, 5, 77)
    assert is_near(sol.sol.error_estimate(times)[0], np.sin(times) - sol.sol(times)[0])
    assert np.array_equal(sol.sol.std(2.5), np.abs(sol.sol.error_estimate(2.5)))
    for k, exact in enumerate(np.pi * np.array([[1 / 2, 3 / 2], [7 / 6, 11 / 6]])):
        assert is_near(sol.t_events_error[k], exact - sol.t_events[k])
        assert is_near(sol.y_events_error[k], np.c_[np.sin(exact), np.cos(exact)] - sol.y_events[k])
        assert np.array_equal(sol.t_events_std[k], np.abs(sol.t_events_error[k]))
    level = sol.std.max() / 2
    assert sol.horizon(level) == sol.t[(sol.std > level).any(axis=0)][0] < sol.horizon()


@pytest.mark.parametrize(
    "options", [{"t_span": (0, 0.01)}, {"max_step": 0.01}, {"rtol": 1e-12, "atol": 1e-14}]
)
def test_the_estimate_holds_where_the_tolerance_did_not_choose_the_steps(options):
    sol = solve_ivp(**{"fun": decay, "t_span": (0, 1), "y0": [1], **options})
    assert is_near(sol.error_estimate, np.exp(-sol.t) - sol.y)


def test_dense_output_extrapolates_and_joins_as_scipys_does():
    stop = event(lambda t, y: y[0] - 0.5, terminal=True)
    first = solve_ivp(decay, (0, 9), [1], events=stop, dense_output=True, rtol=1e-8, atol=1e-9).sol
    assert first(0.7) == pytest.approx(math.exp(-0.7)) and first([]).shape == (1, 0)
    assert first(-1e-7) == pytest.approx(1) and first.t_max == pytest.approx(math.log(2))
    second = solve_ivp(decay, (first.t_max, 2), [0.5], dense_output=True, rtol=1e-8).sol
    ts = np.append(first.ts, second.ts[1:])
    joined = integrate.OdeSolution(ts, first.interpolants + second.interpolants)
    np.testing.assert_allclose(joined([0.3, 1.5])[0], np.exp([-0.3, -1.5]), rtol=1e-5)


def test_our_own_options_and_the_plots():
    sol = solve_ivp(spring, (0, 9), [0, 1], samples=400, rng=0)
    assert np.linalg.svd((sol.samples - sol.y).reshape(400, -1))[1][1] < 1e-3 * sol.std.sum()
    assert is_near(sol.std, np.abs(sol.error_estimate), 0.25)
    fixed = solve_ivp(spring, (0, 9), [0, 1], step=0.05, dense_output=True)
    assert is_near(fixed.sol.error_estimate([3, 8])[0], np.sin([3, 8]) - fixed.sol([3, 8])[0])
    sol, axes = solve_ivp(spring, (0, 9), [0, 1]), Figure().subplots(3)
    assert len(plmm.plot.paths(sol, ax=axes[0], tolerance=1e-4).collections) == 2
    assert len(plmm.plot.phase(sol, ax=axes[1]).lines) == 1
    assert len(plmm.plot.errors(sol, lambda t: [np.sin(t), np.cos(t)], ax=axes[2]).lines) == 2


def advice(caught):
    numbers = re.search(r"t = (\S+) .*Try rtol=(\S+) and atol=(\S+\d)", str(caught[0].message))
    return [float(number) for number in numbers.groups()]


@pytest.mark.parametrize(
    ("fun", "end", "y0"),
    [
        (lorenz, 22, [1, 1, 1]),
        (problems.D5.fun, 40, problems.D5.y0),
        (lambda t, y: [30 * y[1], -30 * y[0]], 9, [0, 1e-9]),  # far below atol
    ],
)
def test_a_lost_answer_names_the_time_and_tolerances_that_mend_it(fun, end, y0):
    times = np.linspace(0, end, 200)
    with pytest.warns(plmm.AccuracyWarning, match="lost all its digits") as caught:
        sol = solve_ivp(fun, (0, end), y0, t_eval=times)
    lost, rtol, atol = advice(caught)
    assert caught[0].filename == __file__ and sol.horizon() == pytest.approx(lost, rel=1e-5)
    again = solve_ivp(fun, (0, end), y0, t_eval=times, rtol=rtol, atol=atol)
    size = np.abs(again.y).max(axis=1, keepdims=True)
    assert (again.std < 0.2 * size).all()
    assert (np.abs(sol.y - again.y) < size / 3)[:, times < 0.9 * lost].all()


def test_no_tolerance_is_promised_for_long_chaos_and_a_late_jump_is_no_loss():
    with pytest.warns(plmm.AccuracyWarning, match="chaotic, even those will be lost"):
        solve_ivp(lorenz, (0, 200), [1, 1, 1])
    p = problems.van_der_pol
    sol = solve_ivp(p.fun, p.t_span, p.y0)
    assert sol.std[0].max() > 1 and sol.horizon() == np.inf


def test_a_thermostat_that_chatters_gets_through_as_in_scipy():
    sol = solve_ivp(lambda t, y: [(5 if y[0] < 20 else 0) - 0.1 * y[0]], (0, 10), [15.0])
    assert sol.success and sol.y[0, -1] == pytest.approx(20, abs=0.05)
    sol = solve_ivp(lambda t, y: -np.sign(y), (0, 1000), [1.0])
    assert not sol.success and "chatters" in sol.message


def test_a_real_state_stays_real_unless_the_imaginary_part_matters():
    def smoothed(t, y):
        return -np.fft.ifft(np.fft.fft(y))

    assert solve_ivp(smoothed, (0, 1), [1.0, 2, 4]).y.dtype == float
    assert odeint(smoothed, [1.0, 2, 4], [0, 1], tfirst=True).dtype == float
    assert solve_ivp(lambda t, y: 1j * y, (0, 1), [1.0]).y[0, -1] == pytest.approx(
        np.exp(1j), abs=1e-3
    )


def test_a_large_run_keeps_little_but_its_outputs():
    rates = np.linspace(1, 60, 20_000)
    tracemalloc.start()
    sol = solve_ivp(lambda t, y: 1j * rates * y, (0, 3), np.ones(20_000, complex), t_eval=[1, 3])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sol.y[:, 0].nbytes * len(sol.grid)  # all nodes would take six times that
    assert is_near(sol.error_estimate, np.exp(1j * rates[:, None] * sol.t) - sol.y)


def test_a_fit_traces_once_and_sees_every_change(monkeypatch):
    def model(y, t, k):
        return -RATE * k * y

    traces, real = [], plmm._trace.tracing.TracedSystem
    monkeypatch.setattr("plmm._trace.tracing.TracedSystem", lambda *a: traces.append(a) or real(*a))
    t = np.linspace(0, 2, 9)
    fit = optimize.curve_fit(lambda t, k: odeint(model, 1, t, (k,))[:, 0], t, np.exp(-1.7 * t))
    assert fit[0] == pytest.approx(1.7, abs=1e-6) and len(traces) == 1
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert odeint(model, 1, [0, 1], (1.0,))[1] == pytest.approx(math.exp(-2))


@pytest.mark.parametrize("t", [[0, 0, 1, 1, 2.5], [3, 2, 2, -1], [4], range(3)])
def test_odeint_takes_scipys_times(t):
    ours, theirs = (m.odeint(lambda y, t: t - y, 2, t) for m in (plmm, integrate))
    assert ours.shape == theirs.shape and ours.flags.c_contiguous
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_odeints_full_output():
    p, t = problems.van_der_pol, np.linspace(0, 100, 11)
    run = {"func": p.fun, "y0": p.y0, "t": t, "tfirst": True, "full_output": True}
    (y, info), (_, theirs) = odeint(**run), integrate.odeint(**run)
    assert (
        info.keys() - theirs.keys() == {"error_estimate"} and info["message"] == theirs["message"]
    )
    assert all(np.shape(info[key]) == np.shape(value) for key, value in theirs.items())
    assert (info["tcur"] >= t[1:]).all() and (info["mused"] == 2).all() and info["tsw"][0] > 0
    assert (np.diff(info["nst"]) >= 0).all() and info["nfe"][-1] > info["nst"][-1] > info["nje"][-1]
    exact = integrate.odeint(**run, rtol=1e-13, atol=1e-14, mxstep=10**5)[0]
    assert is_near(info["error_estimate"], exact - y)


def test_odeints_hints_on_steps():
    pulse = untraceable(lambda t, y: [1e4 * (3 < t < 3.0001)])
    assert odeint(pulse, 0, [0, 9], tcrit=[3, 3.0001], tfirst=True)[1] == pytest.approx(1)
    info = odeint(decay, 1, [0, -1e-6, -1], tfirst=True, h0=-2e-6, hmax=0.01, full_output=1)[1]
    assert info["hu"][0] == -2e-6 and info["nst"][-1] >= 100


@pytest.mark.parametrize(
    ("fun", "options", "cause"),
    [(lambda y, t: y**2, {}, "blow up"), (lambda y, t: 1 + np.cos(t**9), {"mxstep": 60}, "mxstep")],
)
def test_a_failed_odeint_warns_and_makes_nothing_up(fun, options, cause):
    with pytest.warns(integrate.ODEintWarning, match=cause):
        y, info = odeint(fun, 1, [0, 0.5, 3, 4], full_output=True, **options)
    assert y[1] == pytest.approx(2, abs=1e-5) and cause in info["message"]
    assert np.isnan(y[2:]).all() and np.isnan(info["error_estimate"][2:]).all()


@pytest.mark.parametrize(
    ("options", "door"),
    [
        ({"method": "RK45"}, "plmm.solve_ivp"),
        ({"method": "BDF"}, "plmm.solve_ivp"),
        ({"method": integrate.Radau}, "plmm.solve_ivp"),
        ({"t_span": np.linspace(0, 1, 5000)}, "t_eval, or use plmm.odeint"),
    ],
)
def test_solve_names_the_right_door(options, door):
    with pytest.raises((ValueError, TypeError), match=door):
        plmm.solve(**{"fun": decay, "t_span": (0, 1), "y0": 1, **options})


def test_the_version_and_that_a_small_solve_needs_no_scipy():
    assert plmm.__version__ == version("plmm")
    code = "import plmm, sys; plmm.odeint(lambda y, t: -y, 1, [0, 1]); print(*sys.modules)"
    assert not {"scipy", "sympy", "numpy.ma"} & set(python("-c", code).split())
