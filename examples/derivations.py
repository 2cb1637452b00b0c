"""The Gaussian processes behind three methods, and three kinds of stability region.

Usage: python examples/derivations.py [folder for the figures]
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from plmm import derive

folder = Path(sys.argv[1] if sys.argv[1:] else "output")
folder.mkdir(parents=True, exist_ok=True)

figure = Figure(figsize=(12, 3.8), layout="constrained")
adams, leapfrog, verlet = figure.subplots(1, 3)
derive.adams_bashforth(3).plot_process(adams, step=0.8)
derive.nystrom(2).plot_process(leapfrog, step=0.8)
derive.stormer(2).plot_process(verlet, step=1.2)
figure.savefig(folder / "processes.png", dpi=100)

figure = Figure(figsize=(12, 4.2), layout="constrained")
explicit, stiff, split = figure.subplots(1, 3)
derive.adams_bashforth(3).plot_stability(explicit)
derive.bdf(5).plot_stability(stiff)
derive.sbdf(2).plot_stability(split, stiff=-5)
figure.savefig(folder / "stability.png", dpi=100)
print(derive.sbdf(2))
