"""The paper in one run: a derivation, both experiments, and their figures.

Usage: python examples/demo.py [folder for the figures]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from plmm import derive, plot
from plmm.problems import chua, lotka_volterra


def chua_figure():
    """Figure 1: twenty paths of a chaotic circuit part later as the order rises."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    only_x = [0.1, np.inf, np.inf]
    for ax, method in zip(figure.subplots(3, sharex=True), ("ab1", "ab3", "ab5"), strict=True):
        times = np.linspace(0, 1000, 5001)
        sol = chua.solve(
            method=method, step=0.01, t_eval=times, samples=20, rng=0, backend="compiled"
        )
        print(f"  {method}: the spread of x passes 0.1 at t = {sol.horizon(only_x):.0f}")
        plot.paths(sol, ax=ax, bands=(), tolerance=only_x).set(ylabel=f"x, {method}")
        ax.label_outer()
    return figure


def lotka_volterra_figure():
    """Figure 2: the error of 200 paths falls at the method's order."""
    steps = 1 / np.array([32, 45, 64, 90, 128, 180, 256, 360])
    options = {"samples": 200, "rng": 0, "t_eval": np.arange(11), "backend": "compiled"}
    runs = {
        order: [lotka_volterra.solve(method=f"ab{order}", step=h, **options) for h in steps]
        for order in range(1, 6)
    }
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    everything = [sol for solutions in runs.values() for sol in solutions]
    plot.convergence(everything, lotka_volterra.solution, ax=left)
    print(*(f"  {label}" for label in left.get_legend_handles_labels()[1]), sep="\n")

    for order in (1, 2, 3):
        errors = [sol.samples[:, 0, -1] - lotka_volterra.reference[0] for sol in runs[order]]
        at = np.repeat([sol.step for sol in runs[order]], 200)
        right.plot(at, np.ravel(errors), ".", markersize=2, label=f"ab{order}")
    right.set_yscale("symlog", linthresh=1e-4)
    right.set(xscale="log", xlabel="step", ylabel="signed error of each path in x")
    right.tick_params(which="minor", labelbottom=False)
    right.legend(fontsize="small", markerscale=4)
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "output")
    folder.mkdir(parents=True, exist_ok=True)
    print(derive.adams_bashforth(3).explain())
    for name, draw in (("chua", chua_figure), ("lotka_volterra", lotka_volterra_figure)):
        print(f"\n{draw.__doc__}")
        draw().savefig(folder / f"{name}.png", dpi=100)
        print(f"  wrote {folder / name}.png")
