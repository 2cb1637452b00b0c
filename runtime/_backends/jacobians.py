"""Where a back end's Jacobians come from, and where their linear systems are solved."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from .._graph.derivatives import Derivative, derivative_of, pattern_of
from .._graph.guards import Guards
from .._graph.partials import Partials
from .._graph.program import Node, Program, TooLong
from .._problem.extended import ExtendedLayout
from .._problem.floats import Array
from .._problem.limits import require_memory
from .._problem.mass import Entries
from .._problem.problem import Problem
from .._problem.sparsity import Band, Pattern, is_sparse, narrow_band, probed_pattern
from .._problem.system import System
from .._trace.capture import Point, Trace

if TYPE_CHECKING:
    from .linear_solvers import Factorise, Solve

MOST_IN_KERNEL = 48  # components; from about there LAPACK repays the call
COPIES = 6  # of a Jacobian that a path holds at most: in its state, on its way to SciPy, factorised
_MOST_DIAGONALS = 33  # of a band, likewise
_FEWEST_GROUPED = 8  # components
_FEWEST_PROBED = 200  # components of a function with no trace, whose stencil is looked for
_MOST_ENTRIES = 200  # for each component of a pattern from a trace


class Source(NamedTuple):
    """The trace that a back end's steps follow: with its modes held, if they are adaptive."""

    program: Program
    constants: Array
    replaces_fun: bool  # as it holds modes, has a lower index, or is extended
    partials: Partials | None

    @staticmethod
    def of(problem: Problem, trace: Trace | None, guards: Guards | None) -> "Source | None":
        if trace is None:
            return None
        is_changed = trace.is_reduced or trace.partials is not None
        if guards is not None and problem.method.adaptive:
            is_changed |= guards.counts.switches > 0
            return Source(guards.held, guards.constants, is_changed, trace.partials)
        return Source(trace.program, trace.constants, is_changed, trace.partials)


def _probed(system: System, start: Point) -> Pattern | None:
    if system.jac is not None or system.may_keep_state:
        return None
    lenient = replace(system, is_lenient=True, watched=None)
    with np.errstate(all="ignore"):
        return probed_pattern(lambda y: lenient.slope(start.span[0], y, start.args), start.state)


class Jacobians:
    """A Jacobian is exact if the trace can give that, or else the user's, or else differences.

    A back end that calls fun in Python takes the user's first. A path keeps its Jacobian with the
    columns of each group added up, unless the system is large and the Jacobian is the user's.
    """

    def __init__(
        self,
        system: System,
        start: Point,
        source: Source | None,
        most_operations: int,
        calls_python: bool,
    ) -> None:
        self._system, self._source, self._most_operations = system, source, most_operations
        self._prefers_given = calls_python and system.jac is not None
        self.pattern = system.pattern
        if source is not None and system.size > MOST_IN_KERNEL and not self._prefers_given:
            found = pattern_of(source.program, _MOST_ENTRIES * system.size)
            self.pattern = self.pattern if found is None else Pattern(*found)
        if self.pattern is None and source is None and system.size >= _FEWEST_PROBED:
            self.pattern = _probed(system, start)

    @cached_property
    def is_large(self) -> bool:
        """Whether the Jacobian is kept as sparse, or left to SciPy."""
        if self._system.size > MOST_IN_KERNEL:
            return True
        is_grouped = self.pattern is not None and self._system.size >= _FEWEST_GROUPED
        return is_grouped and self._system.jac is None and self.exact is None

    @cached_property
    def groups(self) -> Array:
        """The group of each column, as a column of floats."""
        size = self._system.size
        groups = self.pattern.groups(size) if self.pattern and self.is_large else np.arange(size)
        return groups.astype(float).reshape(size, 1)

    @cached_property
    def owners(self) -> Array:
        """(groups, size): the column of each group that has an entry in a row. Empty if dense."""
        if self.pattern is None or not self.is_large or not self.columns:
            return np.zeros((0, 1))
        rows, columns = self.pattern
        owners = np.zeros((self.columns, self._system.size))
        owners[self.groups[columns, 0].astype(np.intp), rows] = columns
        return owners

    @cached_property
    def exact(self) -> Derivative | None:
        source, size = self._source, self._system.size
        if source is None or self._prefers_given:
            return None
        groups = np.arange(size) if size <= MOST_IN_KERNEL else self.groups[:, 0].astype(int)
        if (groups.max() + 1) * size > self._most_operations:
            return None
        seeds: dict[Node, int] = {("state", (j,)): int(group) for j, group in enumerate(groups)}
        try:
            return derivative_of(source.program, source.constants, seeds, self._most_operations)
        except TooLong:
            return None

    @property
    def is_given(self) -> bool:
        return self._system.jac is not None and self.exact is None

    @property
    def calls_python(self) -> bool:
        return self.is_given or (self.is_large and self.band is None)

    @cached_property
    def mass(self) -> Entries:
        mass = self._system.mass
        return Entries.identity(self._system.size) if mass is None else mass.entries

    @cached_property
    def band(self) -> Band | None:
        """Of a large system's M - gain J, if it is so narrow that a kernel solves with it."""
        if not self.is_large or self.is_given or self.pattern is None:
            return None
        both = Pattern(*map(np.append, self.pattern, self.mass[:2]))
        return narrow_band(both, self._system.size, _MOST_DIAGONALS)

    @cached_property
    def columns(self) -> int:
        """How many a path keeps. It refuses if there is no room for them."""
        size = self._system.size
        columns = 0 if self.is_large and self.is_given else int(self.groups.max()) + 1
        require_memory(
            COPIES * columns * size,
            f"the Jacobian of {size:,} components, with its factors,",
            "If it is sparse, give jac_sparsity, or lband and uband, or a sparse jac.",
        )
        return columns


class LinearSystems:
    """The Python side of some lanes' Jacobians: the user's, and SciPy's factorisations."""

    def __init__(self, problem: Problem, jacobians: Jacobians, members: range, paths: int) -> None:
        self._problem = problem
        self._jacobians = jacobians
        self._members = members
        self._paths = paths
        self._factorise: dict[int, Factorise] = {}
        self._solve: dict[int, Solve] = {}

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._factorise, twin._solve = dict(self._factorise), dict(self._solve)
        return twin

    def given(self, lane: int, t: float, y: Array) -> Array | None:
        """The user's Jacobian by columns, or None if the system is large and it stays here."""
        args = self._problem.args_of(self._members[lane // self._paths])
        matrix: Any = self._problem.system.jacobian(t, y, args)
        if not self._jacobians.is_large:
            return np.asarray(matrix.toarray() if is_sparse(matrix) else matrix).T
        from .linear_solvers import solver_for

        self._factorise[lane] = solver_for(matrix, self._jacobians.mass)
        return None

    def adopt(self, lane: int, columns: Array) -> None:
        """Take the Jacobian that a path keeps."""
        from .linear_solvers import solver_at, solver_for

        pattern, size = self._jacobians.pattern, self._problem.system.base.size
        columns = columns.reshape(-1, size)
        if pattern is None:
            self._factorise[lane] = solver_for(columns.T, self._jacobians.mass)
        else:
            groups = self._jacobians.groups[:, 0].astype(np.intp)
            values = columns[groups[pattern.columns], pattern.rows]
            self._factorise[lane] = solver_at(pattern, values, size, self._jacobians.mass)

    def factor(self, lane: int, gain: float) -> None:
        self._solve.pop(lane, None)
        if lane in self._factorise:
            self._solve[lane] = self._factorise[lane](gain)

    def solve(self, lane: int, right: Array) -> Array:
        if lane not in self._solve:
            return np.full(len(right), np.nan)
        return for_each_direction(self._solve[lane], self._problem.system.layout, right)


def for_each_direction(solve: "Solve", layout: ExtendedLayout | None, right: Array) -> Array:
    """Solve for y, and for the directions too if the vector is an extended state."""
    if layout is None or len(right) == layout.size:
        return solve(right)
    x = np.zeros(len(right))
    x[: layout.size], layout.rows(x)[...] = solve(right[: layout.size]), solve(layout.rows(right))
    return x
