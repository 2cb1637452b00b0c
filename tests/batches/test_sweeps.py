"""Adaptive batches: each member is what it would be alone, whatever runs beside it."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import plmm
from plmm._run import adaptive
from plmm._run.samples import shared_steps


def lorenz(t, y, rho):
    return [10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def van_der_pol(t, y, mu):
    return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]


def dosed(t, y, time):
    """Switches in time and in the state, a table, and a Hill term."""
    dose = 5.0 if time < t < time + 0.05 else np.interp(t, [0, 2, 5], [0, 0.3, 0.1])
    return [dose - y[0], 300 * (y[0] ** 1.7 / (0.1 + y[0] ** 1.7) - y[1]) + (y[1] > 0.3)]


def turning(t, y, rate):
    return (1j * rate - np.tanh(t) / 10) * y


CASES = {
    "lorenz": (lorenz, (0, 5), [1, 0, 0], (0, 28), {}),
    "both families": (van_der_pol, (0, 300), [2, 0], (0.5, 150), {"rtol": 1e-4}),
    "switches": (dosed, (0, 5), [0.1, 0], (0.1, 4), {"discontinuities": [2.5]}),
    "backwards": (turning, (3, -1), [1j], (1, 9), {"method": "am2", "rtol": 1e-4}),
}


@pytest.mark.parametrize("case", CASES)
def test_members_in_lanes_have_the_bits_of_their_own_solves(case):
    fun, span, y0, ends, options = CASES[case]
    args = np.random.default_rng(0).uniform(*ends, (70, 1))
    options = {**options, "t_eval": np.linspace(*span, 9), "samples": 0}
    solver = plmm.compile(fun, span, y0, args=args[0], **options)
    batch = solver.batch(args=args)
    alone = [plmm.solve(fun, span, y0, args=a, backend="compiled", **options) for a in args[::3]]
    assert batch.success and np.array_equal(batch.y[::3], [sol.y for sol in alone])
    assert [member.method for member in batch][::3] == [sol.method for sol in alone]
    assert np.array_equal(solver.batch(args=args[::-1]).y, batch.y[::-1])
    if case == "both families":
        assert {sol.method for sol in alone} == {"adams", "adams and bdf"}


@pytest.mark.parametrize("backend", ["callback", "compiled"])
def test_estimates_and_work_are_those_of_single_solves(backend):
    y0, args = [[2, 0], [1e-11, 0], [1, 1], [0, 0]], [(200.0,), (-0.01,), (90.0,), (1.0,)]
    options = {"t_eval": [50, 200], "samples": 0, "estimate_error": True, "backend": backend}
    options |= {"rtol": 1e-5, "atol": 1e-14}
    batch = plmm.solve_batch(van_der_pol, (0, 200), y0, args=args, **options)
    alone = [
        plmm.solve(van_der_pol, (0, 200), y, args=a, **options)
        for y, a in zip(y0, args, strict=True)
    ]
    assert np.array_equal(batch.error_estimate, [sol.error_estimate for sol in alone])
    for count in ("nfev", "njev", "nlu"):
        assert getattr(batch, count) == max(getattr(sol, count) for sol in alone)


def test_a_member_that_fails_or_is_lost_says_so_and_spares_the_others():
    y0 = np.append(np.linspace(-1, 0.2, 40), 1)[:, None]
    options = {"t_eval": [0.5, 2], "samples": 0}
    batch = plmm.compile(lambda t, y: y * y, (0, 2), [0], **options).batch(y0)
    assert batch.failed_members.tolist() == [40] and "blow up" in batch.message
    np.testing.assert_allclose(batch.y[:40, 0, 1], (y0 / (1 - 2 * y0))[:40, 0], atol=1e-5)
    assert batch.y[40, 0, 0] == pytest.approx(2, 1e-5) and np.isnan(batch.y[40, 0, 1])

    options |= {"t_eval": [20, 40], "estimate_error": True, "backend": "compiled"}
    with pytest.warns(plmm.AccuracyWarning, match=r"lost all its digits.*in members 1\)"):
        plmm.solve_batch(lorenz, (0, 40), [1, 1, 1], args=[(5,), (28,), (9,)], **options)


def test_a_hopeless_member_is_given_up_promptly():
    options = {"t_eval": [1e3], "samples": 0, "backend": "compiled", "args": [(1,), (1e9,)]}
    stiff = plmm.solve_batch(lambda t, y, k: k * (1 - y), (0, 1e3), 0, method="adams", **options)
    fast = plmm.solve_batch(lambda t, y, k: 1j * k * y, (0, 1e3), 1j, **options)
    assert stiff.failed_members.tolist() == fast.failed_members.tolist() == [1]
    assert "stiff" in stiff.message and "limit of" in fast.message


def test_parts_threads_and_executors_change_nothing():
    rates = np.linspace(0, 3, 9000)[:, None]
    options = {"args": rates, "t_eval": [1], "samples": 0, "backend": "compiled"}

    def run(**more):
        return plmm.solve_batch(turning, (0, 1), 1j, **options, **more).y[:, 0, 0]

    y = run(threads=1)
    np.testing.assert_allclose(y, 1j * np.exp(1j * rates[:, 0]) / np.cosh(1) ** 0.1, atol=1e-5)
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(run(threads=3), y) and np.array_equal(run(executor=pool), y)


def thrown(t, y, g):
    return [y[1], -g]


def lands(t, y, g):
    return y[0]


lands.terminal, lands.direction = True, -1


@pytest.mark.parametrize("steps", [{}, {"t_eval": [0, 1, 3, 5]}, {"step": 0.03}])
@pytest.mark.parametrize("samples", [0, 3])
def test_a_batch_has_events_and_dense_output(steps, samples, backend):
    g = np.array([10.0, 4.9, 1.0])
    options = {"events": [lands, lambda t, y, g: y[1]], "dense_output": True, "rng": 0}
    options |= {"samples": samples, "backend": backend, "estimate_error": True, **steps}
    batch = plmm.solve_batch(thrown, (0, 5), [0, 10], args=g[:, None], **options)
    assert batch.success and [batch.status, *(member.status for member in batch)] == [1, 1, 1, 0]
    times = np.where(g > 2, [20 / g, 10 / g], np.nan)[..., None]
    np.testing.assert_allclose(batch.t_events, times, atol=1e-5)
    np.testing.assert_allclose(batch.y_events[0][:2, 0], [[0, -10]] * 2, atol=1e-5)
    for t, y in ((batch.t, batch.y), (np.arange(5) + 0.5, batch.sol(np.arange(5) + 0.5))):
        height = 10 * t - g[:, None] * t**2 / 2
        np.testing.assert_allclose(y[:, 0], np.where(height < 0, np.nan, height), atol=1e-5)
    assert batch.sol.samples(1.0).shape == (3, samples, 2)

    alone = plmm.solve(thrown, (0, 5), [0, 10], args=(4.9,), **options)
    assert np.array_equal(batch[1].sol.samples(2.0), alone.sol.samples(2.0))
    assert np.array_equal(batch[1].sample_t_events[0], alone.sample_t_events[0])
    assert np.array_equal(batch[1].t_events_error[0], alone.t_events_error[0])


def test_an_error_in_fun_reaches_the_caller():
    def fun(t, y, limit):
        return -y if t < limit else {}["missing"]

    with pytest.raises(KeyError, match="missing"):
        plmm.solve_batch(fun, (0, 1), 1, args=[(2,), (0.5,), (2,)], t_eval=[1], samples=0)


def test_large_members_may_turn_stiff():
    def spread(t, y, k):
        return k * (np.roll(y, 1) - 2 * y + np.roll(y, -1))

    y0, rates = np.cos(2 * np.pi * np.arange(60) / 60), np.array([[0.1], [2e3], [3e3]])
    exact = y0 * np.exp(-rates * (2 * np.sin(np.pi / 60)) ** 2 * 0.3)
    batch = plmm.solve_batch(spread, (0, 0.3), y0, args=rates, t_eval=[0.3], samples=0)
    assert [member.method for member in batch] == ["adams", *["adams and bdf"] * 2]
    np.testing.assert_allclose(batch.y[..., 0], exact, atol=1e-6)
    like = plmm.Likelihood(spread, (0, 0.3), y0, [0.3], exact[:1].T, args=(1,), sigma=1)
    np.testing.assert_allclose(like(rates), [like(rate) for rate in rates])


@pytest.mark.parametrize("method", ["adams", "ab3", "am4"])
def test_outputs_from_the_differences_lie_on_the_curve_through_the_nodes(method, backend):
    times = np.linspace(0, 2, 77)
    options = {"t_eval": times, "dense_output": True, "samples": 2, "backend": backend}
    sol = plmm.solve(lorenz, (0, 2), [1, 0, 0], method, args=(15.0,), rtol=1e-3, **options)
    np.testing.assert_allclose(sol.y, sol.sol(times), rtol=0, atol=1e-10)
    np.testing.assert_allclose(sol.samples, sol.sol.samples(times), rtol=0, atol=1e-10)


def crossing(level, **attributes):
    def event(t, y, parameter):
        return y[0] - level - parameter / 1000

    vars(event).update(attributes)
    return event


WATCHED = {
    "lorenz": [crossing(3), crossing(7, terminal=2, direction=1)],
    "both families": [crossing(0.5), crossing(-1.5, terminal=3)],
    "switches": [crossing(0.25)],
    "backwards": [lambda t, y, rate: y[0].real - 0.5],
}


@pytest.mark.parametrize("case", CASES)
def test_members_in_lanes_have_the_events_and_curves_of_their_own_solves(case):
    fun, span, y0, ends, options = CASES[case]
    args = np.random.default_rng(1).uniform(*ends, (40, 1))
    options = {**options, "t_eval": np.linspace(*span, 9), "samples": 0, "backend": "compiled"}
    options |= {"events": WATCHED[case], "dense_output": True, "estimate_error": True}
    alone = [plmm.solve(fun, span, y0, args=a, **options) for a in args[::4]]
    with mock.patch.object(adaptive, "solve", wraps=adaptive.solve) as run:
        batch = plmm.solve_batch(fun, span, y0, args=args, **options)
    assert run.call_count == 1

    assert batch.success and np.isfinite(batch.t_events[0]).any()
    for member, y, sol in zip(list(batch)[::4], batch.y[::4], alone, strict=True):
        for name in ("status", "t", "y", "grid", "orders", "methods"):
            assert np.array_equal(getattr(member, name), getattr(sol, name)), name
        assert np.array_equal(y[:, : len(sol.t)], sol.y) and np.isnan(y[:, len(sol.t) :]).all()
        for name in ("t_events", "y_events"):
            assert all(map(np.array_equal, getattr(member, name), getattr(sol, name)))
        times = np.linspace(span[0], sol.t[-1], 50)
        assert np.array_equal(member.sol(times), sol.sol(times))
        for ours, its in (
            (member.error_estimate, sol.error_estimate),
            (member.t_events_error[0], sol.t_events_error[0]),
            (member.sol.error_estimate(times), sol.sol.error_estimate(times)),
        ):
            assert np.array_equal(ours, its)
    backwards = plmm.solve_batch(fun, span, y0, args=args[::-1], **options)
    assert np.array_equal(backwards.t_events[0], batch.t_events[0][::-1], equal_nan=True)


def test_an_event_ends_a_member_before_it_blows_up_on_an_endless_span():
    y0, high = np.linspace(0.01, 1, 1500)[:, None], crossing(50, terminal=True)
    options = {"args": [(0.0,)], "events": high, "samples": 0, "backend": "compiled"}
    batch = plmm.solve_batch(lambda t, y, _: y * y, (0, np.inf), y0, atol=1e-9, **options)
    assert batch.success and batch.status == 1
    np.testing.assert_allclose(batch.t_events[0], 1 / y0 - 1 / 50, rtol=1e-5)


def test_members_may_have_long_runs_or_doubtful_events():
    def event(t, y, rate):
        return y[1] if rate != 2 or t < 5 else np.nan

    rates = np.array([[1.0], [400.0], [2.0], [3.0]])
    options = {"args": rates, "events": event, "samples": 0, "backend": "compiled"}
    with pytest.warns(plmm.AccuracyWarning, match="event function 0 is NaN at t = 5"):
        batch = plmm.solve_batch(lambda t, y, w: [-w * y[1], w * y[0]], (0, 7), [1, 0], **options)
    assert len(batch[1].grid) > 4096
    for member, rate, end in zip(batch, rates[:, 0], [7, 7, 5, 7], strict=True):
        np.testing.assert_allclose(member.t_events[0], np.arange(0, end, np.pi / rate), atol=1e-5)


def test_an_event_function_gets_each_members_own_args():
    def reaches(t, y, c, level):
        return y[c] - level

    args = [(0, 0.5), (1, 0.5), (1, 1.5), (0, 0.25)]
    options = {"args": args, "events": reaches, "samples": 0, "backend": "compiled"}
    batch = plmm.solve_batch(lambda t, y, *_: [1, 2], (0, 1), [0, 0], **options)
    np.testing.assert_allclose(batch.t_events[0][:, 0], [0.5, 0.25, 0.75, 0.25])
    with pytest.raises(IndexError):
        plmm.solve_batch(
            lambda t, y, *_: [1, 2], (0, 1), [0, 0], **options | {"args": [*args, (2, 1.0)]}
        )


def heated(t, y, time):
    return [1 + (y[0] < 1) + (t > time) - y[1] / 2, 0.3 * y[0] - y[1] + np.sin(t)]


SAMPLED = {
    "lorenz": CASES["lorenz"],
    "both families": (van_der_pol, (0, 30), [2, 0], (0.2, 25), {"rtol": 1e-4}),
    "switches": (heated, (0, 1.5), [0.1, 0], (0.1, 0.4), {"discontinuities": [0.5]}),
    "backwards": (turning, (3, -1), [1j], (1, 9), {"method": "abm3", "rtol": 1e-4}),
}


@pytest.mark.filterwarnings("ignore::plmm.AccuracyWarning")
@pytest.mark.parametrize("noise", ["independent", "coherent"])
@pytest.mark.parametrize("case", SAMPLED)
def test_members_in_lanes_have_the_sample_paths_of_their_own_solves(case, noise):
    fun, span, y0, ends, options = SAMPLED[case]
    args = np.random.default_rng(2).uniform(*ends, (24, 1))
    starts = y0 + np.linspace(0, 0.01, 24)[:, None]
    options = {**options, "t_eval": np.linspace(*span, 9), "samples": 11, "noise": noise, "rng": 0}
    options |= {"backend": "compiled", "estimate_error": True}
    with mock.patch.object(adaptive, "solve", wraps=adaptive.solve) as run:
        batch = plmm.solve_batch(fun, span, starts, args=args, **options)
    assert run.call_count == 1
    for member, y, a in zip(batch, starts, args, strict=True):
        sol = plmm.solve(fun, span, y, args=a, **options)
        for name in ("y", "samples", "std", "error_estimate", "drifted_paths", "failed_paths"):
            assert np.array_equal(getattr(member, name), getattr(sol, name)), name
    streamed = plmm.solve_batch(fun, span, starts, args=args, keep_paths=False, **options)
    np.testing.assert_allclose(streamed.std, batch.std, rtol=1e-9)


def test_samples_in_lanes_survive_another_thread_that_fuses_their_kernel():
    def run():
        options = {"t_eval": [2], "samples": 11, "rng": 0, "backend": "compiled"}
        rates = np.linspace(0.5, 2, 12)[:, None]
        return plmm.solve_batch(lambda t, y, k: k * np.cos(y) - t, (0, 2), 1, args=rates, **options)

    def then_fused(*args):
        paths = set_up(*args)
        paths._binding.note(1e3)
        return paths

    undisturbed, set_up = run(), shared_steps.paths_at
    with mock.patch.object(shared_steps, "paths_at", then_fused):
        assert np.array_equal(run().samples, undisturbed.samples)


@pytest.mark.parametrize("keep_paths", [True, False])
def test_members_with_samples_may_fail_and_may_run_anywhere(keep_paths):
    y0 = np.append(np.linspace(-1, 0.2, 39), 1)[:, None]
    options = {"t_eval": [0.5, 2], "rng": 0, "backend": "compiled", "keep_paths": keep_paths}

    def run(**more):
        return plmm.solve_batch(lambda t, y: y * y, (0, 2), y0, **options, **more)

    batch = run(threads=1)
    assert batch.failed_members.tolist() == [39] and np.isfinite(batch.std[:39]).all()
    assert batch.std[39, 0, 0] > 0 and np.isnan(batch.std[39, 0, 1])
    with ThreadPoolExecutor(2) as pool:
        for other in (run(threads=3), run(executor=pool)):
            np.testing.assert_allclose(other.std, batch.std, rtol=1e-9)


@pytest.mark.parametrize("noise", ["independent", "coherent"])
def test_members_with_samples_need_no_output_times(noise):
    options = {"t_eval": [], "samples": 3, "noise": noise, "backend": "compiled"}
    batch = plmm.solve_batch(lambda t, y: -y, (0, 1), np.ones((9, 2)), **options)
    assert batch.samples.shape == (9, 3, 2, 0)


def test_stiff_members_samples_do_not_depend_on_the_threads():
    def run(**more):
        options = {"t_eval": [100], "samples": 4, "rng": 0, "backend": "compiled", **more}
        mus = np.linspace(60, 90, 30)[:, None]
        return plmm.solve_batch(van_der_pol, (0, 100), [2, 0], args=mus, **options)

    assert np.array_equal(run(threads=3).samples, run(threads=1).samples)
