"""Both noise models beside the real error.

Usage: python examples/error_bars.py [folder for the figure]
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from plmm import plot
from plmm.problems import lotka_volterra as problem

folder = Path(sys.argv[1] if sys.argv[1:] else "output")
folder.mkdir(parents=True, exist_ok=True)

figure = Figure(figsize=(10, 3.2), layout="constrained")
*panels, portrait = figure.subplots(1, 3)
for ax, noise in zip(panels, ("independent", "coherent"), strict=True):
    sol = problem.solve(method="ab3", step=0.005, noise=noise, rng=0, vectorized=True)
    plot.errors(sol, problem.solution, ax=ax).set(title=f"ab3, {noise}", ylim=(1e-10, 1e-4))
    print(sol)
coarse = problem.solve(method="ab1", step=0.02, noise="coherent", rng=0, vectorized=True)
plot.phase(coarse, ax=portrait).set(title="ab1, coherent")
figure.savefig(folder / "error_bars.png", dpi=100)
