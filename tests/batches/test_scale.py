"""Batches, streaming, progress, interruption and executors."""

import multiprocessing
import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import decay, python

import plmm
from plmm._problem import limits
from plmm.problems import lotka_volterra

FIXED = {"method": "ab3", "step": 0.01, "t_eval": [0.505, 1], "rng": 0}
ADAPTIVE = {"t_eval": [0.505, 1], "rng": 0}


def scaled(t, y, k):
    return -k * y**2


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr("plmm._run.parallel.parts._PART_VALUES", 500)
    monkeypatch.setattr("plmm._backends.numpy_backend._BLOCK_VALUES", 4)


@pytest.mark.parametrize("mode", [FIXED, FIXED | {"noise": "coherent"}, ADAPTIVE])
def test_each_member_of_a_batch_is_its_own_solve(backend, mode):
    y0, args = np.linspace(1, 2, 35)[:, None], np.linspace(0.5, 1, 35)[:, None]
    options = {"samples": 3, "estimate_error": True, "backend": backend, **mode}
    batch = plmm.solve_batch(scaled, (0, 1), y0, args=args, **options)
    assert batch.success and batch.samples.shape == (35, 3, 1, 2) and len(list(batch)) == 35
    for m in (0, 10, 34):
        alone = plmm.solve(scaled, (0, 1), y0[m], args=args[m], **options)
        for name in ("y", "samples", "mean", "std", "error_estimate"):
            np.testing.assert_allclose(
                getattr(batch, name)[m], getattr(alone, name), atol=1e-14, rtol=0
            )
        assert np.array_equal(batch[m].quantile(0.3), batch.quantile(0.3)[m])


@pytest.mark.parametrize("mode", [FIXED, ADAPTIVE])
def test_a_failed_member_spoils_no_others(backend, mode):
    args = [(-1.5,), (1,)]
    batch = plmm.solve_batch(scaled, (0, 1), [1], args=args, samples=3, backend=backend, **mode)
    assert batch.failed_members.tolist() == [0] and "blow up" in batch.message
    assert batch[0].t.tolist() == [0.505] and np.isnan(batch.samples[0, ..., 1]).all()
    assert batch[1].success and batch.mean[1, 0, 1] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("keep_paths", [True, False])
def test_a_failed_member_lists_only_the_paths_that_failed_before_it(backend, keep_paths):
    def tank(t, y, rate):
        return -rate * np.sqrt(y)

    options = {"step": 0.02, "samples": 8, "rng": 0, "backend": backend, "keep_paths": keep_paths}
    options |= {"method": "ab3"}
    alone = plmm.solve(tank, (0, 6), [1.0], args=(0.55,), **options)
    member = plmm.solve_batch(tank, (0, 6), [1.0], args=[(0.1,), (0.55,)], **options)[1]
    assert 0 < len(alone.failed_paths) < 8 and member.message == alone.message
    assert np.array_equal(member.failed_paths, alone.failed_paths)
    np.testing.assert_allclose(member.std, alone.std, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": [(1,)] * 3, "step": 0.1}, "2 members, but args has 3"),
        ({"args": (1, 2), "step": 0.1}, "one tuple for each member"),
        ({"args": [(1,)]}, "needs t_eval"),
    ],
)
def test_a_batch_refuses_misuse(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plmm.solve_batch(scaled, (0, 1), [[1], [2]], **options)


@pytest.mark.parametrize("mode", [FIXED, ADAPTIVE])
def test_parts_and_streaming_change_nothing(backend, mode, request):
    options = {"args": [(1,), (2,)], "samples": 30, "backend": backend, **mode}
    whole = plmm.solve_batch(scaled, (0, 1), [1], **options)
    request.getfixturevalue("small_parts")
    assert np.array_equal(plmm.solve_batch(scaled, (0, 1), [1], **options).samples, whole.samples)
    streamed = plmm.solve_batch(scaled, (0, 1), [1], keep_paths=False, **options)
    np.testing.assert_allclose(streamed.mean, whole.samples.mean(axis=1), rtol=1e-14)
    np.testing.assert_allclose(streamed.std, whole.samples.std(axis=1, ddof=1), rtol=1e-6)
    with pytest.raises(AttributeError, match="keep_paths"):
        streamed.samples  # noqa: B018


def test_streaming_memory_does_not_grow_with_the_paths():
    peaks = []
    for samples in (150_000, 600_000):
        options = {"method": "ab3", "step": 0.01, "keep_paths": False, "samples": samples}
        solver = plmm.compile(decay, (0, 1), 1, **options)
        tracemalloc.start()
        solver()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0] < 150e6


def test_threads_and_chunks_change_nothing(monkeypatch):
    options = {"method": "ab3", "step": 0.001, "samples": 333, "rng": 0, "backend": "compiled"}
    alone = lotka_volterra.solve(threads=1, **options)
    assert np.array_equal(lotka_volterra.solve(threads=3, **options).samples, alone.samples)
    monkeypatch.setattr("plmm._run.samples.ensemble._CHUNK_VALUES", 50)
    assert np.array_equal(lotka_volterra.solve(**options).samples, alone.samples)


def test_one_solver_serves_many_threads():
    solver = plmm.compile(scaled, (0, 1), 1, args=(1.0,), samples=3, **FIXED)
    with ThreadPoolExecutor(4) as pool:
        ends = list(pool.map(lambda k: solver(args=(k,)).y[0, -1], np.linspace(0, 1, 200)))
    np.testing.assert_allclose(ends, 1 / (1 + np.linspace(0, 1, 200)), rtol=1e-5)


def test_a_solver_can_be_sent_to_another_process():
    solver = plmm.compile(scaled, (0, 1), 1, args=(1.0,), samples=3, **FIXED)
    with process_pool() as pool:
        assert np.array_equal(pool.submit(solver, 2).result().samples, solver(2).samples)


def test_progress_shows_on_request_only(capsys):
    plmm.solve(decay, (0, 1), 1, **FIXED)
    assert capsys.readouterr().err == ""
    plmm.solve(decay, (0, 1), 1, progress=True, **FIXED)
    assert "100%" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_a_run_that_would_take_hours():
    code = (
        "import signal, plmm; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "plmm.solve(lambda t, y: -y, (0, 1), 1, 'ab3', step=1e-9, t_eval=[1], samples=9999,"
        " progress=True)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        process.stderr.read(5)  # the bar appears once the kernel is running
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def process_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def test_a_process_pool_gives_the_same_paths(backend):
    def fun(t, y):
        return -y

    extras = {"dense_output": True, "events": lambda t, y: y[0] - 0.5, "estimate_error": True}
    with process_pool() as pool:
        for mode in (FIXED, ADAPTIVE):
            options = {"samples": 21, "backend": backend, **extras, **mode}
            here, there = (plmm.solve(fun, (0, 1), 1, executor=e, **options) for e in (None, pool))
            assert np.array_equal(here.samples, there.samples)
            assert np.array_equal(here.error_estimate, there.error_estimate)
            assert np.array_equal(here.sol.samples(0.3), there.sol.samples(0.3))
            assert np.array_equal(here.sample_t_events, there.sample_t_events)


def dying_once(marker):
    """y' = -y, but the first worker to get halfway exits."""
    parent = os.getpid()

    def fun(t, y):
        if t > 0.5 and os.getpid() != parent and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return -y

    return fun


def test_a_broken_pool_loses_no_path(tmp_path):
    options = {"samples": 20, "backend": "numpy", **FIXED}
    with process_pool() as pool, pytest.warns(RuntimeWarning, match="lost a worker"):
        sol = plmm.solve(dying_once(tmp_path / "died"), (0, 1), 1, executor=pool, **options)
    assert np.array_equal(sol.samples, plmm.solve(decay, (0, 1), 1, **options).samples)


def test_a_dask_cluster_gives_the_same_paths_though_a_worker_dies(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        for fun, backend in (
            (lambda t, y: -y, "compiled"),
            (dying_once(tmp_path / "died"), "numpy"),
        ):
            options = {"samples": 20, "backend": backend, **FIXED}
            sol = plmm.solve(fun, (0, 1), 1, executor=client.get_executor(), **options)
            assert np.array_equal(sol.samples, plmm.solve(decay, (0, 1), 1, **options).samples)
        rate, home = tmp_path / "rate", os.getpid()

        def reading(t, y):
            return -y * (1 if os.getpid() == home else float(rate.read_text()))

        options["executor"] = client.get_executor()
        with pytest.raises(FileNotFoundError):
            plmm.solve(reading, (0, 1), 1, **options)
        rate.write_text("1")
        assert np.array_equal(plmm.solve(reading, (0, 1), 1, **options).samples, sol.samples)
    assert (tmp_path / "died").exists()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
def test_a_fork_while_another_thread_compiles():
    code = """
import os, threading, plmm
from plmm._backends.machine_code.lock import compiling
solve = lambda n: plmm.compile(lambda t, y: -y**n / 7, (0, 1), 1, step=0.1)().success
thread = threading.Thread(target=solve, args=(5,))
thread.start()
while compiling.acquire(blocking=False) and (compiling.release() or thread.is_alive()):
    pass
if os.fork() == 0:
    os._exit(0 if solve(3) else 1)
print(os.wait()[1])
"""
    assert python("-c", code, timeout=120).split() == ["0"]


def test_a_solve_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, plmm
def late():
    threading.main_thread().join()
    sol = plmm.solve(lambda t, y: -y, (0, 1), 1, step=1e-3, samples=4000, backend="compiled")
    print(sol.success)
threading.Thread(target=late).start()
"""
    assert python("-c", code, timeout=120).split() == ["True"]


def test_a_result_beyond_the_address_space_limit_is_refused():
    pytest.importorskip("resource")
    code = """
import resource, plmm
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, resource.RLIM_INFINITY))
try:
    plmm.solve(lambda t, y: -y, (0, 1), 1, step=1e-3, samples=300_000)
except ValueError as error:
    print(error)
"""
    assert "would take 2.4 GB" in python("-c", code)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/memory.max": 10**8, "a/b/memory.max": "max", "a/cpu.max": "50000 100000"}),
        (
            "4:memory:/a\n3:cpu,cpuacct:/a",
            {
                "memory/a/memory.limit_in_bytes": 10**8,
                "cpu,cpuacct/cpu.cfs_quota_us": 50000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
            },
        ),
    ],
    ids=["nested version 2", "version 1"],
)
def test_the_limits_of_control_groups_are_seen(groups, files, tmp_path, monkeypatch):
    for name, text in {**files, "own": groups}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    for name in ("_machine_memory", "_processor_quota"):
        monkeypatch.setattr(limits, name, getattr(limits, name).__wrapped__)
    assert limits.cores() == 1
    with pytest.raises(ValueError, match="half of the memory"):
        plmm.solve(decay, (0, 1), 1, step=1e-3, samples=10_000)


def test_a_billion_paths_start_or_are_refused_at_once(monkeypatch):
    class Started(Exception):
        pass

    def started(progress, fraction):
        raise Started

    monkeypatch.setattr("plmm._run.progress.Progress.__call__", started)
    tracemalloc.start()
    try:
        with pytest.raises(Started):
            plmm.solve(decay, (0, 1), 1, step=1e-6, samples=10**9, keep_paths=False, t_eval=[1])
        with pytest.raises(ValueError, match="half of the memory"):
            plmm.solve(decay, (0, 1), 1, samples=5 * 10**8)
        assert tracemalloc.get_traced_memory()[1] < 5e8
    finally:
        tracemalloc.stop()
