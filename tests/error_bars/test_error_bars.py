"""The reported uncertainty against the real error, and the warnings that guard it."""

from itertools import product

import numpy as np
import pytest
from support import decay, rms, slope

import plmm
from plmm import problems

QUICK = {"backend": "compiled", "rng": 0, "noise": "coherent", "samples": 400}

# Not among the problems that the manual reports on.
BRUSSELATOR = problems.Problem(
    "brusselator",
    lambda t, y: [1 + y[0] ** 2 * y[1] - 4 * y[0], 3 * y[0] - y[0] ** 2 * y[1]],
    (0, 8),
    (1.5, 3.0),
    (),
)
DUFFING = problems.Problem(
    "duffing",
    lambda t, y: [y[1], y[0] ** 3 / 6 - y[0] + 2 * np.sin(2.78535 * t)],
    (0, 8),
    (0, 0),
    (),
)


def ratio(problem, **options):
    sol = problem.solve(t_eval=np.linspace(*problem.t_span, 41), **QUICK | options)
    return rms(sol.y - problem.solution(sol.t)) / rms(sol.std)


@pytest.mark.parametrize("family", ["ab", "abm", "am", "bdf"])
def test_coherent_spread_matches_the_error_in_nine_cases_of_ten(family):
    cases = product([BRUSSELATOR, DUFFING, problems.logistic], range(2, 6))
    ratios = np.array([ratio(p, method=f"{family}{order}", step=0.01) for p, order in cases])
    assert np.mean((ratios > 1 / 1.5) & (ratios < 1.5)) >= 0.9 and abs(np.median(ratios) - 1) < 0.1


@pytest.mark.parametrize(
    "problem", [BRUSSELATOR, DUFFING, problems.B2, problems.D3], ids=lambda p: p.name
)
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(None, 1e-4), (None, 1e-8), ("ab3", 1e-6), ("am5", 1e-5), ("abm9", 1e-6)],
)
def test_it_matches_on_adaptive_grids_too(problem, method, tolerance):
    assert 1 / 1.5 < ratio(problem, method=method, rtol=tolerance, atol=tolerance) < 1.5


def test_the_papers_spread_is_too_narrow():
    assert ratio(problems.logistic, method="ab3", step=0.005, noise="independent") > 8


@pytest.mark.parametrize("options", [{"method": "abm3", "step": 0.02}, {"rtol": 1e-7}])
def test_the_signed_estimate_needs_no_ensemble(backend, options):
    p = problems.lotka_volterra
    sol = p.solve(samples=0, estimate_error=True, backend=backend, **options)
    error = p.solution(sol.t) - sol.y
    assert rms(sol.error_estimate - error) < 0.2 * rms(error)
    assert 0 < sol.horizon(np.abs(error).max() / 2) < 10 and sol.horizon(1) == np.inf
    with pytest.raises(AttributeError, match="estimate_error=True"):
        p.solve(samples=0, **options).error_estimate  # noqa: B018


@pytest.mark.parametrize("method", ["ab1", "ab3"])
def test_the_horizon_on_chua_is_where_the_real_error_passes(method):
    sol = problems.chua.solve(t_span=(0, 300), method=method, step=0.01, noise="coherent", rng=0)
    error = np.abs(problems.chua.solution(sol.t) - sol.y).max(axis=0)
    assert sol.horizon(0.1) == pytest.approx(sol.t[np.argmax(error > 0.1)], rel=0.05)


@pytest.mark.parametrize("family", ["ab", "abm", "am"])
def test_coherent_paths_keep_a_linear_invariant_and_the_order(family):
    steps, errors = [0.02, 0.01], []
    for h in steps:
        sol = problems.B2.solve(method=f"{family}3", step=h, **QUICK)
        assert np.abs(sol.samples.sum(axis=1) - 3).max() < len(sol.t) * np.finfo(float).eps
        errors.append(rms(sol.samples - problems.B2.solution(sol.t)))
    assert abs(slope(steps, errors) - 3) < 0.25


def rotation(t, y):
    return [y[1], -y[0]]


@pytest.mark.parametrize("noise", ["independent", "coherent"])
@pytest.mark.parametrize(
    ("fun", "y0", "exact", "options"),
    [
        (decay, 1, lambda t: np.exp(-t), {"method": "ab6", "step": 1e-4}),
        (lambda t, y: [1.0], 0, lambda t: t, {"method": "ab3", "step": 1e-5}),
        (rotation, [0, 1], lambda t: [np.sin(t), np.cos(t)], {"method": "ab11", "step": 1e-3}),
        (rotation, [0, 1], lambda t: [np.sin(t), np.cos(t)], {"method": "bdf6", "step": 1e-3}),
        (rotation, [0, 1], lambda t: [np.sin(t), np.cos(t)], {"rtol": 1e-14, "max_step": 1e-3}),
    ],
)
def test_the_spread_claims_no_more_digits_than_rounding_leaves(fun, y0, exact, options, noise):
    t = np.linspace(0, 10, 11)
    sol = plmm.solve(fun, (0, 10), y0, t_eval=t, noise=noise, rng=0, backend="compiled", **options)
    assert rms(sol.y - exact(t)) < 4 * rms(sol.std) < 1e-8
    assert (sol.std[:, 1:] >= np.spacing(sol.y[:, 1:]) / 2).all()


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_spread_scales_with_the_state(size):
    unit, scaled = (plmm.solve(decay, (0, 1), y0, "ab2", step=0.1, rng=0) for y0 in (1, size))
    np.testing.assert_allclose(scaled.std[:, 2:], size * unit.std[:, 2:], rtol=1e-9)


def test_an_overflow_from_instability_is_blamed_on_the_step(backend):
    sol = plmm.solve(
        lambda t, y: -500 * y, (0, 100), 1, "ab4", step=0.1, samples=5, backend=backend
    )
    assert not sol.success and "is unstable for ab4" in sol.message


def test_no_noise_means_no_spread():
    sol = plmm.solve(lambda t, y: [-y[0], 0], (0, 1), [1, 1], step=0.1)
    assert not sol.std[1].any() and sol.std[0, -1] > 0
    assert not plmm.solve(decay, (0, 1), 1, step=0.1, scale=0).std.any()


@pytest.mark.parametrize(
    ("method", "limit"), [("ab1", 2), ("ab2", 1), ("ab4", 0.3), ("abm3", 1.73), ("am3", 6)]
)
def test_the_warning_follows_the_stability_limit(method, limit):
    def run(z):
        options = {"method": method, "step": 0.01, "samples": 0}
        return plmm.solve(lambda t, y: -100 * z * (y - np.cos(t)) - np.sin(t), (0, 5), 1, **options)

    assert "Warning" not in run(0.7 * limit).message
    with pytest.warns(
        plmm.AccuracyWarning, match="is unstable .* from t = .* step below"
    ) as caught:
        run(1.2 * limit)
    assert caught[0].filename == __file__


def test_the_warning_gives_the_time_at_which_trouble_begins(backend):
    with pytest.warns(plmm.AccuracyWarning, match=r"unstable for ab3 from t = [567]\.\d"):
        options = {"step": 0.01, "samples": 0, "backend": backend}
        plmm.solve(lambda t, y: -10 * t * (y - np.cos(t)), (0, 9), 1, "ab3", **options)


@pytest.mark.parametrize("fun", [lambda t, y: np.cos(40 * t), lambda t, y: float(t > 1.01)])
def test_a_coarse_step_or_an_unnamed_jump_warns(fun):
    with pytest.warns(plmm.AccuracyWarning, match="too coarse .* near t = .* smaller step"):
        plmm.solve(fun, (0, 2), 0, "ab3", step=0.05, samples=0)


SLOW_FOR_RADAU = ("robertson", "van_der_pol", "oregonator", "stiff_B5")  # see test_stiff.py


@pytest.mark.parametrize("name", sorted(problems.ALL.keys() - {"chua", *SLOW_FOR_RADAU}))
def test_the_reference_values_agree_with_scipy(name):
    p = problems.ALL[name]
    np.testing.assert_allclose(p.solution(p.t_span[1]), p.reference, atol=1e-9, rtol=0)


@pytest.mark.parametrize("size", [1, 2])
def test_a_growing_mode_that_the_method_damps_is_reported(backend, size):
    with pytest.warns(plmm.AccuracyWarning, match="grows at the rate 1e.03 near t = 0. bdf2 damps"):
        options = {"step": 0.1, "samples": 0, "backend": backend}
        plmm.solve(lambda t, y: 1000 * y * (1 - y), (0, 1), [1e-6] * size, "bdf2", **options)


def test_an_unstable_step_in_a_short_later_segment_or_a_late_member_warns(backend):
    options = {"method": "ab3", "step": 0.01, "samples": 0, "backend": backend}
    with pytest.warns(plmm.AccuracyWarning, match=r"unstable for ab3 from t = 1\.0"):
        fun = lambda t, y: -y * np.where(t > 1, 300, 1)  # noqa: E731
        plmm.solve(fun, (0, 1.04), 1, discontinuities=[1], **options)
    rates = np.where(np.isin(np.arange(60), [25, 59]), 300.0, 1.0)[:, None]
    with pytest.warns(plmm.AccuracyWarning, match=r"unstable .*members 25, 59\)"):
        plmm.solve_batch(lambda t, y, k: -k * y, (0, 0.04), [1], args=rates, **options)
