"""From the `method` option to a description of what one step does."""

import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any

from .._methods import slots as at

MAX_ORDER = 30
MAX_ADAPTIVE_ORDER = 12
_DEFAULT_FIXED = "abm4"
_CHOICES = (
    f'"abP", "amP" or "abmP" with P from 1 to {MAX_ORDER}, "bdf1" to "bdf6", '
    "a generated module, or a derivation"
)


@dataclass(frozen=True)
class Stepper:
    """The parts of a generated module that the runtime uses."""

    order: int
    implicit: bool
    stiff: bool
    y_weights: tuple[float, ...]
    weights: tuple[float, ...]
    error_constant: float
    mean: Callable[..., Any]
    local_error: Callable[..., Any]


@dataclass(frozen=True)
class Scheme:
    """Everything about a run that shapes its code. A compiled kernel is specific to one."""

    name: str
    order: int  # the highest, if the steps are adaptive
    implicit: bool  # solved by Newton's iteration
    predicts: bool  # predict, evaluate, correct, evaluate
    stiff: bool
    stepper: Stepper | None = None  # None if the steps are adaptive
    predictor: Stepper | None = None
    free_order: bool = False
    guides: bool = False  # other paths follow the noise-free one
    independent: bool = False
    milne: bool = False
    given_alpha: bool = False

    @cached_property
    def adaptive(self) -> bool:
        return self.stepper is None

    @property
    def shares_error(self) -> bool:
        """Whether independent noise takes its size from the noise-free path.

        A path's own estimate feeds its noise back. That loop is unstable on stiff problems, and
        on adaptive grids, whose steps go up to the edge of stability.
        """
        return self.adaptive or self.stiff or (self.implicit and self.predictor is None)

    @cached_property
    def lead(self) -> int:
        """How many steps the start-up takes before the method has its history."""
        if self.stepper is None:
            return 0
        older_f = len(self.stepper.weights) - self.implicit
        return max(len(self.stepper.y_weights), older_f) - 1

    @cached_property
    def depth(self) -> int:
        """How many nodes of history are kept."""
        return max(self.order, self.lead) + 2

    @property
    def ring_rows(self) -> int:
        """Rows for the history of y and f, which an adaptive pilot uses for its differences."""
        return 2 * self.depth + 8 * self.adaptive

    @property
    def plan_width(self) -> int:
        return at.PLAN_WEIGHTS + 3 * self.depth

    @property
    def output_width(self) -> int:
        return at.BLEND + self.order + 1


def resolve(method: object, *, adaptive: bool) -> Scheme:
    """The scheme for a user's `method`."""
    if method is None:
        if adaptive:
            return Scheme("adams", MAX_ADAPTIVE_ORDER, False, True, False, free_order=True)
        method = _DEFAULT_FIXED
    if isinstance(method, str):
        return _named(method, adaptive)
    if isinstance(method, ModuleType):
        name, stepper = method.__name__.rpartition(".")[2], _read(method)
    elif type(method).__module__.startswith("plmm.derive"):
        name, stepper = getattr(method, "name", ""), _derived(method)
    else:
        raise TypeError(f"method must be {_CHOICES}; got {method!r}")
    if adaptive:
        raise ValueError(f"the method {name} has fixed weights, so it needs a step")
    # An implicit Adams method has an explicit twin to take its first guess from.
    adams = stepper.y_weights == (1,) and len(stepper.weights) == stepper.order
    guesses = adams and stepper.implicit and not stepper.stiff
    predictor = _load(f"ab{stepper.order}") if guesses else None
    return Scheme(name, stepper.order, stepper.implicit, False, stepper.stiff, stepper, predictor)


@lru_cache(maxsize=256)
def _named(name: str, adaptive: bool) -> Scheme:
    match = re.fullmatch(r"(abm|ab|am|bdf)([1-9][0-9]?)", name)
    if match is None or int(match[2]) > MAX_ORDER:
        raise ValueError(f"unknown method {name!r}; expected {_CHOICES}")
    family, order = match[1], int(match[2])
    if adaptive and family == "bdf":
        raise ValueError(
            f'{name} takes fixed steps only: give a step, or use "am2" with tolerances'
        )
    if adaptive and order > MAX_ADAPTIVE_ORDER:
        raise ValueError(
            f"adaptive steps go up to order {MAX_ADAPTIVE_ORDER}, got {name!r}; give a step"
        )
    predicts = family == "abm"
    stepper = _load(f"am{order}" if predicts else name)
    implicit, stiff = stepper.implicit and not predicts, stepper.stiff and not predicts
    if adaptive:
        return Scheme(name, order, implicit, predicts, stiff)
    predictor = _load(f"ab{order}") if stepper.implicit and not stiff else None
    return Scheme(name, order, implicit, predicts, stiff, stepper, predictor)


def _load(name: str) -> Stepper:
    try:
        return _read(importlib.import_module(f"plmm.generated.{name}"))
    except ModuleNotFoundError:
        from ..derive._families import by_name

        return _derived(by_name(name))


@lru_cache(maxsize=64)
def _derived(derivation: Any) -> Stepper:
    from ..derive import render

    module = ModuleType("plmm_rendered")
    exec(render(derivation), vars(module))
    return _read(module)


def _read(module: ModuleType) -> Stepper:
    try:
        return Stepper(
            module.ORDER,
            module.IMPLICIT,
            module.STIFF,
            tuple(map(float, module.Y_WEIGHTS)),
            tuple(map(float, module.WEIGHTS)),
            float(module.ERROR_CONSTANT),
            module.mean,
            module.local_error,
        )
    except AttributeError as error:
        raise TypeError(f"method must be {_CHOICES}; {error}") from None
