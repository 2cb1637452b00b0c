"""From one line of derivation to a chaotic flame front, and a picture of its error.

The equation is u_t = -u u_x - u_xx - u_xxxx, set up as by Kassam and Trefethen (2005).

Usage: python examples/kuramoto_sivashinsky.py [folder for the module and the figure]
"""

import importlib
import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from plmm.derive import N, condition, i, render, y

folder = Path(sys.argv[1] if sys.argv[1:] else "output")
folder.mkdir(parents=True, exist_ok=True)

method = condition(y[i + 1], given=[y[i], *(N[i + 1 - k] for k in range(6))])
(folder / "flame_solver.py").write_text(render(method), encoding="utf-8")
sys.path.insert(0, str(folder))
solver = importlib.import_module("flame_solver")

x, k = np.linspace(0, 32 * np.pi, 256, endpoint=False), np.arange(129) / 16
start = np.fft.rfft(np.cos(x / 16) * (1 + np.sin(x / 16)))


def advection(t, modes):
    return -0.5j * k * np.fft.rfft(np.fft.irfft(modes) ** 2)


t, *modes = solver.solve_with_error(advection, (0, 150), start, 0.1, every=5, linear=k**2 - k**4)
u, error = np.fft.irfft(modes, axis=1)
print(f"The largest estimated error at t = {t[-1]:g} is {abs(error[:, -1]).max():.1e}")

figure = Figure(figsize=(10, 3.6), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
figure.colorbar(left.pcolormesh(t, x, u, cmap="RdBu_r"))
figure.colorbar(right.pcolormesh(t, x, abs(error), norm=LogNorm(1e-11, 1e-2, clip=True)))
left.set(title="u", xlabel="t", ylabel="x")
right.set(title="its estimated error", xlabel="t")
figure.savefig(folder / "kuramoto_sivashinsky.png", dpi=80)
