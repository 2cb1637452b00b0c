"""Fixed steps: orders, the paper's noise, stiff problems, and agreement of the back ends."""

import numpy as np
import pytest
from support import decay, rms, slope

import plmm
from plmm import derive
from plmm.generated import ab3, ab4, am3
from plmm.problems import chua, lotka_volterra, prothero_robinson

QUICK = {"backend": "compiled", "rng": 0}


@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize("family", ["ab", "abm", "am", "bdf"])
def test_theorem_3_the_paths_converge_at_the_order(family, order):
    steps, times = [0.004, 0.002] if order == 1 else [0.02, 0.01], np.linspace(0, 10, 21)
    exact, errors = lotka_volterra.solution(times), []
    for h in steps:
        sol = lotka_volterra.solve(
            method=f"{family}{order}", step=h, samples=200, t_eval=times, **QUICK
        )
        mean_square = ((sol.samples - exact) ** 2).sum(axis=1).mean(axis=0)
        errors.append(mean_square.max() ** 0.5)
    assert abs(slope(steps, errors) - order) < 0.25


@pytest.mark.parametrize("method", ["ab8", "am9", "abm12", "am14", "bdf6", derive.milne_simpson()])
def test_the_start_and_interpolation_are_exact_for_polynomials_of_the_order(method):
    order = getattr(method, "order", None) or int(method.lstrip("abmdf"))
    times = np.linspace(0, 1, 37)
    options = {"step": 0.05, "t_eval": times, "samples": 2}
    sol = plmm.solve(lambda t, y: order * t ** (order - 1), (0, 1), 0, method, **options)
    assert np.abs(sol.samples - times**order).max() < 1e-11


def test_the_noise_free_path_is_the_classical_method(backend):
    sol = plmm.solve(decay, (0, 1), 1, "ab1", step=0.1, samples=0, backend=backend)
    np.testing.assert_allclose(sol.y[0], 0.9 ** np.arange(11), rtol=1e-14)
    sol = plmm.solve(decay, (0, 1), 1, "am2", step=0.1, samples=0, backend=backend)
    np.testing.assert_allclose(sol.y[0], (0.95 / 1.05) ** np.arange(11), rtol=1e-14)
    assert np.array_equal(sol.mean, sol.y) and np.isnan(sol.std).all()


def test_abm_predicts_at_its_own_order():
    y = plmm.solve(decay, (0, 1), 1, "abm3", step=0.1, samples=0).y[0, ::-1]
    predicted = ab3.mean(y[1:], -y[1:], 0.1)
    assert y[0] == pytest.approx(am3.mean(y[1:], [-predicted, *-y[1:]], 0.1), rel=1e-14)


@pytest.mark.parametrize(("method", "each"), [("ab4", 1), ("abm4", 2)])
def test_the_cost_of_a_step(method, each):
    counts = []
    for step in (0.01, 0.005):
        calls = []
        sol = plmm.solve(
            lambda t, y, c=calls: c.append(t) or -y, (0, 1), 1, method, step=step, samples=0
        )
        assert sol.nfev == len(calls)
        counts.append(sol.nfev)
    assert counts[1] - counts[0] == 100 * each


def innovations(sol, step):
    """Each ab3 step's departure from the mean, and the error estimate from the path's history."""
    y = np.moveaxis(sol.samples, -1, 0)
    ys = [y[3 - j : len(y) - 1 - j] for j in range(4)]
    fs = [-row for row in ys]
    return y[4:] - ab3.mean(ys, fs, step), ab3.local_error(fs, step)


def test_independent_noise_is_the_papers(backend):
    sol = plmm.solve(decay, (0, 2), [1, 2], "ab3", step=0.05, samples=500, rng=0, backend=backend)
    noise, error = innovations(sol, 0.05)
    z = noise / np.abs(error)
    assert abs(z.mean()) < 0.02 and abs(z.std() - 1) < 0.02
    assert abs((z[..., 0] * z[..., 1]).mean()) < 0.03 and abs((z[1:] * z[:-1]).mean()) < 0.02


def test_coherent_noise_is_one_number_times_the_noise_free_paths_error(backend):
    options = {"step": 0.05, "noise": "coherent", "rng": 0, "backend": backend}
    sol = plmm.solve(decay, (0, 2), [1, 2], "ab3", **options)
    fs = [-sol.y[:, 3 - j : -1 - j] for j in range(4)]
    z = innovations(sol, 0.05)[0] / ab3.local_error(fs, 0.05).T[:, None]
    assert np.ptp(z, axis=(0, 2)).max() < 1e-7 and 0.8 < z.std() < 1.2


@pytest.mark.parametrize(
    "alpha", [[2.0, 3.0], lambda t, y: np.array([2, 3]) + 0 * y], ids=["array", "function"]
)
def test_a_given_alpha_sets_proposition_2s_deviation(backend, alpha):
    options = {
        "step": 0.1,
        "samples": 2000,
        "alpha": alpha,
        "scale": 2,
        "rng": 0,
        "backend": backend,
    }
    noise, _ = innovations(plmm.solve(decay, (0, 1), [1, 2], "ab3", **options), 0.1)
    np.testing.assert_allclose(
        noise.std(axis=(0, 1)), 2 * 3 / 8 * 0.1**4 * np.array([2, 3]), rtol=0.03
    )


def test_milnes_device_compares_the_two_families():
    runs = [
        plmm.solve(decay, (0, 1), 1, "ab3", step=0.1, samples=5, rng=0, alpha=alpha)
        for alpha in ("milne", 1.0)
    ]
    assert runs[0].nfev - runs[1].nfev == 8  # one more in each step after the start
    z = innovations(runs[1], 0.1)[0][-1] / (ab3.ERROR_CONSTANT * 0.1**4)
    y = np.moveaxis(runs[0].samples, -1, 0)[-2::-1]
    explicit = ab3.mean(y, -y, 0.1)
    gap = am3.mean(y, [-explicit, *-y], 0.1) - explicit
    deviation = np.abs(gap) * ab3.ERROR_CONSTANT / (ab3.ERROR_CONSTANT - am3.ERROR_CONSTANT)
    np.testing.assert_allclose(innovations(runs[0], 0.1)[0][-1], deviation * z, rtol=1e-8)


def test_implicit_noise_goes_inside_the_equation():
    options = {"step": 0.1, "alpha": 1.0, "samples": 4, "rng": 0}
    free, damped = (
        plmm.solve(lambda t, y, k=k: -k * y, (0, 0.1), 0, "am1", **options) for k in (0, 500)
    )
    np.testing.assert_allclose(51 * damped.samples, free.samples, rtol=1e-12)
    assert free.std[0, -1] > 1e-3


@pytest.mark.parametrize("noise", ["independent", "coherent"])
@pytest.mark.parametrize("method", ["am1", "am2", "bdf1", "bdf2", "bdf3", "bdf4", "bdf5", "bdf6"])
def test_stiff_paths_stay_stable(method, noise):
    sol = prothero_robinson.solve(t_span=(0, 3), method=method, step=0.01, noise=noise, **QUICK)
    assert sol.success and np.abs(sol.samples - np.cos(sol.t)).max() < 1e-7


def robertson(t, y):
    slow, middle, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [middle - slow, slow - middle - fast, fast]


@pytest.mark.filterwarnings("ignore:the step .* too coarse")
def test_newton_keeps_to_the_physical_root_through_a_stiff_transient(backend):
    options = {"step": 0.05, "samples": 3, "noise": "coherent", "backend": backend, "rng": 0}
    sol = plmm.solve(robertson, (0, 40), [1, 0, 0], "bdf3", **options)
    np.testing.assert_allclose(sol.y[:, -1], [0.7158271, 9.185535e-6, 0.2841637], rtol=1e-6)
    assert sol.success and (sol.y >= 0).all()


def test_a_jacobian_from_a_stiff_stretch_does_not_freeze_the_next():
    def fun(t, y):
        return 1e15 * (1 - y) if t < 0.5 else [1.0]

    options = {"step": 0.01, "samples": 0, "discontinuities": [0.5]}
    assert plmm.solve(fun, (0, 1), 1, "bdf2", **options).y[0, -1] == pytest.approx(1.5)


def test_newton_settles_for_the_precision_of_fun():
    sol = plmm.solve(
        lambda t, y: -y.astype(np.float32), (0, 1), 1, "bdf2", step=0.01, samples=3, rng=0
    )
    assert sol.success and sol.y[0, -1] == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.parametrize("noise", ["independent", "coherent"])
@pytest.mark.parametrize(
    "method", [derive.nystrom(3), derive.milne_simpson()], ids=lambda d: d.name
)
def test_any_zero_stable_derivation_runs_at_its_order(method, noise):
    steps, errors = [0.04, 0.02], []
    for h in steps:
        sol = plmm.solve(lambda t, y: 1j * y, (0, 2), 1j, method, step=h, noise=noise, **QUICK)
        errors.append(rms(sol.samples - 1j * np.exp(1j * sol.t)))
    assert abs(slope(steps, errors) - method.order) < 0.25


def test_a_module_is_a_method_and_an_unstable_derivation_is_not():
    by_module, by_name = (plmm.solve(decay, (0, 1), 1, m, step=0.1, rng=0) for m in (ab4, "ab4"))
    assert np.array_equal(by_module.samples, by_name.samples)
    for method in ("bdf7", derive.multistep([0, -1], [0, -1])):
        with pytest.raises(ValueError, match="not zero-stable"):
            plmm.solve(decay, (0, 1), 1, method, step=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ab5", "alpha": "milne"},
        {"method": "abm4", "discontinuities": [3.33]},
        {"method": "am4"},
        {"method": "bdf3", "noise": "coherent"},
        {"method": derive.milne_simpson(), "t_span": (0, 2)},
    ],
)
def test_the_back_ends_agree_to_rounding(options):
    common = {
        "step": 0.02,
        "samples": 37,
        "rng": 3,
        "estimate_error": True,
        "t_eval": [0.013, 1, 1.777],
    }
    ours, theirs = (
        lotka_volterra.solve(backend=b, **common | options) for b in ("compiled", "numpy")
    )
    assert (ours.backend, theirs.backend) == ("compiled", "numpy") and ours.std.max() > 1e-9
    for name in ("y", "samples", "error_estimate"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0, atol=1e-12)


def test_chuas_paths_part_later_as_the_order_rises():
    runs = [chua.solve(method=f"ab{p}", step=0.01, samples=20, rng=0) for p in (1, 3, 5)]
    assert {sol.backend for sol in runs} == {"compiled"}
    times = [sol.horizon([0.1, np.inf, np.inf]) for sol in runs]
    np.testing.assert_allclose(times, [64, 307, 458], rtol=0.2)
