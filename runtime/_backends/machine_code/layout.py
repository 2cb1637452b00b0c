"""The layout of a kernel's state in memory, and the settings that link it to the user's functions.

Everything takes eight bytes. A block's state is its numbers, then its short lists, then the arrays
that have lanes.
"""

from functools import cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..._graph.guards import GuardCounts
from ..._kernels.state import FIXED_LENGTHS, Field, fields_of
from ..._problem.extended import VECTOR
from ..._problem.floats import Array
from ..backend import Routine, state_of
from .model import CompiledModel


class MatrixShape(NamedTuple):
    """Of M - gain J. A dense one counts as a band that has all diagonals."""

    unknowns: int = 0  # the size, or 0 if the kernel does not solve with it itself
    lower: int = 0
    upper: int = 0
    height: int = 0  # of a column of its factors
    is_large: bool = False
    has_mass: bool = False


class ExtendedLengths(NamedTuple):
    """Those of an `ExtendedLayout`, if the state has one."""

    is_extended: bool = False
    base: int = 0  # the size of y
    first: int = 0
    stride: int = 0
    equations: int = 0
    partials: int = 0


class Lengths(NamedTuple):
    """Of the axes of a state."""

    size: int
    depth: int
    columns: int
    matrix: MatrixShape
    counts: GuardCounts
    events: int
    hits: int
    resets: int
    reset_rows: int  # 0 if there are none
    has_shifts: bool
    extended: ExtendedLengths

    @property
    def of_base(self) -> "Lengths":
        if not self.extended.is_extended:
            return self
        return self._replace(size=self.extended.base, extended=ExtendedLengths())


class Variant(NamedTuple):
    """What a routine of the stepper is built for."""

    has_extras: bool = False  # resets, or a mass matrix
    is_extended: bool = False


class EntryList(NamedTuple):
    length: int = 0
    entries: Array = np.zeros(0)  # the row, column and value of one after another


class Linear(NamedTuple):
    """What an implicit method needs. The contexts are for the trampoline, or 0."""

    groups: Array = np.zeros(0)
    owners: Array = np.zeros(0)
    is_grouped: bool = False
    exact: int = 0  # the function for the Jacobian
    exact_context: int = 0
    given_context: int = 0
    adopt_context: int = 0
    factor_context: int = 0
    solve_context: int = 0
    places: Array = np.zeros(0)  # of the components in a band
    components: Array = np.zeros(0)  # at those places
    pattern: EntryList = EntryList()  # of a band's Jacobian, with each entry's group as its value
    mass: EntryList = EntryList()
    algebraic: EntryList = EntryList()


class Functions(NamedTuple):
    """The addresses of ``void function(context, t, y, parameters, out, modes)``, or 0."""

    fun: int = 0
    guards: int = 0
    jumps: int = 0
    alpha: int = 0
    events: int = 0
    resets: int = 0
    partials: int = 0
    fun_context: int = 0  # which the guards, the jumps and the partials share
    alpha_context: int = 0
    events_context: int = 0
    resets_context: int = 0


class PartialPlaces(NamedTuple):
    """Where the outputs of `Partials` belong, as places in the extended state."""

    entries: int = 0  # of ∂f/∂y
    targets: Array = np.zeros(0)  # of the row of S' that each adds to, and then of B's entries
    sources: Array = np.zeros(0)  # of the row of S that each multiplies


class Link(NamedTuple):
    """The first settings of every call: the lengths of the axes, and the user's functions."""

    lengths: Lengths
    offsets: Array  # from `arrange`
    lanes: int
    functions: Functions
    trampoline: int  # or 0 if nothing is called back
    events_callback: int  # the trampoline's context for event functions that have no trace, or 0
    resets_callback: int  # likewise
    parameters: Array  # one row for each member, or one for all
    parameter_stride: int  # from one member's row to the next
    key_low: int
    key_high: int
    linear: Linear
    partials: PartialPlaces


def by_axis(lengths: Lengths, width: int) -> dict[str, Any]:
    size, depth, columns, matrix, counts, events, hits, resets, reset_rows, *_ = lengths
    named = {"size": size, "depth": depth, "columns": columns, "lanes": width}
    named |= {"unknowns": matrix.unknowns, "height": matrix.height}
    named |= {"base": lengths.of_base.size, "partials": lengths.extended.partials}
    named |= {"vector": max(width, VECTOR if lengths.extended.is_extended else 1)}
    named |= {"events": events, "hits": hits, "event_inputs": size + events}
    named |= {"resets": resets, "reset_rows": reset_rows}
    return {**named, "guards": counts.outputs, "switches": counts.switches + 1, **FIXED_LENGTHS}


@cache
def fields_with_model(routine: Routine) -> list[Field]:
    """All fields of a block, in the order in which they lie."""
    fields = [*fields_of(CompiledModel, "model."), *fields_of(state_of(routine))]
    return sorted(fields, key=lambda field: ("lanes" in field.axes, len(field.axes)))


def arrange(fields: list[Field], lengths: dict[str, int]) -> list[int]:
    """The aligned offset of each field, and then the length of the block, in doubles."""
    offsets, end = [], 0
    for field in fields:
        end += -end % lengths["vector"] if "lanes" in field.axes else 0
        offsets.append(end)
        end += prod(lengths[axis] for axis in field.axes)
    return [*offsets, end + -end % lengths["vector"]]
