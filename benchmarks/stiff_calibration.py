"""`make calibration`, second part: real over estimated error on the stiff problems.

Both are the RMS over 100 times and all components, relative to |y| + ratio. Name plmm or
probdiffeq on the command line to measure that one alone.
"""

import multiprocessing
import sys
from collections import defaultdict
from itertools import product

import numpy as np

from plmm import problems

TOLERANCES = (1e-4, 1e-6, 1e-8)
PEER_ORDER, PEER_SECONDS = 4, 40  # for one problem and calibration, with compiling


def times_of(p):
    end = p.t_span[1]
    return end * (np.geomspace(1e-12, 1, 100) if end > 1e4 else np.linspace(0.01, 1, 100))


def ratio(p, exact, y, spread):
    if y.shape != exact.shape or not np.isfinite(spread).all():
        return np.nan
    error, reported = (np.linalg.norm(x / (np.abs(exact) + p.ratio)) for x in (y - exact, spread))
    return error / reported


def our_cases(p, exact):
    for rtol, noise in product(TOLERANCES, ("coherent", "independent")):
        options = {"rtol": rtol, "atol": rtol * p.ratio, "t_eval": times_of(p), "rng": 0}
        sol = p.solve(noise=noise, estimate_error=True, backend="compiled", **options)
        yield f"{noise} noise", ratio(p, exact, sol.y, sol.std) if sol.success else np.nan
        if noise == "coherent":
            yield "`error_estimate`", ratio(p, exact, sol.y, sol.error_estimate)


def run_peer(name, calibration, exact, results):
    from probdiffeq_peer import adaptive

    p = problems.ALL[name]
    run = adaptive(p.fun, np.append(0, times_of(p)), PEER_ORDER, calibration)
    for rtol in TOLERANCES:
        mean, std = (np.array(x)[1:].T for x in run(np.array(p.y0), rtol, rtol * p.ratio))
        results.put(ratio(p, exact, mean, std))


def peer_cases(p, exact):
    """Each in a process of its own, since nothing else can stop a run that does not end."""
    context = multiprocessing.get_context("spawn")
    for calibration in ("mle", "uncorrected mle", "dynamic"):
        results = context.SimpleQueue()
        process = context.Process(target=run_peer, args=(p.name, calibration, exact, results))
        process.start()
        process.join(PEER_SECONDS)
        process.kill()
        for _ in TOLERANCES:
            yield f"probdiffeq, {calibration}", np.nan if results.empty() else results.get()


if __name__ == "__main__":
    sources, ratios = {"plmm": our_cases, "probdiffeq": peer_cases}, defaultdict(list)
    for p in problems.STIFF:
        exact = p.solution(times_of(p))
        for key in sys.argv[1:] or sources:
            for solver, value in sources[key](p, exact):
                ratios[solver].append(value)
    print("| solver | cases | failed | within 1.5 | ratio: least, median, most |")
    print("|---|---|---|---|---|")
    for solver, found in ratios.items():
        within = np.mean([1 / 1.5 <= x <= 1.5 for x in found])
        spread = ", ".join(f"{x:.3g}" for x in np.nanquantile(found, [0, 0.5, 1]))
        print(f"| {solver} | {len(found)} | {np.isnan(found).sum()} | {within:.0%} | {spread} |")
    print("\nBy problem, at", *TOLERANCES)
    for solver, found in ratios.items():
        print(solver)
        for p, row in zip(problems.STIFF, np.reshape(found, (-1, len(TOLERANCES))), strict=True):
            print(f"  {p.name:<12}", *(f"{x:9.3g}" for x in row))
