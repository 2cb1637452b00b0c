"""The usual ways of writing a table of doses are traced, so that no dose is missed."""

import bisect
import functools
import math
import time  # noqa: F401  (the field Dose.time must not be taken for this module)
from collections import Counter, OrderedDict, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import plmm


@dataclass
class Dose:
    time: float
    rate: float


TIMES, RATES = np.array([2.0, 14, 26]), np.full(3, 4.0)
DAYS = {2: 1.0, 14: 1.0, 26: 1.0}
OTHERS = [set(DAYS), frozenset(DAYS), OrderedDict(DAYS), Counter(DAYS)]
ZEROS = defaultdict(float, DAYS)
TABLE = pd.DataFrame({"time": TIMES, "rate": RATES, "drug": "a"})
SERIES, DOSES = pd.Series(DAYS), [Dose(x, 4.0) for x in TIMES]
RECORDS = np.array(list(zip(TIMES, RATES, strict=True)), [("time", float), ("rate", float)])


def active(t, times=TIMES):
    return (times <= t) & (t < times + 0.25)


def by_first_index(t):
    found = np.where(active(t))[0]
    return RATES[found[0]] if len(found) else 0


def by_last_dose(t):
    past = TIMES[t >= TIMES]
    return 4 if past.size and t - past[-1] < 0.25 else 0


def by_nearest(t):
    times = np.arange(2.0, 200, 12)
    return 4 * (abs(times[np.argmin(np.abs(times - t))] - t) < 0.125)


def by_a_local_dictionary(t):
    doses = {2: 1.0, 14: 1.0, 26: 1.0}
    return doses.get(int(t), 0)


def by_rows(t):
    return sum(row.rate for _, row in TABLE.iterrows() if row.time <= t < row["time"] + 0.25)


def by_a_filtered_table(t):
    rows = TABLE[active(t, TABLE.time)]
    return 0 if rows.empty else rows["rate"].iloc[0]


def by_position(t):
    k = np.searchsorted(TABLE.time, t, "right") - 1
    return TABLE.rate.iloc[k] * (k >= 0 and t - TABLE.time.iloc[k] < 0.25)


@functools.cache
def memoised(day):
    return DAYS.get(day, 0)


# Each gives 3 in all.
WAYS = [
    *(by_first_index, by_last_dose, by_nearest, by_a_local_dictionary),
    *(by_rows, by_a_filtered_table, by_position),
    lambda t: RATES[active(t)].sum(),
    lambda t: np.sum(RATES[active(t)] * np.exp(0 * (t - TIMES[active(t)])) / 2) * 2,
    lambda t: sum(RATES[np.logical_and(t >= TIMES, t < TIMES + 0.25)]),
    lambda t: np.column_stack([TIMES, RATES])[active(t), 1].sum(),
    lambda t: RECORDS["rate"][active(t, RECORDS["time"])].sum(),
    lambda t: 4 * np.count_nonzero(active(t)),
    lambda t: sum(RATES[k] for k in np.flatnonzero(active(t))),
    lambda t: DAYS.get(int(t), 0),
    lambda t: DAYS[math.floor(t)] if math.floor(t) in DAYS.keys() else 0,  # noqa: SIM118
    lambda t: sum(int(t) in each for each in OTHERS) / len(OTHERS),
    lambda t: ZEROS[int(t)],
    lambda t: 1.0 * (int(t) in {2, 14, 26}),
    lambda t: {2: 1.0, 14: 1.0, 26: 1.0}.get(int(t), 0),
    lambda t: memoised(int(t)),
    lambda t: 10.0 * (round(t, 1) in (2.0, 14.0, 26.0)),
    lambda t: 5.0 * np.isclose(t, TIMES, rtol=0, atol=0.1).any(),
    lambda t: 5.0 * any(math.isclose(t, x, abs_tol=0.1) for x in TIMES),
    lambda t: 1.0 * np.isin(np.floor(t), TIMES),
    lambda t: [0, 4][int(np.digitize(t, np.c_[TIMES, TIMES + 0.25].ravel())) % 2],
    lambda t: 4 * (bisect.bisect([2, 2.25, 14, 14.25, 26, 26.25], t) % 2),
    lambda t: next((dose.rate for dose in DOSES if dose.time <= t < dose.time + 0.25), 0),
    lambda t: sum(row.rate for row in TABLE.itertuples() if row.time <= t < row.time + 0.25),
    lambda t: TABLE.loc[active(t, TABLE.time), "rate"].sum(),
    lambda t: TABLE["rate"].values[active(t, TABLE["time"].to_numpy())].sum(),
    lambda t: TABLE.rate[TABLE.time.between(t - 0.25, t)].sum(),
    lambda t: SERIES.get(int(t), 0),
]


@pytest.mark.parametrize("rate", WAYS)
def test_every_dose_counts(rate, backend):
    sol = plmm.solve_ivp(lambda t, y: [rate(t)], (0, 36), [0], backend=backend)
    assert sol.y[0, -1] == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, times, days: 4 * np.ones(len(times))[active(t, times)].sum(),
        lambda t, times, days: days.get(int(t), 0),
    ],
)
def test_a_year_of_doses_in_args(rate):
    times = np.arange(365.0) * 3 + 1
    args = times, dict.fromkeys(times.astype(int).tolist(), 1.0)
    sol = plmm.solve_ivp(lambda t, y, *table: [rate(t, *table)], (0, 1100), [0], args=args)
    assert sol.y[0, -1] == pytest.approx(365, rel=1e-9)


def test_a_table_whose_keys_are_computed_on_the_spot_is_refused():
    def fun(t, y):
        return [{12 * k + 2: 1.0 for k in range(3)}.get(int(t), 0)]

    with pytest.raises(ValueError, match="plain number"):
        plmm.solve_ivp(fun, (0, 36), [0], backend="compiled")


def listed(t, y, times, route="oral", table=None):
    rate = sum(100.0 for x in times if x <= t < x + 0.01) * (2 if route == "vein" else 1)
    return [rate * (1 if table is None else table[0]) - 0.01 * y[0]]


@pytest.mark.parametrize(
    "members",
    [
        [([1.0],), ([2.0, 7.5],), ([],), ([3.0],)],
        [([1.0], "oral"), ([2.0], "vein"), ([3.0], "oral")],
        [([1.0], "oral", np.full(5000, x)) for x in (1.0, 3.0)],
    ],
)
@pytest.mark.parametrize("more", [{}, {"samples": 3, "rng": 0}, {"dense_output": True}])
def test_members_that_cannot_share_a_trace_each_get_their_own(members, more, backend):
    options = {"t_eval": [5, 10], "samples": 0, "estimate_error": True, "backend": backend, **more}
    batch = plmm.solve_batch(listed, (0, 10), [0], args=members, **options)
    for k, args in enumerate(members):
        alone = plmm.solve(listed, (0, 10), [0], args=args, **options)
        assert np.array_equal(batch.y[k], alone.y) and np.array_equal(
            batch.samples[k], alone.samples
        )
        assert np.array_equal(batch.error_estimate[k], alone.error_estimate)
    assert batch.y[0, 0, -1] == pytest.approx(math.exp(-0.09), rel=1e-4)


def test_such_members_have_sensitivities_if_they_have_as_many_numbers():
    options = {"t_eval": [10], "samples": 0, "sensitivities": True}
    batch = plmm.solve_batch(
        listed, (0, 10), [0], args=[([1.0], "oral"), ([1.0], "vein")], **options
    )
    np.testing.assert_allclose(batch.dy_dargs.ravel(), batch.y.ravel() / 100, rtol=1e-4)
    with pytest.raises(ValueError, match="as many numbers"):
        plmm.solve_batch(listed, (0, 10), [0], args=[([1.0],), ([1.0, 2.0],)], **options)


def test_an_untraced_pulse_that_one_solve_misses_is_explained():
    def fun(t, y):
        return [math.fsum([t]) * 0 + 100.0 * (5.01 < t < 5.11) - y[0]]

    with pytest.warns(plmm.AccuracyWarning, match="not traced, as .*fsum.*discontinuities") as seen:
        for end in range(10, 20):
            plmm.solve_ivp(fun, (0, end), [1])
    assert not any("chaotic" in str(warning.message) for warning in seen)
