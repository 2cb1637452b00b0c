"""From the `method` option to the numbers that describe one step."""

import importlib
import re
from functools import lru_cache
from importlib.util import find_spec
from math import fsum, ulp
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .floats import Array

MAX_ORDER = 30
MAX_ADAPTIVE_ORDER = 12
MAX_ADAPTIVE_BDF_ORDER = 5
ADAMS, BDF = range(2)  # the families of adaptive methods
FAMILY_NAMES = ("adams", "bdf")
_DEFAULT_FIXED = "abm4"
_SCIPYS = ("RK23", "RK45", "DOP853", "RADAU", "BDF", "LSODA")
_CHOICES = (
    f'"abP", "amP" or "abmP" with P from 1 to {MAX_ORDER}, "bdf1" to "bdf6", '
    '"adams", "bdf", '
    "a generated module, or a derivation"
)

# The generated solvers for other equations, by the prefixes of their names.
_SECOND_ORDER, _SEMILINEAR = "y'' = f(t, y)", "y' = Ly + N(t, y)"
_EQUATIONS = {"stormer": _SECOND_ORDER, "qt": _SECOND_ORDER}
_EQUATIONS |= dict.fromkeys(("exp_abm", "exp_ab", "exp_am", "sbdf", "cnab"), _SEMILINEAR)
_ARGUMENTS = {
    _SECOND_ORDER: "fun, t_span, [positions, velocities], step",
    _SEMILINEAR: "N, t_span, y0, step, linear=L",
}


class Formula(NamedTuple):
    """y[n+1] = Σ a[j] y[n-j] + h Σ b[j] f[m-j], where m is n + 1 if it is implicit, else n."""

    a: tuple[float, ...] = ()
    b: tuple[float, ...] = ()


class Method(NamedTuple):
    """A method. The fields from ``formula`` on are for fixed steps alone."""

    name: str
    order: int  # the highest, if the steps are adaptive
    implicit: bool  # solved by Newton's iteration
    predicts: bool  # predict, evaluate, correct, evaluate
    stiff: bool  # stable on the whole negative real axis
    depth: int  # nodes of history that are kept
    adaptive: bool = False
    free_order: bool = False
    family: int = ADAMS  # whose formulas adaptive steps take
    changes_family: bool = False  # to the other, where that suits the problem better
    formula: Formula = Formula()
    predictor: Formula = Formula()  # for a pair, or for Newton's first guess
    start_steps: int = 0  # taken by the start-up, before the formula has its history
    error_constant: float = 0.0
    difference: tuple[float, ...] = ()  # the weights of ∇ᵖf
    milne: bool = False  # explicit, but ∇ᵖf is taken at node n + 1, as in Milne's device
    weight_rounding: float = 0.0  # what the rounded weights miss of y = t, over h


def resolve(method: object, *, adaptive: bool) -> Method:
    """The method for a user's `method`."""
    if method is None:
        return CHANGING[ADAMS] if adaptive else _named(_DEFAULT_FIXED, adaptive)
    if isinstance(method, str):
        return _named(method, adaptive)
    if isinstance(method, ModuleType):
        found = _read(method.__name__.rpartition(".")[2], method)
    elif type(method).__module__.startswith("plmm.derive"):
        found = _derived(method)
    else:
        door = ". plmm.solve_ivp takes solver classes" * isinstance(method, type)
        raise TypeError(f"method must be {_CHOICES}; got {method!r}{door}")
    if adaptive:
        raise ValueError(f"the method {found.name} has fixed weights, so it needs a step")
    return _with_predictor(found)


def _adaptive(name: str, order: int, implicit: bool, predicts: bool, stiff: bool) -> Method:
    # The reference path of the error estimate raises the order to 3.
    return Method(name, order, implicit, predicts, stiff, max(order, 3) + 1, adaptive=True)


_ADAMS = _adaptive("adams", MAX_ADAPTIVE_ORDER, False, True, False)._replace(free_order=True)


def _bdf(name: str, order: int) -> Method:
    return Method(name, order, True, False, True, order + 3, adaptive=True, family=BDF)


_BDF = _bdf("bdf", MAX_ADAPTIVE_BDF_ORDER)._replace(free_order=True)
CHANGING = {x.family: x._replace(changes_family=True) for x in (_ADAMS, _BDF)}


@lru_cache(maxsize=256)
def _named(name: str, adaptive: bool) -> Method:
    if name in ("adams", "bdf"):
        if not adaptive:
            example = "bdf2" if name == "bdf" else _DEFAULT_FIXED
            raise ValueError(
                f'"{name}" chooses its own steps and order. With a step, name an order, as in '
                f'"{example}"'
            )
        return _BDF if name == "bdf" else _ADAMS
    if name.upper() in _SCIPYS:
        raise ValueError(
            f"{name!r} is a method of SciPy's: plmm.solve_ivp takes it. Here expected {_CHOICES}"
        )
    if equation := _EQUATIONS.get(name.rstrip("0123456789")):
        raise _other_equation(name, equation)
    match = re.fullmatch(r"(abm|ab|am|bdf)([1-9][0-9]?)", name)
    if match is None or int(match[2]) > MAX_ORDER:
        raise ValueError(f"unknown method {name!r}; expected {_CHOICES}")
    family, order = match[1], int(match[2])
    highest = MAX_ADAPTIVE_BDF_ORDER if family == "bdf" else MAX_ADAPTIVE_ORDER
    if adaptive and order > highest:
        raise ValueError(f"adaptive steps go up to order {highest}, got {name!r}; give a step")
    if adaptive and family == "bdf":
        return _bdf(name, order)
    if family == "abm":
        predictor = _load(f"ab{order}")
        method = _load(f"am{order}")._replace(
            name=name,
            implicit=False,
            predicts=True,
            stiff=False,
            predictor=predictor.formula,
            start_steps=predictor.start_steps,
        )
    else:
        method = _with_predictor(_load(name))
    if adaptive:
        return _adaptive(name, order, method.implicit, method.predicts, method.stiff)
    return method


def _with_predictor(method: Method) -> Method:
    """An implicit Adams method has an explicit twin to take Newton's first guess from."""
    is_adams = method.formula.a == (1,) and len(method.formula.b) == method.order
    if is_adams and method.implicit and not method.stiff:
        return method._replace(predictor=_load(f"ab{method.order}").formula)
    return method


@lru_cache(maxsize=256)
def _load(name: str) -> Method:
    try:
        return _read(name, importlib.import_module(f"plmm.generated.{name}"))
    except ModuleNotFoundError:
        from ..derive._families import by_name

        return _derived(by_name(name))


@lru_cache(maxsize=64)
def _derived(derivation: Any) -> Method:
    from ..derive import render

    module = ModuleType("plmm_rendered")
    exec(render(derivation), vars(module))
    return _read(derivation.name, module)


def _read(name: str, module: ModuleType) -> Method:
    """A stepper module's method, with the weights that its `mean` and `local_error` really use."""
    if getattr(module, "EQUATION", None) in _ARGUMENTS:
        raise _other_equation(name, module.EQUATION)
    try:
        order, implicit, stiff = int(module.ORDER), bool(module.IMPLICIT), bool(module.STIFF)
        y_terms, f_terms = len(module.Y_WEIGHTS), len(module.WEIGHTS)
        constant, mean, local_error = float(module.ERROR_CONSTANT), module.mean, module.local_error
    except AttributeError as error:
        raise TypeError(f"method must be {_CHOICES}; {error}") from None
    start_steps = max(y_terms, f_terms - implicit) - 1
    depth = max(order, start_steps) + 2

    # Both functions are linear, so histories of unit vectors give their weights.
    units, zeros = np.eye(depth), np.zeros((depth, depth))
    a, b = _weights(mean(units, zeros, 1.0)), _weights(mean(zeros, units, 1.0))
    if a == (1,) and len(b) > 1:
        b = _balanced(b, implicit)
    difference = local_error(units, 1.0) / constant
    whole = np.isclose(difference, np.rint(difference), rtol=1e-12, atol=0)
    return Method(
        name,
        order,
        implicit,
        predicts=False,
        stiff=stiff,
        depth=depth,
        formula=Formula(a, b),
        start_steps=start_steps,
        error_constant=constant,
        difference=_weights(np.where(whole, np.rint(difference), difference)),
        weight_rounding=fsum([1, *(j * weight for j, weight in enumerate(a)), *(-w for w in b)]),
    )


def _balanced(weights: tuple[float, ...], implicit: bool) -> tuple[float, ...]:
    """Adams's weights, rounded so that they are still exact for y = t and y = t².

    Rounded one by one they are not, and a long run drifts by what they miss.
    """
    unit = 2 * ulp(max(1.0, *map(abs, weights)))
    whole = [round(w / unit) for w in weights]
    whole[1] += round((implicit - 0.5) / unit) - sum(lag * w for lag, w in enumerate(whole))
    whole[0] += round(1 / unit) - sum(whole)
    found = tuple(w * unit for w in whole)
    is_rounding = np.allclose(found[:2], weights[:2], rtol=0, atol=len(whole) ** 2 * unit)
    return found if is_rounding else weights


def _other_equation(name: str, equation: str) -> ValueError:
    module = name.replace("exp_am", "exp_abm")
    if module.isidentifier() and find_spec(f"plmm.generated.{module}"):
        source = f"from plmm.generated import {module}"
    else:
        module, source = "solver", "import solver    # the text of derive.render(derivation)"
    return ValueError(
        f"{name} is for {equation}, and runs as a generated module:\n    {source}\n"
        f"    t, y, error = {module}.solve_with_error({_ARGUMENTS[equation]})"
    )


def _weights(values: Array) -> tuple[float, ...]:
    return tuple(np.trim_zeros(values, "b").tolist())
