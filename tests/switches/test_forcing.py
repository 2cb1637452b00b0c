"""No step passes over a pulse or aliases a period, traced or not."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import cases, untraceable

import plmm
from plmm import problems

ROWS = {
    "sine": (
        lambda t, y: np.sin(100 * np.pi * t) - y,
        10,
        100 * np.pi * math.expm1(-10) / (1 + 1e4 * np.pi**2),
    ),
    "square of a sine": (lambda t, y: [np.sin(np.pi * t) ** 2], 1000, 500),
    "pulse": (lambda t, y: [np.exp(-(((t - 50) / 3) ** 2))], 100, 3 * math.sqrt(math.pi)),
}


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "untraced"])
@pytest.mark.parametrize("name", ROWS)
def test_forcing_is_resolved(name, wrap):
    fun, end, exact = ROWS[name]
    sol = plmm.solve(wrap(fun), (0, end), 0, noise="coherent", rng=0)
    assert (
        sol.y[0, -1] == pytest.approx(exact, rel=1e-4)
        and abs(sol.y[0, -1] - exact) < 3 * sol.std[0, -1]
    )


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "untraced"])
@pytest.mark.parametrize("options", [{}, {"first_step": 1, "max_step": 1}])
def test_on_numpy_and_in_the_solver_class_too(wrap, options):
    for fun, end, exact in (
        ROWS["pulse"],
        (lambda t, y: [np.sin(1000 * np.pi * t / 50) ** 2], 1, 0.5),
    ):
        ours = plmm.solve(wrap(fun), (0, end), 0, samples=0, backend="numpy", **options)
        theirs = solve_ivp(wrap(fun), (0, end), [0.0], method=plmm.Adams, **options)
        np.testing.assert_allclose([ours.y[0, -1], theirs.y[0, -1]], exact, rtol=1e-4)


def test_a_function_that_ignores_time_pays_nothing():
    p, calls = problems.A1, []

    def passes_it_on(t, y):
        calls.append(1)
        return p.fun(t, y)

    plain, *others = (
        plmm.solve(f, p.t_span, p.y0, samples=0, rtol=1e-3).nfev
        for f in (p.fun, untraceable(p.fun), passes_it_on)
    )
    assert others == [plain, plain] and len(calls) == plain


def test_forcing_that_is_switched_off_or_has_died_away_costs_nothing():
    for fun in (
        lambda t, y: [np.sin(1e6 * t) if t < 1e-5 else 0.0],
        lambda t, y: [np.sin(100 * t) * np.exp(-50 * t)],
    ):
        assert plmm.solve(fun, (0, 1e4), 0, samples=0).nfev < 2000


@pytest.mark.parametrize("span", [(0, 1), (1, 0)])
@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_a_pulse_that_touches_an_end_of_the_span(span, width):
    sol = plmm.solve(lambda t, y: [max(0.0, t * (width - t)) * 6 / width**3], span, 0, samples=0)
    assert abs(sol.y[0, -1]) == pytest.approx(1, rel=1e-4)


def test_the_order_does_not_climb_on_steps_that_shrink_fast():
    def fun(t, y):
        return [1e8 / (1 + ((t - 0.0048) * 1e8) ** 2)]

    sol = plmm.solve(fun, (0, 0.01), 1, rtol=1e-4, atol=1e-7, samples=0)
    assert sol.y[0, -1] == pytest.approx(1 + math.pi, abs=2e-3)


def numbers(low, high):
    """Round and other numbers, between those powers of ten."""
    powers = st.integers(low, high - 1).map(lambda n: 10.0**n)
    return st.builds(
        lambda a, b: a * b, powers, st.sampled_from([1, 2, 2.5, 4, 5]) | st.floats(1, 10)
    )


# A shape of u = (t - place) / width, and its integral.
SHAPES = {
    "Gauss": (lambda u: np.exp(-(u**2)), lambda u: math.sqrt(math.pi) / 2 * math.erf(u)),
    "Lorentz": (lambda u: 1 / (1 + u**2), math.atan),
    "sech": (lambda u: 1 - np.tanh(u) ** 2, math.tanh),
    "box": (lambda u: 1.0 if -0.5 <= u < 0.5 else 0.0, lambda u: min(max(u, -0.5), 0.5)),
    "bump": (lambda u: max(0.0, 1 - u * u), lambda u: (v := min(max(u, -1), 1)) - v**3 / 3),
    "alpha": (
        lambda u: u * math.exp(-u) if u > 0 else 0.0,
        lambda u: -(1 + max(u, 0)) * math.exp(-max(u, 0)),
    ),
}
TOLERANCES = st.sampled_from([1e-3, 1e-4, 1e-6, 1e-8, 1e-10])


def check(fun, span, y0, exact, rtol, is_traced, height, is_smooth=True):
    """No answer is more than 10 standard deviations off in silence, and few are not silent."""
    times = np.linspace(*span, 8)
    options = {"t_eval": times, "rtol": rtol, "atol": rtol / 1000, "noise": "coherent", "rng": 0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", plmm.AccuracyWarning)
        sol = plmm.solve(fun if is_traced else untraceable(fun), span, y0, **options)
    if not is_traced and rtol < 1e-9 and "may be singular or jump" in sol.message:
        return
    assert sol.success and not caught, sol.message
    assert is_traced or sol.backend != "compiled"
    wanted = np.array([exact(t) for t in times])
    # The closed form is rounded too, and so is t itself, which shifts a forcing of that height.
    rounding = 1e-11 * max(np.abs(wanted).max(), 1) + np.spacing(max(span)) * height
    # A spread dips where the error changes sign, so the largest one counts. At a kink or jump that
    # no trace shows, the manual promises only a rough one: there the pulse must just be found.
    allowed = 10 * sol.std.max() if is_traced or is_smooth else min(1000 * rtol, 0.05)
    assert np.abs(sol.y[0] - wanted).max() <= allowed + rounding


@settings(max_examples=cases(60))
@given(
    st.sampled_from(sorted(SHAPES)),
    numbers(-2, 4),
    st.integers(1, 99) | st.floats(1, 99),
    st.data(),
)
def test_any_pulse_against_its_closed_form(shape, end, percent, data):
    is_traced, (pulse, integral) = data.draw(st.booleans()), SHAPES[shape]
    width = end * (data.draw(numbers(-7, -1)) if is_traced else data.draw(numbers(0, 1)) / 50)
    place, y0 = end * percent / 100, data.draw(st.sampled_from([0.0, 1.0]))
    span = data.draw(st.sampled_from([(0, end), (end, 0)]))

    def exact(t):
        return y0 + integral((t - place) / width) - integral((span[0] - place) / width)

    check(
        lambda t, y: [pulse((t - place) / width) / width],
        span,
        y0,
        exact,
        data.draw(TOLERANCES),
        is_traced,
        1 / width,
        is_smooth=shape in ("Gauss", "Lorentz", "sech"),
    )


@settings(max_examples=cases(40))
@given(numbers(-2, 4), numbers(-1, 3), st.sampled_from([0, 0.25, 0.5]) | st.floats(0, 1), st.data())
def test_any_frequency_against_its_closed_form(end, periods, phase, data):
    omega, rate = 2 * math.pi * periods / end, data.draw(st.sampled_from([0, 1, 10])) / end
    phase, is_squared = 2 * math.pi * phase, data.draw(st.booleans())

    def fun(t, y):
        wave = math.sin(omega * t + phase)
        return omega * (wave * wave if is_squared else wave) - rate * y

    def particular(t):
        w, p = (2 * omega, 2 * phase - math.pi / 2) if is_squared else (omega, phase)
        wave = omega * (rate * math.sin(w * t + p) - w * math.cos(w * t + p)) / (rate**2 + w**2)
        mean = omega * (-math.expm1(-rate * t) / rate if rate else t)
        return (wave + mean) / 2 if is_squared else wave

    def exact(t):
        return particular(t) - particular(0) * math.exp(-rate * t)

    check(fun, (0, end), 0, exact, data.draw(TOLERANCES), data.draw(st.booleans()), omega)
