"""`make calibration`: do the reported standard deviations match the real errors?

The ratio is the RMS error over the RMS standard deviation, at 101 times and in all components.
The coverage is the share of those errors that lie within 1.96 standard deviations.
Name plmm or probdiffeq on the command line to measure that one alone.
"""

import multiprocessing
import sys
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import reference

from plmm import problems

PROBLEMS = {name: p for name, p in problems.ALL.items() if not p.stiff}
PROBLEMS["chua"] = replace(problems.chua, t_span=(0, 100))  # later, every error is of order 1
STEPS, ORDERS, TOLERANCES = (0.02, 0.005), range(2, 6), (1e-4, 1e-6, 1e-8)
PEER_SETTINGS = list(product(("ts0", "ts1"), ("mle", "uncorrected mle", "dynamic")))


class Case(NamedTuple):
    solver: str
    problem: str
    setting: str
    error: float  # relative
    ratio: float
    coverage: float


def rms(values):
    return np.sqrt(np.mean(values**2))


def measure(solver, problem, setting, exact, y, std):
    if y.shape != exact.shape:  # the run failed
        return Case(solver, problem, setting, np.inf, np.nan, np.nan)
    error, std = (y - exact)[:, 1:], std[:, 1:]
    covered = np.mean(np.abs(error) <= 1.96 * std)
    return Case(solver, problem, setting, rms(error) / rms(exact), rms(error) / rms(std), covered)


def our_cases(name, times, exact):
    fixed = product(("ab", "abm", "am"), ORDERS, STEPS)
    settings = {("fixed", f"{f}{p}, h={h}"): {"method": f"{f}{p}", "step": h} for f, p, h in fixed}
    settings |= {("adaptive", f"tolerance {x:.0e}"): {"rtol": x, "atol": x} for x in TOLERANCES}
    for noise, ((kind, label), options) in product(("coherent", "independent"), settings.items()):
        common = {"t_eval": times, "noise": noise, "rng": 0, "backend": "compiled"}
        sol = PROBLEMS[name].solve(**common, **options)
        yield measure(f"{kind}, {noise}", name, label, exact, sol.y, sol.std)


def peer_cases(name, times, exact):
    import jax
    import jax.numpy as jnp
    from probdiffeq_peer import on_grid

    p = PROBLEMS[name]
    fun = type(p.fun)(p.fun.__code__, {"np": jnp}, argdefs=p.fun.__defaults__)  # NumPy -> JAX
    for order, (linearisation, calibration) in product(ORDERS, PEER_SETTINGS):
        run = on_grid(fun, order, "dense", linearisation, calibration)
        for h in STEPS:
            count = round(p.t_span[1] / h)
            values = run(jnp.array(p.y0), jnp.linspace(*p.t_span, count + 1))
            mean, std = (np.array(x)[:: count // 100].T for x in values)
            solver = f"probdiffeq, {linearisation}, {calibration}"
            yield measure(solver, name, f"order {order}, h={h}", exact, mean, std)
        jax.clear_caches()


def cases(name):
    warnings.simplefilter("ignore", RuntimeWarning)
    times = np.linspace(*PROBLEMS[name].t_span, 101)
    exact = reference.solution(PROBLEMS[name], times)
    sources = {"plmm": our_cases, "probdiffeq": peer_cases}
    return [case for key in sys.argv[1:] or sources for case in sources[key](name, times, exact)]


def is_within(case, factor):
    return 1 / factor <= case.ratio <= factor


def print_tables(by_solver):
    print("| solver | cases | within 1.5 | within 2 | ratio: 5%, median, 95% | coverage |")
    print("|---|---|---|---|---|---|")
    for solver, found in by_solver.items():
        shares = [np.mean([is_within(case, factor) for case in found]) for factor in (1.5, 2)]
        spread = ", ".join(
            f"{x:.2g}" for x in np.nanquantile([c.ratio for c in found], [0.05, 0.5, 0.95])
        )
        coverage = np.nanmean([case.coverage for case in found])
        cells = (solver, len(found), *(f"{x:.0%}" for x in shares), spread, f"{coverage:.0%}")
        print("|", " | ".join(map(str, cells)), "|")

    for solver, factor in (("fixed, coherent", 1.5), ("adaptive, coherent", 2)):
        print(f"\nOutside a factor {factor}, {solver}:")
        for c in by_solver.get(solver, []):
            if not is_within(c, factor):
                print(
                    f"  {c.problem}, {c.setting}: ratio {c.ratio:.2g}, relative error {c.error:.0e}"
                )

    print("\nMedian ratio by problem:", *by_solver, sep=" | ")
    for name in PROBLEMS:
        ratios = ([c.ratio for c in found if c.problem == name] for found in by_solver.values())
        print(f"{name:<16}", *(f"{np.median(r) if r else np.nan:8.2g}" for r in ratios))


if __name__ == "__main__":
    by_solver = defaultdict(list)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for found in pool.map(cases, PROBLEMS):
            for case in found:
                if case.solver.startswith("adaptive") or 1e-12 < case.error < 1e-2:
                    by_solver[case.solver].append(case)
    print_tables(by_solver)
