"""Resets at given times and at events, against closed forms."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import integrate
from support import decay, event, rms

import plmm

QUIET = {"samples": 0, "estimate_error": True}
PERIOD, DOSES, AT_REST = 10 * np.log(4), 12.0 * np.arange(28), 9 * np.sqrt(2 / 9.81)


def leaky(t, v, drive, threshold, rest):
    return (drive - v) / 10


def at_threshold(t, v, drive, threshold, rest):
    return v[0] - threshold


def to_rest(t, v, drive, threshold, rest):
    return [rest]


at_threshold.direction = 1
NEURON = {"args": (-45.0, -50.0, -65.0), "resets": [(at_threshold, to_rest)]}


def potential(t, drive=-45.0, threshold=-50.0, rest=-65.0, start=-65.0):
    first, period = (10 * np.log((drive - v) / (drive - threshold)) for v in (start, rest))
    later = drive + (rest - drive) * np.exp(-((t - first) % period) / 10)
    return np.where(t < first, drive + (start - drive) * np.exp(-t / 10), later)[None]


def absorption(t, y, rate, dose):
    return [-rate * y[0], rate * y[0] - 0.1 * y[1]]


def bolus(t, y, rate, dose):
    y[0] += dose
    return y


DRUG = {"args": (1.5, 100.0), "resets": [(DOSES, bolus)]}


def amounts(t, rate=1.5, dose=100.0):
    since = np.asarray(t)[:, None] - DOSES
    gut, blood = (np.exp(-k * abs(since)) * (since >= 0) for k in (rate, 0.1))
    return dose * np.array([gut.sum(1), rate / (rate - 0.1) * (blood - gut).sum(1)])


def falling(t, y, *args):
    return [y[1], -9.81]


def bounce(restitution=0.8, floor=0.0, direction=-1):
    ground = event(lambda t, y: y[0] - floor, direction=direction)
    return [(ground, lambda t, y: [y[0], -restitution * y[1]])]


def untraced(function):
    return event(
        lambda t, y, *args: function(t, np.frombuffer(y.tobytes()).copy(), *args), **vars(function)
    )


def without_traces(resets):
    return [
        (untraced(when) if callable(when) else when, untraced(change)) for when, change in resets
    ]


def is_true(real, estimated, within=1.5):
    return 1 / within < rms(real) / rms(estimated) < within


@pytest.mark.parametrize("method", [None, "bdf"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
class TestCalibration:
    def test_a_leaky_neuron(self, rtol, method):
        t = np.linspace(0, 1000, 201)
        sol = plmm.solve(leaky, (0, 1000), [-65], method, t, rtol=rtol, **NEURON, **QUIET)
        assert is_true(potential(t) - sol.y, sol.error_estimate)
        assert is_true(PERIOD * np.arange(1, 73) - sol.t_resets[0], sol.t_resets_error[0])

    def test_boluses(self, rtol, method):
        t = np.arange(337.0)
        sol = plmm.solve(absorption, (0, 336), [0, 0], method, t, rtol=rtol, **DRUG, **QUIET)
        assert is_true(amounts(t) - sol.y, sol.error_estimate)
        assert np.array_equal(sol.t_resets, [DOSES]) and not np.any(sol.t_resets_error)

    def test_a_ball(self, rtol, method):
        t = np.linspace(0, 3.9, 40)
        sol = plmm.solve(falling, (0, 3.9), [1, 0], method, t, rtol=rtol, resets=bounce(), **QUIET)
        impacts = AT_REST * (1 - 8 / 9 * 0.8 ** np.arange(len(sol.t_resets[0])))
        count = impacts.searchsorted(t)
        since = t - np.append(-AT_REST / 9, impacts)[count]
        speed = np.sqrt(2 * 9.81) * 0.8**count
        exact = [speed * since - 9.81 / 2 * since**2, speed - 9.81 * since]
        assert len(impacts) == 14 and is_true(exact - sol.y, sol.error_estimate)
        assert is_true(impacts - sol.t_resets[0], sol.t_resets_error[0])

    def test_izhikevichs_neuron(self, rtol, method):
        def fun(t, y):
            return [0.04 * y[0] ** 2 + 5 * y[0] + 150 - y[1], 0.02 * (0.2 * y[0] - y[1])]

        def change(t, y):
            return [-50, y[1] + 2]

        peak, t = event(lambda t, y: y[0] - 30, direction=1, terminal=True), np.arange(1.0, 201)
        start, y, spikes, exact = 0, [-65, -13], [], []
        while start < 200:
            piece = integrate.solve_ivp(
                fun, (start, 200), y, "DOP853", t[t > start], events=peak, rtol=1e-13, atol=1e-13
            )
            exact += list(np.transpose(piece.y))
            spikes += list(piece.t_events[0])
            start, y = (spikes[-1], change(0, piece.y_events[0][0])) if piece.status else (200, y)
        options = {"rtol": rtol, "resets": [(peak, change)], **QUIET}
        sol = plmm.solve(fun, (0, 200), [-65, -13], method, t, **options)
        assert is_true(np.transpose(exact) - sol.y, sol.error_estimate)
        assert len(spikes) > 20 and is_true(spikes - sol.t_resets[0], sol.t_resets_error[0])


@pytest.mark.parametrize("traced", [True, False])
def test_every_back_end_finds_the_spikes_and_doses(backend, traced):
    for fun, y0, options, exact in (
        (leaky, [-65], NEURON, potential),
        (absorption, [0, 0], DRUG, amounts),
    ):
        options = options if traced else options | {"resets": without_traces(options["resets"])}
        sol = plmm.solve(
            fun, (0, 60), y0, t_eval=np.arange(61.0), backend=backend, **options, **QUIET
        )
        np.testing.assert_allclose(sol.y + sol.error_estimate, exact(sol.t), rtol=1e-6, atol=1e-8)
        assert sol.success and sol.t_events is None and sol.backend == backend


@pytest.mark.parametrize(
    "options", [{}, {"method": "bdf"}, {"step": 0.25}, {"step": 0.1, "method": "bdf2"}]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_an_output_is_the_state_after_and_a_repeated_one_before_and_after(backend, options, sign):
    def solve(t_eval, **more):
        resets = [(sign * np.array([0, 0.1 + 0.2, 1, 5, -1]), lambda t, y: y + 1)]
        more |= {"resets": resets, "backend": backend, **options, **QUIET}
        return plmm.solve(lambda t, y: 0 * y, (0, sign), [0], t_eval=t_eval, **more)

    for t, wanted in (
        ([0, 0.3, 0.5, 1], [1, 2, 2, 3]),
        ([0, 0, 0.3, 0.3, 1, 1], [0, 1, 1, 2, 2, 3]),
    ):
        sol = solve(sign * np.array(t))
        assert sol.y[0].tolist() == wanted and not sol.error_estimate.any()
        assert np.array_equal(sol.t, sign * np.array(t))
    sol = solve(None, dense_output=True)
    at_resets = np.isin(sol.t, sol.t_resets[0])
    assert sol.y[0, at_resets].tolist() == [0, 1, 1, 2, 2, 3] and not sol.error_estimate.any()
    times = sign * np.array([0, 0.2, 0.1 + 0.2, 0.9, 1])
    assert sol.sol(times)[0].tolist() == [1, 1, 2, 2, 3] == [sol.sol(float(t))[0] for t in times]


def test_resets_at_one_instant_apply_in_the_lists_order(backend):
    def at_one(t, y):
        return t - 1

    add, double = (lambda t, y: y + 1), (lambda t, y: 2 * y)
    for resets, wanted in (
        ([(1, add), (1.0, double)], 4),
        ([([1], double), ([1, 1], add)], 4),
        ([(at_one, add), (at_one, double)], 4),
        ([(at_one, double), (1, add)], 3),
        ([(1, add), (at_one, double)], 4),
        ([([], add)], 1),
        ([], 1),
    ):
        for end in (1, 2):
            sol = plmm.solve(lambda t, y: 0, (0, end), 1, resets=resets, samples=0, backend=backend)
            assert sol.y[0, -1] == wanted and sol.success and len(sol.t_resets) == len(resets)


def test_an_empty_span_takes_its_reset():
    for options in ({}, {"step": 1}):
        sol = plmm.solve(decay, (2, 2), 1, resets=[(2, lambda t, y: y + 1)], **options, **QUIET)
        assert sol.y.tolist() == [[1, 2]]


def test_a_reset_that_triggers_another_is_followed(backend):
    """A dose pushes the first over its threshold, and each spike pushes the next."""

    def spike(k):
        change = lambda t, y: y * (np.arange(3) != k) + 2 * (np.arange(3) == k + 1)  # noqa: E731
        return event(lambda t, y: y[k] - 1, direction=1), change

    resets = [spike(2), spike(0), spike(1), ([1, 2], lambda t, y: y + np.array([5, 0, 0]))]
    options = {"t_eval": [1, 1, 3], "resets": resets, "backend": backend, **QUIET}
    sol = plmm.solve(decay, (0, 3), [0.5, 0.5, 0.5], **options)
    assert np.array_equal(sol.t_resets, [[1, 2]] * 4) and not sol.y[:, 1:].any()
    np.testing.assert_allclose(sol.y[:, 0], 0.5 / np.e, 1e-5)


def test_identical_neurons_fire_together():
    def own(k):
        return event(lambda t, v: v[k] + 50, direction=1), lambda t, v: np.where(
            np.arange(5) == k, -65, v
        )

    options = {"resets": [own(k) for k in range(5)], **QUIET}
    sol = plmm.solve(lambda t, v: (-45 - v) / 10, (0, 1000), [-65] * 5, **options)
    assert sol.success and np.ptp(sol.t_resets, axis=0).max() == 0 and len(sol.t_resets[4]) == 72


@pytest.mark.parametrize("direction", [-1, 0])
@pytest.mark.parametrize("floor", [0, 1000])
@pytest.mark.parametrize("restitution", [0.8, 0.1, 0])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3, "atol": 1e-6}, {"rtol": 1e-12, "atol": 0}])
def test_a_ball_that_comes_to_rest_ends_the_run(restitution, floor, direction, options):
    resets = bounce(restitution, floor, direction)
    sol = plmm.solve(falling, (0, 10), [floor + 1, 0], resets=resets, **options, **QUIET)
    at_rest = np.sqrt(2 / 9.81) * (1 + restitution) / (1 - restitution)
    assert sol.status == -1 and "endless" in sol.message and sol.nfev < 10_000
    assert sol.t[-1] == pytest.approx(at_rest, abs=2e-3) and sol.y[0].min() > floor - 1e-9


def test_two_resets_that_undo_each_other_are_endless():
    high, low = (event(lambda t, y, s=s: s * y[0] - 1, direction=1) for s in (1, -1))
    resets = [(high, lambda t, y: [-2]), (low, lambda t, y: [2])]
    sol = plmm.solve(lambda t, y: 1, (0, 5), 0, t_eval=[0.5, 2], resets=resets, **QUIET)
    assert "endless" in sol.message and sol.t.tolist() == [0.5]


@pytest.mark.parametrize("direction", [0, 1])
def test_a_reset_that_only_counts_lets_the_path_through(direction):
    resets = [(event(lambda t, y: y[0], direction=direction), lambda t, y: y + np.array([0, 0, 1]))]
    sol = plmm.solve(lambda t, y: [y[1], -y[0], 0], (0, 100), [1, 0, 0], resets=resets, **QUIET)
    assert sol.y[2, -1] == (16 if direction else 32) and abs(sol.y[0, -1] - np.cos(100)) < 1e-4


def test_a_trigger_in_time_alone_fires_once_at_each_zero(backend):
    resets = [(lambda t, y: np.sin(np.pi * t), lambda t, y: y + 1)]
    sol = plmm.solve(lambda t, y: 0, (0, 30.5), 0, resets=resets, backend=backend, **QUIET)
    assert sol.t_resets[0] == pytest.approx(np.arange(1, 31))


def test_a_ball_that_is_thrown_up_from_the_floor_does_not_bounce_at_once():
    for direction in (0, -1):
        sol = plmm.solve(falling, (0, 2.5), [0, 9.81], resets=bounce(0.8, 0, direction), **QUIET)
        assert sol.t_resets[0] == pytest.approx([2])


def test_events_see_the_resets_and_a_terminal_one_ends_the_run():
    (ground, change), top = bounce()[0], event(lambda t, y: y[1] + 1, direction=-1)
    third = event(lambda t, y: y[0], direction=-1, terminal=3)
    options = {"events": [top, third], "resets": [(ground, change), (9, change)], **QUIET}
    sol = plmm.solve(falling, (0, 10), [1, 0], **options)
    assert sol.status == 1 and list(map(len, sol.t_events + sol.t_resets)) == [3, 3, 2, 0]
    assert sol.t[-1] == pytest.approx(AT_REST * (1 - 8 / 9 * 0.64))
    toxic = event(lambda t, y, *args: y[0] - 50, terminal=True)
    sol = plmm.solve(absorption, (-1, 30), [0, 0], events=toxic, **DRUG, **QUIET)
    assert sol.t_events[0].tolist() == [0] and sol.y[0, -1] == 100


def test_a_reset_may_move_the_state_across_a_switch_of_fun():
    options = {"resets": [([1, 2], lambda t, y: y + 5)], "t_eval": [1, 2, 9], **QUIET}
    sol = plmm.solve(lambda t, y: [-2.0 if y[0] > 1 else 0.0], (0, 9), 0, **options)
    np.testing.assert_allclose(sol.y[0], [5, 8, 1], 1e-8)


def test_a_run_that_turns_stiff_keeps_its_resets():
    def fun(t, y, *args):
        return [(-45 - y[0]) / 10, 1e4 * (y[0] - y[1])]

    options = NEURON | {"resets": [(at_threshold, lambda t, y, *args: [-65, y[1]])], **QUIET}
    sol = plmm.solve(fun, (0, 200), [-65, -65], **options)
    assert sol.method == "adams and bdf"
    assert is_true(PERIOD * np.arange(1, 15) - sol.t_resets[0], sol.t_resets_error[0])


def test_complex_states():
    resets = [(1, lambda t, y: 1j * y), (lambda t, y: abs(y[0]) - 0.25, lambda t, y: 2 * y)]
    for backend in ("numpy", "compiled"):
        sol = plmm.solve(decay, (0, 2), [1 + 0j], resets=resets, backend=backend, **QUIET)
        assert sol.y[0, -1] == pytest.approx(2j * np.exp(-2), 1e-5)


@pytest.mark.parametrize("t_eval", [None, np.linspace(0, 300, 61)])
def test_gtol_holds_across_spikes(t_eval):
    sol = plmm.solve(leaky, (0, 300), [-65], t_eval=t_eval, gtol=1e-7, samples=0, **NEURON)
    is_clear = abs(sol.t[:, None] - sol.t_resets[0]).min(axis=1) > 1e-6
    assert sol.success and abs(potential(sol.t) - sol.y)[:, is_clear].max() < 1e-7


def test_the_nodes_and_dense_output_show_each_spike_and_give_no_warning():
    sol = plmm.solve_ivp(leaky, (0, 1000), [-65], dense_output=True, **NEURON)
    twice = np.flatnonzero(np.diff(sol.t) == 0)
    assert np.array_equal(sol.t[twice], sol.t_resets[0]) and len(sol["t_resets_error"][0]) == 72
    np.testing.assert_allclose([sol.y[0, twice], sol.y[0, twice + 1]], [[-50] * 72, [-65] * 72])
    t = PERIOD * (np.arange(72) + 0.5)
    assert is_true(potential(t) - sol.sol(t), sol.sol.error_estimate(t))


@pytest.mark.parametrize(
    ("fun", "y0", "options"),
    [
        (leaky, [-65], NEURON),
        (absorption, [0, 0], DRUG),
        (absorption, [0, 0], DRUG | {"step": 0.1}),
        (
            leaky,
            [-65],
            NEURON | {"resets": [*NEURON["resets"], ([0, 30, 100], lambda t, v, *a: v - 3)]},
        ),
    ],
)
def test_sample_paths_cross_the_resets(backend, fun, y0, options):
    t = np.sort([*np.arange(0, 101.0, 2), 24, 30])
    options = options | {"t_eval": t, "rng": 0, "backend": backend, "dense_output": True}
    sol = plmm.solve(
        fun, (0, 100), y0, noise="coherent", samples=40, estimate_error=True, **options
    )
    z = (sol.samples - sol.y)[:, 0, -2] / sol.error_estimate[0, -2]
    gaps = sol.samples - sol.y - np.multiply.outer(z, sol.error_estimate)
    assert 0.7 < z.std() < 1.3 and abs(gaps).max() < 0.02 * abs(sol.error_estimate).max()
    np.testing.assert_allclose(sol.sol.samples([2, 26, 100]), sol.samples[..., [1, 14, -1]], 1e-9)
    noisy = plmm.solve(fun, (0, 100), y0, samples=4, **options)
    assert noisy.success and 0 < abs(noisy.samples - sol.y).max() < 0.1


def test_each_coherent_path_has_one_sharp_spike_at_a_time_of_its_own():
    near = event(lambda t, v, *args: v[0] + 50.5, direction=1)
    options = {"rtol": 1e-3, "noise": "coherent", "rng": 0, "estimate_error": True, **NEURON}
    first = plmm.solve(leaky, (0, 200), [-65], events=near, samples=20, **options)
    spike, error = first.t_resets[0][-1], abs(first.t_resets_error[0][-1])
    assert first.sample_t_events[0][:, 13].std() == pytest.approx(error, rel=0.4)
    t = spike + error * np.linspace(-4, 4, 41)
    paths = plmm.solve(leaky, (0, 200), [-65], t_eval=t, **options).samples[:, 0]
    assert np.minimum(abs(paths + 50), abs(paths + 65)).max() < 2 * 8 * error  # the slope is 2
    assert t[(paths < -60).argmax(axis=1)].std() == pytest.approx(error, rel=0.3)


def by_differences(function, values):
    steps = 1e-6 * np.eye(len(values))
    return np.array([(function(*(values + e)) - function(*(values - e))) / 2e-6 for e in steps])


@pytest.mark.parametrize("traced", [True, False])
def test_sensitivities_through_spikes(backend, traced):
    t, options = np.arange(5.0, 100, 10), dict(NEURON)
    options["resets"] = options["resets"] if traced else without_traces(options["resets"])
    options |= {"rtol": 1e-10, "atol": 1e-10, "samples": 0, "backend": backend, "t_eval": t}
    sol = plmm.solve(leaky, (0, 100), [-60], sensitivities=True, **options)
    exact = by_differences(lambda *x: potential(t, *x), np.array([-45.0, -50, -65, -60]))
    np.testing.assert_allclose([*sol.dy_dargs, *sol.dy_dy0], exact, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("steps", [{"rtol": 1e-10}, {"step": 0.01, "method": "abm6"}])
def test_sensitivities_through_doses(traced, steps):
    t, options = np.arange(0.0, 50, 3), dict(DRUG)
    options["resets"] = options["resets"] if traced else without_traces(options["resets"])
    sol = plmm.solve(
        absorption, (0, 50), [0, 0], t_eval=t, samples=0, sensitivities=True, **options, **steps
    )
    exact = by_differences(lambda *x: amounts(t, *x), np.array([1.5, 100]))
    np.testing.assert_allclose(sol.dy_dargs, exact, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("traced", [True, False])
def test_sensitivities_through_a_chain_a_moving_trigger_and_a_change_that_reads_t(traced):
    def fun(t, y, a, b):
        return [a - 0.1 * y[0], np.sin(t) - y[1] * y[2], -y[2] if y[1] > 0.4 else 0.3]

    first = event(lambda t, y, a, b: y[0] - b - 0.1 * np.sin(t), direction=1)
    second = event(lambda t, y, a, b: y[1] - 4, direction=1)
    resets = [
        (first, lambda t, y, a, b: [0.1 * t, y[1] + 9 * a, y[2]]),
        (first, lambda t, y, a, b: [y[0], y[1], y[2] + y[0] * b]),
        (second, lambda t, y, a, b: [y[0], y[1] / 10, y[2] * np.cos(y[1] / 10)]),
        (2.5, lambda t, y, a, b: [y[0] / b, y[1], y[2]]),
    ]
    options = {"t_eval": [1, 3, 5], "samples": 0, "rtol": 1e-12, "atol": 1e-13}

    def solve(a, b, resets=resets, **more):
        return plmm.solve(fun, (0, 5), [0, 1, 0.5], args=(a, b), resets=resets, **options, **more)

    own = [(untraced(first), untraced(resets[0][1]))]
    own += [(own[0][0], untraced(resets[1][1])), *without_traces(resets[2:])]
    sol = solve(1.0, 1.3, resets if traced else own, sensitivities=True)
    assert len(sol.t_resets[2]) >= 3
    exact = by_differences(lambda *x: solve(*x).y, np.array([1.0, 1.3]))
    np.testing.assert_allclose(
        sol.dy_dargs, exact, rtol=0, atol=(1e-5 if traced else 1e-3) * abs(exact).max()
    )


def test_sensitivities_at_the_nodes_give_no_warning():
    sol = plmm.solve(leaky, (0, 100), [-65], samples=0, sensitivities=True, **NEURON)
    assert np.isfinite(sol.dy_dargs).all() and "Warning" not in sol.message


@pytest.mark.parametrize("count", [3, 70])
def test_members_of_a_batch_and_of_a_compiled_solver_have_their_own_resets(count):
    args = [(drive, -50.0, -65.0) for drive in np.linspace(-49, -30, count)]
    resets = [*NEURON["resets"], ([0, 20, 100], lambda t, v, drive, *rest: v + drive / 20)]
    options = {"t_eval": np.arange(0, 101.0, 10), "resets": resets, **QUIET}
    solver = plmm.compile(leaky, (0, 100), [-65], args=args[0], **options)
    batch = solver.batch(args=args)
    for k in (0, 1, count - 1):
        for sol in (
            plmm.solve(leaky, (0, 100), [-65], args=args[k], **options),
            solver(args=args[k]),
        ):
            assert np.array_equal(sol.y, batch.y[k]) and np.array_equal(
                sol.error_estimate, batch.error_estimate[k]
            )
            assert np.array_equal(sol.t_resets[0], batch.t_resets[0][k, : len(sol.t_resets[0])])
    assert np.isnan(batch.t_resets_error[0][0, -1]) and batch.t_resets[1].shape == (count, 3)
    assert np.array_equal(pickle.loads(pickle.dumps(batch)).t_resets[1], batch.t_resets[1])


def test_a_compiled_solver_takes_other_spans_and_fixed_steps_on_an_executor():
    solver = plmm.compile(absorption, (0, 30), [0, 0], t_eval=[30], **DRUG, **QUIET)
    for end in (30, 24, 100, 100):
        assert solver(t_span=(0, end), t_eval=[end]).y == pytest.approx(amounts([end]), 1e-5)
    options = {"step": 0.05, "t_eval": [24, 30], "samples": 40, "rng": 0, **DRUG}
    with ProcessPoolExecutor(1) as executor:
        far = plmm.solve(absorption, (0, 30), [0, 0], executor=executor, **options)
    near = plmm.compile(absorption, (0, 30), [0, 0], **options)()
    np.testing.assert_allclose(far.samples, near.samples, rtol=1e-9)


def test_a_loop_of_calls_sees_each_change_of_its_resets():
    times, level = np.array([1.0]), event(lambda t, y: y[0] - 0.5, direction=-1)

    def adding(dose):
        return [(times, lambda t, y: y + dose)]

    for dose in (1, 1, 2, 2, 3):
        times += 0.1
        sol = plmm.solve_ivp(lambda t, y: 0 * y, (0, 2), [0], resets=adding(dose))
        assert sol.y[0, -1] == dose and sol.t_resets[0] == times
    resets = [(level, lambda t, y: [1])]
    for level.direction in (-1, -1, -1, 1, 1, -1):
        sol = plmm.solve_ivp(decay, (0, 2), [1], resets=resets)
        assert len(sol.t_resets[0]) == 2 * (level.direction < 0)


@pytest.mark.parametrize(
    ("fun", "y0", "options", "exact"),
    [(absorption, [0, 0], DRUG, amounts), (leaky, [-65], NEURON, potential)],
)
def test_a_likelihood_and_its_gradient(fun, y0, options, exact):
    t, truth = np.arange(0.0, 50, 4), np.array(options["args"])
    data = exact(t, *truth) + np.cos(t)
    like = plmm.Likelihood(fun, (0, 50), y0, t, data, sigma=1, rtol=1e-10, **options)

    def closed_form(*x):
        return -((exact(t, *x) - data) ** 2 + np.log(2 * np.pi)).sum() / 2

    value, gradient = like.value_and_gradient([truth, truth * 1.001])
    assert value == pytest.approx([closed_form(*truth), closed_form(*truth * 1.001)], 1e-7)
    np.testing.assert_allclose(gradient[0], by_differences(closed_form, truth), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"step": 0.1}])
def test_a_reset_that_is_not_finite_keeps_what_came_before(backend, options):
    options = {"resets": [([1, 1.5], lambda t, y: np.log(-y))], "backend": backend, **options}
    sol = plmm.solve(decay, (0, 2), 1, t_eval=[0.5, 1, 2], samples=0, **options)
    assert not sol.success and "not finite" in sol.message and sol.t.tolist() == [0.5]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"resets": (1.0, decay)}, "list of pairs"),
        ({"resets": decay}, "list of pairs"),
        ({"resets": [(decay, 1.0)]}, "list of pairs"),
        ({"resets": [(np.nan, decay)]}, "times of reset 0"),
        ({"resets": [([[1, 2]], decay)]}, "flat list"),
        ({"resets": [(1, decay), (lambda t, y: y[0], decay)], "step": 0.1}, "step.*reset 1"),
        ({"resets": [(1, lambda t, y: None)]}, "must return the new state"),
        ({"resets": [(1, lambda t, y: y[:1])]}, "2 real numbers"),
        ({"resets": [(1, lambda t, y: 1j * y)]}, "2 real numbers"),
        ({"resets": [(lambda t, y: y, decay)]}, "one real number"),
    ],
)
def test_bad_resets_are_named(backend, options, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        plmm.solve(decay, (0, 2), [1, 2], backend=backend, samples=0, **options)


def test_an_error_in_a_change_is_raised(backend):
    with pytest.raises(KeyError):
        plmm.solve(decay, (0, 2), 1, resets=[(1, lambda t, y: {}[t])], backend=backend)


@pytest.mark.parametrize("method", [None, "bdf"])
def test_a_fused_kernel_with_timed_resets_finds_the_c_library(method):
    options = {"resets": [([1], lambda t, y: np.arctan(y))], "t_eval": [2], "method": method}
    solver = plmm.compile(lambda t, y: np.tan(0 * y + 1), (0, 2), [0], samples=0, **options)
    assert solver().y[0, 0] == pytest.approx(np.arctan(np.tan(1)) + np.tan(1))
