"""`solve_with_error` and `solve` of the generated NumPy modules."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from generated_code import OWN, load, misfits, problem_for, shipped
from release import cases
from scipy.integrate import solve_ivp
from support import decay, python, slope

import plmm
from plmm import derive
from plmm.derive import N, condition, f, g, h, i, y
from plmm.derive._families import by_name
from plmm.derive._shipped import SECOND_ORDER, SEMILINEAR, SHIPPED

ONE_OF_EACH = ["ab3", "am4", "bdf3", "stormer5", "qt8", "exp_abm3", "sbdf3", "cnab2"]


def wave(name):
    """A problem of the module's kind whose solution is exp(sin t), and that solution."""

    def exact(t):
        return np.exp(np.sin(t)) * np.array([1 + 0 * t, np.cos(t) if name in SECOND_ORDER else t])

    def fun(t, u):
        if name in SECOND_ORDER:
            return (np.cos(t) ** 2 - np.sin(t)) * u
        driven = np.array([np.cos(t) * u[0], (1 + t * np.cos(t)) * u[0]])
        return driven - linear * exact(t) if name in SEMILINEAR else driven

    linear = np.array([-1.0, -8.0])
    return fun, exact, {"linear": linear} if name in SEMILINEAR else {}


def real_and_estimated(name, steps, end=6):
    fun, exact, options = wave(name)
    t, found, error = shipped(name).solve_with_error(
        fun, (0, end), exact(0), abs(end) / steps, **options
    )
    return exact(t) - found, error


def ratio(real, estimated):
    return np.linalg.norm(real) / np.linalg.norm(estimated)


@pytest.mark.parametrize("name", [*SHIPPED, *OWN])
def test_the_steps_and_the_estimate_are_the_derivations(name):
    d = OWN[name] if name in OWN else by_name(name)
    module = load(derive.render(d)) if name in OWN else shipped(name)
    problem, options = problem_for(d)
    assert max(misfits(d, *module.solve_with_error(*problem, **options))) < 1e-13


@pytest.mark.parametrize(
    ("name", "old", "new", "which"),
    [
        ("ab3", "5 / 12 * df[2]", "5 / 13 * df[2]", 0),
        ("ab3", "19 / 720", "19 / 721", 1),
        ("stormer4", "1 / 240", "1 / 241", 1),
        ("sbdf2", "4 / 9 * dg", "5 / 9 * dg", 1),
        ("sbdf2", "2 / 9 * df", "1 / 9 * df", 1),
        ("exp_abm3", "corrector = (1 / 2", "corrector = (1 / 3", 0),
    ],
)
def test_a_wrong_weight_is_noticed(name, old, new, which):
    d = by_name(name)
    problem, options = problem_for(d)
    broken = load(derive.render(d).replace(old, new))
    assert misfits(d, *broken.solve_with_error(*problem, **options))[which] > 1e-10


@pytest.mark.parametrize("name", ["qt8", "qt10", "qt12"])
def test_a_symmetric_method_has_its_order_in_the_phase(name):
    steps, errors = [0.18, 0.12], []
    for step in steps:
        t, found, error = shipped(name).solve_with_error(decay, (0, 360), [1, 0], step)
        real = [np.cos(t), -np.sin(t)] - found
        errors.append(abs(real).max())
        assert 0.8 < ratio(real, error) < 1.25
    assert abs(slope(steps, errors) - shipped(name).ORDER) < 0.3


@pytest.mark.parametrize("name", [name for name in SHIPPED if "qt" not in name])
def test_the_order_of_convergence_and_the_estimate(name):
    """A forced oscillation, which no step here makes unstable."""
    module, w = shipped(name), 10
    counts = [400, 800] if module.ORDER < 7 else [100, 150] if module.ORDER < 11 else [72, 108]
    linear = -2.0 * (name in SEMILINEAR)
    y0, options = [1, 1j * w] if name in SECOND_ORDER else 1, {"linear": linear} if linear else {}
    factor = -(w**2) if name in SECOND_ORDER else 1j * w - linear

    def fun(t, u):
        return factor * np.exp(1j * w * t) + (np.exp(1j * w * t) - u) / 1000

    errors = []
    for count in counts:
        t, found, error = module.solve_with_error(fun, (0, 3), y0, 3 / count, **options)
        real = np.multiply.outer(y0, np.exp(1j * w * t)) - found
        errors.append(abs(real).max())
        assert 0.8 < ratio(real, error) < 1.25
    assert abs(slope(1 / np.array(counts), errors) - module.ORDER) < 0.3


@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.parametrize(("steps", "end"), [(1, 0.3), (3, 0.9), (13, 1.3), (100, 6), (100, -0.5)])
def test_the_estimate_is_true_on_short_and_backward_spans(name, steps, end):
    real, error = real_and_estimated(name, steps, end)
    assert np.linalg.norm(real - error) < 0.4 * np.linalg.norm(real) + 1e-13


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_fun_is_called_within_the_span_only_and_an_empty_span_gives_y0(name):
    fun, exact, options = wave(name)
    for end in (0, 0.1, 2):
        times = []
        t, found, error = shipped(name).solve_with_error(
            lambda t, u, times=times: times.append(t) or fun(t, u),
            (0, end),
            exact(0),
            0.1,
            **options,
        )
        assert min(times) >= 0 and max(times) <= end == t[-1] and len(t) == 10 * end + 1
        assert np.array_equal(found[:, 0], exact(0)) and not error[:, 0].any()


@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.parametrize("every", [1, 7, 10, 50, 10**30])
def test_every_keeps_those_nodes_and_the_last(name, every):
    fun, exact, options = wave(name)
    problem, kept = (fun, (0, 1), exact(0), 0.02), sorted({*range(0, 51, every), 50})
    whole, some = (shipped(name).solve_with_error(*problem, n, **options) for n in (1, every))
    assert all(np.array_equal(a[..., kept], b) for a, b in zip(whole, some, strict=True))


@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.parametrize("shape", [(), (1,), (2, 2), (2, 3, 1)])
def test_states_may_be_complex_with_any_axes(name, shape):
    module, start = shipped(name), (1 + np.arange(math.prod(shape))).reshape(shape)
    options = {"linear": np.full(shape, 0.5j)} if name in SEMILINEAR else {}
    y0 = np.array([start, 1j * start]) if name in SECOND_ORDER else start
    factor = -1 if name in SECOND_ORDER else 0.5j if options else 1j
    problem = (lambda t, u: factor * u, (0, 1), y0, 0.02)
    t, found, error = module.solve_with_error(*problem, **options)
    np.testing.assert_allclose(found + error, np.multiply.outer(y0, np.exp(1j * t)), atol=1e-5)
    plain, batched = (
        module.solve(*problem, 3, 0, vectorized=each, **options)[1] for each in (False, True)
    )
    assert plain.shape == (3, *(y0.shape or (1,)), 51) and np.array_equal(plain, batched)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_coherent_paths_are_multiples_of_the_error_and_no_samples_give_the_plain_path(name):
    fun, exact, options = wave(name)
    module, problem = shipped(name), (fun, (0, 3), exact(0), 0.03)
    _, found, error = module.solve_with_error(*problem, **options)
    for noise in ("independent", "coherent"):
        assert np.array_equal(module.solve(*problem, 0, noise=noise, **options)[1], [found])
        few, many = (module.solve(*problem, n, 5, noise=noise, **options)[1] for n in (2, 30))
        np.testing.assert_allclose(few, many[:2], rtol=0, atol=1e-14)
        assert many[..., -1].std(axis=0).min() > 0
    z = (many - found)[:, 0, -1] / error[0, -1]
    assert 0.7 < z.std() < 1.3
    np.testing.assert_allclose(
        many - found, np.multiply.outer(z, error), atol=abs(error).max() / 100
    )


def test_a_vectorized_fun_is_called_for_all_paths_at_once():
    shapes = []
    problem = (lambda t, u: shapes.append(u.shape) or [u[1], -u[0]], (0, 1), [1, 0], 0.01)
    shipped("ab2").solve(*problem, 500, vectorized=True, noise="coherent")
    assert set(shapes) == {(2, 1), (2, 500)} and len(shapes) < 300


@pytest.mark.parametrize("name", ["nystrom3", "bdf2", "am13"])
def test_seeded_paths_are_those_of_a_stored_module(name):
    problem = (plmm.problems.lotka_volterra.fun, (0, 2), [1, 1], 0.04, 3, 7)
    old, new = cases.stored_module(name), load(derive.render(by_name(name)))
    np.testing.assert_allclose(new.solve(*problem)[1], old.solve(*problem)[1], rtol=0, atol=1e-12)


HEAT = 21**2 * (np.eye(20, k=1) - 2 * np.eye(20) + np.eye(20, k=-1)) + 30 * np.eye(20, k=-1)


@pytest.mark.parametrize("name", SEMILINEAR)
def test_rough_data_under_a_dense_or_sparse_matrix(name):
    def fun(t, u):
        return 5 * u * (1 - u)

    start, linear = 1.0 * (np.arange(20) < 8), HEAT / 10
    solve = shipped(name).solve_with_error
    t, found, error = solve(fun, (0, 1), start, 0.02, linear=linear)
    exact = solve_ivp(
        lambda t, u: linear @ u + fun(t, u), (0, 1), start, "DOP853", t, rtol=1e-13, atol=1e-14
    ).y
    assert 1 / 1.5 < ratio(exact - found, error) < 1.5
    on_a_grid = solve(fun, (0, 1), start.reshape(4, 5), 0.02, linear=linear)[1]
    assert np.array_equal(on_a_grid.reshape(found.shape), found)
    for sparse in (scipy.sparse.dia_matrix(linear), scipy.sparse.csc_array(linear)):
        if "exp" in name:
            with pytest.raises(ValueError, match="toarray"):
                solve(fun, (0, 1), start, 0.02, linear=sparse)
        else:
            ours = solve(fun, (0, 1), start + 0j, 0.02, linear=sparse)[1]
            np.testing.assert_allclose(ours, found, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "linear",
    [
        np.array([0, 1e-300, -1e-9, -1e-3, -1, -20, -1e9, 300j, 2 - 5j]),
        np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]]),
        np.array([[-1, 100], [0, -1e4]]),
    ],
)
def test_an_exponential_method_is_exact_for_any_linear_part(linear):
    size = len(linear)
    _, found, _ = shipped("exp_abm2").solve_with_error(
        lambda t, u: np.full(size, t), (0, 2), np.ones(size), 0.1, linear=linear
    )

    def exact(matrix):
        whole = scipy.linalg.block_diag(matrix, [[0, 1], [0, 0]])
        whole[:-2, -2] = 1
        return (scipy.linalg.expm(2 * whole) @ [*np.ones(len(matrix)), 0, 1])[:-2]

    wanted = exact(linear) if linear.ndim == 2 else [exact([[x]])[0] for x in linear]
    np.testing.assert_allclose(found[:, -1], wanted, rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("name", ["am1", "bdf2", "bdf5"])
@pytest.mark.parametrize("rate", [30, 1e3, 1e7])
def test_a_stiff_transient_has_a_true_estimate_and_no_warning(name, rate):
    t, found, error = shipped(name).solve_with_error(
        lambda t, u: -rate * (u - np.cos(t)) - np.sin(t), (0, 3), 2.0, 0.05
    )
    assert 0.9 < ratio(np.cos(t) + np.exp(-rate * t) - found, error) < 1.1


@pytest.mark.parametrize("power", [0.5, 7])
def test_a_stiff_method_starts_from_zero_as_a_power_of_t(power):
    t, found, error = shipped("bdf2").solve_with_error(lambda t, u: t**power, (0, 1), 0, 0.01)
    assert 1 / 1.5 < ratio(t ** (power + 1) / (power + 1) - found, error) < 1.5


@pytest.mark.parametrize("name", ["ab30", "stormer30", "exp_am14", "sbdf6"])
def test_high_orders_render(name):
    options = {"linear": 0} if "exp" in name or "sbdf" in name else {}
    solve = load(derive.render(by_name(name))).solve_with_error
    t, found, _ = solve(lambda t, u: np.cos(t) + 0 * u, (0, 5), [0, 0], 0.1, **options)
    np.testing.assert_allclose(found[1], np.sin(t), atol=1e-5)


def test_a_long_orbit_does_not_drift():
    """With rounded weights on the values of f and plain sums, the error is above 1e-11."""
    _, found, _ = shipped("stormer13").solve_with_error(decay, (0, 1024), [0, 1], 1 / 32, 10**6)
    assert abs(found[:, -1] - [np.sin(1024), np.cos(1024)]).max() < 2e-14


def test_the_runtimes_fixed_steps_do_not_drift_with_the_rounding_of_their_weights():
    options = {"step": 2**-8, "samples": 0, "t_eval": [1024], "backend": "compiled"}
    sol = plmm.solve(lambda t, u: [u[1], -u[0]], (0, 1024), [0, 1], "ab8", **options)
    assert abs(sol.y[:, -1] - [np.sin(1024), np.cos(1024)]).max() < 2e-13  # else 2.5e-12


UNTRUSTWORTHY = {
    "unstable": ("ab4", lambda t, u: -10 * u, 1.0, 5, {}),
    "overflow": ("ab4", lambda t, u: -1e4 * u, 1.0, 50, {}),
    "a pole": ("ab2", lambda t, u: [math.exp(u[0])], 0.0, 5, {}),
    "no root": ("bdf2", lambda t, u: u * u, 0.5, 5, {}),
    "a singular matrix": ("am1", lambda t, u: 10 * u + 1 + 0 * t, 0.0, 5, {}),
    "NaN": ("am3", lambda t, u: u * np.sqrt(2 - t), 1.0, 5, {}),
    "unstable, second order": ("stormer8", lambda t, x: -100 * x, [1, 0], 20, {}),
    "unstable N": ("exp_abm4", lambda t, u: -30 * u, 1.0, 20, {"linear": -1}),
    "a singular step": ("sbdf1", decay, [1, 1], 5, {"linear": 10 * np.eye(2)}),
    "a damped wave": ("bdf2", lambda t, u: 100j * u, 1.0, 9, {}),
    "a slowly damped wave": ("ab3", lambda t, u: 4j * u, 1.0, 400, {}),
    "a damped wave in L": ("sbdf2", lambda t, u: 0 * u, 1.0, 9, {"linear": 1e4j}),
}


@pytest.mark.parametrize("case", UNTRUSTWORTHY)
def test_a_bad_run_warns_once_keeps_its_beginning_and_has_no_small_estimate(case):
    name, fun, y0, end, options = UNTRUSTWORTHY[case]
    with pytest.warns(RuntimeWarning, match="cannot be trusted") as caught:
        t, found, error = shipped(name).solve_with_error(fun, (0, end), y0, 0.1, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert np.array_equal(found[..., 0], y0) and t[-1] == end and np.isinf(error[..., -1]).all()
    assert np.isinf(error[~np.isfinite(found)]).all()
    if case in ("a pole", "no root", "NaN"):
        assert np.isfinite([found[:8], error[:8]]).all() and np.isnan(found[-1])
    if "wave" not in case:
        with pytest.warns(RuntimeWarning, match="cannot be trusted"):
            shipped(name).solve(fun, (0, end), y0, 0.1, 2, 0, **options)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_rest_and_a_pulse_from_rest_give_no_warning(name):
    y0, options = [0, 0] if name in SECOND_ORDER else 0, {"linear": 0} if name in SEMILINEAR else {}
    solve = shipped(name).solve_with_error
    with warnings.catch_warnings(action="error"):
        assert not np.any(solve(lambda t, u: 0, (0, 3), y0, 0.1, **options)[1:])
        found = solve(lambda t, u: np.exp(-((t - 20) ** 2)), (0, 40), y0, 0.1, **options)[1]
    assert found.flat[-1] == pytest.approx(np.sqrt(np.pi))


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_fun_may_write_into_its_argument_and_reuse_its_result(name):
    fun, exact, options = wave(name)
    out = np.empty(1 if name in SECOND_ORDER else 2)

    def careless(t, u):
        out[:], u[:] = fun(t, u), np.nan
        return out

    solve = shipped(name).solve_with_error
    assert np.array_equal(
        *(solve(x, (0, 1), exact(0), 0.05, **options)[1] for x in (fun, careless))
    )


@pytest.mark.parametrize(
    ("name", "changes", "reason"),
    [
        ("ab2", {"every": 0}, "every"),
        ("ab2", {"every": 1.5}, "every"),
        ("ab2", {"step": 0}, "step > 0"),
        ("ab2", {"step": 1e-12}, "limit"),
        ("ab2", {"t_span": (0, 1, 2)}, "two finite times"),
        ("ab2", {"y0": []}, "y0"),
        ("ab2", {"y0": "1"}, "y0"),
        ("ab2", {"fun": lambda t, u: None}, "must return numbers"),
        ("ab2", {"y0": [np.nan, 1]}, "y0"),
        ("ab2", {"fun": lambda t, u: u[:1]}, r"shape \(1,\)"),
        ("stormer4", {"y0": [1, 2, 3]}, "positions, velocities"),
        ("sbdf2", {"linear": np.ones(3)}, "diagonal"),
        ("sbdf2", {"linear": None}, "finite numbers"),
        ("exp_abm2", {"linear": [np.inf, 0]}, "finite numbers"),
        ("exp_abm2", {"y0": np.ones(2049), "linear": np.eye(2049)}, "2048"),
    ],
)
def test_bad_input_is_named(name, changes, reason):
    problem = {"fun": decay, "t_span": (0, 1), "y0": [1, 2], "step": 0.1}
    with pytest.raises(ValueError, match=reason):
        shipped(name).solve_with_error(**problem | changes)


@pytest.mark.parametrize("options", [{"samples": -1}, {"samples": 1.5}, {"noise": "white"}])
def test_bad_options_of_solve_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        shipped("ab2").solve(decay, (0, 1), 1, 0.1, **options)


@pytest.mark.parametrize("name", ["stormer8", "qt10", "exp_abm4", "sbdf2", "cnab2"])
def test_the_runtime_shows_the_right_call_for_another_equation(name):
    for method in (name, shipped(name), by_name(name)):
        with pytest.raises(ValueError, match=f"import {name}\n.*{name}.solve_with_error"):
            plmm.solve(decay, (0, 1), 1, method, step=0.1)


@pytest.mark.parametrize(
    ("d", "target", "reason"),
    [
        (derive.cowell(4), "numpy", "implicit"),
        (derive.enright(3), "c", "no further derivative"),
        (derive.bdf(7), "c", "not zero-stable"),
        (derive.sbdf(2), "c", "no C header"),
        (derive.bdf(2), "jax", "no JAX module"),
        (derive.bdf(2), "rust", "numpy, c, jax"),
        (condition(y[i + 1], [y[i], f[i + 1], g[i + 1]]), "numpy", "must be explicit"),
        (condition(y[i + 1] - h * N[i - 1] / 4, [y[i], N[i]]), "numpy", "pinned"),
    ],
)
def test_what_cannot_be_rendered_is_refused_with_its_cause(d, target, reason):
    with pytest.raises(ValueError, match=reason):
        derive.render(d, target=target)


@pytest.mark.parametrize("name", ['"""\nraise SystemExit\n"""', "\\N{", "{{ 1 / 0 }}", "", "\0\r"])
def test_a_name_stays_text(name):
    d = derive.adams_bashforth(2)
    for source in (derive.render(d, name=name), derive.render(dataclasses.replace(d, name=name))):
        assert load(source).ORDER == 2
        assert source.splitlines()[2:] == derive.render(d).splitlines()[2:]


def test_the_modules_need_numpy_alone(tmp_path):
    python("-m", "plmm.derive", "stormer6", "exp_abm3", "sbdf2", "--out", tmp_path)
    code = (
        "import sys, stormer6, exp_abm3, sbdf2\n"
        "problem = lambda t, y: -y, (0, 1), [1, 0], 0.1\n"
        "stormer6.solve(*problem)\n"
        "for module in (exp_abm3, sbdf2): module.solve(*problem, linear=[[0, 1], [1, 0]])\n"
        "print({'plmm', 'scipy', 'sympy'} & set(sys.modules))"
    )
    assert python("-c", code, cwd=tmp_path).strip() == "set()"
