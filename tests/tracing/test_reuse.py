"""A trace is kept while all that fun reads stays the same, and no change goes unseen."""

import dataclasses
import enum
import functools
import operator
import types
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, sparse

import plmm
from plmm._trace import tracing, variations


def module():
    rates = types.ModuleType("rates")
    exec("k = 1.0\ndef rate():\n    return k", vars(rates))
    return rates


class Model:
    shared = 1.0

    def __init__(self):
        self.k, self.history = 1.0, []

    @property
    def rate(self):
        return self.k

    def __iter__(self):
        return iter([self.k])


class Slots:
    __slots__ = ("k",)

    def __init__(self):
        self.k = 1.0


@dataclasses.dataclass
class Record:
    k: float = 1.0


class Attributes(dict):
    __getattr__ = dict.__getitem__


class Kind(enum.Enum):
    SLOW = 1.0
    FAST = 2.0


def matched(record):
    match record:
        case Record(k=rate):
            return rate


def set_k(owner):
    owner.k = 2.0


def doubled(array):
    array *= 2


CASES = {
    "a module's attribute": (module, lambda x: x.k, set_k),
    "a module's function": (module, lambda x: x.rate(), set_k),
    "by getattr": (module, lambda x: getattr(x, "K".lower()), set_k),
    "by an alias of getattr": (module, lambda x, get=getattr: get(x, "K".lower()), set_k),
    "a module within": (
        lambda: types.SimpleNamespace(inner=module()),
        lambda x: getattr(x, "INNER".lower()).k,
        lambda x: set_k(x.inner),
    ),
    "an object": (Model, lambda x: x.k, set_k),
    "a property": (Model, lambda x: x.rate, set_k),
    "a special method": (Model, lambda x: sum(x), set_k),
    "by attrgetter": (Slots, lambda x: operator.attrgetter("k")(x), set_k),
    "a class": (lambda: type("Own", (Model,), {"k": 1.0}), lambda x: x.k, set_k),
    "a base class": (
        lambda: type("Own", (type("Base", (), {"k": 1.0}),), {})(),
        lambda x: x.k,
        lambda x: set_k(type(x).__base__),
    ),
    "slots": (Slots, lambda x: x.k, set_k),
    "a dataclass": (Record, lambda x: x.k, set_k),
    "by vars": (Model, lambda x: vars(x)["k"], set_k),
    "by a pattern": (Record, matched, set_k),
    "a namespace": (lambda: types.SimpleNamespace(k=1.0), lambda x: x.k, set_k),
    "a subclass of dict": (lambda: Attributes(k=1.0), lambda x: x.k, lambda x: x.update(k=2.0)),
    "an enum": (lambda: [Kind.SLOW], lambda x: x[-1].value, lambda x: x.append(Kind.FAST)),
    "a spline": (
        lambda: interpolate.CubicSpline([0, 1, 2], [1, 1, 1]),
        lambda x: x(0.5),
        lambda x: doubled(x.c),
    ),
    "a sparse matrix": (
        lambda: sparse.csr_array([[1.0]]),
        lambda x: x.toarray()[0, 0],
        lambda x: doubled(x.data),
    ),
    "a series": (
        lambda: pd.Series({"k": 1.0}),
        lambda x: x["k"],
        lambda x: operator.setitem(x, "k", 2.0),
    ),
}


@pytest.fixture
def counts(monkeypatch):
    """How often anything is traced, and differentiated."""
    found = {"TracedSystem": 0, "extended": 0}

    def counted(name, original, *args):
        found[name] += 1
        return original(*args)

    for owner, name in ((tracing, "TracedSystem"), (variations, "extended")):
        monkeypatch.setattr(owner, name, functools.partial(counted, name, getattr(owner, name)))
    return found


def slope_at_the_end(solver):
    sol = solver()
    return [sol.y[0, -1], sol.dy_dy0[0, 0, -1]]


@pytest.mark.parametrize("is_passed", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_it_is_traced_again_only_after_a_change(case, is_passed, counts):
    make, read, change = CASES[case]
    owner, options = make(), {"samples": 0, "sensitivities": "y0"}
    if is_passed:
        solver = plmm.compile(lambda t, y, x: -read(x) * y, (0, 1), [1], args=(owner,), **options)
    else:
        solver = plmm.compile(lambda t, y: -read(owner) * y, (0, 1), [1], **options)
    for _ in range(3):
        np.testing.assert_allclose(slope_at_the_end(solver), np.exp(-1), rtol=1e-5)
    assert counts == {"TracedSystem": 1, "extended": 1}
    change(owner)
    np.testing.assert_allclose(slope_at_the_end(solver), np.exp(-2), rtol=1e-5)


def test_an_attribute_that_fun_does_not_read_may_change(counts):
    class Experiment(Model):
        def fun(self, t, y):
            return -self.k * y

    model = Experiment()
    model.solver = plmm.compile(model.fun, (0, 1), [1], samples=0)
    for _ in range(3):
        model.history.append(model.solver())
    assert counts["TracedSystem"] == 1


def test_a_constructor_and_a_records_method_are_watched():
    scale = [1.0]

    class Fresh:
        def __init__(self):
            self.k = scale[0]

    class Rates(NamedTuple):
        k: float

        def scaled(self):
            return self.k * scale[0]

    solvers = [
        plmm.compile(lambda t, y: -Fresh().k * y, (0, 1), [1], samples=0),
        plmm.compile(lambda t, y, x: -x.scaled() * y, (0, 1), [1], args=(Rates(1.0),), samples=0),
    ]
    for scale[0] in (1.0, 2.0):
        found = [solver().y[0, -1] for solver in solvers]
        np.testing.assert_allclose(found, np.exp(-scale[0]), rtol=1e-5)


def test_what_cannot_be_watched_is_traced_each_time_but_differentiated_once(counts):
    rate = [Decimal(1)]
    options = {"samples": 0, "sensitivities": "y0"}
    solver = plmm.compile(lambda t, y: -float(rate[0]) * y, (0, 1), [1], **options)
    for _ in range(3):
        np.testing.assert_allclose(slope_at_the_end(solver), np.exp(-1), rtol=1e-5)
    assert counts["extended"] == 1 < counts["TracedSystem"]
    rate[0] = Decimal(2)
    np.testing.assert_allclose(slope_at_the_end(solver), np.exp(-2), rtol=1e-5)


def test_a_module_that_loads_its_members_lazily_is_traced():
    problem = plmm.problems.lotka_volterra
    solver = plmm.compile(
        lambda t, y: plmm.problems.lotka_volterra.fun(t, y), (0, 1), problem.y0, samples=0
    )
    np.testing.assert_allclose(solver().y[:, -1], problem.solution(1.0), rtol=1e-5)
