"""Tracing never changes an answer: it agrees with the function, or says why it cannot."""

import bisect
import functools
import itertools
import math
from math import sin
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, linalg, signal, sparse, special

import plmm
from plmm._problem.system import System
from plmm._trace.capture import Point, capture

RATE = 1.0
MATRIX = np.array([[0.0, 1.0], [-2.0, -0.5]])
LONG = {"method": "ab2", "step": 1e-3, "samples": 400, "t_eval": [1], "rng": 0}


def traced_values(fun, y0, state, args=()):
    y0, state = np.array(y0), np.array(state)
    system = System(fun, None, None, False, len(y0), y0.dtype == complex)
    trace = capture(system, Point((0, 1), system.pack(y0), args), fun, len(y0))
    values = trace.evaluate(np.array([0.9]), system.pack(state)[:, None], trace.parameters(args))
    return system.unpack(values[:, 0])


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
        lambda t, y: sparse.csr_array(MATRIX) @ y + sparse.dia_matrix(MATRIX).dot(y),
        lambda t, y: (
            np.linalg.inv(MATRIX + np.diag(y)) @ y * np.linalg.det(np.outer(y, y) + MATRIX)
        ),
        lambda t, y: np.piecewise(y, [y < -1, y > 0], [np.cos, 2.0, lambda x: -x]),
        lambda t, y: [(t > 0.5) + (t > 0.7), (-1.5 < y[0] < -1 and y[1]) or t],
        lambda t, y: y * [3, 5, 7][bisect.bisect([0.2, 0.8], t)] // 0.3,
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


def guarded_root(t, y):
    try:
        return [-math.sqrt(y[0] - 0.1)]
    except ValueError:
        return [0]


def wrapping(t, y):
    while t > 2:
        t -= 2
    return t - y


LATE = []


def logging_late(t, y):
    if t > 5:
        LATE.append(t)
    return -y


@pytest.mark.filterwarnings("ignore::plmm.AccuracyWarning")
@pytest.mark.parametrize(
    ("make", "construct"),
    [
        (lambda: lambda t, y: [math.fsum(-y)], "plain number.*test_tracing.py.*math.fsum"),
        (lambda: lambda t, y: -np.nansum(y), "np.nansum.*test_tracing.py"),
        (lambda: lambda t, y: -y if t.__class__ is float else y, "other values"),
        (
            lambda: lambda t, y: -y if t.__class__ is float or not 0.4 < t < 0.9 else y,
            "other values",
        ),
        (lambda: lambda t, y: -y + np.random.normal() * (t > 0.5), "through random"),  # noqa: NPY002
        (lambda: logging_late, "keeps state"),
        (lambda: lambda t, y, rng=np.random.default_rng(0): -y + 0 * rng.random(), "keeps state"),  # noqa: B008
        (lambda: guarded_root, "catches exceptions"),
        (lambda: wrapping, "loop that its input can prolong"),
        (counting, "keeps state.*calls"),
        (remembering, "keeps state"),
    ],
)
def test_what_cannot_be_traced_is_named_or_runs_in_python(make, construct, monkeypatch):
    # The clock sizes the chunks of a run, and so orders the calls on which a state depends.
    monkeypatch.setattr("time.perf_counter", itertools.count(0, 1e-6).__next__)
    with pytest.raises(ValueError, match=construct):
        plmm.solve(make(), (0, 1), 1, step=0.1, backend="compiled")
    options = {"step": 0.01, "samples": 12, "rng": 0, "t_span": (0, 0.5), "y0": 1}
    automatic, plain = (plmm.solve(make(), backend=b, **options) for b in ("auto", "callback"))
    assert automatic.backend == "callback" and np.array_equal(automatic.samples, plain.samples)
    assert not LATE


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


class Rates:
    k = 1.0


class Slotted:
    __slots__ = ("k",)


class Heir(Slotted):
    __slots__ = ()


@pytest.mark.parametrize("backend", ["auto", "compiled"])
@pytest.mark.parametrize("is_an_arg", [True, False])
@pytest.mark.parametrize(
    "make", [Rates, Heir, lambda: pd.Series({"k": 1.0}), lambda: ModuleType("wave")]
)
def test_a_solver_sees_a_change_wherever_the_number_is_kept(make, is_an_arg, backend, monkeypatch):
    p = make()
    fun, args = (lambda t, y, p: -p.k * y, (p,)) if is_an_arg else (lambda t, y: -p.k * y, ())
    if make is not Rates:
        p.k = 1.0
    solver = plmm.compile(fun, (0, 1), 1, args=args, samples=0, backend=backend)
    assert solver().y[0, -1] == pytest.approx(math.exp(-1), rel=1e-5)
    if make is Rates:
        monkeypatch.setattr(Rates, "k", 2.0)
    else:
        p.k = 2.0
    assert solver().y[0, -1] == pytest.approx(math.exp(-2), rel=1e-5)


TABLE = [1.0, 3.0, -2.0, 6.0, 0.0]


@pytest.mark.parametrize("backend", ["auto", "numpy", "compiled"])
@pytest.mark.parametrize(
    ("fun", "args", "value"),
    [
        (lambda t, y: np.nan_to_num(np.sqrt(0 * y + 0.5 - t) * 0 + 1), (), 0.5),
        (lambda t, y: [1.0 if np.isscalar(t) and t > 0.6 else 0.0], (), 0.4),
        (lambda t, y, a, c: [(t > 0.5) * (c - a)], (10**18, 10**18 + 3), 1.5),
        (lambda t, y: [TABLE[int(4 * t)]], (), 2.0),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_the_result_is_pythons_own(fun, args, value, backend):
    sol = plmm.solve(fun, (0, 1), 0, args=args, samples=0, backend=backend)
    assert sol.y[0, -1] == pytest.approx(value, rel=1e-5)


def test_the_users_products_are_rounded_as_python_rounds_them():
    def fun(t, y, a):
        return [-np.sqrt(a * a - y[0] * y[0])]

    solver = plmm.compile(fun, (0, 1), 1, args=(1.0,), step=0.1, samples=2)
    for a in np.linspace(0.1, 2, 20):
        assert (solver(a, args=(a,)).y == a).all()


def test_an_error_in_a_branch_reaches_the_caller_only_if_the_branch_is_taken(backend):
    def fun(t, y):
        if y[0] < 0.5:
            raise ValueError("the tank is dry")
        return -y

    assert plmm.solve(fun, (0, 0.6), 1, backend=backend).success
    with pytest.raises(ValueError, match="the tank is dry"):
        plmm.solve(fun, (0, 1), 1, backend=backend)


def test_many_tests_are_followed_unless_they_are_entangled():
    def apart(t, y):
        return [-x if x > 0 else x * x for x in y]

    def entangled(t, y):
        total = 1.0
        for x in y:
            total = np.sin(total) if x > 0 else total * x
        return total * y

    state = np.cos(np.arange(40.0))
    np.testing.assert_array_equal(traced_values(apart, np.ones(40), state), apart(0, state))
    with pytest.raises(ValueError, match="entangled"):
        traced_values(entangled, np.ones(13), state[:13])


def test_tests_that_are_entangled_only_far_from_the_start_are_seen_to_be():
    def fun(t, y):
        a = np.where(t + y[0] < -0.5 <= 1 - y[0], np.where(t < 0, t, 0 * y[1]), t) * 1.0
        if 2 + y[0] < y[0] * t <= 0:
            a += np.where(t < 0, t, y[0])
        return [a, sum(n for n in range(7) if y[n % 2] > n / 4 - 1)]

    trace = capture(
        System(fun, None, None, False, 2, False), Point((0.1, 2), np.array([0.3, 0.7]), ()), fun, 2
    )
    assert trace.evaluate(np.array([-2.0]), np.array([[-5.0], [3.0]]), np.empty(0))[0, 0] == -2


X = np.linspace(-2, 2, 9)


@pytest.mark.parametrize(
    "curve",
    [
        *(
            interpolate.interp1d(X, np.cos(X), kind)
            for kind in ("linear", "nearest", "next", "zero", "cubic")
        ),
        interpolate.CubicSpline(X, np.cos(X), bc_type="periodic"),
        interpolate.PchipInterpolator(X, np.cos(X)).derivative(),
        interpolate.Akima1DInterpolator(X, np.cos(X)),
        interpolate.make_interp_spline(X, np.cos(X), 5),
        interpolate.UnivariateSpline(X, np.cos(X)),
        lambda x: signal.square(5 * x, 0.3) + signal.sawtooth(3 * x) + signal.sawtooth(x, 0.5),
        lambda x: linalg.solve(MATRIX + np.diag(x), x),
        *(special.erfc, special.gamma, special.i0, special.ndtr, special.exprel),
        lambda x: special.jv(1.5, -x) + special.gammainc(2, -x) + special.xlogy(x, -x),
    ],
)
def test_scipys_curves_and_functions_compile(curve):
    state = np.array([-1.3, -0.4])
    options = {"step": 1e-3, "samples": 0, "backend": "compiled"}
    sol = plmm.solve(lambda t, y: curve(y), (0, 1e-3), state, "ab1", **options)
    np.testing.assert_allclose((sol.y[:, 1] - state) * 1e3, curve(state), rtol=1e-10)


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


def test_a_function_that_sympy_prints_as_a_product_keeps_its_brackets():
    expression = 1 / sympy.uppergamma(2.5, k)
    value = plmm.from_sympy([expression], [k])(0, [0.5])[0]
    assert value == pytest.approx(float(expression.subs(k, 0.5))) == pytest.approx(0.782, abs=1e-3)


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
