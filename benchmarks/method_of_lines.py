"""The section of `make bench` on the NumPy back end."""

from functools import partial

import numpy as np
from timing import report, side_by_side

import plmm
from plmm.generated import ab3


def method_of_lines():
    points, paths, steps, h = 10_000, 20, 400, 0.01
    y0 = 0.5 + 0.4 * np.sin(np.linspace(0, 200 * np.pi, points, endpoint=False))

    def fisher(t, u):
        return np.roll(u, 1, axis=0) - 2 * u + np.roll(u, -1, axis=0) + u * (1 - u)

    def loop():
        rng, y = np.random.default_rng(0), np.repeat(y0[:, None], paths, axis=1)
        fs = [fisher(0, y)]
        for n in range(steps):
            if n < 3:
                b = fisher(0, y + h / 2 * fs[0])
                c = fisher(0, y + h / 2 * b)
                y = y + h / 6 * (fs[0] + 2 * b + 2 * c + fisher(0, y + h * c))
            else:
                y = ab3.step([y], fs, h, rng.standard_normal(y.shape))
            fs = [fisher(0, y), *fs[:3]]
        return y

    options = {"step": h, "t_eval": [steps * h], "samples": paths, "rng": 0, "backend": "numpy"}
    solve = partial(plmm.solve, fisher, (0, steps * h), y0, "ab3", vectorized=True, **options)
    np.testing.assert_allclose(solve().y[:, 0], loop()[:, 0], rtol=1e-6)
    ours, theirs = side_by_side(solve, loop, rounds=8)
    report("NumPy back end, 10,000 points, 20 paths", ours, "plain loop", theirs, slower=1.3)
