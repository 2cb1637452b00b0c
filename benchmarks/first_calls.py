"""The sections of `make bench` on functions that plmm has never seen, or cannot trace."""

import json
import math
import tempfile
import time
from functools import partial

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import brentq
from timing import TOLERANCES, loosest, new_process, report, report_time, side_by_side

import plmm

TERMS = (
    "{a} * y[{i}] * y[{j}] / (1 + y[{j}] ** 2)",
    "{a} * np.sin(y[{i}] - y[{j}])",
    "{a} * math.tanh(y[{i}])",
    "{a} * np.exp(-y[{i}] ** 2) * np.cos(t)",
    "{a} * (y[{i}] - y[{j}])",
)


def random_network(size, seed):
    """A function as people write them, one line for each component, and its initial value."""
    rng = np.random.default_rng(seed)
    lines = [
        f"-y[{k}] + "
        + " + ".join(
            term.format(a=rng.uniform(-1, 1), i=rng.integers(size), j=rng.integers(size))
            for term in rng.choice(TERMS, 3)
        )
        for k in range(size)
    ]
    fun = eval(f"lambda t, y: [{', '.join(lines)}]", {"np": np, "math": math})
    return fun, rng.uniform(-1, 1, size)


def first_call(fun, y0, span=(0, 10), **options):
    began = time.perf_counter()
    sol = plmm.solve(fun, span, y0, noise="coherent", **options)
    assert sol.success and sol.std.any() and sol.backend == "compiled"
    return time.perf_counter() - began


def first_calls():
    """In a process of its own, after the set-up."""
    small = [first_call(*random_network(size, size)) for size in range(1, 31)]
    large = [first_call(*random_network(300, seed)) for seed in range(3)]
    own = np.linspace(-1, 1, 40)
    phases = first_call(lambda t, x: own + 1.6 * np.sin(x - x[:, None]).mean(axis=1), np.cos(own))
    return {"first": small[0], "small": np.median(small), "large": max(large), "phases": phases}


def never_seen():
    with tempfile.TemporaryDirectory() as cache:
        code = "import plmm; plmm.solve(lambda t, y: -y, (0, 1), 1, backend='compiled')"
        began = time.perf_counter()
        new_process(code, cache)()
        report_time("the set-up, with its process", time.perf_counter() - began, 10)
        code = "import first_calls as f, json; print(json.dumps(f.first_calls()))"
        seconds = json.loads(new_process(code, cache)())
    report_time("a new function of 1 to 30 components, median", seconds["small"], 0.1)
    report_time("the first in its process, which loads LLVM", seconds["first"])
    report_time("a new function of 300 components, worst of 3", seconds["large"], 1)
    report_time("forty coupled phases", seconds["phases"], 1)


def lotka_volterra(t, y):
    """As cheap as a function can be, so that the solver's own cost shows."""
    prey, predators = memoryview(y)  # no trace can follow this
    return [prey - 0.3 * prey * predators, prey * predators - 0.7 * predators]


def circuit(t, q):
    drive = 5 * math.sin(t) - q[0]
    return [brentq(lambda i: i + 0.2 * i**3 - drive, -10, 10, xtol=1e-15)]


def untraceable():
    for name, fun, y0, end in (
        ("Lotka-Volterra", lotka_volterra, [1.0, 1.0], 10),
        ("a root finder inside", circuit, [0.0], 30),
    ):
        times = np.linspace(0, end, 101)
        exact = solve_ivp(fun, (0, end), y0, "DOP853", times, rtol=1e-13, atol=1e-13).y

        def ours(tolerance, problem=(fun, (0, end), y0), t=times, **options):
            return plmm.solve(*problem, t_eval=t, rtol=tolerance, atol=tolerance, **options)

        def theirs(tolerance, problem=(fun, y0, times)):
            return odeint(*problem, rtol=tolerance, atol=tolerance, tfirst=True).T

        ours(1e-3, backend="callback")
        run = partial(ours, loosest(lambda x, f=ours: f(x, samples=0).y, exact, TOLERANCES))
        assert run(samples=0).backend == "callback"
        one, hundred, peer = side_by_side(
            lambda run=run: run(samples=0).y,
            lambda run=run: run(noise="coherent").std,
            partial(theirs, loosest(theirs, exact, TOLERANCES)),
            inner=5,
            seconds=8,
        )
        report(f"called back: {name}", one, "odeint", peer, slower=1.5)
        report("the same with 100 coherent paths", hundred, "one path", one, slower=8)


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
