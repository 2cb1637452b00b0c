"""The event locator in the kernel, held to zeros that are known exactly."""

import numpy as np
import pytest

import plmm

TIGHT = {"rtol": 1e-9, "atol": 1e-11, "samples": 0}
STEPS = {
    "adaptive": TIGHT,
    "stiff": TIGHT | {"method": "bdf"},
    "fixed": {"step": 0.01, "samples": 0},
}


def oscillator(t, y):
    return [y[1], -y[0]]


def event(function, **attributes):
    def copy(t, y):
        return function(t, y)

    vars(copy).update(attributes)
    return copy


def position(t, y):
    return y[0]


def opaque(t, y):
    """The position, by a way that cannot be traced."""
    return np.array(y, dtype=float).view(np.int64).view(float)[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("steps", STEPS)
def test_zeros_directions_and_counts(steps, sign, backend):
    events = [event(position, direction=1), event(position, direction=-1, terminal=3)]
    sol = plmm.solve(
        oscillator, (0, 20 * sign), [1, 0], events=events, backend=backend, **STEPS[steps]
    )
    zeros = sign * np.pi * (np.arange(5) + 0.5)
    assert sol.t_events[0] == pytest.approx(zeros[1::2], abs=1e-6)
    assert sol.t_events[1] == pytest.approx(zeros[::2], abs=1e-6)
    assert sol.status == 1 and sol.t[-1] == sol.t_events[1][-1]
    assert np.abs(sol.y_events[1][:, 0]).max() < 1e-12


def test_an_event_that_only_observes_changes_no_step(backend):
    plain, watched = (
        plmm.solve(oscillator, (0, 20), [1, 0], events=events, backend=backend, **TIGHT)
        for events in (None, position)
    )
    assert np.array_equal(plain.y, watched.y) and plain.nfev == watched.nfev


def test_an_event_function_that_cannot_be_traced_is_called_back():
    traced, called = (
        plmm.solve_ivp(oscillator, (0, 3000), [1, 0], events=g, rtol=1e-8)
        for g in (position, opaque)
    )
    assert len(called.t_events[0]) == 955
    assert called.t_events[0] == pytest.approx(traced.t_events[0], abs=1e-4)


@pytest.mark.parametrize("steps", STEPS)
def test_many_zeros_in_one_step_are_all_found_up_to_the_terminal_one(steps, backend):
    levels = np.linspace(0.5001, 0.5002, 200)[::-1].tolist()
    events = [event(lambda t, y, x=x: y[0] - x, terminal=x == levels[50]) for x in levels]
    sol = plmm.solve(
        lambda t, y: [1.0], (0, 1), [0], events=events, backend=backend, **STEPS[steps]
    )
    assert [len(times) for times in sol.t_events] == [0] * 50 + [1] * 150
    assert np.concatenate(sol.t_events) == pytest.approx(levels[50:], abs=1e-12)


@pytest.mark.parametrize("noise", ["independent", "coherent"])
@pytest.mark.parametrize("steps", STEPS)
def test_each_sample_ends_at_its_own_zero(steps, noise, backend):
    options = {"step": 0.1} if steps == "fixed" else STEPS[steps] | {"rtol": 1e-4}
    options |= {"samples": 6, "rng": 0, "noise": noise, "backend": backend}
    free = plmm.solve(oscillator, (0, 6), [1, 0], dense_output=True, **options)
    sol = plmm.solve(oscillator, (0, 6), [1, 0], events=event(position, terminal=2), **options)
    times = sol.sample_t_events[0]
    assert times.shape == (6, 2) and len(set(times[:, 1])) == 6
    for k in range(6):
        assert np.abs(free.sol.samples(times[k])[k, 0]).max() < 1e-4


def test_an_exception_in_an_event_function_reaches_the_caller(backend):
    def broken(t, y):
        if t > 1:
            raise KeyError("late")
        return y[0]

    with pytest.raises(KeyError, match="late"):
        plmm.solve(oscillator, (0, 2), [1, 0], events=broken, backend=backend, **TIGHT)


def test_an_event_function_that_turns_nan_is_told(backend):
    def root(t, y):
        return np.sqrt(y[0]) - 0.5

    with np.errstate(invalid="ignore"), pytest.warns(Warning, match="event function 0 is NaN"):
        sol = plmm.solve(oscillator, (0, 3), [1, 0], events=root, backend=backend, **TIGHT)
    assert sol.t_events[0] == pytest.approx([np.arccos(0.25)])
