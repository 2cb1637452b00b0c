"""A member of a batch is what a single solve gives, under every pair of options."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest

import plmm

SPAN, TIMES = (0, 4), np.linspace(0, 4, 6)
# A plain member, one that turns stiff, one that rests, and one that blows up.
Y0 = [[2.0, 0.0], [1.5, 0.2], [0.0, 0.0], [2.0, 0.0]]
ARGS = [(0.5, 0.0), (300.0, 0.0), (1.0, 0.0), (0.5, 2.0)]
FIELDS = (
    *("success", "status", "message", "method", "t", "y", "samples"),
    *("error_estimate", "dy_dargs", "dy_dy0", "failed_paths", "drifted_paths"),
    *("t_events", "y_events", "t_events_error", "y_events_error", "sample_t_events"),
    *("t_resets", "t_resets_error"),
)


def oscillator(t, y, mu, growth):
    return [y[1] + growth * y[0] ** 3, mu * (1 - y[0] ** 2) * y[1] - y[0]]


def untraced(t, y, mu, growth):
    return oscillator(t, np.array(y, dtype=float).view(np.int64).view(float), mu, growth)


def kinked(t, y, mu, growth):
    speed, force = oscillator(t, y, mu, growth)
    return [speed, force + 1.0 * (y[0] > 1) + (1 < t < 1.5)]


def jacobian(t, y, mu, growth):
    return [[3 * growth * y[0] ** 2, 1], [-2 * mu * y[0] * y[1] - 1, mu * (1 - y[0] ** 2)]]


def crossing(t, y, mu, growth):
    return y[0] - 0.5


def stop(t, y, mu, growth):
    return y[0] + 0.25


stop.terminal = True


def kick(t, y, mu, growth):
    return [y[0] * 0.9, y[1] - 0.1 * mu / (1 + mu)]


def level(t, y, mu, growth):
    return y[0] - 1.45


level.direction = -1

DEFAULTS = {"fun": oscillator, "t_span": SPAN, "y0": Y0, "args": ARGS, "t_eval": TIMES}
DEFAULTS |= {"samples": 0, "rng": 1, "backend": "compiled"}
OPTIONS = {
    "step": {"step": 0.01},
    "adams": {"method": "adams"},
    "bdf": {"method": "bdf"},
    "am3": {"method": "am3"},
    "rtol": {"rtol": 1e-3},
    "atol": {"atol": [1e-5, 1e-7]},
    "gtol": {"gtol": 1e-6},
    "first_step": {"first_step": 1e-4},
    "max_step": {"max_step": 0.25},
    "jac": {"jac": jacobian},
    "mass": {"mass": [[1, 0.5], [0, 2]]},
    "band": {"lband": 1, "uband": 1},
    "discontinuities": {"discontinuities": [0.8, 2.5]},
    "doses": {"resets": [([-0.01, 0, 0.8, 2.5, 4], kick)]},
    "resets": {"resets": [(level, kick), (crossing, kick)]},
    "events": {"events": crossing},
    "terminal": {"events": [crossing, stop]},
    "dense_output": {"dense_output": True},
    "samples": {"samples": 5},
    "coherent": {"samples": 12, "noise": "coherent"},
    "moments": {"samples": 5, "keep_paths": False},
    "estimate_error": {"estimate_error": True},
    "sensitivities": {"sensitivities": True},
    "vectorized": {"vectorized": True},
    "callback": {"backend": "callback"},
    "threads": {"threads": 1},
    "executor": {"executor": ThreadPoolExecutor(2)},
    "untraced": {"fun": untraced, "backend": "callback"},
    "switches": {"fun": kinked},
    "one y0": {"y0": Y0[0]},
    "one args": {"args": [ARGS[0]]},
    "backward": {"t_span": (0, -0.05), "t_eval": [0, -0.01, -0.05]},
}
PAIRS = [(a, b) for a, b in combinations(OPTIONS, 2) if not OPTIONS[a].keys() & OPTIONS[b].keys()]
PAIRS += [("coherent", "moments")]
REFUSED = [{"adams", "jac"}, {"adams", "band"}, {"dense_output", "moments"}]
REFUSED += [{"adams", "mass"}, {"am3", "mass"}]


def attempt(solve, options):
    """The answer, or the words of the refusal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the message has them too
        try:
            return solve(**options)
        except ValueError as error:
            return str(error)


def read(solution, name):
    try:
        return getattr(solution, name)
    except AttributeError:
        return "not computed"


@pytest.mark.parametrize(("a", "b"), PAIRS)
def test_a_member_has_the_bits_of_its_own_solve(a, b):
    options = DEFAULTS | OPTIONS[a] | OPTIONS[b]
    batch = attempt(plmm.solve_batch, options)
    y0, args = np.broadcast_arrays(options["y0"], options["args"])
    for k in range(len(y0)):
        alone = attempt(plmm.solve, options | {"y0": y0[k], "args": tuple(args[k])})
        if isinstance(alone, str):
            assert batch == alone and (a == "step" or {a, b} in REFUSED), alone
            continue
        for name in FIELDS:
            np.testing.assert_equal(read(batch[k], name), read(alone, name), f"{name} of {k}")
        for name in ("mean", "std"):  # workers sum their paths in another order
            np.testing.assert_allclose(read(batch[k], name), read(alone, name), rtol=1e-12)
        if "step" not in options:  # there the lanes of a block share their evaluations
            assert batch[k].nfev == alone.nfev
        if alone.sol is not None and len(alone.t):
            np.testing.assert_equal(batch[k].sol(alone.t[-1] / 3), alone.sol(alone.t[-1] / 3))
