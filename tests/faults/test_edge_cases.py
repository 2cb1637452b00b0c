"""Inputs that have broken other solvers, on both back ends."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import decay

import plmm


@pytest.fixture
def solve(backend):
    def run(fun=decay, t_span=(0, 1), y0=(1.0,), **options):
        defaults = {"method": "ab3", "step": 0.01, "samples": 5, "rng": 0, "backend": backend}
        return plmm.solve(fun, t_span, y0, **defaults | options)

    return run


@pytest.fixture(
    params=[{}, {"step": None, "method": None, "rtol": 1e-9}], ids=["fixed", "adaptive"]
)
def either(solve, request):
    return partial(solve, **request.param)


def ramp(t, y):
    return [2 * t]


@pytest.mark.parametrize(
    ("span", "step", "count"),
    [((0, 0.07), 0.01, 7), ((0, 0.3), 0.1, 3), ((1e6, 1e6 + 0.03), 0.01, 3), ((0, 1e-3), 1, 1)],
)
def test_rounding_in_the_span_adds_no_step(solve, span, step, count):
    sol = solve(t_span=span, step=step)
    assert len(sol.t) == count + 1 and sol.t[-1] == span[1]
    assert sol.y[0, -1] == pytest.approx(math.exp(span[0] - span[1]), rel=1e-3)


@given(
    st.floats(-100, 100).map(lambda x: round(x, 20)),
    st.floats(-3, 3).map(lambda x: round(x, 20)),
    st.floats(0.05, 5),
    st.sampled_from(["ab5", "am2", None]),
)
def test_fun_is_only_called_inside_the_span(start, length, step, method):
    low, high = sorted((start, start + length))

    def guarded(t, y):
        assert low <= t <= high
        return [1.0]

    options = {"step": step} if method else {}
    sol = plmm.solve(guarded, (start, start + length), 0, method, samples=2, **options)
    assert sol.t[-1] == start + length
    np.testing.assert_allclose(sol.samples[:, 0] - (sol.t - start), 0, atol=1e-12)


def test_a_span_shorter_than_the_history(solve):
    sol = solve(lambda t, y: [np.where((t < 5) | (t > 5.02), np.nan, 1.0)], (5, 5.02), method="ab5")
    np.testing.assert_allclose(sol.samples[:, 0], [[1, 1.01, 1.02]] * 5, rtol=1e-14)


def test_the_step_is_shortened_to_divide_the_span(solve):
    sol = solve(ramp, y0=0, step=0.3)
    assert sol.step == 0.25 and sol.y[0, -1] == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("t_eval", [None, [2]])
def test_an_empty_span(either, t_eval):
    sol = either(t_span=(2, 2), t_eval=t_eval, dense_output=True)
    assert sol.success and sol.t.tolist() == [2] and (sol.samples == 1).all() and not sol.std.any()
    assert sol.sol(2) == [1]


def test_backward_time(either):
    sol = either(ramp, (2, 0), 4, t_eval=[1.5, 0.5])
    np.testing.assert_allclose(sol.samples[:, 0], [[2.25, 0.25]] * 5, rtol=1e-7)


def test_one_rounding_error_past_the_end_is_the_end(either):
    assert either(t_span=(0, 0.3), t_eval=[3 * 0.1]).y[0, 0] == pytest.approx(0.740818, abs=1e-6)
    assert either(t_eval=[]).samples.shape == (5, 1, 0)


def test_interpolation_keeps_the_order(solve):
    sol = solve(lambda t, y: [3 * t**2], y0=0, step=0.1, method="ab4", t_eval=[0.05, 0.55])
    np.testing.assert_allclose(sol.samples[:, 0], [[0.000125, 0.166375]] * 5, atol=1e-15)


@pytest.mark.parametrize("y0", [np.array([1]), (1,), 1, np.float32(1), [Fraction(1)]])
def test_y0_in_any_form(solve, y0):
    sol = solve(lambda t, y: [-y[0]], y0=y0)
    assert sol.y.dtype == float and np.array_equal(sol.y, solve().y)


@pytest.mark.parametrize("y0", [1 + 0j, 1.0])
def test_complex_states(either, y0):
    sol = either(lambda t, y: 1j * y, (0, np.pi), y0)
    np.testing.assert_allclose(sol.samples[..., -1], -1, atol=1e-5)
    np.testing.assert_allclose(sol.std, sol.samples.std(axis=0, ddof=1), atol=1e-15)


def test_a_real_state_that_turns_complex_later_is_refused():
    with pytest.raises(TypeError, match="make y0 complex"):
        plmm.solve(lambda t, y: 1j * y if t > 0.5 else y, (0, 1), 1.0, step=0.1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_fun_may_overwrite_y(solve, vectorized):
    def overwrites(t, y):
        y *= -1
        return y

    y0 = np.ones(1)
    assert np.array_equal(solve(overwrites, y0=y0, vectorized=vectorized).samples, solve().samples)
    assert y0 == 1


def test_fun_may_return_the_same_buffer(solve):
    buffer = np.zeros(1)

    def reuses(t, y):
        buffer[:] = -y
        return buffer

    assert np.array_equal(solve(reuses).samples, solve().samples)


@pytest.mark.parametrize("value", [[0.0], 0.0, [0.0] * 3, [[0.0, 0.0]]])
def test_a_wrong_shape_names_both(solve, value):
    with pytest.raises(ValueError, match=r"shape \(.*\), but y has shape \(2,\)"):
        solve(lambda t, y: value, y0=[1, 2])


def test_a_shape_that_goes_wrong_later_is_not_broadcast():
    with pytest.raises(ValueError, match="shape"):
        plmm.solve(lambda t, y: y[:1] if t > 0.5 else y, (0, 1), [1, 2], step=0.1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_constant_entry(solve, vectorized):
    sol = solve(lambda t, y: [y[1], -1], y0=[0, 0], vectorized=vectorized)
    np.testing.assert_allclose(sol.samples[..., -1], [[-0.5, -1]] * 5, rtol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y0": [np.nan]}, "y0 must be finite, got .*nan"),
        ({"y0": np.ma.masked_array([1.0, 2.0], [0, 1])}, "masked"),
        ({"t_eval": [0.5, np.ma.masked]}, "masked"),
        ({"samples": 5 * 10**8, "step": None}, "GB"),
        ({"y0": []}, "not empty"),
        ({"y0": [[1.0]]}, "one-dimensional"),
        ({"y0": "1"}, "numbers"),
        ({"step": np.nan}, "step must be positive.*nan"),
        ({"step": 0}, "step must be positive"),
        ({"step": -0.1}, "-0.1"),
        ({"step": 1e-300}, "limit is 1,000,000,000 steps"),
        ({"step": 1e-7, "t_span": (1e12, 1e12 + 1)}, "spacing of floats"),
        ({"t_span": (0, np.nan)}, "finite.*nan"),
        ({"t_span": (0, np.inf), "step": None}, "finite"),
        ({"t_span": (0, 5e-324)}, "rescale t"),
        ({"t_span": (0, 1, 2)}, "two real numbers"),
        ({"t_eval": [1.1]}, "within the span"),
        ({"t_eval": [0.5, 0.2]}, "sorted"),
        ({"method": "RK45"}, "'RK45'.*abP"),
        ({"method": "ab1000"}, "from 1 to 30"),
        ({"method": 3}, "abP"),
        ({"sample": 3}, "Did you mean samples"),
        ({"noise": "white"}, "'independent', 'coherent'; got 'white'"),
        ({"backend": "gpu"}, "'auto'"),
        ({"alpha": "guess"}, "'difference'"),
        ({"alpha": [1, 2]}, "shape"),
        ({"alpha": 1.0, "step": None}, "give a step"),
        ({"samples": -1}, "at least 0"),
        ({"samples": 2.5}, "integer"),
        ({"samples": 10**8, "step": 1e-5}, "GB.*t_eval"),
        ({"scale": -1}, "zero or positive"),
        ({"rng": 0.5}, "seed"),
        ({"threads": 0}, "at least 1"),
        ({"rtol": 1e-3}, "no effect"),
        ({"rtol": -1, "step": None}, "rtol"),
        ({"atol": [1, 1], "step": None}, "shape"),
        ({"max_step": 1e-300, "step": None}, "limit"),
        ({"jac": np.eye(1)}, "implicit"),
        ({"jac": np.eye(2), "method": "bdf2"}, "jac must have shape"),
        ({"args": 2.0}, r"args=\(2.0,\)"),
        ({"events": 3}, "function"),
        ({"fun": lambda t, y: None}, "must return numbers"),
        ({"fun": "-y"}, "must be a function"),
    ],
)
def test_misuse_is_refused_with_its_cause(solve, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**options)


def test_a_blow_up_keeps_what_was_computed(either):
    sol = either(lambda t, y: y**2, (0, 2), t_eval=np.linspace(0, 2, 41))
    assert not sol.success and sol.status == -1 and "blow up" in sol.message
    assert sol.y[0, 10] == pytest.approx(2, abs=1e-3) and 0.9 < sol.t[-1] < 1.15
    assert np.isfinite(sol.y).all() and sol.samples.shape == (5, 1, len(sol.t))


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt])
def test_paths_that_leave_the_domain_are_named_and_spoil_no_others(solve, root):
    run = partial(solve, lambda t, y: [-root(y[0])], (0, 1.99), samples=40)
    sol = run()
    assert sol.success and np.abs(sol.samples - (1 - sol.t / 2) ** 2).max() < 1e-10
    sol = run(alpha=1e4)
    lost = np.isnan(sol.samples[:, 0, -1])
    assert 0 < lost.sum() < 38 and sol.failed_paths.tolist() == np.flatnonzero(lost).tolist()
    assert not sol.success and f"{lost.sum()} of 40 paths" in sol.message and sol.t[-1] == 1.99
    assert sol.mean[0, -1] == pytest.approx(sol.samples[~lost, 0, -1].mean())
    assert np.isfinite([sol.std, sol.quantile(0.5)]).all()


def test_an_exception_in_fun_reaches_the_caller():
    def fails(t, y):
        return -y if t < 0.5 else int("mine")

    with pytest.raises(ValueError, match="mine"):
        plmm.solve(fails, (0, 1), 1, step=0.1)


@pytest.mark.parametrize("end", [0.1, 0.4, 1.0])
def test_a_stiff_problem_needs_an_implicit_method(solve, end):
    run = partial(solve, lambda t, y: -500 * y, (0, end), step=0.1)
    last = run(method="am1", samples=0).y[0, -1]
    assert last == pytest.approx(51.0 ** (-10 * end), rel=1e-12, abs=0)
    with pytest.warns(plmm.AccuracyWarning, match="is unstable for ab4"):
        run(method="ab4")


@pytest.mark.parametrize("noise", ["independent", "coherent"])
def test_path_k_depends_on_the_seed_and_k_alone(either, noise):
    run = partial(either, noise=noise)
    few, many = run(samples=8), run(samples=70, threads=2)
    assert len(set(few.samples[:, 0, -1])) == 8 and np.array_equal(few.samples, many.samples[:8])
    assert np.array_equal(run(samples=8, t_eval=[1]).samples[..., 0], few.samples[..., -1])
    assert np.array_equal(run(samples=8, rng=np.random.default_rng(0)).samples, few.samples)
    assert not np.array_equal(run(samples=8, rng=1).samples, few.samples)
