"""The sections of `make bench` on long ensembles of Chua's circuit."""

import ctypes
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from instructions import c_flags
from timing import new_process, report, shown, side_by_side

import plmm
from plmm.generated import ab5
from plmm.problems import chua

PATHS, STEPS, H = 1000, 100_000, 0.01


def chua_solver(paths=PATHS, steps=STEPS, **options):
    times = np.linspace(0, steps * H, 1001)
    common = {"method": "ab5", "step": H, "t_eval": times, "samples": paths, "rng": 0}
    return plmm.compile(chua.fun, (0, steps * H), chua.y0, **common | options)


def plain_call():
    """What `plmm.solve` adds to a compiled solver, once it has fused its kernels."""
    options = {"method": "ab5", "step": H, "t_eval": np.arange(201), "samples": PATHS}
    problem, options["noise"] = (chua.fun, (0, 200), chua.y0), "coherent"
    runs = partial(plmm.solve, *problem, **options), plmm.compile(*problem, **options)
    plain, compiled = side_by_side(*runs, seconds=4)
    report("Chua, 1,000 coherent paths, by plmm.solve", plain, "plmm.compile", compiled, slower=1.3)


def chua_start():
    """The state after five steps, and the slopes so far, newest first."""
    t = H * np.arange(6)
    y = chua.solution(t)
    return y[:, -1].copy(), np.array(chua.fun(t, y)).T[::-1].copy()


def jax_ensembles():
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def scan(y, fs, key):
        def step(carry, z):
            y, fs = carry
            y = ab5.mean([y], fs, H) + jnp.abs(ab5.local_error(fs, H)) * z
            return (y, (jnp.stack(chua.fun(0, y)), *fs[:-1])), None

        def hundred(carry, key):
            carry, _ = jax.lax.scan(step, carry, jax.random.normal(key, (100, *y.shape)))
            return carry, carry[0]

        return jax.lax.scan(hundred, (y, fs), jax.random.split(key, STEPS // 100))[1]

    y, fs = (np.repeat(x[..., None], PATHS, axis=-1) for x in chua_start())
    stepped = chua_solver(noise="coherent")
    theirs, independent, coherent = side_by_side(
        lambda: scan(y, tuple(fs), jax.random.key(0)).block_until_ready(),
        chua_solver(),
        mock.patch("plmm._run.samples.coherent.LEVELS", ())(stepped.__call__),
        rounds=5,
    ) / (PATHS * STEPS)
    report("Chua, the paper's noise, a step and path", independent, "JAX", theirs, faster=8)
    report("Chua, coherent noise, every path stepped", coherent, "JAX", theirs, faster=40)


def plain_c():
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "chua.so")
        flags = [*c_flags(), "-shared", "-fPIC"]
        subprocess.run(
            ["gcc", *flags, Path(__file__).with_name("chua.c"), "-o", library], check=True
        )
        function = ctypes.CDLL(library).chua
    function.argtypes = [ctypes.c_long] * 2 + [np.ctypeslib.ndpointer(float)] * 4
    y, fs = chua_start()

    def in_c():
        out = np.empty((STEPS // 100, 3, 1024))  # plmm also rounds up to whole blocks of 32
        function(1024, len(out), y, fs[1:], H * np.array(ab5.WEIGHTS), out)
        return out

    np.testing.assert_allclose(in_c()[49, :, 0], chua.solution(50 + 5 * H), rtol=1e-6)
    batch = partial(chua_solver(0, threads=1).batch, np.tile(chua.y0, (PATHS, 1)))
    theirs, quiet, members = side_by_side(
        in_c, chua_solver(scale=0, threads=1), batch, seconds=15
    ) / (PATHS * STEPS)
    report("Chua, noise off, one thread", quiet, "C", theirs, slower=1.3)
    report("the same as a batch, each member checked for stability", members, "C", theirs)


def scaling():
    usual = chua_solver()
    # Ten runs in a row last as long as one of the large ones, so both meet the same machine.
    tenfold, longer, wider = side_by_side(
        lambda: [usual() for _ in range(10)],
        chua_solver(steps=10 * STEPS),
        chua_solver(10 * PATHS),
        rounds=3,
    )
    print(f"\nChua with the paper's noise takes {shown(tenfold / 10)}.")
    print(f"Ten times the steps take {10 * longer / tenfold:.1f} times as long.")
    print(f"Ten times the paths take {10 * wider / tenfold:.1f} times as long.")
    together, alone = side_by_side(usual, chua_solver(threads=1), rounds=10)
    print(f"All threads are {alone / together:.2f} times as fast as one.")
    streamed = new_process(
        "import time, numpy as np; from plmm.problems import lotka_volterra as p\n"
        "start = time.perf_counter()\n"
        "p.solve(method='ab3', step=0.01, t_eval=np.linspace(0, 10, 101), samples=10**6,"
        " keep_paths=False, rng=0).std\n"
        "peak = open('/proc/self/status').read().split('VmHWM:')[1].split()[0]\n"
        "print(f'{time.perf_counter() - start:.1f} s and {int(peak) / 1000:.0f} MB', end='')"
    )
    print(f"A million streamed paths, compiling included: {streamed()} at the peak.")
