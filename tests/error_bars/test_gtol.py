"""gtol bounds the real error, or the run says up to when it does."""

import re

import numpy as np
import pytest
from support import lorenz

import plmm
from plmm import problems


def spring(t, y, w):
    return [y[1], -w * w * y[0]]


def error(sol, w):
    return np.abs(sol.y - [np.cos(w * sol.t), -w * np.sin(w * sol.t)])


@pytest.mark.parametrize("gtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", ["A3", "B4", "D5", "prothero_robinson", "stiff_D4", "robertson"])
def test_the_real_error_is_within_gtol(name, gtol):
    p = problems.ALL[name]
    sol = p.solve(gtol=gtol, samples=0)
    assert sol.success and np.abs(sol.y[:, -1] - p.reference).max() < gtol
    assert np.abs(sol.error_estimate).max() < gtol and sol.horizon() == np.inf


def test_every_door_takes_it(backend):
    options = {"args": (9.0,), "gtol": 1e-4, "backend": backend}
    assert error(plmm.solve(spring, (0, 4), [1, 0], args=(9.0,), rtol=1e-4), 9).max() > 1e-4
    for sol in (
        plmm.solve(spring, (0, 4), [1, 0], samples=3, noise="coherent", **options),
        plmm.solve_ivp(spring, (0, -4), [1, 0], "Radau", t_eval=[-1, -4], **options),
        plmm.solve_ivp(spring, (0, 4), [1, 0], rtol=1e-2, dense_output=True, **options),
    ):
        assert sol.success and 1e-6 < error(sol, 9).max() < 1e-4 and sol.std.max() < 3e-4


def test_each_component_may_have_its_own_and_complex_ones_count_by_size():
    sol = plmm.solve(spring, (0, 9), [1, 0], args=(50.0,), gtol=[1e-4, np.inf], samples=0)
    assert error(sol, 50)[0].max() < 1e-4 < error(sol, 50)[1].max()
    sol = plmm.solve(lambda t, y: 20j * y, (0, 9), 1e6, gtol=1.0, samples=0)
    assert 0.01 < np.abs(sol.y - 1e6 * np.exp(20j * sol.t)).max() < 1


@pytest.mark.parametrize("samples", [0, 2])
def test_each_member_gets_the_tolerances_that_it_needs(samples):
    w, options = [0.1, 30.0, 3.0, 100.0, 31.0], {"t_eval": [1, 5], "gtol": 1e-6, "rng": 0}
    options |= {"samples": samples, "backend": "compiled"}
    batch = plmm.solve_batch(spring, (0, 5), [1, 0], args=np.c_[w], **options)
    for member, x in zip(batch, w, strict=True):
        alone = plmm.solve(spring, (0, 5), [1, 0], args=(x,), **options)
        assert member.success and error(member, x).max() < 1e-6
        assert np.array_equal(member.y, alone.y) and np.array_equal(member.samples, alone.samples)


def test_a_solver_starts_from_what_it_has_learnt():
    calls = []

    def counted(t, y, w):
        calls.append(t)
        return spring(t, y, w)

    options = {"args": (30.0,), "gtol": 1e-6, "samples": 0, "backend": "callback"}
    solver, counts, answers = plmm.compile(counted, (0, 5), [1, 0], **options), [], []
    for w in (30.0, 30.0, *[1.0] * 6):
        calls.clear()
        answers.append(solver(args=(w,)))
        counts.append(len(calls))
        assert error(answers[-1], w).max() < 1e-6
    assert counts[1] < 0.7 * counts[0] and np.array_equal(answers[0].y, answers[1].y)
    assert counts[-1] < counts[2]


def test_chaos_fails_with_the_whole_answer_and_the_time_up_to_which_it_holds():
    times = np.linspace(0, 60, 601)
    sol = plmm.solve_ivp(lorenz, (0, 60), [1, 1, 1], t_eval=times, gtol=1e-4)
    until = float(re.search(r"holds only up to t = ([\d.]+)\. ", sol.message)[1])
    assert (sol.success, sol.status, len(sol.t)) == (False, -1, 601)
    assert 25 < until < sol.horizon(1e-4) and until == pytest.approx(sol.horizon())
    # This one is as near to rounding, so it may be lost a little sooner.
    other = plmm.solve(lorenz, (0, 60), [1, 1, 1], t_eval=times, rtol=2e-14, atol=1e-16, samples=0)
    assert np.abs(sol.y - other.y)[:, times < until - 1].max() < 1e-4


def test_rounding_and_blow_up_fail_and_spare_other_members():
    options = {"t_eval": [0, 0.5, 2], "gtol": 1e-9, "samples": 0, "backend": "compiled"}
    y0, args = [[1e9], [0.1], [1]], [(1e-10,), (1.0,), (1.0,)]
    batch = plmm.solve_batch(lambda t, y, k: k * y * y, (0, 2), y0, args=args, **options)
    assert batch.failed_members.tolist() == [0, 2] and abs(batch.y[1, 0, 2] - 0.125) < 1e-9
    assert "holds only up to t = 0." in batch[0].message and batch[0].y[0, 2] == pytest.approx(
        1.25e9
    )
    assert "blow up" in batch[2].message and "holds up to t = 0.5" in batch[2].message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gtol": 0}, "positive"),
        ({"gtol": np.nan}, "positive"),
        ({"gtol": "1"}, "positive"),
        ({"gtol": [1, 1, 1]}, "gtol"),
        ({"gtol": 1, "step": 0.1}, "gtol has no effect"),
    ],
)
def test_misuse(options, message):
    with pytest.raises(ValueError, match=message):
        plmm.solve(spring, (0, 1), [1, 0], args=(1.0,), **options)
