"""Jobs that can be asked for in two ways, and must come out alike."""

import numpy as np
import pytest
from scipy.integrate import quad

import plmm


def slowing(t, y, rate):
    """An oscillator of frequency rate * exp(-t), which takes nearly all of its steps early."""
    frequency = rate * np.exp(-t)
    return [frequency * y[1], -frequency * y[0]]


def test_a_likelihood_with_many_early_steps_has_one_value():
    t = np.array([1.0, 50.0, 1000.0])
    data = np.cos(900 * (1 - np.exp(-t)))
    likelihood = plmm.Likelihood(
        slowing, (0, 1000), [1, 0], t, data, args=(900.0,), observed=0, sigma=1.0
    )
    value = likelihood([900.0])
    assert value == pytest.approx(-1.5 * np.log(2 * np.pi), abs=1e-4)
    assert likelihood([[900.0], [900.0]]).tolist() == [value, value]


def test_gtol_tightens_the_sensitivities_of_a_batch_too():
    def decay(t, y, k):
        return -k * y

    options = {"gtol": 1e-9, "rtol": 1e-3, "sensitivities": True, "t_eval": [5.0], "samples": 0}
    batch = plmm.solve_batch(decay, (0, 5), [1.0], args=[(0.3,), (1.0,)], **options)
    for member, k in zip(batch, (0.3, 1.0), strict=True):
        assert member.dy_dargs.item() == pytest.approx(-5 * np.exp(-5 * k), abs=1e-7)


def test_a_run_that_starts_slowly_is_not_given_up():
    options = {"t_eval": [1e7], "samples": 0, "rtol": 1e-8}
    sol = plmm.solve(slowing, (0, 1e7), [1, 0], args=(3000.0,), **options)
    batch = plmm.solve_batch(slowing, (0, 1e7), [1, 0], args=[(3000.0,), (1.0,)], **options)
    assert sol.success and len(sol.grid) > 8192
    assert sol.y[0, 0] == pytest.approx(np.cos(3000), abs=1e-3)
    assert np.array_equal(batch.y[0], sol.y)


@pytest.mark.parametrize("peak", [-30.0, 0.0])
def test_a_spike_shortly_before_a_blow_up_has_its_error(peak, backend):
    """The exponential integrate-and-fire neuron. The second solve must stop at its own spike."""

    def neuron(t, v):
        return (-(v + 65) + 2 * np.exp((v + 50) / 2) + 20) / 10

    def spike(t, v):
        return v[0] - peak

    spike.terminal = True
    exact = quad(lambda v: 1 / neuron(0, v), -65, peak, epsabs=1e-13, epsrel=1e-13)[0]
    sol = plmm.solve_ivp(neuron, (0, 100), [-65.0], events=spike, rtol=1e-5, backend=backend)
    assert sol.status == 1 and "digits" not in sol.message
    assert sol.t_events_error[0][0] == pytest.approx(exact - sol.t_events[0][0], rel=0.1)
