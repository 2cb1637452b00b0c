"""Models that start, turn or settle exactly on a kink, and what a solver owes on them.

Run as a script, it tries as many as it is told. It counts as "net" those whose switches
had to be given up.
"""

import collections
import itertools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import integrate
from support import event

import plmm

THRESHOLDS = (1.0, 20.0, 0.3, -2.0, 0.1, 1.5, 100.0, -0.7, 1e-3, 273.15)
RATES = (0.5, 1.0, 2.0, 3.0)
# Each is a function of {x} that rises, is 0 at the threshold c, and is not smooth there.
KINKS = (
    "max({x} - c, 0) * k + ({x} - c)",
    "k * np.maximum({x}, c) + {x} - (k + 1) * c",
    "np.minimum(k * ({x} - c), {x} - c) + ({x} - c)",
    "(k + 1) * ({x} - c) + abs({x} - c) * k",
    "np.interp({x}, [C - 2, C - 1, C, C + 1, C + 2], [-3, -1, 0, k, 3 * k])",
    "np.clip({x}, c, c + 1) * k - c * k + ({x} - c) / 2",
    "k * max({x} - c, 0)",
    "(k * ({x} - c) if {x} > c else ({x} - c) / 2)",
    "np.where({x} / c >= 1, k, 1) * ({x} - c)",
    "max({x} - c, 0) ** 1.5 * k + min({x} - c, 0)",
    "({x} - c) * (abs({x} - c) + k)",
    "np.clip(k * ({x} - c), -0.5, 0) + max(({x} - c) / 2, 0)",
)
ROOTS = (
    "k * np.sqrt(max({x} - c, 0))",
    "k * np.sqrt({x} - c)",
    "k * np.sign({x} - c) * np.sqrt(abs({x} - c))",
    "(k * np.sqrt({x} - c) if {x} > c else -np.sqrt(c - {x}))",
    "k * np.maximum({x} - c, 0) ** 0.7",
)
JUMPS = ("k * ({x} > c)", "(k if {x} >= c else 0.0)", "k * np.heaviside({x} - c, 0.5) + ({x} - c)")
# These read the state and do not act on it.
METERS = (
    "abs(y[0] - c)",
    "1.0 * (y[0] < c)",
    "np.where(np.sqrt(y[0] - c) <= 0.5, 1.0, 0.0)",
    "np.interp(y[0], [C - 1, C, C + 1], [1, 0, 2])",
    "[0.0, 1.0, 3.0][int(np.clip(y[0] - c + 1, 0, 2))]",
)
# The slopes, with {g} for one of the above, and starts. d is a distance from the threshold.
SHAPES = {
    "relaxes": (["-{g}"], "y[0]", [["c + d"], ["c - d"], ["c"]]),
    "is driven": (["a * np.sin(t) - {g}"], "y[0]", [["c"], ["c + d"]]),
    "is filled for a while": (["a * (t < 2) - {g}"], "y[0]", [["c"], ["c + d"]]),
    "swings from it": (["y[1]", "-a - {g}"], "y[0]", [["c", "0"], ["c", "d"]]),
    "swings up from it": (["y[1]", "a - {g}"], "y[0]", [["c", "0"]]),
    "swings about it": (
        ["y[1]", "-a * y[1] - {g}"],
        "y[0]",
        [["c + d", "0"], ["c", "d"], ["c", "0"]],
    ),
    "is pushed from rest": (["y[1]", "a * np.sin(t) - y[1] - {g}"], "y[0]", [["c", "0"]]),
    "levels out": (["-{g}", "a * {g}"], "(y[0] - y[1])", [["2 * c + d", "c"], ["2 * c", "c"]]),
    "feeds another": (["-{g}", "{g} - a * y[1]"], "y[0]", [["c + d", "0"]]),
}
RESETS = ("a dose", "a return", "a spike")
MOST_EVALUATIONS = 20_000  # of SciPy's, beyond which it counts as failed


class Model(NamedTuple):
    source: str
    y0: tuple
    args: tuple
    end: float
    rtol: float
    atol: float
    bias: float = 0.0  # of its meter
    reset: str = ""  # one of RESETS

    @property
    def fun(self):
        scope = {"np": np, "BIAS": self.bias}
        exec(f"def fun(t, y, a, k, c):\n    return {self.source}", scope)
        return scope["fun"]

    @property
    def resets(self):
        """They put y[0] exactly on the threshold, or push it across."""

        def level(t, y, a, k, c):
            return y[0] - c - 0.3

        def change(t, y, a, k, c):
            return [y[0] + k if self.reset == "a dose" else c, *y[1:]]

        level.direction, level.terminal = 1, True
        when = level if self.reset == "a spike" else [1.0, 2.0]
        return [(when, change)] if self.reset else None


def draw(seed):
    rng = np.random.default_rng(seed)

    def choose(values):
        return values[rng.integers(len(values))]

    slopes, x, starts = SHAPES[choose(list(SHAPES))]
    a, k, c, d = choose(RATES), choose(RATES), choose(THRESHOLDS), choose((0.5, 1.0, 2.0))
    g = choose(choose((KINKS, KINKS, KINKS, ROOTS, JUMPS))).format(x=x)
    slopes = [slope.format(g=f"({g})") for slope in slopes]
    y0 = [float(eval(start, {"c": c, "d": d})) for start in choose(starts)]
    if rng.random() < 0.25:
        slopes, y0 = [*slopes, choose(METERS).replace("y[0]", "(y[0] + BIAS)")], [*y0, 0.0]
    rtol, atol = choose(((1e-3, 1e-6), (1e-3, 1e-6), (1e-6, 1e-9), (1e-8, 1e-8)))
    source = f"[{', '.join(slopes)}]".replace("C", repr(c))
    end, reset = choose((3.0, 6.0, 10.0, 40.0)), choose(RESETS) * (rng.random() < 0.3)
    return Model(source, tuple(y0), (a, k, c), end, rtol, atol, reset=reset)


class TooMuchWork(Exception):
    pass


def by_scipy(model, method, times, most=MOST_EVALUATIONS, **tolerances):
    """Its values and its count of evaluations, or None if it fails."""
    fun, count = model.fun, [0]

    def counted(t, y):
        count[0] += 1
        if count[0] > most:
            raise TooMuchWork
        return fun(t, y, *model.args)

    tolerances = {"rtol": model.rtol, "atol": model.atol, **tolerances}
    ((when, change),) = model.resets or [([], None)]
    ends = [*([] if callable(when) else when), model.end]
    if callable(when):
        tolerances["events"] = event(lambda t, y: when(t, y, *model.args), **vars(when))
    t, y, values = 0, model.y0, []
    while ends:
        try:
            sol = integrate.solve_ivp(
                counted, (t, ends[0]), y, method, dense_output=True, **tolerances
            )
        except (TooMuchWork, ValueError):
            return None
        if not sol.success:
            return None
        t, ends = sol.t[-1], ends[1 - sol.status :]
        values += map(sol.sol, times[len(values) : times.searchsorted(t) if ends else None])
        y = ends and change(t, sol.y[:, -1], *model.args)
    return (np.transpose(values), count[0]) if np.isfinite(values).all() else None


def by_plmm(model, times, **options):
    options = {"rtol": model.rtol, "atol": model.atol, "args": model.args, **options}
    options["resets"] = model.resets
    return plmm.solve_ivp(model.fun, (0, model.end), model.y0, t_eval=times, **options)


def check(model, **options):
    """Hold plmm to SciPy's work and to a tight reference. Returns what could be checked."""
    times = np.linspace(0, model.end, 102)[1:]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        peers = [by_scipy(model, method, times) for method in ("RK45", "LSODA")]
        if None in peers:
            return {"SciPy fails"}
        (first, work), (second, other_work) = peers
        sizes = np.abs(first).max(axis=1, keepdims=True)
        if (np.abs(first - second) > 50 * (model.atol + model.rtol * sizes)).any():
            return {"SciPy disagrees"}
        sol = by_plmm(model, times, **options)
        assert sol.success, sol.message
        found = {"solved", *(["net"] if sol._outcome.released_at is not None else [])}
        if sol.nfev > max(20 * min(work, other_work), 2000):
            # Where fun chatters, RK45 may fall into a short cycle that its error test cannot see.
            assert "net" in found and sol.nfev <= 20 * other_work, (sol.nfev, work, other_work)
            found.add("chatters, and beaten by RK45")
        assert np.isfinite(sol.error_estimate).all(), sol.message

        tight = {"rtol": 1e-13, "atol": 1e-14, "most": 5 * MOST_EVALUATIONS}
        references = [by_scipy(model, method, times, **tight) for method in ("DOP853", "LSODA")]
        if None in references:
            return found
        (exact, _), (other, _) = references
        doubt = 3 * np.abs(exact - other).max() + 1e-12 * max(sizes.max(), 1)
        error, estimate = np.abs(exact - sol.y).max(), np.abs(sol.error_estimate).max()
        if error > 3 * estimate + doubt and is_ill_posed(model, times, error, tight):
            return found | {"ill-posed"}
        assert error <= 3 * estimate + doubt, (error, estimate, doubt)
        return found | {"error checked"} | check_sensitivities(model, times, options, tight)


def is_ill_posed(model, times, error, tight):
    """Whether a meter that jumps where the state settles turns a bias of 1e-12 into that error."""
    biases = np.array([1e-12, -1e-12]) * max(abs(model.args[2]), 1)
    up, down = (by_scipy(model._replace(bias=x), "LSODA", times, **tight) for x in biases)
    return up is None or down is None or np.abs(up[0] - down[0]).max() > error / 2


def check_sensitivities(model, times, options, reference):
    """By each number in args, where differences from both sides and at two increments agree."""
    tight = {"rtol": 1e-11, "atol": 1e-12, "estimate_error": False, **options}
    here, quotients = by_plmm(model, times, **tight), {}
    if here.success and not np.ptp(here.y[0]):  # at rest on a kink, where the manual promises none
        return {"no derivatives"}
    for k, number in enumerate(model.args):
        sides = []
        for increment in np.array([1e-5, -1e-5, 1e-4]) * min(abs(number), 1):
            args = (*model.args[:k], number + increment, *model.args[k + 1 :])
            there = by_plmm(model, times, **tight | {"args": args})
            if here.success and there.success:
                sides.append((there.y - here.y) / increment)
        if len(sides) == 3 and np.ptp(sides, axis=0).max() < 1e-3 * (1 + np.abs(sides).max()):
            quotients[k] = (sides[0] + sides[1]) / 2
    sol = by_plmm(model, times, **tight | {"rtol": 1e-9, "atol": 1e-10, "sensitivities": True})
    if "sensitivities miss" in (warning := sol._outcome.warning or ""):
        return {"sensitivities warned of"}
    if "sensitivities are NaN" in warning:
        quotients = {k: q for k, q in quotients.items() if np.isfinite(sol.dy_dargs[k]).all()}
    for k, quotient in quotients.items():
        gap = np.abs(sol.dy_dargs[k] - quotient).max()
        is_right = gap < 3e-3 * (1 + np.abs(quotient).max())
        if not is_right and is_ill_posed(model, times, 1e-3, reference):
            return {"ill-posed"}
        assert is_right, (k, gap)
    return {"sensitivities checked" if quotients else "no derivatives"}


def outcome(seed):
    try:
        return check(draw(seed))
    except AssertionError as error:
        print(f"seed {seed}: {draw(seed)}: {error}", flush=True)
        return {"FAILED"}


if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        outcomes = pool.map(outcome, range(*map(int, sys.argv[1:])), chunksize=20)
        counts = collections.Counter(itertools.chain.from_iterable(outcomes))
    print(*(f"{count:6}  {name}" for name, count in counts.most_common()), sep="\n")
    sys.exit("FAILED" in counts)
