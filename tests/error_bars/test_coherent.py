"""Coherent paths that are interpolated in z, against the same paths stepped one by one."""

import numpy as np
import pytest
from support import lorenz

import plmm
from plmm import problems


def stepped(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr("plmm._run.samples.coherent.LEVELS", ())
        return plmm.solve(*arguments, **options)


@pytest.mark.parametrize("backend", ["numpy", "callback"])
@pytest.mark.parametrize(
    ("options", "most"), [({}, 7), ({"step": 0.02}, 7), ({"rtol": 1e-3}, 13), ({"rtol": 1e-11}, 13)]
)
@pytest.mark.parametrize("problem", [problems.fitzhugh_nagumo, problems.D3], ids=lambda p: p.name)
def test_a_thousand_smooth_paths_cost_a_few(problem, options, most, backend):
    calls = []

    def counted(t, y):
        calls.append(t)
        return problem.fun(t, y)

    options = {"samples": 1000, "noise": "coherent", "backend": backend, **options}
    sol = plmm.solve(counted, (0, 6), problem.y0, **options)
    assert sol.success and len(calls) < most * sol.nfev


@pytest.mark.filterwarnings("ignore::plmm.AccuracyWarning")
@pytest.mark.parametrize(
    ("fun", "y0", "end", "options"),
    [
        (problems.lotka_volterra.fun, [1, 1], 10, {}),
        (problems.lotka_volterra.fun, [1, 1], 10, {"method": "am3", "rtol": 1e-3}),
        (problems.D5.fun, problems.D5.y0, 20, {"rtol": 1e-6, "atol": 1e-6}),
        (lorenz, [1, 1, 20], 9, {"method": "abm3", "step": 0.005, "discontinuities": [4]}),
        (
            lambda t, y: [1, 50 * abs(y[2] - 0.37), -y[2]],
            [0, 0, 1],
            2,
            {"method": "ab1", "step": 0.1},
        ),
    ],
    ids=["smooth", "implicit", "close encounters", "chaos", "a kink"],
)
def test_each_path_stays_near_the_one_that_is_stepped(fun, y0, end, options, backend, monkeypatch):
    options = {"noise": "coherent", "samples": 20, "rng": 0, "backend": backend, **options}
    options |= {"dense_output": True, "t_eval": np.linspace(0, end, 57)}
    sol, alone = (
        plmm.solve(fun, (0, end), y0, **options),
        stepped(monkeypatch, fun, (0, end), y0, **options),
    )
    spread = np.maximum.accumulate(alone.std, axis=1)
    assert (np.abs(sol.samples - alone.samples) <= 1e-2 * spread + 1e-14).all()
    np.testing.assert_allclose(sol.sol.samples(sol.t), sol.samples, rtol=0, atol=1e-11)


def test_without_the_check_chaos_would_go_unnoticed(monkeypatch):
    options = {"method": "abm3", "step": 0.005, "noise": "coherent", "rng": 0, "t_eval": [25]}
    z = plmm.solve(lorenz, (0, 25), [1, 1, 20], **options).samples[:, 2, 0]
    assert z.min() > 0 and z.max() < 50
    exact = stepped(monkeypatch, lorenz, (0, 25), [1, 1, 20], **options).samples[:, 2, 0]
    assert z.std() == pytest.approx(exact.std(), rel=0.25)
    monkeypatch.setattr(
        "plmm._run.samples.coherent.Interpolated._good_nodes", lambda _, chunk, record: chunk.size
    )
    assert plmm.solve(lorenz, (0, 25), [1, 1, 20], **options).std[2, 0] < exact.std() / 2


def test_a_change_over_depends_on_no_chunk_output_or_other_path(backend, monkeypatch):
    options = {"method": "ab2", "step": 0.004, "noise": "coherent", "rng": 0, "backend": backend}
    many = plmm.solve(lorenz, (0, 4), [1, 1, 20], samples=11, **options)
    monkeypatch.setattr("plmm._run.samples.ensemble._CHUNK_VALUES", 500)
    few = plmm.solve(lorenz, (0, 4), [1, 1, 20], samples=2, t_eval=[4], **options)
    assert np.array_equal(few.samples[..., 0], many.samples[:2, :, -1])


@pytest.mark.parametrize("keep_paths", [True, False])
def test_a_rough_member_of_a_batch_is_what_solve_gives(keep_paths):
    y0 = np.array([[1, 1, 20], [0, 0, 1], [5, 1, 20]])
    options = {"method": "ab2", "step": 0.004, "noise": "coherent", "rng": 0, "samples": 5}
    options |= {"keep_paths": keep_paths, "backend": "compiled"}
    batch = plmm.solve_batch(lorenz, (0, 4), y0, **options)
    for member, start in zip(batch, y0, strict=True):
        assert np.array_equal(member.std, plmm.solve(lorenz, (0, 4), start, **options).std)


@pytest.mark.filterwarnings("ignore::plmm.AccuracyWarning")
@pytest.mark.parametrize("rtol", [1e-3, 5e-4])
def test_the_paths_do_not_depend_on_where_a_run_pauses(rtol, monkeypatch):
    def lorenz(t, y):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    def paths(nodes):
        monkeypatch.setattr("plmm._run.progress.ChunkSize.next", lambda self: nodes)
        options = {"rtol": rtol, "samples": 2, "noise": "coherent", "rng": 0}
        return plmm.solve(lorenz, (0, 12), [1, 1, 20], backend="callback", **options).samples

    singly = paths(1)
    assert all(np.array_equal(paths(nodes), singly) for nodes in (2, 3, 5, 7, 11, 19, 20, 40, 1000))
