"""A short program for each feature that release f27a026 added. Each gives a result and its truth.

Run under that release, this checks them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, interpolate, optimize, sparse, special

import plmm

ALL = []
E = math.exp(-1)


def program(function):
    ALL.append(function)
    return function


def decay(t, y, rate=1.0):
    return -rate * y


def half(t, y, *args):
    return y[0] - 0.5


@program
def solve_ivp_with_its_estimates():
    sol = plmm.solve_ivp(decay, (0, 1), [1], "DOP853", dense_output=True, events=half, rtol=1e-6)
    found = [sol.y[0, -1] + sol.error_estimate[0, -1], sol.sol(1)[0] + sol.sol.error_estimate(1)[0]]
    found += [sol.t_events[0][0] + sol.t_events_error[0][0], sol["status"], sol.std.max() < 1e-5]
    return found, [E, E, math.log(2), 0, True]


@program
def odeint_with_its_report():
    y, report = plmm.odeint(lambda y, t, k: -k * y, 1, [0, 1], (1,), full_output=True, hmax=0.5)
    return y[1] + report["error_estimate"][1], [E]


@program
def stiffness_is_noticed():
    sol = plmm.problems.robertson.solve(samples=0, t_span=(0, 1e5), atol=1e-10)
    return [sol.y[0, -1], sol.method == "adams and bdf", sol.methods[-1] == "bdf"], [0.017866, 1, 1]


@program
def bdf_with_each_kind_of_jacobian():
    matrix = sparse.diags([-1.0, -1e4])
    kinds = [{"jac": matrix}, {"jac_sparsity": matrix}, {"lband": 0, "uband": 0}]
    options = {"method": "bdf", "samples": 0, "backend": "callback"}
    runs = [plmm.solve(lambda t, y: matrix @ y, (0, 1), [1, 1], **options, **k) for k in kinds]
    return [sol.y[0, -1] * (sol.nlu > 0) for sol in runs], [E] * 3


@dataclass
class Settings:
    component: int = 0
    volume: float = 2.0
    most: float = math.inf
    table: tuple = tuple(np.ones(3000))


@program
def a_likelihood_with_constants_in_a_dataclass():
    def fun(t, y, settings, rate):
        level = min(y[settings.component], settings.most)
        return [-rate * level * settings.table[int(t)] / settings.volume]

    options = {"args": (Settings(), 1.0), "sigma": 1}
    likelihood = plmm.Likelihood(fun, (0, 1), [1], [1], [[0]], **options)
    value, (slope,) = likelihood.value_and_gradient([2.0])
    exact = -(E * E + math.log(2 * math.pi)) / 2
    return [value, slope, *likelihood([[2.0], [2.0]])], [exact, E * E / 2, exact, exact]


@program
def our_bdf_in_scipys_driver():
    return integrate.solve_ivp(decay, (0, 1), [1], plmm.BDF, order=3).y[0, -1], E


@program
def an_accuracy_on_request():
    sol = plmm.solve(decay, (0, 1), [1], gtol=1e-9, samples=0)
    return [abs(sol.y[0, -1] - E) < 1e-9, sol.horizon() == math.inf], [True, True]


@program
def branches_tables_and_special_functions_compile():
    curve = interpolate.CubicSpline([0, 1, 2], [0, 1, 4])

    def fun(t, y):
        return [1000.0 if 0.3 <= t < 0.301 else 0.0, curve(t), [1, 2][int(t)], special.erf(50 + t)]

    sol = plmm.compile(fun, (0, 1.5), np.zeros(4), samples=0)()
    return [*sol.y[:, -1], sol.backend == "compiled"], [1, 1.125, 2, 1.5, True]


@program
def the_callback_back_end():
    sol = plmm.solve(lambda t, y: [math.fsum(-y)], (0, 1), [1], backend="callback", samples=0)
    return [sol.y[0, -1], sol.backend == "callback"], [E, True]


@program
def sensitivities():
    sol = plmm.solve(decay, (0, 1), [2], args=(1.0,), samples=0, sensitivities=True)
    return [sol.dy_dargs[0, 0, -1], sol.dy_dy0[0, 0, -1]], [-2 * E, E]


@program
def a_likelihood_and_its_gradient():
    times = np.arange(1.0, 4)
    like = plmm.Likelihood(decay, (0, 3), [None], times, 2 * np.exp(-times), args=(0.7,), sigma=0.1)
    fit = optimize.minimize(like.loss, [0.7, 1.5], jac=True)
    rows = like(np.array([fit.x, fit.x]))
    found = [*fit.x, rows[1] - like.value_and_gradient(fit.x)[0] + 1]
    return [*found, like.names == ("args[0]", "y0[0]")], [1, 2, 1, True]


@program
def an_adaptive_batch_with_events_and_dense_output():
    options = {"args": [(1.0,), (2.0,)], "events": half, "dense_output": True, "samples": 0}
    batch = plmm.solve_batch(decay, (0, 1), [1], **options)
    return [*batch.t_events[0][:, 0], *batch.sol(1)[:, 0]], [math.log(2), math.log(2) / 2, E, E * E]


@program
def the_stiff_problems():
    problem = plmm.problems.brusselator(5)
    sol = plmm.problems.stiff_D4.solve(samples=0)
    return [*sol.y[:2, -1], len(problem.y0)], [*plmm.problems.stiff_D4.reference[:2], 10]


if __name__ == "__main__":
    for each in ALL:
        np.testing.assert_allclose(*each(), rtol=1e-3, err_msg=each.__name__)
    print(f"{len(ALL)} programs pass under {plmm.__file__}")
