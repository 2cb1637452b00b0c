"""SciPy's tests of `solve_ivp` and `odeint`, from the installed SciPy, with our functions in place.

None is skipped. Where one asserts SciPy's wording or its counts of work, that assertion is waived
and the rest of it runs. Its tests of internals call neither function, and are not collected.
"""

import inspect
from types import SimpleNamespace

import pytest
from scipy.integrate._ivp.tests import test_ivp as ivp
from scipy.integrate.tests import test_integrate as integrate

import plmm

WORDING = {
    "test_event_terminal_iv": "the text of the error for a bad `terminal`",
    "test_array_rtol": "the text of the warning for a tiny rtol",
    "test_args_single_value": "the text of the error for a bare number as args",
    "test_initial_state_finiteness": "the text of the error for NaN in y0",
}
COUNTS = {
    "test_integration": "bounds on nfev, njev and nlu that fit Runge-Kutta steps",
    "test_integration_complex": "the same",
    "test_integration_const_jac": "the same, and that a constant jac is not counted in njev",
}


class AnyCount(int):
    __eq__ = __lt__ = __gt__ = lambda self, other: True
    __hash__ = int.__hash__


def without_counts(*args, **options):
    result = plmm.solve_ivp(*args, **options)
    result.update(dict.fromkeys(("nfev", "njev", "nlu"), AnyCount()))
    return result


@pytest.fixture
def num_parallel_threads():
    return 1


@pytest.fixture(autouse=True)
def swapped(request, monkeypatch):
    name = request.node.originalname
    monkeypatch.setattr(integrate, "odeint", plmm.odeint)
    monkeypatch.setattr(ivp, "solve_ivp", without_counts if name in COUNTS else plmm.solve_ivp)
    if name in COUNTS:
        exactly = ivp.assert_equal
        waived = lambda a, b: None if isinstance(a, AnyCount) else exactly(a, b)  # noqa: E731
        monkeypatch.setattr(ivp, "assert_equal", waived)
    if name in WORDING:
        unworded = SimpleNamespace(
            raises=lambda kind, match: pytest.raises(kind),
            warns=lambda kind, match: pytest.warns(kind),
        )
        monkeypatch.setattr(ivp, "pytest", unworded)


COLLECTED = {
    name: test
    for module, function in ((ivp, "solve_ivp"), (integrate, "odeint("))
    for name, test in vars(module).items()
    if name.lower().startswith("test") and function in inspect.getsource(test)
}
globals().update(COLLECTED)
pytestmark = pytest.mark.filterwarnings("ignore:These arguments have no effect")


def test_they_were_found():
    assert len(COLLECTED) >= 30 and {*WORDING, *COUNTS, "TestOdeint"} <= COLLECTED.keys()
