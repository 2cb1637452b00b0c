"""The compiled code itself: its functions, random numbers, assembly and cache."""

import os
import platform
import re
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
from scipy import stats
from support import decay, python

import plmm
from plmm._backends.machine_code import cache
from plmm._compiler import llvm
from plmm._graph.program import LIBRARY

UNARY = ["sin", "cos", "exp", "log", "sqrt", "floor", "sign", "tan", "tanh", "arctan", "log1p"]


def coded(value):
    """What is not finite is given a code."""
    finite = np.where(abs(value) == np.inf, 7777 * np.sign(value), value)
    return np.where(value != value, 5555, finite)


def values_in_kernel(functions, *x):
    """One Euler step of length 1 from 0 is the value itself."""

    def fun(t, y, *x):
        return [coded(function(*x)) for function in functions]

    options = {"method": "ab1", "step": 1, "samples": 0, "backend": "compiled"}
    with np.errstate(all="ignore"):
        y0, args = np.zeros(len(functions)), np.transpose(x)
        batch = plmm.solve_batch(fun, (0, 1), y0, args=args, **options)
        return batch.y[..., -1], np.transpose(fun(0, None, *x))


def test_vector_functions_agree_with_numpy_everywhere():
    rng = np.random.default_rng(0)
    special = [0.7, 0, 1, np.inf, np.nan, 5e-324, 1e-310, 709.7, 710, 745, 750, 1e9, 1e22, 1e308]
    x = np.concatenate(
        [
            special,
            np.arange(99) * np.pi / 2,
            10 ** rng.uniform(-12, 12, 3000),
            rng.uniform(0, 30, 3000),
        ]
    )
    functions = [*(getattr(np, name) for name in UNARY), lambda x: x**0.3, lambda x: x % 0.7]
    got, wanted = values_in_kernel(functions, np.concatenate([x, -x]))
    np.testing.assert_allclose(got, wanted, rtol=4 * np.finfo(float).eps, atol=1e-323)


def test_powers_agree_with_the_c_library_everywhere():
    rng = np.random.default_rng(0)
    special = np.array([0, 5e-324, 1e-310, 0.5, 1, 2, 3, 1e15 + 1, 1e308, np.inf, np.nan])
    pairs = [np.reshape(np.meshgrid(*[np.append(special, -special)] * 2), (2, -1))]
    for x in (10 ** rng.uniform(-300, 300, 4000), rng.uniform(0.5, 2, 4000)):
        pairs.append([x, rng.uniform(-750, 720, len(x)) / np.log(x)])
    pairs.append([rng.uniform(-9, 0, 2000), rng.integers(-40, 40, 2000) / 2])
    x, y = np.hstack(pairs)
    got, _ = values_in_kernel([lambda x, y: x**y], x, y)
    with np.errstate(all="ignore"):
        wanted = coded(np.array([a**b for a, b in zip(x, y, strict=True)]))
    np.testing.assert_allclose(got[:, 0], wanted, rtol=2 * np.finfo(float).eps, atol=1e-323)


def test_every_function_of_the_c_library_links():
    functions = [lambda x, f=f: f(*[x, 0.3][: f.nin]) for f in map(vars(np).get, LIBRARY)]
    np.testing.assert_allclose(*values_in_kernel(functions, np.array([0.4, 1.7, -0.2])), rtol=1e-14)


def normals(backend, paths):
    """(paths, 2, 64): with f = 0 and h = 1, each step of ab1 adds α/2 times a normal."""
    options = {"step": 1, "alpha": 2.0, "samples": paths, "rng": 0, "backend": backend}
    return np.diff(plmm.solve(lambda t, y: 0 * y, (0, 64), [0, 0], "ab1", **options).samples)


def test_the_kernel_draws_numpys_philox_numbers():
    np.testing.assert_allclose(normals("compiled", 50), normals("numpy", 50), atol=1e-13)


def test_the_random_numbers_are_normal_and_uncorrelated():
    z = normals("compiled", 40_000)
    flat, sigma = z.ravel(), z.size**-0.5
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs(np.mean(flat**power) - mean) < 4 * sigma * variance**0.5
    for edge in (2, 3, 4, 4.5):
        expected = 2 * stats.norm.sf(edge) * z.size
        assert abs(np.sum(abs(flat) > edge) - expected) < 4 * expected**0.5
    assert stats.kstest(flat[:500_000], "norm").pvalue > 1e-3
    for axis, lag in ((0, 1), (0, 32), (1, 1), (2, 1), (2, 2), (2, 8)):
        other = np.roll(z, lag, axis)
        assert abs(np.mean(z * other)) < 4 * sigma * 2**0.5
        assert abs(np.mean((z**2 - 1) * (other**2 - 1))) < 8 * sigma * 2**0.5


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_lanes_are_vectorised_with_the_common_functions(monkeypatch, tmp_path):
    modules, object_file = [], llvm.object_file
    monkeypatch.setenv("PLMM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(llvm, "object_file", lambda *a: modules.append(a) or object_file(*a))

    def counts(fun):
        plmm.compile(fun, (0, 1), 1, step=0.1)
        assembly = llvm.target(2).emit_assembly(llvm.optimised(*modules[-1]))
        return [len(re.findall(rf"(mul|add|sub|sqrt)\d*{kind}d\b", assembly)) for kind in "ps"]

    plain = counts(lambda t, y: y * y - 0.25)
    rich = counts(lambda t, y: np.sin(y) + np.exp(-y) - np.sqrt(y) + np.tanh(y) * y**2.7)
    packed, scalar = np.subtract(rich, plain)
    assert packed > 200 and scalar < 20  # the constants take a few
    module = llvm.optimised(*modules[-1])
    # The C library is left only for angles beyond 1e9, and powers of numbers that are not normal.
    outside = {f.name for f in module.functions if f.is_declaration and "llvm." not in f.name}
    assert outside == {"sin", "pow"}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_a_processor_without_fma_calls_no_library_for_it(monkeypatch, tmp_path):
    modules, object_file = [], llvm.object_file
    plmm.solve(decay, (0, 1), 1, backend="compiled")
    monkeypatch.setenv("PLMM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(llvm, "_processor", lambda: ("x86-64-v2", "-fma"))
    monkeypatch.setattr(llvm, "object_file", lambda *a: modules.append(a) or object_file(*a))
    sol = plmm.compile(lambda t, y: -np.exp(np.log(y)), (0, 1), 1, step=0.01)()
    assert sol.y[0, -1] == pytest.approx(np.exp(-1), rel=1e-6)
    assert "fma" not in llvm.target(2).emit_assembly(llvm.optimised(*modules[-1]))


def test_new_args_states_seeds_and_times_need_no_new_trace(monkeypatch):
    def fun(t, y, k, c):
        return c[0] - k * y

    options = {"method": "ab3", "step": 0.01, "samples": 5}
    solver = plmm.compile(fun, (0, 1), 1, args=(1, np.zeros(1)), **options)
    changes = {"args": (2.5, np.ones(1)), "rng": 4, "t_span": (1, 3), "t_eval": [2.001]}
    expected = plmm.solve(fun, y0=3, backend="numpy", **options, **changes)
    monkeypatch.setattr("plmm._trace.traced_system.capture", None)
    monkeypatch.setattr("plmm._backends.machine_code.loader._load", None)
    np.testing.assert_allclose(solver(3, **changes).samples, expected.samples, rtol=1e-13)
    with pytest.raises(ValueError, match="1 components"):
        solver([1, 2])


def test_an_arg_that_shapes_the_code_is_traced_again():
    solver = plmm.compile(
        lambda t, y, k: -y if k > 0 else y, (0, 1), 1, args=(1.0,), step=0.01, samples=0
    )
    assert [round(solver(args=(k,)).y[0, -1], 3) for k in (1.0, -1.0)] == [0.368, 2.718]


SOLVE = (
    "import sys, plmm\n"
    "sol = plmm.compile(lambda t, y: -y, (0, 1), 1, method='ab1', step=0.5, samples=0)()\n"
    "print(sol.y[0, -1], 'plmm._backends.machine_code.build' in sys.modules)"
)


@pytest.mark.filterwarnings("ignore")
def test_the_disk_cache_survives_races_damage_and_being_unusable(tmp_path):
    environment = {**os.environ, "PLMM_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-W", "ignore", "-c", SOLVE]
    racers = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(2)]
    assert [racer.communicate()[0].split()[0] for racer in racers] == [b"0.25"] * 2
    (path,) = tmp_path.iterdir()
    assert python("-c", SOLVE, env=environment).split() == ["0.25", "False"]

    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert python("-c", SOLVE, env=environment).split() == ["0.25", "True"]
    assert python("-c", SOLVE, env=environment).split() == ["0.25", "False"]
    unusable = environment | {"PLMM_CACHE_DIR": str(path / "below a file")}
    assert python("-c", SOLVE, env=unusable).split() == ["0.25", "True"]


def test_a_cached_kernel_under_another_name_is_a_miss(tmp_path, monkeypatch):
    monkeypatch.setenv("PLMM_CACHE_DIR", str(tmp_path))
    cache.write("one", b"code")
    assert cache.read("one") == b"code"
    (tmp_path / "one").rename(tmp_path / "other")
    assert cache.read("other") is None


def test_a_larger_system_uses_narrower_blocks():
    options = {"step": 0.01, "samples": 11, "rng": 0, "t_eval": [1], "method": "ab3"}
    ours, theirs = (
        plmm.solve(decay, (0, 1), np.arange(1.0, 21), backend=b, **options)
        for b in ("compiled", "numpy")
    )
    np.testing.assert_allclose(ours.samples, theirs.samples, rtol=1e-13)


@pytest.mark.filterwarnings("ignore::plmm.AccuracyWarning")
@pytest.mark.parametrize("options", [{}, {"t_eval": [0.3, 1]}, {"step": 0.01}])
def test_repeated_calls_are_what_first_calls_would_be(options):
    gain = np.ones(1)

    def fun(t, y, k):
        return gain * k * y * y

    solver = plmm.compile(fun, (0, 1), 1, args=(-1.0,), samples=0, **options)
    calls = [(1, -1.0), (1, -1.0), (2, -3.0), (1, 2.0), (1, -1.0), (1, -200.0), (1, 0.5), (1, 0.5)]
    answers = [solver(y0, args=(k,)) for y0, k in calls]
    for (y0, k), sol in zip(calls, answers, strict=True):
        first = plmm.solve(fun, (0, 1), y0, args=(k,), samples=0, backend="compiled", **options)
        assert np.array_equal(sol.y, first.y) and np.array_equal(sol.grid, first.grid)
        assert (sol.message, sol.nfev) == (first.message, first.nfev)
    gain[0] = 2
    assert solver().y[0, -1] == pytest.approx(1 / 3, 1e-5)
    assert cloudpickle.loads(cloudpickle.dumps(solver))().y[0, -1] == solver().y[0, -1]
