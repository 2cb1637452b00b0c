"""What the algorithms need from a back end, and the arrays they work on."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

EPS = sys.float_info.epsilon
HUGE = sys.float_info.max
TINY = 1e-300
UNUSED: Any = None  # stands for a function that only dead branches call

Lanes = Any
Table = Any
Floats = Any  # a flat sequence of plain numbers
Function = TypeVar("Function", bound=Callable[..., Any])


class Work(NamedTuple):
    """The memory of one group of paths. `slots` names the rows."""

    state: Table
    lane: Table  # read as lane[row, 0]
    call: Floats
    kicks: Table  # two rows a step, one lane a member: the signed kick, and the least deviation
    plan: Floats
    outputs: Floats
    out: Table  # one row an output time
    record: Table  # two rows a node: y and f
    context: Any  # the back end's own


class Jit(Protocol):
    def __call__(self, function: Function, /) -> Function: ...


@dataclass(frozen=True)
class Ops:
    """One back end's primitives. Rows are rows of ``Work.state``."""

    jit: Jit
    dim: int
    parts: int
    splat: Callable[[Work, float], Lanes]  # the same number in every lane
    lone: Callable[[Lanes], float]  # the first lane
    where: Callable[[Lanes, Any, Any], Lanes]
    maximum: Callable[[Lanes, Any], Lanes]  # NaN if the first is
    minimum: Callable[[Lanes, Any], Lanes]
    anywhere: Callable[[Lanes], Any]  # whether any lane is true
    total: Callable[[Lanes], Lanes]  # the sum over the components of a part
    peak: Callable[[Lanes], Lanes]  # their maximum
    tail: Callable[[Floats, int], Floats]  # floats[n:]
    past: Callable[[Table, int, int, int], Any]  # (state, ring, newest slot, c), newest first
    rises: Callable[[Any], Any]  # such a history less its newest entry
    kick: Callable[[Work, int, int], Lanes]  # kicks[row, c] of each lane's member
    slope: Callable[[Work, float, int, int], None]  # fun at (t, row) into a row
    alpha: Callable[[Work, float, int, int], None]  # the user's α, likewise
    draw: Callable[[Work, int], None]  # the n-th batch of normals into the NORMALS rows
    factor: Callable[[Work, float, float, int, Lanes], None]  # invert I - gain J where stale
    correct: Callable[[Work], None]  # CHANGE = that inverse times RESIDUAL
