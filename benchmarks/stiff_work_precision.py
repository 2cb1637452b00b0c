"""`make work-precision`, second part: time against the error at the end, on the stiff problems."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from stiff import error, on_floats, ours
from timing import side_by_side

from plmm import problems

TOLERANCES = 10.0 ** np.arange(-4, -11, -1)


def scipys(method, p, rtol, atol):
    fun = on_floats(p)
    return lambda: solve_ivp(fun, p.t_span, p.y0, method, rtol=rtol, atol=atol).y[:, -1]


SOLVERS = {
    "plmm": ours,
    "plmm with its estimate": partial(ours, estimate_error=True),
    **{method: partial(scipys, method) for method in ("LSODA", "BDF", "Radau")},
}

if __name__ == "__main__":
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    for p, ax in zip(problems.STIFF, figure.subplots(2, 3, sharey=True).flat, strict=True):
        runs = [[solver(p, x, x * p.ratio) for solver in SOLVERS.values()] for x in TOLERANCES]
        seconds = np.array([side_by_side(*row, rounds=2) for row in runs])
        errors = np.array([[error(p, run()) for run in row] for row in runs])
        for name, x, y in zip(SOLVERS, errors.T, seconds.T, strict=True):
            ax.loglog(x[x < 1], y[x < 1], "o-", markersize=3, label=name)  # without failures
        ax.set_title(p.name)
        ax.invert_xaxis()
    figure.supxlabel("error at the end")
    figure.supylabel("seconds")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    folder = Path(sys.argv[1] if sys.argv[1:] else "output")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "stiff_work_precision.png", dpi=90)
