"""A call like the last takes a quick path, which must never serve a stale trace or option."""

import math
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import plmm

TIMES = np.linspace(0, 2, 5)
TIGHT = {"rtol": 1e-8, "atol": 1e-10}
RATE, RATES = 1.0, np.array([1.0])


def end_of(fun, **options):
    sol = plmm.solve_ivp(fun, (0, 2), [1.0], **TIGHT | options)
    assert sol.success
    return sol.y[0, -1]


def decays_at(rate):
    return pytest.approx(math.exp(-2 * rate), rel=1e-5)


def test_a_repeated_call_gives_the_bits_of_the_first():
    def fun(y, t, mu):
        return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]

    def flipped(t, y, mu):
        return fun(y, t, mu)

    for mu in (1.0, 400.0):  # the second changes family
        call = partial(plmm.solve_ivp, flipped, (0, 20), [2, 0], args=(mu,), backend="compiled")
        first, *later = (call() for _ in range(4))
        for sol in later:
            assert np.array_equal(sol.t, first.t) and np.array_equal(sol.y, first.y)
            assert np.array_equal(sol.error_estimate, first.error_estimate)
            assert (sol.nfev, sol.method) == (first.nfev, first.method)


def test_earlier_answers_are_not_overwritten():
    def fun(y, t, rate):
        return -rate * y

    answers = [plmm.odeint(fun, [1.0], TIMES, args=(0.1 * k,)) for k in range(40)]
    for k, y in enumerate(answers):
        assert y[:, 0] == pytest.approx(np.exp(-0.1 * k * TIMES), abs=1e-6)


def by_keyword(t, y, rate):
    return -rate * y


class Model:
    def __init__(self, rate):
        self.rate = rate

    def slope(self, t, y):
        return -self.rate * y


MAKERS = {
    "closure": lambda rate: lambda t, y: -rate * y,
    "default": lambda rate: lambda t, y, rate=rate: -rate * y,
    "keyword default": lambda rate: lambda t, y, *, rate=rate: -rate * y,
    "partial": lambda rate: partial(by_keyword, rate=rate),
    "array": lambda rate: (lambda rates: lambda t, y: -rates[1] * y)(np.array([0, rate])),
    "dict": lambda rate: (lambda p: lambda t, y: -p["rate"] * y)({"rate": rate}),
    "branch": lambda rate: lambda t, y: -rate * y if rate > 1 else -(rate**2) / rate * y,
    "math": lambda rate: lambda t, y: -math.exp(math.log(rate)) * y,
    "type test": lambda rate: lambda t, y: -rate * y if type(rate) is float else 0 * y,
    "method": lambda rate: Model(rate).slope,
    "inner function": lambda rate: (lambda g: lambda t, y: g(y))(lambda y: -rate * y),
}


@pytest.mark.parametrize("backend", ["auto", "compiled"])
@pytest.mark.parametrize("kind", MAKERS)
def test_each_new_function_has_its_own_numbers(kind, backend):
    for rate in [0.5, 0.6, 0.6, 0.7, 1.5, 1.6, 0.5, *np.linspace(0.1, 2, 30).tolist()]:
        assert end_of(MAKERS[kind](rate), backend=backend) == decays_at(rate)


@pytest.mark.parametrize("change", ["global", "array", "module", "object", "cell", "code"])
def test_a_change_behind_the_same_function_is_seen(change, monkeypatch):
    module, model, cell = types.ModuleType("settings"), Model(1.0), 1.0
    module.rate = 1.0
    monkeypatch.setattr(sys.modules[__name__], "RATES", np.array([1.0]))

    def helper():
        return 1.0

    def fun(t, y):
        return -RATE * RATES[0] * module.rate * model.rate * cell * helper() * y

    for _ in range(4):
        assert end_of(fun, backend="compiled") == decays_at(1)
    match change:
        case "global":
            monkeypatch.setattr(sys.modules[__name__], "RATE", 2.0)
        case "array":
            RATES[0] = 2.0
        case "module":
            module.rate = 2.0
        case "object":
            model.rate = 2.0
        case "cell":
            cell = 2.0
        case "code":
            helper.__code__ = (lambda: 2.0).__code__
    assert end_of(fun, backend="compiled") == decays_at(2)


def test_options_that_change_in_place_are_seen():
    def fun(t, y):
        return -y

    atol, times = np.array([1e-3]), np.array([1.0, 2.0])
    call = partial(plmm.solve_ivp, fun, (0, 2), [1.0], rtol=1e-12, backend="compiled")
    loose = [call(atol=atol, t_eval=times) for _ in range(3)][-1]
    atol[0], times[0] = 1e-12, 0.5
    tight = call(atol=atol, t_eval=times)
    assert loose.t.tolist() == [1, 2] and tight.t.tolist() == [0.5, 2]
    assert tight.y[0] == pytest.approx(np.exp(-times), abs=1e-10)


def test_the_span_the_size_and_the_type_of_the_state_may_change():
    def fun(t, y):
        return -y

    calls = [((0, 1), [1.0]), ((3, 2), [1.0]), ((0, 1), [1.0, 2.0]), ((0, 1), [1j]), ((1, 1), [2])]
    for span, y0 in [call for call in calls for _ in range(3)] + calls:
        sol = plmm.solve_ivp(fun, span, y0, backend="compiled", **TIGHT)
        assert sol.y[:, -1] == pytest.approx(np.multiply(y0, np.exp(span[0] - span[1])), rel=1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y0": [np.nan]}, "y0"),
        ({"y0": [[1.0, 2.0]]}, "y0"),
        ({"t_span": (0, np.nan)}, "t_span"),
        ({"t_eval": [0.5, 3]}, "t_eval"),
        ({"t_eval": [1, 0.5]}, "t_eval"),
        ({"args": ()}, "rate"),
    ],
)
def test_bad_input_is_refused_after_good_input(change, words):
    good = {"t_span": (0, 2), "y0": [1.0], "t_eval": [1.0], "args": (1.0,), "backend": "compiled"}
    for _ in range(3):
        plmm.solve_ivp(by_keyword, **good)
    with pytest.raises((ValueError, TypeError), match=words):
        plmm.solve_ivp(by_keyword, **good | change)
    assert plmm.solve_ivp(by_keyword, **good).y.item() == pytest.approx(np.exp(-1), rel=1e-2)


def test_a_failure_among_repeated_calls_is_told():
    def fun(t, y, growth):
        return growth * y * y

    for growth in (0.1, 0.1, 0.1, 1.0, 0.1):
        sol = plmm.solve_ivp(fun, (0, 2), [1.0], args=(growth,), backend="compiled")
        assert sol.success == (growth < 1)
        assert sol.t[-1] == pytest.approx(min(2, 1 / growth), rel=0.01)


def test_an_event_with_a_new_closure_has_its_own_level():
    def reaching(level):
        def event(t, y):
            return y[0] - level

        event.terminal = level > 0.5
        return event

    for level in (0.9, 0.8, 0.7, 0.6, 0.4, 0.3, 0.9):
        options = {"events": reaching(level), "args": None, "backend": "compiled"}
        sol = plmm.solve_ivp(lambda t, y: -y, (0, 2), [1.0], **options, **TIGHT)
        assert sol.t_events[0] == pytest.approx([-math.log(level)], rel=1e-6)
        assert sol.status == (level > 0.5)


def test_threads_may_call_the_same_function():
    rates = np.linspace(0.1, 2, 200).tolist()
    with ThreadPoolExecutor(4) as pool:
        ends = pool.map(lambda k: end_of(by_keyword, args=(k,), backend="compiled"), rates)
    assert list(ends) == [decays_at(rate) for rate in rates]
