"""`make calibration`: forward differences through each solver, with the increment of `curve_fit`.

Each model is solved at random parameters, and again with one of them raised by 1.5e-8 of itself.
A difference quotient is wrong if it misses the true derivative by over 10% in the 2-norm.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import integrate

import plmm

INCREMENT, WRONG = 1.5e-8, 0.1
TOLERANCES = (1e-3, 1e-6, 1e-8)


class Model(NamedTuple):
    fun: object
    end: float
    y0: tuple
    parameters: tuple
    is_stiff: bool = False


def epidemic(t, y, contacts, recovery):
    new = contacts * y[0] * y[1] / 1000
    return [-new, new - recovery * y[1], recovery * y[1]]


def predation(t, y, birth, eaten, fed, death):
    return [birth * y[0] - eaten * y[0] * y[1], fed * y[0] * y[1] - death * y[1]]


def absorption(t, y, uptake, removal):
    return [-uptake * y[0], uptake * y[0] - removal * y[1]]


def pendulum(t, y, friction, push):
    return [y[1], push * np.cos(0.7 * t) - friction * y[1] - np.sin(y[0])]


def robertson(t, y, slow, fast, fastest):
    made, back, lost = slow * y[0], fast * y[1] * y[2], fastest * y[1] * y[1]
    return [back - made, made - back - lost, lost]


def infusion(t, y, stop, removal):
    return [(5.0 if t < stop else 0.0) - removal * y[0] / (1 + y[0] / 10)]


def bumper(t, y, wall, stiffness):
    return [y[1], -y[0] - 0.2 * y[1] - (stiffness * (y[0] - wall) + 0.1 if y[0] > wall else 0.0)]


MODELS = {
    "epidemic": Model(epidemic, 100, (999, 1, 0), (0.3, 0.1)),
    "predation": Model(predation, 10, (1, 1), (1.0, 0.3, 1.0, 0.7)),
    "absorption": Model(absorption, 24, (100, 0), (1.5, 0.1)),
    "pendulum": Model(pendulum, 15, (1, 0), (0.3, 0.2)),
    "robertson": Model(robertson, 100, (1, 0, 0), (0.04, 1e4, 3e7), is_stiff=True),
    "switch in time": Model(infusion, 12, (0,), (4.0, 0.6)),
    "switch in the state": Model(bumper, 12, (0, 2), (0.5, 4.0)),
}


def by_solve_ivp(module, method=None):
    def run(model, times, args, rtol):
        name = method or ("BDF" if model.is_stiff else "RK45")
        options = {"t_eval": times, "args": args, "rtol": rtol, "atol": rtol / 1000}
        return module.solve_ivp(model.fun, (0, model.end), model.y0, name, **options).y

    return run


def by_odeint(model, times, args, rtol):
    return plmm.odeint(model.fun, model.y0, times, args, rtol=rtol, atol=rtol / 1000, tfirst=True).T


def by_solve(model, times, args, rtol, **options):
    options = {"t_eval": times, "args": args, "rtol": rtol, "atol": rtol / 1000, **options}
    return plmm.solve(model.fun, (0, model.end), model.y0, samples=0, **options).y


OURS = {"plmm.solve_ivp": by_solve_ivp(plmm), "plmm.odeint": by_odeint, "plmm.solve": by_solve}
SCIPYS = {
    "RK45, or BDF if stiff": by_solve_ivp(integrate),
    "LSODA": by_solve_ivp(integrate, "LSODA"),
}


def misses(run, model, rtol, count, seed=0):
    """The relative errors of that many difference quotients."""
    rng, times, found = np.random.default_rng(seed), np.linspace(0, model.end, 21), []
    for k in range(count):
        args = np.array(model.parameters) * rng.uniform(0.8, 1.25, len(model.parameters))
        direction = args * (np.arange(len(args)) == k % len(args))
        up, down = (
            by_solve(model, times, tuple(args + x * direction), 1e-12) for x in (1e-5, -1e-5)
        )
        here, there = (run(model, times, tuple(args + x * direction), rtol) for x in (0, INCREMENT))
        exact = (up - down) / 2e-5
        found.append(np.linalg.norm((there - here) / INCREMENT - exact) / np.linalg.norm(exact))
    return np.array(found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", plmm.AccuracyWarning)
    print("| solver | differences | off by over 10% | median error |\n|---|---|---|---|")
    for name, run in (OURS | SCIPYS).items():
        cases = itertools.product(MODELS.values(), TOLERANCES)
        errors = np.concatenate([misses(run, model, rtol, 40) for model, rtol in cases])
        print(f"| {name} | {len(errors)} | {(errors > WRONG).sum()} | {np.median(errors):.0e} |")
