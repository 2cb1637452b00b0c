"""The posterior of Lotka-Volterra's parameters from 21 years of hare and lynx pelts, with emcee.

The counts are the Hudson's Bay Company's, in thousands, as given in Stan's example models. The
priors and the reference means are posteriordb's.

Usage: python examples/hare_lynx.py [folder for the figure] [steps of each walker]
"""

import sys
from pathlib import Path

import emcee
import numpy as np
from matplotlib.figure import Figure

import plmm

YEARS, SPAN = np.arange(1900, 1921), (1900, 1920)
PELTS = np.array([
    [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
     40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7],
    [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
     8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6],
])  # fmt: skip
REFERENCE = {
    "α": 0.546864, "β": 0.0277473, "γ": 0.800095, "δ": 0.0240859,
    "hares in 1900": 34.0352, "lynxes in 1900": 5.93590, "σ, hare": 0.248057, "σ, lynx": 0.251017,
}  # fmt: skip
WALKERS = 128


def populations(t, y, alpha, beta, gamma, delta):
    hares, lynxes = y
    return [(alpha - beta * lynxes) * hares, (delta * hares - gamma) * lynxes]


guess = 0.5, 0.03, 1, 0.03
likelihood = plmm.Likelihood(
    populations, SPAN, [None, None], YEARS, PELTS, args=guess, noise="lognormal", rtol=1e-4
)


def log_posterior(logs):
    """Of the logarithms of the parameters, with a row for each walker."""
    values = np.exp(logs)
    rates = (values[:, :4] - [1, 0.05, 1, 0.05]) / [0.5, 0.05, 0.5, 0.05]
    others = logs[:, 4:] - [np.log(10), np.log(10), -1, -1]
    prior = logs[:, :4].sum(axis=1) - ((rates**2).sum(axis=1) + (others**2).sum(axis=1)) / 2
    return prior + likelihood(values)


steps = int(sys.argv[2]) if sys.argv[2:] else 3000
best = np.log(likelihood.fit().x)
start = np.random.default_rng(0).normal(best, 0.02, (WALKERS, len(best)))
moves = emcee.moves.DEMove()
sampler = emcee.EnsembleSampler(WALKERS, len(best), log_posterior, moves=moves, vectorize=True)
sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), steps)
draws = np.exp(sampler.get_chain(discard=steps // 10, flat=True))
sys.stdout.reconfigure(errors="namereplace")  # a pipe on Windows has no Greek letters
for (name, published), x in zip(REFERENCE.items(), draws.T, strict=True):
    gap = x.mean() / published - 1
    print(f"{name:<15}{x.mean():8.4g} ± {x.std():<8.2g}{gap:+.2%} from the reference")

some, t = draws[:: len(draws) // 500], np.linspace(*SPAN, 201)
paths = plmm.solve_batch(populations, SPAN, some[:, 4:6], args=some[:, :4], t_eval=t, samples=0).y
figure = Figure(figsize=(7, 3.5), layout="constrained")
ax = figure.subplots()
for k, name in enumerate(("hare", "lynx")):
    ax.fill_between(t, *np.quantile(paths[:, k], [0.025, 0.975], axis=0), alpha=0.3, color=f"C{k}")
    ax.plot(YEARS, PELTS[k], "o", label=name)
ax.set(xticks=YEARS[::5], ylabel="thousands of pelts")
figure.legend(loc="outside right center")
folder = Path(sys.argv[1] if sys.argv[1:] else "output")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "hare_lynx.png", dpi=100)
