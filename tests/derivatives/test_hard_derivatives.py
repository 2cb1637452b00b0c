"""Sensitivities at coinciding switches, at parameters near zero, and at roots of zero."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytest
from scipy import integrate, optimize

import plmm

TIGHT = {"rtol": 1e-9, "atol": 1e-12}


def opaque(fun):
    return lambda t, y, *args: fun(t, np.frombuffer(y.tobytes()), *args)


def at_the_end(fun, end, y0, args, **options):
    """The derivatives by args and by y0."""
    sol = plmm.solve_ivp(fun, (0, end), y0, args=args, sensitivities=True, t_eval=[end], **options)
    assert sol.success
    return sol.dy_dargs[..., 0], sol.dy_dy0[..., 0]


def by_differences(fun, end, y0, args):
    def solve(x):
        options = {"args": tuple(x[: len(args)]), "rtol": 1e-13, "atol": 1e-14}
        return integrate.solve_ivp(fun, (0, end), x[len(args) :], "DOP853", **options).y[:, -1]

    point = np.append(args, y0)
    steps = 1e-6 * np.eye(len(point))
    slopes = [
        (4 * solve(point + d) - solve(point + 2 * d) - 3 * solve(point)) / 2e-6 for d in steps
    ]
    return np.split(np.array(slopes), [len(args)])


@pytest.mark.parametrize("method", ["RK45", "BDF"])
@pytest.mark.parametrize(
    ("fun", "end", "y0", "number", "wanted"),
    [
        (lambda t, y, q: [q if y[0] < 10 else 0, t > 5], 8, [0, 0], 2.0, [0, 0]),
        (lambda t, y, q: [q if y[0] < 10 else 0, y[0] >= 10], 8, [0, 0], 2.0, [0, 2.5]),
        (lambda t, y, k: [k, (0, 1, 3)[int(min(y[0], 2))]], 4, [0.1, 0], 0.7, [4, 4.7 / 0.49]),
        (lambda t, y, k: [k, 2 * (y[0] > 1) + 3 * (2 * y[0] >= 2)], 4, [0, 0], 0.5, [4, 20]),
        (lambda t, y, lag: (t >= lag) - y, 2, [0], 0.0, [-math.exp(-2)]),
        (lambda t, y, lag: (t > lag) - y, 2, [0], 0.0, [-math.exp(-2)]),
        (lambda t, y, lead: (t >= -lead) - y, 2, [0], 0.0, [0]),
        (lambda t, y, lead: (t > -lead) - y, 2, [0], 0.0, [0]),
        (lambda t, y, lag: [(t - lag) % 10 < 1], 0.5, [0], 0.0, [-1]),
        (lambda t, y, k: [k * np.exp(-((t - 40) ** 2))], 100, [0], 0.0, [math.sqrt(math.pi)]),
        (lambda t, y, k: [k * (40 < t < 40.5)], 100, [0], 0.0, [0.5]),
    ],
)
def test_switches_and_pulses(fun, end, y0, number, wanted, method, backend):
    found = at_the_end(fun, end, y0, (number,), method=method, backend=backend, **TIGHT)[0]
    np.testing.assert_allclose(found[0], wanted, atol=1e-6)


def test_a_start_on_a_jump_has_the_derivative_from_the_right(backend):
    for fun, wanted in [
        (lambda t, y: [-1 if y[0] > 1 else -2], 2),
        (lambda t, y: [-1 if y[0] < 1 else 1], 1),
        (lambda t, y: [1 if y[0] < 1 else 2], 1),
    ]:
        assert at_the_end(fun, 1, [1], (), backend=backend)[1] == pytest.approx(wanted)


def test_a_fit_leaves_a_lag_of_zero():
    times = np.linspace(1, 5, 9)
    fun, data = lambda t, y, lag: (t >= lag) - y, -np.expm1(0.4 - times)
    likelihood = plmm.Likelihood(fun, (0, 5), [0], times, data, args=(0.0,), sigma=0.01)
    fit = optimize.minimize(likelihood.loss, [0.0], jac=True, bounds=[(0, 1)])
    assert fit.x == pytest.approx(0.4, abs=1e-4)


def forced(t, y, k):
    return -y + k * np.sin(5 * t)


RESPONSE = (math.sin(100) - 5 * math.cos(100) + 5 * math.exp(-20)) / 26


@pytest.mark.parametrize("form", [lambda f: f, opaque])
@pytest.mark.parametrize("k", [0.0, 1e-300, 1e-15, -1e-9, 1e-4])
def test_a_tiny_parameter(k, form, backend):
    if form is opaque and backend == "compiled":
        backend = "auto"
    found = at_the_end(form(forced), 20, [1], (k,), backend=backend)[0]
    assert found == pytest.approx(RESPONSE, rel=2e-3)


@pytest.mark.parametrize("form", [lambda f: f, opaque])
def test_each_member_of_a_batch_has_its_own_scale(form):
    args = [(1e-15,), (0.3,), (0.0,), (1e-9,)]
    options = {"args": args, "t_eval": [20], "samples": 0, "sensitivities": True}
    batch = plmm.solve_batch(form(forced), (0, 20), [1], **options)
    np.testing.assert_allclose(batch.dy_dargs.ravel(), RESPONSE, rtol=1e-4)


@pytest.mark.parametrize("form", [lambda f: f, opaque])
def test_a_parameter_that_is_small_by_nature_keeps_its_scale(form):
    """Its effect is slight, but far from linear over a larger range."""
    fun = form(lambda t, y, w: [1e-5 * np.cos(1e4 * w * t)])
    wanted = 1e-5 * (math.cos(1) - math.sin(1)) / 1e-4
    assert at_the_end(fun, 1, [1], (1e-4,), **TIGHT)[0] == pytest.approx(wanted, rel=1e-4)


def drag(norm):
    return lambda t, v, c, g: np.array([1, -g]) - c * norm(v) * v


@pytest.mark.parametrize(
    ("fun", "y0", "args"),
    [
        (lambda t, y, a, b: -(b / a) * (t / a) ** (b - 1) * y, [1], (1.5, 1.6)),
        (lambda t, y, a, n: [1 - y[0], y[0] ** n / (a**n + y[0] ** n)], [0, 0], (0.5, 0.7)),
        (lambda t, y, a, n: [1 - y[0], 1 / (1 + (a / y[0]) ** n)], [0, 0], (0.5, 2.0)),
        (lambda t, y, a, b: a * np.exp(-b / (t + 0 * y)) - y, [1], (1.5, 1.6)),
        (drag(np.linalg.norm), [0, 0], (0.3, 9.81)),
        (drag(lambda v: np.hypot(*v)), [0, 0], (0.3, 9.81)),
    ],
)
def test_roots_and_powers_of_zero(fun, y0, args, backend):
    with np.errstate(all="ignore"):
        wanted = by_differences(fun, 2, y0, args)
        found = at_the_end(fun, 2, y0, args, backend=backend, **TIGHT)
    np.testing.assert_allclose(found[0], wanted[0], atol=1e-5)
    np.testing.assert_allclose(found[1], wanted[1], atol=2e-4)  # the quotient errs as 1e-6 ** 0.7


def test_only_the_derivatives_that_do_not_exist_are_nan(backend):
    def fun(t, y, lag, n):
        return [(t > lag) - y[0], y[0] ** n]

    with pytest.warns(plmm.AccuracyWarning, match="sensitivities are NaN"):
        by_args, by_y0 = at_the_end(fun, 3, [0, 0], (1.0, 0.7), backend=backend, **TIGHT)
    np.testing.assert_allclose(by_args[0], [-math.exp(-2), -((-math.expm1(-2)) ** 0.7)], atol=1e-6)
    assert np.isfinite(by_args).all() and np.isnan(by_y0[0]).all() and by_y0[1].tolist() == [0, 1]


def test_a_tank_that_has_drained_forgets_its_rate(backend):
    options = {"args": (1.0,), "t_eval": [1, 5], "backend": backend, "sensitivities": True}
    sol = plmm.solve_ivp(lambda t, y, k: -k * np.sqrt(y - 1), (0, 5), [2], **options, **TIGHT)
    np.testing.assert_allclose(sol.dy_dargs[0, 0], [-0.5, 0], atol=1e-5)


@pytest.mark.parametrize("level", [0.001, 2.5])
@pytest.mark.parametrize("head", [lambda x: np.maximum(x, 0) ** 0.7, np.sqrt])
def test_a_tank_that_has_drained_follows_the_level_of_its_outlet(head, level):
    def tank(t, y, level):
        return -2 * head(y - level)

    options = {"rtol": 1e-9, "atol": 1e-10, "t_eval": np.arange(11), "sensitivities": True}
    sol = plmm.solve_ivp(tank, (0, 10), [1 + level], args=(level,), **options)
    np.testing.assert_allclose(sol.dy_dargs[0, 0, 2:], 1, rtol=1e-4)


def test_two_tanks_that_have_levelled_share_what_each_began_with():
    def tanks(t, y):
        flow = np.sign(y[0] - y[1]) * np.sqrt(abs(y[0] - y[1]))
        return [-flow, flow]

    sol = plmm.solve_ivp(tanks, (0, 10), [2, 1], rtol=1e-6, sensitivities=True)
    np.testing.assert_allclose(sol.dy_dy0[..., -1], 0.5, rtol=1e-4)


def test_chatter_is_said_to_spoil_the_sensitivities():
    def thermostat(t, y, level):
        return [(5 if y[0] < level else 0) - 0.1 * y[0]]

    with pytest.warns(plmm.AccuracyWarning, match="sensitivities miss the shift"):
        at_the_end(thermostat, 3, [15], (20.0,))


class Pair(NamedTuple):
    rate: float
    inflow: float


@dataclass(frozen=True)
class Frozen:
    rate: float
    label: str
    inflow: float

    def slope(self, y):
        return self.inflow - math.exp(math.log(self.rate)) * y


@dataclass(slots=True)
class Nested:
    pair: Pair

    rate = property(lambda self: self.pair.rate)
    inflow = property(lambda self: self.pair.inflow)


@dataclass
class Cached:
    rates: list
    inflow: float

    @cached_property
    def rate(self):
        return self.rates[0]


@pytest.mark.parametrize("form", [lambda f: f, opaque])
@pytest.mark.parametrize(
    "record", [Pair(0.5, 2), Frozen(0.5, "a", 2), Nested(Pair(0.5, 2)), Cached([0.5], 2)]
)
def test_numbers_in_named_tuples_and_dataclasses(record, form):
    def fun(t, y, p):
        return p.slope(y[0]) if hasattr(p, "slope") else p.inflow - p.rate * y[0]

    found = at_the_end(form(fun), 2, [0], (record,), **TIGHT)[0]
    np.testing.assert_allclose(found[:, 0], [16 / math.e - 8, 2 - 2 / math.e], rtol=1e-6)
    data = [[4 - 4 / math.e]]
    likelihood = plmm.Likelihood(form(fun), (0, 2), [0], [2], data, args=(record,), sigma=1)
    assert likelihood.names == ("args[0]", "args[1]") and likelihood([0.5, 2]) > likelihood([1, 2])
    assert form is opaque or plmm.compile(fun, (0, 2), 0, args=(record,), samples=0)().success
