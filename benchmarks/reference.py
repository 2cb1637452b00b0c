"""True solutions for the benchmarks, by a route that shares nothing with plmm."""

from itertools import pairwise

import numpy as np


def solution(problem, times, longest=0.01):
    """Classical Runge-Kutta extrapolated twice, in long double: (dim, n), good to about 1e-15."""
    y, values = np.array(problem.y0, dtype=np.longdouble), [problem.y0]

    def f(t, y):
        return np.asarray(problem.fun(t, y), dtype=np.longdouble)

    def runge_kutta(t, y, length, count):
        h = length / count
        for n in range(count):
            a = f(t + n * h, y)
            b = f(t + (n + 0.5) * h, y + h / 2 * a)
            c = f(t + (n + 0.5) * h, y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + f(t + (n + 1) * h, y + h * c))
        return y

    for t, end in pairwise(np.asarray(times, dtype=np.longdouble)):
        while t < end:
            length = min(end - t, longest / max(1, np.abs(f(t, y)).max()))
            one, two, four = (runge_kutta(t, y, length, count) for count in (1, 2, 4))
            coarse, fine = two + (two - one) / 15, four + (four - two) / 15
            y, t = fine + (fine - coarse) / 31, end if length == end - t else t + length
        values.append(y)
    return np.array(values, dtype=float).T
