"""Fit five rate constants to the isomerisation of α-pinene, by maximum likelihood.

The data is that of Fuguitt and Hawkins (1947), as given in COPS 3.0.

Usage: python examples/alpha_pinene.py [folder for the figure]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import plmm

MINUTES = np.array([1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420])
PERCENT = {
    "α-pinene": [88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5],
    "dipentene": [7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
    "allo-ocimene": [2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8],
    "pyronene": [0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
    "dimer": [1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7],
}
SPAN, START, DATA = (0, MINUTES[-1]), [100, 0, 0, 0, 0], np.array(list(PERCENT.values()))


def reactions(t, y, k1, k2, k3, k4, k5):
    pinene, _, ocimene, _, dimer = y
    pairing = k4 * ocimene - k5 * dimer
    made = k2 * pinene - k3 * ocimene - pairing
    return [-(k1 + k2) * pinene, k1 * pinene, made, k3 * ocimene, pairing]


rates = {"args": [1e-4] * 5, "names": ["k1", "k2", "k3", "k4", "k5"]}  # a minute
fit = plmm.Likelihood(reactions, SPAN, START, MINUTES, DATA, sigma="shared", **rates).fit()
print(fit)
print(f"sum of squares: {((fit.predict().y - DATA) ** 2).sum():.4f}")

figure, t = Figure(figsize=(7, 3.5), layout="constrained"), np.linspace(*SPAN, 200)
ax = figure.subplots()
for (name, measured), curve in zip(PERCENT.items(), fit.predict(t).y, strict=True):
    (line,) = ax.plot(t, curve, label=name)
    ax.plot(MINUTES, measured, "o", color=line.get_color())
ax.set(xlabel="minutes", ylabel="percent")
figure.legend(loc="outside right center")
folder = Path(sys.argv[1] if sys.argv[1:] else "output")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "alpha_pinene.png", dpi=100)
