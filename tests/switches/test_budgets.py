"""Kinks that do not matter cost few evaluations, and those that do are still found."""

import numpy as np
import pytest
from scipy import integrate

import plmm

KNOTS = np.linspace(0, 30, 1000)


def integral_of(values):
    """Of the table up to each knot, by a solve that has it as its slope."""
    options = {"t_eval": KNOTS, "rtol": 1e-4, "backend": "compiled"}
    return plmm.solve_ivp(lambda t, y: [np.interp(t, KNOTS, values)], (0, 30), [0.0], **options)


def test_the_knots_of_a_smooth_table_are_not_followed():
    sol = integral_of(np.sin(KNOTS))
    error = integrate.cumulative_trapezoid(np.sin(KNOTS), KNOTS, initial=0) - sol.y[0]
    assert sol.nfev < len(KNOTS) and np.abs(error).max() < 1e-3
    assert np.abs(error - sol.error_estimate[0]).max() < 0.3 * np.abs(error).max()


@pytest.mark.parametrize("background", [0, 1])
@pytest.mark.parametrize("width", [0.01, 0.1, 0.3])
def test_a_spike_in_a_table_is_found_however_smooth(width, background):
    values = background * np.sin(KNOTS) + np.exp(-(((KNOTS - KNOTS[777]) / width) ** 2))
    sol = integral_of(values)
    corrected = sol.y[0, -1] + sol.error_estimate[0, -1]
    assert corrected == pytest.approx(integrate.trapezoid(values, KNOTS), abs=1e-4)


def test_a_table_that_is_read_along_its_last_axis_is_traced():
    rows = np.array([np.sin(KNOTS), np.cos(KNOTS)])

    def fun(t, y):
        i = np.clip(np.searchsorted(KNOTS, t), 1, len(KNOTS) - 1)
        share = (t - KNOTS[i - 1]) / (KNOTS[i] - KNOTS[i - 1])
        return rows[..., i - 1] * (1 - share) + rows[..., i] * share

    sol = plmm.solve_ivp(fun, (0, 30), [0.0, 0.0], rtol=1e-5, backend="compiled")
    assert sol.y[:, -1] == pytest.approx(integrate.trapezoid(rows, KNOTS), abs=1e-3)


@pytest.mark.parametrize("span", [(0, 1000), (1000, 0), (0.5, 999.51)])
def test_every_dose_of_a_long_list_is_given(span):
    starts = np.random.default_rng(0).permutation(1000) + 0.5

    def fun(t, y):
        return [100.0 * np.sum((t >= starts) & (t < starts + 0.01))]

    sol = plmm.solve_ivp(fun, span, [0.0])
    assert sol.y[0, -1] == pytest.approx(1000 * np.sign(span[1] - span[0]), rel=1e-6)


def test_a_switch_that_changes_nothing_does_not_restart_the_method():
    def fun(t, y, height):
        return [y[1], height * (t % 0.1 < 0.05) - y[0]]

    idle, forced = (
        plmm.solve(fun, (0, 20), [1, 0], args=(height,), samples=0, backend="compiled")
        for height in (0.0, 1.0)
    )
    assert idle.y[0, -1] == pytest.approx(np.cos(20), abs=1e-4)
    assert idle.nfev < forced.nfev / 3


def test_a_field_of_kinks_is_left_to_the_step_control():
    rates = np.linspace(1, 2, 300)

    def fun(t, y):
        return np.maximum(np.sin(rates * t), 0)

    turns, rest = np.divmod(10 * rates, 2 * np.pi)
    exact = (2 * turns + 1 - np.cos(np.minimum(rest, np.pi))) / rates
    sol = plmm.solve_ivp(fun, (0, 10), np.zeros(300), backend="compiled")
    error = exact - sol.y[:, -1]
    assert sol.nfev < 2000 and np.abs(error).max() < 0.02
    assert np.linalg.norm(error - sol.error_estimate[:, -1]) < 0.5 * np.linalg.norm(error)


def test_a_function_that_changes_too_often_says_that_it_is_not_followed():
    with pytest.warns(Warning, match="changes too often"):
        sol = plmm.solve_ivp(
            lambda t, y: [np.round(np.sin(t), 6)], (0, 10), [0.0], backend="compiled"
        )
    assert sol.y[0, -1] == pytest.approx(1 - np.cos(10), abs=0.01)
