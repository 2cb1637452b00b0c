"""`make bench`: plmm beside its peers. Name sections on the command line to run only those."""

import ctypes
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import timing
from first_calls import never_seen, untraceable
from scipy.integrate import odeint
from scripts import user_scripts
from stiff import brusselator, stiff_solves
from timing import TOLERANCES, new_process, report, shown, side_by_side

import plmm
from plmm.generated import ab3, ab5
from plmm.problems import chua, lotka_volterra

PATHS, STEPS, H = 1000, 100_000, 0.01
TIMES = np.linspace(0, 10, 101)


def chua_solver(paths=PATHS, steps=STEPS, **options):
    times = np.linspace(0, steps * H, 1001)
    common = {"method": "ab5", "step": H, "t_eval": times, "samples": paths, "rng": 0}
    return plmm.compile(chua.fun, (0, steps * H), chua.y0, **common | options)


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
    theirs, independent, coherent = side_by_side(
        lambda: scan(y, tuple(fs), jax.random.key(0)).block_until_ready(),
        chua_solver(),
        chua_solver(noise="coherent"),
        rounds=5,
    ) / (PATHS * STEPS)
    report("Chua, the paper's noise, a step and path", independent, "JAX", theirs, faster=8)
    report("Chua, coherent noise, a step and path", coherent, "JAX", theirs, faster=25)


def plain_c():
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "chua.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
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
        in_c, chua_solver(scale=0, threads=1), batch, rounds=20
    ) / (PATHS * STEPS)
    report("Chua, noise off, one thread", quiet, "C", theirs, slower=1.3)
    report("the same as a batch, each member checked for stability", members, "C", theirs)


def loosest(run, settings=TOLERANCES):
    return timing.loosest(run, lotka_volterra.solution(TIMES), settings)


def lv_solver(**options):
    p = lotka_volterra
    return plmm.compile(
        p.fun, p.t_span, p.y0, args=(1.0, 0.3, 1.0, 0.7), **{"samples": 0} | options
    )


def lv_step():
    steps = 0.1 / np.arange(2, 12)
    return loosest(lambda h: lv_solver(method="abm7", step=h, t_eval=TIMES)().y, steps)


def lv_ensemble():
    import jax
    from probdiffeq_peer import sampler

    y0, key, runs = np.ones(2), jax.random.PRNGKey(0), []
    for order in (4, 6, 8):
        run = sampler(lotka_volterra.fun, TIMES, order, PATHS)
        tolerance = loosest(lambda x, run=run: run(y0, x, key)[0].T, TOLERANCES[:48:2])
        if tolerance:
            runs.append(lambda run=run, x=tolerance: jax.block_until_ready(run(y0, x, key)))
    options = {"t_eval": TIMES, "samples": PATHS, "noise": "coherent", "rng": 0}
    ours, *theirs = side_by_side(
        lv_solver(method="abm7", step=lv_step(), **options), *runs, inner=20
    )
    report("Lotka-Volterra, 1,000 coherent paths", ours, "probdiffeq", min(theirs), faster=20)


def lv_single():
    import heyoka

    def slope(y, t):
        x, z = y.tolist()  # plain floats are the quickest for odeint
        return x - 0.3 * x * z, x * z - 0.7 * z

    def by_odeint(tolerance, times=TIMES):
        return odeint(
            slope, lotka_volterra.y0, times, rtol=tolerance, atol=tolerance, mxstep=9999
        ).T

    def taylor(tolerance):
        variables = heyoka.make_vars("x", "y")
        system = list(zip(variables, lotka_volterra.fun(0, variables), strict=True))
        integrator = heyoka.taylor_adaptive(system, lotka_volterra.y0, tol=tolerance)

        def run():
            integrator.time, integrator.state[:] = 0, lotka_volterra.y0
            return integrator.propagate_grid(TIMES)[-1].T

        return run

    theirs = loosest(by_odeint)
    ours = loosest(lambda x: lv_solver(rtol=x, atol=x, t_eval=TIMES)().y)
    fixed = lv_solver(method="abm7", step=lv_step(), t_eval=TIMES)
    adaptive, at_times = (lv_solver(rtol=ours, atol=ours, t_eval=t) for t in (None, TIMES))
    seconds = side_by_side(
        lambda: fixed().y,
        lambda: adaptive().y,
        lambda: at_times().y,
        partial(by_odeint, theirs),
        partial(by_odeint, theirs, TIMES[::100]),
        taylor(loosest(lambda x: taylor(x)(), TOLERANCES[::4])),
        rounds=30,
        inner=50,
    )
    report("one solve, fixed steps, 101 times", seconds[0], "odeint", seconds[3], faster=5)
    report("the same", seconds[0], "heyoka", seconds[5])
    report("one solve, adaptive", seconds[1], "odeint", seconds[4], faster=5)
    report("one solve, adaptive, 101 times", seconds[2], "odeint", seconds[3])


def cold_starts():
    fun = "def f(t, y): return [y[0] - 0.3 * y[0] * y[1], y[0] * y[1] - 0.7 * y[1]]\n"
    ours = fun + "import plmm; plmm.solve(f, (0, 10), [1, 1], {}).std"
    scipy = fun + "from scipy.integrate import solve_ivp; solve_ivp(f, (0, 10), [1, 1])"
    seconds = side_by_side(new_process(ours.format("")), new_process(scipy))
    report("new process, default options", seconds[0], "solve_ivp", seconds[1], slower=1)

    peer = fun + (
        "import jax, numpy as np; from probdiffeq_peer import sampler\n"
        "run = sampler(f, np.linspace(0, 10, 101), 4, 100)\n"
        "jax.block_until_ready(run(np.ones(2), 1e-6, jax.random.PRNGKey(0)))"
    )
    compiled = "backend='compiled', noise='coherent'"
    codes = (ours.format(compiled + ", method='ab5', step=0.01"), ours.format(compiled), peer)
    fixed, adaptive, theirs = side_by_side(*map(new_process, codes), rounds=2)
    report("new process, compiled, empty cache", fixed, "probdiffeq", theirs, slower=1)
    report("the same with adaptive steps", adaptive, "probdiffeq", theirs, slower=1)


def method_of_lines():
    points, paths, steps, h = 10_000, 20, 400, 0.01
    y0 = 0.5 + 0.4 * np.sin(np.linspace(0, 200 * np.pi, points, endpoint=False))

    def fisher(t, u):
        return np.roll(u, 1, axis=0) - 2 * u + np.roll(u, -1, axis=0) + u * (1 - u)

    def loop():
        rng, y = np.random.default_rng(0), np.repeat(y0[:, None], paths, axis=1)
        fs = [fisher(0, y)]
        for n in range(steps):
            if n < 3:
                b = fisher(0, y + h / 2 * fs[0])
                c = fisher(0, y + h / 2 * b)
                y = y + h / 6 * (fs[0] + 2 * b + 2 * c + fisher(0, y + h * c))
            else:
                y = ab3.step([y], fs, h, rng.standard_normal(y.shape))
            fs = [fisher(0, y), *fs[:3]]
        return y

    options = {"step": h, "t_eval": [steps * h], "samples": paths, "rng": 0, "backend": "numpy"}
    solve = partial(plmm.solve, fisher, (0, steps * h), y0, "ab3", vectorized=True, **options)
    np.testing.assert_allclose(solve().y[:, 0], loop()[:, 0], rtol=1e-6)
    ours, theirs = side_by_side(solve, loop, rounds=3)
    report("NumPy back end, 10,000 points, 20 paths", ours, "plain loop", theirs, slower=1.3)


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


SECTIONS = (
    jax_ensembles,
    plain_c,
    lv_ensemble,
    lv_single,
    stiff_solves,
    brusselator,
    cold_starts,
    never_seen,
    untraceable,
    method_of_lines,
    user_scripts,
    scaling,
)

if __name__ == "__main__":
    print("| work | plmm | peer | its time | ratio | target |\n|---|---|---|---|---|---|")
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
