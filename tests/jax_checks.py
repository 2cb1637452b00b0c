"""Checks of the generated JAX modules. They run in a process of their own, as JAX forbids fork."""

from functools import partial

import numpy as np
import pytest
from generated_code import OWN, forced, load, misfits, problem_for, shipped
from support import slope

from plmm import derive
from plmm.derive._families import by_name


def with_jax(name):
    import jax

    jax.config.update("jax_enable_x64", True)
    d = OWN[name] if name in OWN else by_name(name)
    return jax, d, load(derive.render(d, "jax")).solve_with_error


def steps_are_the_derivations(name):
    jax, d, solve = with_jax(name)
    (fun, *problem), options = problem_for(d)
    ours = list(map(np.asarray, solve(partial(fun, np=jax.numpy), *problem, **options)))
    assert max(misfits(d, *ours)) < 1e-13
    theirs = load(derive.render(d)).solve_with_error(fun, *problem, **options)
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-13)


def transforms_work(name):
    """By y0, by a parameter of fun, and by a stiff L, which makes the start refine its grid."""
    jax, d, solve = with_jax(name)
    y0 = problem_for(d)[0][2]

    def ends(solve, np, p):
        options = {"linear": np.array([-1, -3000]) * p[2]} if "exp" in name else {}
        problem = lambda t, u: 20 * p[1] * forced(t / 20, u, np), (0, 1), p[0] * y0, 0.02
        return solve(*problem, 7, **options)[1].sum() * p[2]

    points = np.array([[1, 1, 1], [0.5, 2, 1e-3]])
    both = jax.jit(jax.vmap(jax.value_and_grad(partial(ends, solve, jax.numpy))))
    in_numpy = partial(ends, shipped(name).solve_with_error, np)
    for p, value, gradient in zip(points, *both(points), strict=True):
        assert value == pytest.approx(in_numpy(p), rel=1e-12)
        differences = [
            (in_numpy(p + e) - in_numpy(p - e)) / (2 * e.sum()) for e in np.diag(p) / 1e5
        ]
        np.testing.assert_allclose(gradient, differences, rtol=1e-6)


def converges(name):
    _, d, solve = with_jax(name)
    y0, factor = ([1, 1j], -1) if "stormer" in name else (1, 0.5j if "exp" in name else 1j)
    options, steps = {"linear": 0.5j} if "exp" in name else {}, [0.1, 0.05]
    runs = (solve(lambda t, u: factor * u, (0, 30), y0, h, 999, **options) for h in steps)
    errors = [abs(np.ravel(y[..., -1])[0] - np.exp(30j)) for _, y, _ in runs]
    assert abs(slope(steps, errors) - d.order) < 0.3


def short_spans_and_single_precision_work(name):
    jax, d, solve = with_jax(name)
    (_, _, y0, _), options = problem_for(d)
    for end in (0, -0.04):
        theirs = shipped(name).solve_with_error(forced, (0, end), y0, 0.02, **options)
        with jax.enable_x64(False):
            ours = solve(partial(forced, np=jax.numpy), (0, end), y0, 0.02, **options)
        assert ours[1].dtype == np.float32
        for a, b in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(a, b, rtol=0, atol=1e-6)


def failures_show(name):
    jax, _, solve = with_jax(name)
    with pytest.warns(RuntimeWarning, match="cannot be trusted"):
        solve(lambda t, u: -10 * u, (0, 5), 1, 0.1)
    _, y, error = jax.jit(jax.vmap(lambda k: solve(lambda t, u: -k * u, (0, 50), 1, 0.1)))(
        np.array([1, 10, 1e4])
    )
    assert np.isfinite(y[:, 1]).all() and abs(error[0]).max() < 1e-4
    assert np.isinf(error[1:, -1]).all()
    with pytest.raises(TypeError, match="static"):
        jax.jit(lambda step: solve(lambda t, u: -u, (0, 1), 1, step))(0.1)
    with pytest.raises(ValueError, match="shape"):
        solve(lambda t, u: u[:1], (0, 1), [1, 2], 0.1)
