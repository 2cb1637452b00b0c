"""`make work-precision`: evaluations of f against the error at the end, on the DETEST problems."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from plmm import problems

SOLVERS = ("plmm", "DOP853", "LSODA")
TOLERANCES = np.logspace(-3, -13, 41)
ERRORS = 10.0 ** np.arange(-4, -11, -1)


def evaluations(name):
    """For each solver, the evaluations needed for each of ERRORS, and its error at 1e-13.

    Runs scatter, so the count is read off a parabola through all of them on log scales.
    """
    p, counts, tightest = problems.ALL[name], [], []
    for solver in SOLVERS:
        runs = [
            p.solve(rtol=x, atol=x, samples=0, backend="compiled")
            if solver == "plmm"
            else solve_ivp(p.fun, p.t_span, p.y0, solver, rtol=x, atol=x)
            for x in TOLERANCES
        ]
        errors = [max(np.abs(run.y[:, -1] - p.reference).max(), 1e-15) for run in runs]
        fit = np.polyfit(np.log(errors), np.log([run.nfev for run in runs]), 2)
        counts.append(np.exp(np.polyval(fit, np.log(ERRORS))))
        tightest.append(errors[-1])
    return counts, tightest


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        counts, tightest = zip(
            *pool.map(evaluations, [p.name for p in problems.DETEST]), strict=True
        )
    means = np.exp(np.log(counts).mean(axis=0))
    print(
        "| solver | error 1e-6 | error 1e-9 | largest error at tolerance 1e-13 |\n|---|---|---|---|"
    )
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    ax = figure.subplots()
    for solver, mean, error in zip(SOLVERS, means, np.max(tightest, axis=0), strict=True):
        print(f"| {solver} | {mean[2]:.0f} | {mean[5]:.0f} | {error:.0e} |")
        ax.semilogx(ERRORS, mean, "o-", label=solver)
    ax.set(xlabel="error at t = 20", ylabel="evaluations of f, geometric mean", ylim=0)
    ax.invert_xaxis()
    ax.legend()
    folder = Path(sys.argv[1] if sys.argv[1:] else "output")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "work_precision.png", dpi=100)
