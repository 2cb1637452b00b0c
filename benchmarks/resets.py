"""The section of `make bench` on resets: `plmm.solve_ivp` beside SciPy's in a restart loop.

Both have the same tolerances, and plmm's time includes its error estimate.
"""

from functools import partial

import numpy as np
from scipy import integrate
from timing import report, side_by_side

import plmm

TOLERANCES = {"rtol": 1e-6, "atol": 1e-9}


def restarting(fun, end, y, resets):
    """As a user would write it. The resets are all at events, or there is one at given times."""
    t, when = 0, [when for when, _ in resets]
    if not callable(when[0]):
        for stop in [*when[0][1:], end]:
            y, t = (
                integrate.solve_ivp(fun, (t, stop), resets[0][1](t, y), **TOLERANCES).y[:, -1],
                stop,
            )
        return y
    while True:
        sol = integrate.solve_ivp(fun, (t, end), y, events=when, **TOLERANCES)
        t, y = sol.t[-1], sol.y[:, -1]
        if sol.status == 0:
            return y
        y = next(
            change(t, y)
            for (_, change), hits in zip(resets, sol.t_events, strict=True)
            if len(hits)
        )


def neurons(count, end):
    """Leaky neurons. Each spike inhibits the others a little."""
    drive, own = np.linspace(-45, -40, count), np.eye(count)

    def spike(k):
        def threshold(t, v):
            return v[k] + 50

        threshold.direction, threshold.terminal = 1, True
        return threshold, lambda t, v: (v - 0.05) * (1 - own[k]) - 65 * own[k]

    return (
        lambda t, v: (drive - v) / 10,
        end,
        np.full(count, -65.0),
        [spike(k) for k in range(count)],
    )


def boluses(count):
    resets = [(12.0 * np.arange(count), lambda t, y: [y[0] + 100, y[1]])]
    return lambda t, y: [-1.5 * y[0], 1.5 * y[0] - 0.1 * y[1]], 12 * count, [0.0, 0.0], resets


def by_plmm(fun, end, y0, resets):
    return plmm.solve_ivp(fun, (0, end), y0, resets=resets, **TOLERANCES).y[:, -1]


def resets():
    for work, problem, faster in (
        ("72 spikes of a leaky neuron", neurons(1, 1000), 10),
        ("28 boluses", boluses(28), 10),
        ("a network of 20 neurons", neurons(20, 200), 5),
    ):
        ours, theirs = partial(by_plmm, *problem), partial(restarting, *problem)
        np.testing.assert_allclose(ours(), theirs(), rtol=1e-3, atol=1e-6)
        times = side_by_side(ours, theirs, seconds=3)
        report(work, times[0], "SciPy in a restart loop", times[1], faster=faster)
    for work, few, many in (
        ("ten times the spikes", neurons(1, 10_000), neurons(1, 100_000)),
        ("ten times the boluses", boluses(280), boluses(2800)),
    ):
        times = side_by_side(partial(by_plmm, *many), partial(by_plmm, *few), seconds=3)
        report(work, times[0], "a tenth of them", times[1], slower=12)
