"""Fit four subjects who share a drug's removal and volume, and draw theophylline.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import plmm


def drug(t, y, ka, ke, V):
    return [-ka * y[0], ka * y[0] - ke * y[1]]


table, subjects = np.loadtxt(Path(__file__).with_suffix(".csv"), delimiter=","), []
figure, axes = plt.subplots(1, 4, figsize=(9, 2.8), sharey=True, layout="constrained")
shared = {"args": (1.0, 0.1, 1.0), "observed": lambda t, y, ka, ke, V: y[1] / V}
for k, ax in zip((2, 3, 4, 5), axes, strict=True):
    _, doses, hours, levels = table[table[:, 0] == k].T
    y0, names = [doses[0], 0], [f"ka{k}", "ke", "V"]
    subjects.append(plmm.Likelihood(drug, (0, 25), y0, hours, levels, names=names, **shared))
    ax.plot(hours, levels, "ko")
    ax.set(title=f"subject {k}", xlabel="hours", ylabel="mg/L" * (k == 2))
fit, t = sum(subjects).fit(), np.linspace(0, 25, 200)
print(fit)
for subject, ax in zip(subjects, axes, strict=True):
    level, low, high = fit.predict(t, subject)
    ax.plot(t, level)
    ax.fill_between(t, low, high, alpha=0.3)
figure.savefig("theophylline.png")
