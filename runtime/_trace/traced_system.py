"""The traces of a problem's functions, and whether they still hold for another call."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from .._graph.guards import Guards, guards_of
from .._graph.program import Unshared, Untraceable, prune
from .._problem.events import Event
from .._problem.floats import Array
from .._problem.problem import Problem
from .capture import Point, Trace, capture, values_of
from .index_reduction import constraints_of
from .resets import all_changes, chosen_change
from .scope import Snapshot
from .watch import Watch

_OPERATIONS_AN_EVENT = 50
_MOST_CHANGED = 20_000  # resets times components


class TracedSystem:
    """It raises `Untraceable` if there is none within that many operations."""

    def __init__(self, problem: Problem, most: int) -> None:
        system, point = problem.system, Point.start_of(problem)
        self._as_written = capture(system, point, system.fun, system.dim, most)
        self.constraints = constraints_of(self._as_written, system)
        self.fun = self.constraints.fun if self.constraints else self._as_written
        self.alpha: Trace | None = None
        self._is_complex = system.is_complex
        if system.alpha is not None:
            one_by_one, without_args = replace(system, vectorized=False), replace(point, args=())
            self.alpha = capture(one_by_one, without_args, system.alpha, system.dim, most)
        self._events = self._trace_events(problem, point, most)
        self.changes = self._trace_changes(problem, point, most)
        self._shape = problem.options.reset_count, system.size
        self._watch = Watch(self._functions_of(problem), point.args, self.fun.numbers)
        self.is_confirmed = False  # along the path of a run
        problem.parameters = self._watch.parameters(problem.args)
        if problem.parameters is None:
            raise Unshared("the members' args differ in layout, or in a value that shapes it")

    def _trace_events(self, problem: Problem, point: Point, most: int) -> Trace | None:
        """All event functions as one, with fun's parameters. None if they must be called back."""
        events, options = problem.options.events, problem.options
        if not events or options.backend not in ("auto", "compiled"):
            return None
        most += _OPERATIONS_AN_EVENT * len(events)
        return self._trace_beside_fun(problem, point, _together(events), len(events), most)

    def _trace_changes(self, problem: Problem, point: Point, most: int) -> Trace | None:
        """Likewise the new state of each reset, and then the value of each trigger."""
        resets, dim = problem.options.resets, problem.system.dim
        if resets is None or self.constraints or not 0 < len(resets.changes) * dim <= _MOST_CHANGED:
            return None
        count = len(resets.changes) * dim + len(resets.triggers)
        most += _OPERATIONS_AN_EVENT * (len(resets.changes) + len(resets.triggers))
        return self._trace_beside_fun(problem, point, all_changes(resets, dim), count, most)

    def _trace_beside_fun(
        self, problem: Problem, point: Point, together: Callable[..., Any], count: int, most: int
    ) -> Trace | None:
        options = problem.options
        # They would make every call trace fun again, which only many paths repay.
        if problem.members == 1 and not options.samples and not Snapshot(together).is_whole:
            return None
        system = replace(problem.system, vectorized=False)
        try:
            trace = capture(system, point, together, count, most, [self.fun.numbers])
        except Untraceable:
            return None
        return None if trace.changes_state else trace

    def _functions_of(self, problem: Problem) -> list[Any]:
        functions: list[Any] = [problem.system.fun, problem.system.alpha]
        if self._events is not None:
            functions += [event.function for event in problem.options.events or ()]
        if self.changes is not None and (resets := problem.options.resets) is not None:
            functions += [*resets.changes, *(x.function for x in resets.triggers)]
            functions += [tuple(x.reset for x in resets.triggers)]
        return functions

    @cached_property
    def resets(self) -> Trace | None:
        """The function that a kernel calls."""
        return self.changes and chosen_change(self.changes, *self._shape)

    @property
    def events(self) -> Trace | None:
        """With one output for each event function."""
        if self._events is None or not self._is_complex:
            return self._events
        nodes, outputs = self._events.program
        return replace(self._events, program=prune(nodes, outputs[::2]))

    @cached_property
    def guards(self) -> Guards | None:
        return guards_of(self.fun.program, self.fun.constants)

    def parameters_read(self) -> set[int]:
        """By fun, or by its resets and their triggers."""
        return self.fun.program.parameters() | (
            self.changes.program.parameters() if self.changes else set()
        )

    def accept(self, problem: Problem) -> bool:
        """Set the problem's parameters from its args, unless it needs another trace."""
        if not self._watch.is_unchanged(self._functions_of(problem)):
            return False
        if (parameters := self._watch.parameters(problem.args)) is None:
            return False
        problem.parameters = parameters
        return True

    def renew(self, fresh: "TracedSystem") -> bool:
        """Stand for a fresh trace from now on, if that computes the same."""
        ours, theirs = ((x.fun, x.alpha, x._events, x.changes) for x in (self, fresh))
        if self.constraints or fresh.constraints or not all(map(_are_equal, ours, theirs)):
            return False
        self._watch, self.is_confirmed = fresh._watch, False
        return True

    def confirm(self, problem: Problem, member: int, times: Array, states: Array) -> bool:
        """Whether the trace agrees with fun at those points of a member's path."""
        system, args = problem.system, problem.args_of(member)
        wanted = values_of(system, system.called, times, states, args)
        agrees = self._as_written.agrees(times, states, args, wanted)
        if agrees and self._events is not None and problem.options.events:
            one_by_one = replace(system, vectorized=False)
            together = _together(problem.options.events)
            wanted = values_of(one_by_one, together, times, states, args)
            agrees = self._events.agrees(times, states, args, wanted)
        if agrees and self.changes is not None and (resets := problem.options.resets) is not None:
            together = all_changes(resets, system.dim)
            wanted = values_of(replace(system, vectorized=False), together, times, states, args)
            agrees = self.changes.agrees(times, states, args, wanted)
        traces = self.fun, self._events, self.changes
        self.is_confirmed = agrees and all(trace.is_proven for trace in traces if trace)
        return agrees


def _are_equal(a: Trace | None, b: Trace | None) -> bool:
    if a is None or b is None:
        return a is b
    ours, theirs = (
        (x.program, x.constants.tobytes(), x.numbers, x.inputs, x.is_partial, x.is_proven)
        for x in (a, b)
    )
    return ours == theirs


def _together(events: tuple[Event, ...]) -> Callable[..., list[Any]]:
    functions = tuple(event.function for event in events)
    return lambda t, y, *args: [function(t, y, *args) for function in functions]
