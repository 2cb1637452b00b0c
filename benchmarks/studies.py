"""A study with three conditions, a bolus and a scaled observable, drawn from its closed form."""

import numpy as np

import plmm

TRUTH = {
    "uptake": 1.2,
    "removal": 0.25,
    "bolus": 3.0,
    "scale": 2.0,
    "baseline": 1.5,
    "sigma[0]": 0.3,
}
NAMES = ["uptake", "removal", "bolus", "scale", "baseline", None]
START = 0.8, 0.4, 1.0, 1.0, 1.0
# Each has its dose, the times of its boluses and those of its samples, taken in triplicate.
CONDITIONS = [
    (5.0, [], np.linspace(0.25, 10, 30).repeat(3)),
    (10.0, [6.0], np.linspace(0.2, 14, 30).repeat(3)),
    (0.0, [1.0, 5.0], np.linspace(0.4, 12, 30).repeat(3)),
]


def drug(t, y, uptake, removal, *others):
    return [-uptake * y[0], uptake * y[0] - removal * y[1]]


def first_state(uptake, removal, bolus, scale, baseline, dose):
    return [dose, baseline]


def injection(t, y, uptake, removal, bolus, *others):
    return [y[0], y[1] + bolus]


def signal(t, y, uptake, removal, bolus, scale, *others):
    return scale * y[1]


def exact_signal(t, dose, boluses, uptake, removal, bolus, scale, baseline):
    absorbed = dose * uptake / (uptake - removal) * (np.exp(-removal * t) - np.exp(-uptake * t))
    injected = sum(bolus * np.exp(removal * (when - t)) * (t >= when) for when in boluses)
    return scale * (absorbed + injected + baseline * np.exp(-removal * t))


def experiments(rng, conditions=CONDITIONS, **options):
    *truth, sigma = TRUTH.values()
    for dose, boluses, t in conditions:
        data = rng.normal(exact_signal(t, dose, boluses, *truth), sigma)
        given = {"args": (*START, dose), "names": NAMES, "observed": signal}
        given["resets"] = [(boluses, injection)] if boluses else None
        yield plmm.Likelihood(drug, (0, 24), first_state, t, data, **given | options)


def coverage(studies, seed=0):
    """The share of the 95% intervals that hold each true parameter, and of fits that converge."""
    rng, truth = np.random.default_rng(seed), list(TRUTH.values())
    fits = [sum(experiments(rng)).fit() for _ in range(studies)]
    held = np.mean([np.abs(fit.x - truth) < 1.96 * fit.std for fit in fits], axis=0)
    return dict(zip(fits[0].names, held, strict=True)), np.mean([fit.success for fit in fits])
