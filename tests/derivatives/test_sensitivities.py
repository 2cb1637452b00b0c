"""Sensitivities against closed forms, which SymPy differentiates, and against complex steps."""

import warnings

import numpy as np
import pytest
import sympy
from scipy import integrate, linalg, sparse

import plmm

TIGHT = {"rtol": 1e-10, "atol": 1e-12, "samples": 0, "sensitivities": True}
T, A, B, Y0 = sympy.symbols("t a b y0", real=True)


def opaque(fun):
    """The same function, in a form that cannot be traced."""
    calls = []
    return lambda t, y, *args: calls.clear() or calls.append(t) or fun(t, y, *args)


def exact(formula, times, a, b, y0):
    slopes = [sympy.lambdify((T, A, B, Y0), formula.diff(x), "math") for x in (A, B, Y0)]
    return np.array([[[slope(t, a, b, y0) for t in times]] for slope in slopes])


def both(sol):
    return np.concatenate([sol.dy_dargs, sol.dy_dy0], axis=-3)


exp = sympy.exp
FALL = sympy.log(Y0 / B) / A  # the time at which a decay reaches b
# Each is fun, then y at times beyond all its switches.
CASES = {
    "logistic": (
        lambda t, y, a, b: a * y * (1 - y / b),
        B / (1 + (B / Y0 - 1) * exp(-A * T)),
    ),
    "a start that a parameter sets": (
        lambda t, y, a, b: (2.0 if t > a else 0.0) - b * y,
        Y0 * exp(-B * T) + 2 * (1 - exp(-B * (T - A))) / B,
    ),
    "a pulse at the time of another switch": (
        lambda t, y, a, b: [(a <= t < a + b / 9) * 3.0 + (t >= 0.75) * 5.0 - y[0]],
        (Y0 + 3 * (exp(A + B / 9) - exp(A))) * exp(-T) + 5 * (1 - exp(0.75 - T)),
    ),
    "a threshold": (
        lambda t, y, a, b: -a * y if y[0] > b else -0.1 * y,
        B * exp(-(T - FALL) / 10),
    ),
    "a kink": (lambda t, y, a, b: -a * np.maximum(y, b), B - A * B * (T - FALL)),
    "a period": (lambda t, y, a, b: [b * (t % (2 * a) < 0.25)], Y0 + 0.5 * B + 0 * A),
    "a switch within a switch": (
        lambda t, y, a, b: [max(4.0 * (t > a), b)],
        Y0 + B * A + 4 * (T - A),
    ),
}
TIMES = [2.0, 2.9]


@pytest.mark.parametrize("method", [None, "bdf"])
@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case, method, backend):
    fun, formula = CASES[case]
    options = TIGHT | {"method": method, "backend": backend, "t_eval": TIMES}
    sol = plmm.solve(fun, (0, 2.9), 1.0, args=(0.75, 0.5), **options)
    np.testing.assert_allclose(both(sol), exact(formula, TIMES, 0.75, 0.5, 1), atol=1e-7)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("rtol", "error"), [(1e-10, 5e-5), (1e-3, 5e-4)])
def test_differences_also_see_jumps(case, rtol, error):
    fun, formula = CASES[case]
    options = TIGHT | {"rtol": rtol, "atol": rtol / 100, "t_eval": TIMES, "max_step": 0.02}
    sol = plmm.solve(opaque(fun), (0, 2.9), 1.0, args=(0.75, 0.5), **options)
    np.testing.assert_allclose(both(sol), exact(formula, TIMES, 0.75, 0.5, 1), atol=error)


@pytest.mark.parametrize("case", ["a pulse at the time of another switch", "a threshold"])
def test_a_batch_in_lanes(case):
    (fun, formula), rng = CASES[case], np.random.default_rng(0)
    args, y0 = rng.uniform([0.6, 0.4], [0.9, 0.6], (40, 2)), rng.uniform(0.8, 1.1, (40, 1))
    solver = plmm.compile(fun, (0, 2.9), 1.0, args=(1.0, 1.0), t_eval=TIMES, **TIGHT)
    found = both(solver.batch(y0, args=args))
    for k in (0, 17, 39):
        np.testing.assert_allclose(found[k], exact(formula, TIMES, *args[k], *y0[k]), atol=1e-7)


def test_a_named_discontinuity_and_backward_time():
    fun, formula = CASES["a start that a parameter sets"]
    options = TIGHT | {"args": (0.75, 0.5), "discontinuities": [0.75]}
    sol = plmm.solve(fun, (0, 2.9), 1.0, t_eval=TIMES, **options)
    np.testing.assert_allclose(both(sol), exact(formula, TIMES, 0.75, 0.5, 1), atol=1e-7)
    sol = plmm.solve(lambda t, y, a, b: [b * (t > a)], (2, 0), 0.0, **options)
    np.testing.assert_allclose(both(sol)[:, 0, -1], [0.5, -1.25, 1], atol=1e-9)


def robertson(t, y, slow, fast, fastest):
    made, back, lost = slow * y[0], fast * y[1] * y[2], fastest * y[1] * y[1]
    return [back - made, made - back - lost, lost]


@pytest.mark.parametrize(("form", "error"), [(lambda f: f, 1e-6), (opaque, 1e-4)])
def test_robertson_against_complex_steps(form, error):
    point, times = np.array([0.04, 1e4, 3e7, 1, 0, 0]), [0.01, 40, 1e4]
    options = TIGHT | {"t_eval": times, "atol": 1e-16, "args": point[:3]}
    found = both(plmm.solve(form(robertson), (0, 1e4), point[3:], **options))
    for k, nudge in enumerate(1e-30j * np.eye(6)):

        def parts(t, y, z=(point + nudge)[:3]):
            f = np.array(robertson(t, y[:3] + 1e-30j * y[3:], *z))
            return np.append(f.real, 1e30 * f.imag)

        start, size = np.append(point[3:], np.eye(6)[k, 3:]), np.abs(found[k]).max(axis=1)
        atol = np.append([1e-14, 1e-18, 1e-14], 1e-10 * size)
        wanted = integrate.odeint(
            parts, start, [0, *times], rtol=1e-11, atol=atol, tfirst=True, mxstep=10**5
        )
        assert (np.abs(found[k] - wanted[1:, 3:].T).max(axis=1) < error * size).all()


def test_fixed_steps_give_the_derivative_of_the_discrete_path(backend):
    options = {"method": "ab1", "step": 0.25, "sensitivities": True, "backend": backend}
    sol = plmm.solve(lambda t, y, k: -k * y, (0, 1), 3.0, args=(2,), **options)
    np.testing.assert_allclose(both(sol)[:, 0, -1], [-3 * 0.5**3, 0.5**4], rtol=1e-13)
    with pytest.raises(ValueError, match="Leave out the step"):
        plmm.solve(CASES["a threshold"][0], (0, 1), 1.0, args=(1.0, 0.5), **options)


@pytest.mark.parametrize("form", [lambda f: f, opaque])
def test_nested_args_count_in_order_and_a_size_has_no_derivative(form):
    def fun(t, y, rates, n, more, label):
        return [sum(rates[k] * t**k for k in range(n)) + more["bias"][0]]

    args = (np.array([1.0, 0.0]), 2, {"bias": [3.0]}, "text")
    sol = plmm.solve(form(fun), (0, 2), 0.0, args=args, **TIGHT)
    np.testing.assert_allclose(np.nan_to_num(sol.dy_dargs[:, 0, -1]), [2, 2, 0, 2], rtol=1e-6)


def test_the_entries_of_a_table_and_no_args_at_all():
    sol = plmm.solve(
        lambda t, y, ys: [np.interp(t, [0, 1, 2], ys)], (0, 2), 0.0, args=(np.ones(3),), **TIGHT
    )
    np.testing.assert_allclose(sol.dy_dargs[:, 0, -1], [0.5, 1, 0.5], rtol=1e-9)
    sol = plmm.solve_ivp(lambda t, y: [y[1], 0], (0, 2), [1, 1], sensitivities=True)
    assert sol.dy_dargs.shape == (0, 2, len(sol.t))
    np.testing.assert_allclose(sol.dy_dy0[..., -1], [[1, 0], [2, 1]], atol=1e-9)


def test_they_end_where_the_path_does():
    def half(t, y, k):
        return y[0] - 0.5

    half.terminal, options = True, TIGHT | {"events": half, "samples": 2}
    sol = plmm.solve(lambda t, y, k: -k * y, (0, np.inf), 1.0, args=(2.0,), **options)
    np.testing.assert_allclose(sol.dy_dargs[0, 0], -sol.t * np.exp(-2 * sol.t), atol=1e-8)
    options |= {"args": [(2.0,), (0.1,)], "t_eval": [0.25, 1]}
    batch = plmm.solve_batch(lambda t, y, k: -k * y, (0, 1), 1.0, **options)
    np.testing.assert_allclose(batch.dy_dy0[:, 0], batch.y, atol=1e-8)
    assert np.isnan(batch.y[0, 0, 1]) and batch[0].dy_dy0.shape == (1, 1, 1)
    sol = plmm.solve(lambda t, y: y * y, (0, 2), 1.0, t_eval=[0.5, 2], **TIGHT)
    assert not sol.success and sol.dy_dy0[0, 0] == pytest.approx([4])


def test_what_has_none_is_refused_or_warned_of():
    with pytest.raises(TypeError, match="real state"):
        plmm.solve(lambda t, y: 1j * y, (0, 1), 1, **TIGHT)
    with pytest.raises(ValueError, match=r'limit is 200,000\. Try sensitivities="args"'):
        plmm.solve(lambda t, y: -y, (0, 1), np.ones(500), **TIGHT)
    with pytest.raises(AttributeError, match="sensitivities=True"):
        _ = plmm.solve(lambda t, y: -y, (0, 1), 1).dy_dy0
    with pytest.warns(plmm.AccuracyWarning, match="sensitivities are NaN"):
        sol = plmm.solve(lambda t, y: np.sqrt(y), (0, 1), 0.0, **TIGHT)
    assert np.isnan(sol.dy_dy0[0, 0, -1])
    with pytest.warns(plmm.AccuracyWarning, match="forward and backward"):
        plmm.solve(opaque(lambda t, y, k: [abs(k)]), (0, 1), 0.0, args=(0.0,), **TIGHT)


def test_only_the_derivatives_that_are_asked_for():
    fun, options = lambda t, y, k, unread: -k * y, TIGHT | {"args": (2.0, 3.0), "t_eval": [1]}
    sol = plmm.solve(fun, (0, 1), np.ones(500), **options | {"sensitivities": "args"})
    np.testing.assert_allclose(sol.dy_dargs[..., 0], [[-np.exp(-2)] * 500, [0] * 500], rtol=1e-8)
    with pytest.raises(AttributeError, match="by y0"):
        _ = sol.dy_dy0
    sol = plmm.solve(fun, (0, 1), [1, 2], **options | {"sensitivities": "y0"})
    np.testing.assert_allclose(sol.dy_dy0[..., 0], np.exp(-2) * np.eye(2), rtol=1e-8)
    with pytest.raises(AttributeError, match="by args"):
        _ = sol.dy_dargs
    sol = plmm.solve(lambda t, y: -y, (0, 1), 1.0, samples=0, sensitivities="args")
    assert sol.dy_dargs.shape == (0, 1, len(sol.t))


def matrices(kind, size):
    """Two, of which any positive sum is stiff and stable. Elimination must swap their rows."""
    rng, ones = np.random.default_rng(size), np.ones(size)
    links = np.diag(ones[1:], 1) * 300
    if kind == "scattered":
        links = 300.0 * (rng.random((size, size)) < 4 / size)
    order = rng.permutation(size) if kind == "shuffled" else np.arange(size)
    first = links - links.T - np.diag(np.geomspace(1, 3000, size))
    second = -np.outer(ones, ones) / size if kind == "mean field" else -np.eye(size)
    return first[np.ix_(order, order)], second


LINEAR = [("band", 5), ("shuffled", 60), ("scattered", 60), ("mean field", 70)]
ADAPTIVE, FIXED = {"method": "bdf", "rtol": 1e-7, "atol": 1e-10}, {"method": "bdf4", "step": 2e-3}


@pytest.mark.parametrize(
    ("kind", "size", "steps", "backend"),
    [
        *((*system, steps, "auto") for system in LINEAR for steps in (ADAPTIVE, FIXED)),
        *((*system, ADAPTIVE, "numpy") for system in LINEAR[:2]),
        (*LINEAR[0], FIXED, "numpy"),
    ],
)
def test_every_way_to_solve_with_the_factors_serves_all_directions(kind, size, steps, backend):
    (first, second), y0 = matrices(kind, size), np.cos(np.arange(size))
    sparse_first = sparse.csr_array(first)

    def fun(t, y, a, b):
        return a * (sparse_first @ y) - b * (y.sum() / size if kind == "mean field" else y)

    options = {"args": (0.01, 2.0), "samples": 0, "sensitivities": "args", "t_eval": [1]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*step", plmm.AccuracyWarning)
        sol = plmm.solve(fun, (0, 1), y0, backend=backend, **options, **steps)
    for found, change in zip(sol.dy_dargs[..., 0], (first, second), strict=True):
        wanted = linalg.expm_frechet(0.01 * first + 2 * second, change)[1] @ y0
        np.testing.assert_allclose(found, wanted, atol=2e-6 * np.abs(wanted).max())


def test_a_stiff_network_against_differences_and_with_the_same_bits_in_any_kernel():
    problem, rates = plmm.problems.pollution, np.array(plmm.problems.POLLUTION_RATES)
    given = problem.fun, problem.t_span, problem.y0
    options = {"args": rates, "t_eval": [3, 60], "samples": 0, "sensitivities": "args"}
    found = plmm.solve(*given, **options).dy_dargs
    batch = plmm.compile(*given, **options).batch(args=[2 * rates, rates])
    np.testing.assert_array_equal(batch.dy_dargs[1], found)

    shifts = 1e-4 * np.eye(25)
    options = {"t_eval": [3, 60], "samples": 0, "rtol": 1e-12, "atol": 1e-16}
    up, down = (
        plmm.solve_batch(*given, args=rates * (1 + x), **options).y for x in (shifts, -shifts)
    )
    np.testing.assert_allclose(found * rates[:, None, None], (up - down) / 2e-4, atol=1e-7)


def test_a_state_at_rest_whose_sensitivities_are_stiff():
    options = TIGHT | {"args": (1e9,), "t_eval": [5]}
    sol = plmm.solve(lambda t, y, k: [-y[0], k * (y[0] - y[1])], (0, 5), [0, 0], **options)
    np.testing.assert_allclose(sol.dy_dy0[..., 0], [[np.exp(-5)] * 2, [0, 0]], atol=1e-9)
