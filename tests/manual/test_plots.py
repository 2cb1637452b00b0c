"""Plots draw the right numbers on the axes they are given."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot

from plmm import derive, plot
from plmm.problems import lotka_volterra as problem


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.fixture(scope="module")
def sol():
    return problem.solve(method="ab2", step=0.05, noise="coherent", samples=30, rng=0)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def test_paths_with_bands_and_the_horizon(sol, ax):
    assert plot.paths(sol, 1, ax=ax, count=5, tolerance=0.01) is ax
    assert len(ax.lines) == 7 and line(ax, "horizon").get_xdata()[0] == sol.horizon(0.01)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == sol.quantile(0.975)[1].max()


@pytest.mark.parametrize(("options", "bands"), [({"samples": 0}, 0), ({"keep_paths": False}, 2)])
def test_paths_without_paths(ax, options, bands):
    plot.paths(problem.solve(**options), ax=ax)
    assert (len(ax.lines), len(ax.collections)) == (1, bands)


def test_the_phase_portrait(sol, ax):
    assert np.array_equal(line(plot.phase(sol, ax=ax), "ends").get_xydata(), sol.samples[..., -1])
    with pytest.raises(ValueError, match="two of the 2"):
        plot.phase(sol, (0, 2))


def test_convergence_shows_the_slope(ax):
    runs = [problem.solve(method="ab2", step=h, rng=0, vectorized=True) for h in (0.02, 0.01)]
    label = plot.convergence(runs, problem.solution, ax=ax).lines[0].get_label()
    assert float(label.removeprefix("ab2, slope ")) == pytest.approx(2, abs=0.25)
    at_end = plot.convergence(runs, problem.reference, ax=ax).lines[1].get_ydata()[0]
    misses = runs[1].samples[..., -1] - problem.reference
    assert at_end == pytest.approx(np.sqrt((misses**2).sum(axis=1).mean()))


def test_reported_against_real_error(sol, ax):
    plot.errors(sol, problem.solution, 0, ax=ax)
    assert line(ax, "reported").get_ydata()[-1] == pytest.approx(sol.std[0, -1])
    assert line(ax, "real").get_ydata()[-1] == pytest.approx(
        abs(sol.y[0, -1] - problem.reference[0])
    )


def test_the_stability_region_of_euler_is_a_disc(ax):
    region = derive.adams_bashforth(1).plot_stability(ax).collections[0].get_paths()[0]
    assert region.contains_points([(-1, 0.9), (-1, 1.1), (0.1, 0)]).tolist() == [True, False, False]


def test_the_process_ends_on_the_methods_step(ax):
    mean = line(derive.adams_bashforth(2).plot_process(ax, step=0.5), "mean").get_ydata()
    assert mean[-1] == pytest.approx(1 + 0.5 * (1.5 - 0.5 * np.exp(-0.5)))


def test_a_solution_prints_briefly_and_crosses_processes(sol):
    assert len(repr(sol).splitlines()) == 5 and "30 coherent paths" in repr(sol)
    assert repr(pickle.loads(pickle.dumps(sol))) == repr(sol)
