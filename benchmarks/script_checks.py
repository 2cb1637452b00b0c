"""How far the answers to `user_scripts` are from the truth, and from what plmm says of them."""

import re
import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import integrate

import plmm

CHAOTIC = ("double_pendulum", "chaotic_ring")
_STIFF = ("kinetics_by_radau", "relaxation_with_a_jacobian", "diffusion_from_a_uniform_start")


class Answer(NamedTuple):
    fun: object  # of (t, y)
    t0: float
    y0: np.ndarray
    t: np.ndarray
    y: np.ndarray  # (dim, n)
    estimate: np.ndarray | None
    warnings: list[str]


def answer(script, library=plmm):
    """Run the script, and note the problem that it posed."""
    found = []

    def solve_ivp(fun, t_span, y0, *more, **options):
        sol = library.solve_ivp(fun, t_span, y0, *more, **options)
        assert sol.success, sol.message
        args = options.get("args") or ()
        found.extend([lambda t, y: fun(t, y, *args), t_span[0], y0, sol.t, sol.y])
        found.append(sol.get("error_estimate"))

    def odeint(func, y0, t, args=(), **options):
        y, info = library.odeint(func, y0, t, args, **options | {"full_output": True})
        found.extend([lambda t, y: func(y, t, *args), t[0], y0, t, y.T])
        found.append(info["error_estimate"].T if library is plmm else None)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        script(solve_ivp, odeint)
    return Answer(*found, [str(each.message) for each in caught])


def truth(script, found):
    """By SciPy at its tightest, from each jump to the next, with no step across an output."""
    y, values = np.array(found.y0, dtype=found.y.dtype), np.empty_like(found.y)
    method = "LSODA" if script.__name__ in _STIFF else "DOP853"
    for start, end in pairwise([found.t0, *script.jumps, found.t[-1]]):
        inside = np.nextafter(start, end), np.nextafter(end, start)
        run = integrate.solve_ivp(
            lambda t, y, inside=inside: found.fun(float(np.clip(t, *inside)), y),
            (start, end),
            y,
            method,
            dense_output=True,
            rtol=3e-14,
            atol=1e-16,
        )
        chosen = (found.t >= start) & (found.t <= end)
        values[:, chosen], y = run.sol(found.t[chosen]) if chosen.any() else 0, run.y[:, -1]
    return values


def sizes(exact):
    size = np.abs(exact).max(axis=1, keepdims=True)
    return np.maximum(size, 1e-6 * size.max())


def relative(error, exact):
    """The RMS, in units of each component's size."""
    return np.sqrt(np.mean(np.abs(error / sizes(exact)) ** 2))


def really_lost(found, exact):
    """When some component is first off by a quarter of its size."""
    return found.t[(np.abs(found.y - exact) > sizes(exact) / 4).any(axis=0).argmax()]


def named_time(found):
    (message,) = found.warnings
    return float(re.search(r"t = ([-+.e\d]+)", message)[1])
