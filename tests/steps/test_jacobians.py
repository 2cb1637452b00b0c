"""Where Jacobians come from, and the solvers of their linear systems."""

import numpy as np
import pytest
from scipy import sparse, special
from scipy.sparse.linalg import expm_multiply
from support import untraceable

import plmm
from plmm import problems
from plmm._backends import linear_solvers
from plmm._backends.jacobians import Jacobians, Source
from plmm._graph.program import Inputs
from plmm._interface.api import with_defaults
from plmm._problem.mass import Entries
from plmm._problem.problem import pose
from plmm._problem.sparsity import Pattern
from plmm._trace.capture import Point
from plmm._trace.traced_system import TracedSystem

UNARY = (
    *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh),
    *(np.arcsinh, np.arctanh, np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p),
    *(np.sqrt, np.cbrt, np.abs, np.floor, np.sign, np.reciprocal, np.square),
    *(special.erf, special.erfc, special.gamma, special.gammaln, special.expit, special.j0),
)
BINARY = (np.divide, np.power, np.arctan2, np.hypot, np.maximum, np.minimum, np.mod, np.logaddexp)


def exact_jacobian(fun, y):
    problem = pose(fun, (0, 1), y, None, with_defaults({"method": "bdf2", "step": 1}))[0]
    source = Source.of(problem, TracedSystem(problem, 10_000).fun, None)
    exact = Jacobians(
        problem.system, Point.start_of(problem), source, 10_000, calls_python=False
    ).exact
    columns = np.empty((len(y) ** 2, 1))
    exact.program.evaluate(Inputs([0.3], y, [], exact.constants, []), columns)
    return columns.reshape(len(y), -1).T


@pytest.mark.parametrize("function", [*UNARY, *BINARY], ids=lambda f: f.__name__)
def test_the_derivative_of_each_operation(function):
    def fun(t, y):
        operands = (y[0] * y[1],) if function in UNARY else (y[0], y[1])
        return np.array([function(*operands), t * y[0] ** 3 if y[1] > 0 else y[1]])

    y, nudges = np.array([0.9, 0.4]), 1e-5 * np.eye(2)
    differences = np.array([fun(0.3, y + d) - fun(0.3, y - d) for d in nudges]).T / 2e-5
    np.testing.assert_allclose(exact_jacobian(fun, y), differences, rtol=1e-7, atol=1e-9)


def test_columns_of_a_group_share_no_row():
    matrix = sparse.random_array((300, 300), density=0.01, rng=0) + sparse.eye_array(300)
    pattern = Pattern(*matrix.nonzero())
    groups = pattern.groups(300)
    assert len(set(zip(pattern.rows, groups[pattern.columns], strict=True))) == len(pattern.rows)
    assert groups.max() < 20


def diffusion(shape):
    """The Laplacian on a grid, with a drift that makes it unsymmetric."""
    lines = [
        sparse.diags_array([9e3, -2e4, 1.1e4], offsets=[-1, 0, 1], shape=(n, n)) for n in shape
    ]
    return sparse.csr_array(lines[0] if len(shape) == 1 else sparse.kronsum(*lines))


def packed(matrix):
    above, below = np.append(0, matrix.diagonal(1)), np.append(matrix.diagonal(-1), 0)
    return np.array([above, matrix.diagonal(), below])


HINTS = {
    "none": lambda m: {},
    "constant": lambda m: {"jac": m.toarray()},
    "dense": lambda m: {"jac": lambda t, y: m.toarray()},
    "sparse": lambda m: {"jac": lambda t, y: m},
    "constant sparse": lambda m: {"jac": sparse.coo_matrix(m)},
    "packed": lambda m: {"jac": lambda t, y: packed(m), "lband": 1, "uband": 1},
    "sparsity": lambda m: {"jac_sparsity": m},
    "band": lambda m: {"lband": 1, "uband": 1},
}


def solve_linear(matrix, wrap, **options):
    y0 = np.sin(np.linspace(0, 3, matrix.shape[0])).astype(matrix.dtype)
    options = {"samples": 0, "t_eval": [0.01], "atol": 1e-7, "method": "bdf", **options}
    sol = plmm.solve(wrap(lambda t, y: matrix @ y), (0, 0.01), y0, **options)
    np.testing.assert_allclose(sol.y[:, 0], expm_multiply(0.01 * matrix, y0), atol=1e-5)
    return sol


@pytest.mark.parametrize("hint", HINTS)
@pytest.mark.parametrize("size", [12, 120])
@pytest.mark.parametrize("backend", ["numpy", "callback"])
def test_each_source_of_a_jacobian(hint, size, backend):
    matrix = diffusion([size])
    sol = solve_linear(matrix, untraceable, backend=backend, **HINTS[hint](matrix))
    exact = solve_linear(matrix, lambda fun: fun, backend="compiled")
    columns = {"none": size, "sparsity": 3, "band": 3}.get(hint, 0)
    assert sol.nfev - columns * sol.njev == pytest.approx(exact.nfev, rel=0.15)
    assert sol.njev < sol.nlu < sol.nfev / 4


@pytest.mark.parametrize("hint", ["none", "sparse", "band"])
def test_a_large_complex_system(hint):
    matrix = (1 + 0.5j) * diffusion([60])
    solve_linear(matrix, untraceable if hint != "none" else lambda fun: fun, **HINTS[hint](matrix))


@pytest.mark.parametrize("shape", [[200], [6, 9], [3, 100]])
def test_the_kernel_solves_with_a_narrow_band_by_itself(shape, monkeypatch):
    monkeypatch.setattr(linear_solvers, "solver_at", None)
    assert solve_linear(diffusion(shape), lambda fun: fun, backend="compiled").njev > 0


@pytest.mark.parametrize(("shape", "kind"), [([30, 30], "_sparse"), ([20, 20], "_banded")])
def test_the_trace_gives_the_sparsity_and_that_the_solver(shape, kind, monkeypatch):
    used, real = [], getattr(linear_solvers, kind)
    monkeypatch.setattr(linear_solvers, kind, lambda *a: used.append(a) or real(*a))
    sol = solve_linear(diffusion(shape), lambda fun: fun, backend="compiled")
    assert len(used) == sol.njev > 0


@pytest.mark.parametrize(
    "matrix", [np.triu(np.ones((60, 60))), np.eye(60), sparse.csr_array(np.eye(400)[::-1])]
)
def test_a_singular_matrix_gives_nan(matrix):
    solve = linear_solvers.solver_for(matrix, Entries.identity(matrix.shape[0]))(1.0)
    assert np.isnan(solve(np.ones(matrix.shape[0]))).all()


@pytest.mark.parametrize("options", [{}, {"lband": 2, "uband": 2, "backend": "callback"}])
def test_the_brusselator(options):
    p = problems.brusselator()
    sol = p.solve(rtol=1e-9, atol=1e-9, samples=0, t_eval=[10], **options)
    assert np.nanmax(np.abs(sol.y[:, 0] - p.reference)) < 1e-7 and sol.nfev < 4000


def test_fixed_steps_use_the_same_jacobians():
    matrix = diffusion([120])
    options = {"method": "bdf4", "step": 2e-5, "atol": None}
    plain = solve_linear(matrix, untraceable, **options)
    banded = solve_linear(matrix, untraceable, lband=1, uband=1, **options)
    assert plain.nfev - banded.nfev > 100 * banded.njev > 0


@pytest.mark.parametrize("factor", [0, -1, 1e4])
def test_a_wrong_jacobian_costs_time_but_not_the_answer(factor):
    jac = [[-50.0 * factor]]
    sol = plmm.solve(untraceable(lambda t, y: -50 * y), (0, 0.1), 1, "bdf", jac=jac, samples=0)
    assert sol.success and sol.y[0, -1] == pytest.approx(np.exp(-5), rel=1e-3)


@pytest.mark.parametrize("options", [{"method": "bdf"}, {"method": "bdf2", "step": 0.1}, {}])
def test_a_jacobian_that_cannot_fit_is_refused(options):
    calls = []

    def fun(t, y):
        calls.append(t)
        return -1e7 * y

    try:
        sol = plmm.solve(fun, (0, 1), np.ones(200_000), samples=0, t_eval=[1], **options)
    except ValueError as error:
        assert options and "jac_sparsity, or lband and uband" in str(error) and len(calls) < 5
    else:
        assert not options and not sol.success and "jac_sparsity" in sol.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jac_sparsity": np.eye(3)}, "jac_sparsity must have shape"),
        ({"jac_sparsity": np.eye(2), "lband": 1}, "not both"),
        ({"lband": -1}, "at least 0"),
        ({"uband": 1, "method": "adams"}, "implicit"),
        ({"method": "bdf", "step": 0.1}, "name an order"),
        ({"method": "bdf6"}, "up to order 5"),
    ],
)
def test_misuse_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plmm.solve(lambda t, y: -y, (0, 1), [1, 1], **options)


def test_the_band_of_a_large_function_without_a_trace_is_probed():
    def allen_cahn(t, u):
        return 400 * np.diff(u, 2, prepend=u[0], append=u[-1]) + u - u**3

    start = 0.5 * np.sin(np.linspace(0, 20, 2000))
    found, given = (
        plmm.solve(allen_cahn, (0, 2), start, t_eval=[2], samples=0, backend="callback", **band)
        for band in ({}, {"lband": 1, "uband": 1})
    )
    assert "bdf" in found.method and found.nfev < 1.5 * given.nfev
    assert found.y == pytest.approx(given.y, abs=1e-4)


def test_a_large_system_of_undamped_waves_stays_with_adams():
    x, dx = np.linspace(-20, 20, 500, retstep=True)

    def schroedinger(t, psi):
        return -1j * (x**2 * psi - (np.roll(psi, 1) - 2 * psi + np.roll(psi, -1)) / dx**2) / 2

    start = np.exp(-((x - 2) ** 2) / 2) + 0j
    sol = plmm.solve_ivp(schroedinger, (0, 5), start, t_eval=[5])
    assert sol.method == "adams"
    assert np.linalg.norm(sol.y) == pytest.approx(np.linalg.norm(start), rel=1e-3)
