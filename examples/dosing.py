"""A drug that is given for three minutes every eight hours. SciPy steps over most of the doses.

Usage: python examples/dosing.py [folder for the figure]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import integrate

import plmm

HOURS = np.linspace(0, 72, 577)
UPTAKE, CLEARANCE, DOSE, EVERY, LASTING = 1.2, 0.15, 100, 8, 0.05


def body(y, hour):
    gut, blood = y
    given = DOSE / LASTING if hour % EVERY < LASTING else 0
    return [given - UPTAKE * gut, UPTAKE * gut - CLEARANCE * blood]


def exact_blood():
    """Each dose is an infusion that starts, less one that starts three minutes later."""

    def infusion(age):
        age = np.maximum(age, 0)
        rise = [-np.expm1(-rate * age) / rate for rate in (CLEARANCE, UPTAKE)]
        return DOSE / LASTING * UPTAKE / (UPTAKE - CLEARANCE) * (rise[0] - rise[1])

    ages = HOURS - np.arange(0, HOURS[-1], EVERY)[:, None]
    return (infusion(ages) - infusion(ages - LASTING)).sum(axis=0)


if __name__ == "__main__":
    theirs = integrate.odeint(body, [0, 0], HOURS)[:, 1]
    y, info = plmm.odeint(body, [0, 0], HOURS, full_output=True)
    ours, exact = y[:, 1], exact_blood()
    print(f"SciPy is off by up to {np.abs(theirs - exact).max():.0f} mg, with no warning.")
    print(f"plmm is off by up to {np.abs(ours - exact).max():.1e} mg,", end=" ")
    print(f"and says {np.abs(info['error_estimate'][:, 1]).max():.1e}.")

    figure = Figure(figsize=(8, 2.7), layout="constrained")
    ax = figure.subplots()
    ax.plot(HOURS, exact, color="0.82", linewidth=6, label="exact")
    ax.plot(HOURS, theirs, color="C3", linestyle="--", label="from scipy.integrate import odeint")
    ax.plot(HOURS, ours, color="C0", linewidth=1.2, label="from plmm import odeint")
    ax.set(xlabel="hours", ylabel="mg in the blood")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    folder = Path(sys.argv[1] if sys.argv[1:] else "output")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "dosing.png", dpi=100)
