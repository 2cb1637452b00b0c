"""Which back end "auto" takes, and what the stepper promises whichever function it calls."""

import gc
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import brentq
from support import decay, python

import plmm
from plmm._backends.machine_code import loader
from plmm._compiler import llvm

SMALL = "import sys, plmm; sol = plmm.solve(lambda t, y: -y, (0, 1), 1); sol.std\n"


def opaque(t, y):
    return [brentq(np.add, -10, 10, args=(value,), xtol=1e-15) for value in y]


@pytest.fixture
def new_machine(tmp_path):
    return {**os.environ, "PLMM_CACHE_DIR": str(tmp_path)}


@pytest.fixture
def compilations(monkeypatch):
    """The effort of each compilation from here on: 0 for a function, 2 for a fused kernel."""
    efforts, compile_text = [], llvm.object_file

    def noted(text, effort):
        efforts.append(effort)
        return compile_text(text, effort)

    monkeypatch.setattr(llvm, "object_file", noted)
    return efforts


def test_on_a_new_machine_a_small_solve_loads_numpy_alone(new_machine):
    heavy = {"sympy", "jinja2", "numba", "llvmlite", "scipy", "matplotlib", "tqdm"}
    backend, *modules = python(
        "-c", SMALL + "print(sol.backend, *sys.modules)", env=new_machine
    ).split()
    assert backend == "numpy" and not heavy & set(modules)


def test_small_scripts_alone_set_the_machine_up(new_machine):
    backends = []
    while backends[-2:] != ["compiled"] * 2 and len(backends) < 18:
        backends.append(python("-c", SMALL + "print(sol.backend)", env=new_machine).strip())
    assert backends[0] == "numpy" and backends[-2:] == ["compiled"] * 2


def test_a_long_run_sets_it_up_at_once_and_says_so_on_a_terminal(new_machine):
    code = "import plmm; print(plmm.solve(lambda t, y: -y, (0, 1), 1, samples=50_000).backend)"
    terminal, device = pytest.importorskip("pty").openpty()
    options = {"env": new_machine, "stdout": subprocess.PIPE, "stderr": device}
    done = subprocess.run([sys.executable, "-c", code], **options)
    os.write(device, b".")
    assert done.stdout.strip() == b"compiled"
    assert b"plmm is compiling its stepper, once for this machine" in os.read(terminal, 9999)


@pytest.mark.parametrize(
    "damage",
    [
        "sys.modules['llvmlite'] = None",
        "import inspect; inspect.getsource = None",
        "from plmm._compiler import llvm; llvm.Code = None",
    ],
)
def test_auto_goes_on_where_nothing_can_be_compiled(damage):
    code = (
        f"import sys; {damage}; import plmm\n"
        "sol = plmm.solve(lambda t, y: -y, (0, 1), 1, samples=6000)\n"
        "print(sol.backend, round(sol.y[0, -1], 5), plmm._backends.set_up._Process.is_broken)"
    )
    environment = {**os.environ, "PLMM_CACHE_DIR": os.devnull}
    assert python("-c", code, env=environment).split() == ["numpy", "0.36788", "True"]


def test_auto_calls_back_a_function_that_fails_to_compile(monkeypatch):
    monkeypatch.setattr(llvm, "object_file", None)
    sol = plmm.solve(lambda t, y: -y * y * y * y / (y + y * y), (0, 1), 1, samples=0)
    assert sol.success and sol.backend == "callback"
    sol = plmm.solve(lambda t, y: -y * y / (y + y * t) * (t > 0.5), (0, 1), 1, samples=0)
    assert sol.y[0, -1] == pytest.approx(0.75, rel=1e-5) and sol.backend == "numpy"


def test_a_new_function_method_or_size_compiles_nothing_but_the_function(compilations):
    for size, options in enumerate([{}, {"step": 0.1}, {"method": "bdf2", "step": 0.1}], 21):
        sol = plmm.solve(lambda t, y: -y * (y / y), (0, 1), np.ones(size), samples=3, **options)
        assert sol.backend == "compiled" and sol.y[-1, -1] == pytest.approx(np.exp(-1), rel=1e-2)
    assert compilations == [0] * 4  # with the implicit method's Jacobian
    assert plmm.solve(opaque, (0, 1), [1, 2], samples=3).backend == "callback"
    assert compilations == [0] * 4


def test_two_thousand_components_compile_and_beyond_a_limit_auto_takes_another_tier():
    def chain(t, y):
        return np.roll(y, 1) - 2 * y

    options = {"samples": 3, "noise": "coherent", "t_eval": [1]}
    sol = plmm.solve(chain, (0, 1), np.ones(2000), backend="compiled", **options)
    np.testing.assert_allclose(sol.samples, np.exp(-1), rtol=1e-5)
    with pytest.raises(ValueError, match="limit is 10,000"):
        plmm.solve(chain, (0, 1), np.ones(10_001), backend="compiled", **options)
    sol = plmm.solve(chain, (0, 1), np.ones(10_001), **options)
    assert sol.backend != "compiled"
    np.testing.assert_allclose(sol.samples, np.exp(-1), rtol=1e-5)


def test_auto_weighs_what_fun_really_costs(monkeypatch):
    matrix = np.cos(np.arange(1e4)).reshape(100, 100) / 100  # 20,000 operations to a trace
    ballast = np.cos(np.arange(1e6))

    def slow(t, y):
        np.sort(ballast)
        return matrix @ y

    options = {"t_span": (0, 1), "y0": np.ones(100), "step": 0.01, "samples": 0}
    assert plmm.solve(lambda t, y: matrix @ y, **options).backend == "callback"
    assert plmm.solve(slow, **options).backend == "compiled"


def test_a_vectorized_function_on_many_paths_stays_on_numpy():
    def flow(t, y):
        return -np.fft.irfft(np.fft.rfft(y, axis=0), axis=0)

    sol = plmm.solve(flow, (0, 1), [1, 2], vectorized=True, step=0.1, samples=5000)
    assert sol.backend == "numpy"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": "coherent", "method": "am3", "rtol": 1e-3},
        {"method": "bdf2", "step": 0.02},
        {"method": "ab3", "step": 0.01, "alpha": "milne", "discontinuities": [1]},
    ],
)
def test_a_fused_kernel_gives_the_steppers_bits_even_if_it_takes_over_midway(
    options, monkeypatch, compilations, tmp_path
):
    def fun(t, y, k):
        return [y[1], np.exp(-t) * y[0] ** 3 / k - np.sin(y[0])]

    options = {"args": (7.0,), "samples": 37, "rng": 0, "t_eval": [0.123, 3], **options}
    monkeypatch.setenv("PLMM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("plmm._run.samples.ensemble._CHUNK_VALUES", 40)
    loader.functions_for.cache_clear()
    by_stepper = plmm.solve(fun, (0, 3), [1, 0], backend="compiled", **options)
    assert set(compilations) == {0}
    monkeypatch.setattr("plmm._backends.machine_code.compiled._FUSING_SECONDS", -1)
    midway = plmm.solve(fun, (0, 3), [1, 0], backend="compiled", **options)
    assert 2 in compilations
    fused = plmm.compile(fun, (0, 3), [1, 0], **options)()
    assert np.array_equal(by_stepper.samples, midway.samples)
    assert np.array_equal(by_stepper.samples, fused.samples)


def test_the_kernels_elimination_pivots_in_each_lane():
    def fun(t, y, k):
        return [10 * y[0] + k * y[1], -y[0] + y[2], (3 - k) * 40 * y[0] - y[2]]

    options = {"method": "am1", "step": 0.1, "samples": 0, "args": [(1.0,), (2.9,), (50.0,)]}
    with pytest.warns(plmm.AccuracyWarning):
        ours, lapack = (
            plmm.solve_batch(fun, (0, 0.5), [1, 2, 3], backend=b, **options)
            for b in ("compiled", "numpy")
        )
    assert ours.success
    np.testing.assert_allclose(ours.y, lapack.y, rtol=1e-10)


@pytest.mark.parametrize(
    "wrap", [list, tuple, np.array, lambda v: [v[0], 0], lambda v: np.array(v, dtype=object)]
)
def test_a_callback_takes_any_form_of_result_and_leaks_none(wrap):
    kept, marker = [], 0.0 + len("marker")

    def fun(t, y):
        kept.append((y, y.copy()))
        return wrap([-y[0] + 0 * marker, marker - marker])

    def constant(t, y):
        return wrap([marker, marker])

    sol = plmm.solve(fun, (0, 1), [1, 1], samples=2, backend="callback")
    np.testing.assert_allclose(sol.y[:, -1], [np.exp(-1), 1], rtol=1e-5)
    assert all(np.array_equal(*pair) for pair in kept)
    gc.collect()
    references = sys.getrefcount(marker)
    plmm.solve(constant, (0, 1), [1, 1], samples=2, backend="callback")
    gc.collect()
    assert sys.getrefcount(marker) == references


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("options", [{}, {"method": "bdf2", "step": 0.1}])
def test_an_exception_in_a_callback_is_raised_and_ends_the_calls(error, options):
    late = []

    def fun(t, y):
        late.append(t > 0.5)
        if t > 0.5:
            raise error
        return -y

    with pytest.raises(error):
        plmm.solve(fun, (0, 1), 1, backend="callback", **options)
    assert sum(late) == 1


def test_a_callback_may_solve_in_turn():
    def outer(t, y):
        return -plmm.solve(decay, (0, 1), y, samples=0, backend="callback").y[:, -1]

    sol = plmm.solve(outer, (0, 1), 1, samples=0, backend="callback")
    assert sol.y[0, -1] == pytest.approx(np.exp(-np.exp(-1)), rel=1e-5)
