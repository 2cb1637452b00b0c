"""Infer FitzHugh-Nagumo's parameters with emcee: what a coarse step does to the posterior.

A coarse solver that is taken to be exact gives a narrow posterior in the wrong place. Coherent
noise says that, to first order, the true path is y + z * error_estimate with z standard normal.
That adds a rank-one term to the covariance of the data, so z integrates out exactly.

Usage: python examples/inference.py [folder for the figure] [steps of each chain]
"""

import sys
import warnings
from pathlib import Path

import emcee
import numpy as np
from matplotlib.figure import Figure

import plmm
from plmm.problems import fitzhugh_nagumo as problem

TRUTH, NOISE, WALKERS = np.array([0.2, 0.2, 3.0]), 0.02, 24
TIMES = np.linspace(0.5, 20, 40)
DATA = problem.solution(TIMES) + np.random.default_rng(1).normal(0, NOISE, (2, len(TIMES)))


def make_log_posterior(method, step, allow_for_error):
    """The log density for many walkers at once. The prior is flat on a box."""
    options = {"t_eval": TIMES, "samples": 0, "estimate_error": allow_for_error, "args": TRUTH}
    solver = plmm.compile(
        problem.fun, problem.t_span, problem.y0, method=method, step=step, **options
    )

    def log_posterior(parameters):
        batch = solver.batch(args=parameters)
        misfit = (DATA - batch.y).reshape(len(batch), -1) / NOISE
        value = -0.5 * (misfit**2).sum(axis=1)
        if allow_for_error:
            error = batch.error_estimate.reshape(len(batch), -1) / NOISE
            spread = 1 + (error**2).sum(axis=1)
            value += 0.5 * ((misfit * error).sum(axis=1) ** 2 / spread - np.log(spread))
        inside = (np.abs(parameters - [0, 0, 3]) < [1, 1, 2]).all(axis=1)
        return np.where(inside & np.isfinite(value), value, -np.inf)

    return log_posterior


def sample(log_posterior, steps):
    start = np.random.default_rng(0).normal(TRUTH, 0.002, (WALKERS, 3))
    sampler = emcee.EnsembleSampler(WALKERS, 3, log_posterior, vectorize=True)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), steps)
    return sampler.get_chain(discard=steps // 3, flat=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "output")
    steps = int(sys.argv[2]) if sys.argv[2:] else 1500
    warnings.simplefilter("ignore", plmm.AccuracyWarning)  # the step is coarse on purpose
    settings = {
        "fine step": ("abm4", 0.01, False),
        "coarse step, taken as exact": ("ab1", 0.025, False),
        "coarse step, with its uncertainty": ("ab1", 0.025, True),
    }
    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, 3)
    for label, setting in settings.items():
        chain = sample(make_log_posterior(*setting), steps)
        summary = (
            f"{name} = {x.mean():.3f} ± {x.std():.3f}"
            for name, x in zip("abc", chain.T, strict=True)
        )
        print(f"{label:<35}", *summary, sep="  ")
        for ax, values in zip(panels, chain.T, strict=True):
            ax.hist(values, 35, density=True, alpha=0.5, label=label)
    for ax, name, value in zip(panels, "abc", TRUTH, strict=True):
        ax.axvline(value, color="black", linewidth=1, label="truth")
        ax.set(xlabel=name, yticks=[])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "inference.png", dpi=100)
