"""Tracing never changes an answer: it agrees with the function, or says why it cannot."""

import functools
import math
from math import sin
from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import plmm
from plmm._problem.system import System
from plmm._trace.arguments import split
from plmm._trace.capture import Point, capture

RATE = 1.0
MATRIX = np.array([[0.0, 1.0], [-2.0, -0.5]])
LONG = {"method": "ab2", "step": 1e-3, "samples": 400, "t_eval": [1], "rng": 0}


def traced_values(fun, y0, state, args=()):
    y0, state = np.array(y0), np.array(state)
    system = System(fun, None, None, False, len(y0), y0.dtype == complex)
    trace = capture(system, Point((0, 1), system.pack(y0), args), fun, len(y0))
    parameters = np.array(split(args, trace.inputs)[0])
    values = trace.program.evaluate(0.9, system.pack(state), parameters, trace.constants)
    return system.unpack(np.array(values))


def filled(t, y):
    out = np.zeros(2)
    out[0], out[1] = math.exp(y[1]), sin(t)
    out += np.asarray(y, dtype=float)
    return out


class Model:
    rate = 2.0

    def __call__(self, t, y):
        return [-self.rate * math.tanh(y[0]), y[0]]


@pytest.mark.parametrize(
    "fun",
    [
        filled,
        Model(),
        functools.partial(lambda k, t, y: k * y, 3.0),
        lambda t, y: MATRIX @ y + np.dot(MATRIX, y) + np.roll(y, 1),
        lambda t, y: -y / np.linalg.norm(y) ** 3 + y.sum() + np.max(y) + y.mean(),
        lambda t, y: np.where(y > 0, np.sqrt(abs(y)), np.sign(y)) + (t > 0.5) * np.clip(y, -1, 1),
        lambda t, y: np.sin(np.array([y[1], t % 0.4])) + np.heaviside(y, 0.5) + 2**y,
        lambda t, y: np.concatenate([np.diff(y), [np.arctan2(*y)]]) * np.minimum(y, 0) ** -2.0,
        lambda t, y: [abs(np.exp(1j * y[0]) + 1), np.logical_or(y[0] > 0, ~(y[1] <= 0))],
    ],
)
def test_everyday_numpy_is_traced(fun):
    state = np.array([-1.3, -0.4])
    np.testing.assert_allclose(traced_values(fun, [-0.7, -2.0], state), fun(0.9, state), rtol=1e-14)


@given(st.complex_numbers(min_magnitude=0.1, max_magnitude=5))
def test_complex_arithmetic_is_traced(z):
    def fun(t, y):
        return y.conj() * y**3 / (y + 9) - np.exp(y) * y.imag + abs(y) ** 2 - 1j * y.real

    np.testing.assert_allclose(traced_values(fun, [1j], [z]), fun(0.9, np.array([z])), atol=1e-11)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda t, y, n, k: [sum(k * y[j] for j in range(n))] * 2, (2, 0.5)),
        (lambda t, y, k: y if k > 0 else -y, (1.0,)),
        (lambda t, y, p, m: p["k"][1] * (m @ y), ({"k": [1, 2.0]}, MATRIX)),
        (lambda t, y, g, p: g(y) * p.k, (np.cos, SimpleNamespace(k=3))),
    ],
)
def test_args_of_any_kind(fun, args):
    state = np.array([0.3, 0.4])
    np.testing.assert_allclose(traced_values(fun, [1.0, 2.0], state, args), fun(0.9, state, *args))


def counting():
    calls = [0]

    def fun(t, y):
        calls[0] += 1
        return -y * (1 if calls[0] < 1000 else 2)

    return fun


def remembering():
    last = np.zeros(1)

    def fun(t, y):
        before, last[0] = last[0], y[0]
        return -y + 1e-14 * before

    return fun


def swallowing(t, y):
    try:
        return -y if y[0] > 0.5 else y
    except Exception:
        return -y


@pytest.mark.parametrize(
    ("make", "construct"),
    [
        (lambda: lambda t, y: -y if y[0] > 0.5 else 0 * y, "branches.*test_tracing.py"),
        (lambda: lambda t, y: [max(-y[0], -0.5)], "branches"),
        (lambda: lambda t, y: [math.gamma(y[0])], "math.gamma"),
        (lambda: lambda t, y: np.interp(y, [0, 1], [0, -1]), "np.interp"),
        (lambda: lambda t, y: -y if isinstance(t, float) else y, "other values"),
        (lambda: lambda t, y, rng=np.random.default_rng(0): -y + 0 * rng.random(), "keeps state"),  # noqa: B008
        (lambda: swallowing, "branches"),
        (counting, "keeps state.*calls"),
        (remembering, "keeps state"),
    ],
)
def test_what_cannot_be_traced_is_named_or_runs_in_python(make, construct):
    with pytest.raises(ValueError, match=construct):
        plmm.solve(make(), (0, 1), 1, step=0.1, backend="compiled")
    options = {"step": 0.01, "samples": 12, "rng": 0, "t_span": (0, 0.5), "y0": 1}
    automatic, plain = (plmm.solve(make(), backend=b, **options) for b in ("auto", "callback"))
    assert automatic.backend == "callback" and np.array_equal(automatic.samples, plain.samples)


def test_changed_globals_closures_and_attributes_change_the_result(monkeypatch):
    box, array, factor = SimpleNamespace(rate=1.0), np.ones(1), 1.0

    def rate():
        return RATE * box.rate * array[0] * factor * Model.rate / 2

    def fun(t, y):
        return -rate() * y

    solver = plmm.compile(fun, (0, 1), 1, **LONG)

    def check(expected):
        for sol in (solver(), plmm.solve(fun, (0, 1), 1, backend="compiled", **LONG)):
            assert sol.y[0, 0] == pytest.approx(math.exp(-expected), rel=1e-3)

    check(1)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    check(2)
    box.rate = 1.5
    check(3)
    array[0] = 2
    check(6)
    factor = 0.5
    check(3)
    monkeypatch.setattr(Model, "rate", 4.0)
    check(6)


def test_a_name_bound_to_another_known_object_changes_the_result():
    choices = [np.array([1.0]), np.array([2.0])]
    selected = choices[0]
    solver = plmm.compile(lambda t, y: -(selected + 0 * choices[0]) * y, (0, 1), 1, **LONG)
    selected = choices[1]
    assert solver().y[0, 0] == pytest.approx(math.exp(-2), rel=1e-3)


q, t, k = sympy.Function("q"), sympy.Symbol("t"), sympy.Symbol("k")


@pytest.mark.parametrize(
    "state",
    [q(t), *map(sympy.Symbol, ("lambda", "numpy", "a b", "__import__('sys').exit()", "\\θ"))],
)
def test_sympy_input_gives_sympys_value(backend, state):
    constant = sympy.Rational(1, 2) + sympy.log(10**25) / 100 + sympy.Rational(10**400 + 1, 10**401)
    pulse = sympy.Piecewise((sympy.pi, (t < 2) & (t > -1)), (sympy.Max(state, 0), True))
    fun = plmm.from_sympy([-k * constant * state + sympy.sin(pulse)], [state], t, [k])
    sol = plmm.solve(fun, (0, 1), 1, "abm6", step=0.01, args=(2,), samples=0, backend=backend)
    assert sol.y[0, -1] == pytest.approx(float(sympy.exp(-2 * constant)), rel=1e-9)


def test_sympy_functions_beyond_numpy_run_through_scipy():
    fun = plmm.from_sympy(sympy.Matrix([sympy.erf(q(t)) + sympy.besselj(1, t)]), [q(t)])
    assert fun(0.5, [0.3])[0] == pytest.approx(float(sympy.erf(0.3) + sympy.besselj(1, 0.5)))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (sympy.Function("g")(t), "function g is undefined"),
        (sympy.Function("sin")(q(t)), "function sin is undefined"),
        (k * q(t), "symbol k"),
        (q(t).diff(t), "not a state"),
        (sympy.Integral(sympy.exp(-(k**4)), (k, 0, t)), "Integral"),
        ("-q(t)", "not text"),
    ],
)
def test_sympy_input_that_has_no_value_is_refused(expression, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plmm.from_sympy([expression], [q(t)])
