"""Follow ``if``: run a function once for each outcome of its tests, and merge the results.

With few paths through the function, all are run, except those that its `schedule` rules out.
Many tests in a row would give too many. Then each is flipped by itself, their effects are put
together, and that is checked on other combinations.
"""

import random
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._graph.graph import Graph
from .._graph.program import INPUTS, Inputs, TooLong, Untraceable, needed_for, value_of
from .._graph.schedule import Schedule
from .combiner import Combiner

_FEW_PATHS, _MOST_PATHS = 64, 2048
_MOST_TESTS = 5000  # in one run
_DEEPEST = 150  # tests, each of which is reached only if the one before is flipped
_FEW_TIMES = 10
_PATIENCE = 16  # with a schedule: a missed dose costs more than the wait
_CHECKS, _POINTS = 24, 16
_SMALL = 600  # operations; such a function is cheap to check more often

READ_ONLY = "read-only"  # in NumPy's error, where a function writes to an array that it reads

Outputs = list[int]
Reach = Callable[[int], int]  # from a test to the condition under which a run comes to it
Outcomes = dict[int, bool]  # by condition, in the order in which they were tested


class Merged(NamedTuple):
    outputs: Outputs
    is_proven: bool  # every path was run


def follow(graph: Graph, run: Callable[[], Outputs], start: Inputs, generic: Inputs) -> Merged:
    """The outputs for any input. A test that is not forced goes as it does at the start."""
    explorer = _Explorer(graph, run, start)
    try:
        with np.errstate(all="ignore"):
            outputs = explorer.every_path(_FEW_PATHS)
            if outputs is not None:
                return Merged(outputs, True)
            outputs = explorer.each_flip_checked(generic)
            if outputs is not None:
                return Merged(outputs, False)
            outputs = explorer.every_path(_MOST_PATHS)
    finally:
        graph.decide = graph.cannot_decide
    if outputs is None:
        raise Untraceable(f"it branches on its input in more than {_MOST_PATHS:,} entangled ways")
    return Merged(outputs, True)


class _Explorer:
    def __init__(self, graph: Graph, run: Callable[[], Outputs], start: Inputs) -> None:
        self._graph, self._run, self._start = graph, run, start
        self._values: dict[int, Any] = {}  # of nodes, at the start
        self._count = 0  # of the outputs
        self._runs_left = 0
        self._schedule, self._is_patient = Schedule(graph), False
        self._conditions: dict[int, None] = {}

    def _at_start(self, position: int) -> bool:
        nodes, values, waiting = self._graph.nodes, self._values, [position]
        while waiting:
            name, operands = node = nodes[waiting[-1]]
            unknown = [] if name in INPUTS else [k for k in operands if k not in values]
            if unknown:
                waiting += unknown
            else:
                values[waiting.pop()] = value_of(node, values, self._start)
        return bool(values[position])

    def _path(self, forced: Outcomes, schedule: Schedule | None = None) -> tuple[Outputs, Outcomes]:
        graph, outcomes = self._graph, dict[int, bool]()

        def decide(condition: int) -> bool:
            if condition not in outcomes:
                if schedule and (implied := schedule.implied(condition)) is not None:
                    return implied
                if len(outcomes) == _MOST_TESTS:
                    graph.refuse(f"it branches on its input more than {_MOST_TESTS:,} times")
                self._conditions[condition] = None
                outcomes[condition] = (
                    forced[condition] if condition in forced else self._at_start(condition)
                )
                if schedule:
                    schedule.learn(condition, outcomes[condition])
            return outcomes[condition]

        graph.decide = decide
        try:
            outputs = self._run()
        except (ValueError, ArithmeticError, LookupError, AssertionError, RuntimeError) as error:
            is_ours = isinstance(error, Untraceable | RecursionError) or READ_ONLY in str(error)
            if is_ours or graph.refusal is not None or not forced:
                raise
            graph.is_partial, outputs = True, [graph.constant(np.nan)] * self._count
        self._count = len(outputs)
        return outputs, outcomes

    def every_path(self, most: int) -> Outputs | None:
        """None if there are more than that many, besides a few for each time in the schedule."""
        waiting: list[Outcomes] = [{}]
        paths: list[tuple[Outputs, list[tuple[int, bool, int]]]] = []
        for forced in waiting:
            self._schedule.begin_run()
            outputs, outcomes = self._path(forced, self._schedule)
            if self._schedule.count > _FEW_TIMES:
                self._be_patient()
            tests, forks = list(outcomes.items()), []
            if len(waiting) + len(tests) - len(forced) > most + 4 * self._schedule.count:
                return None
            for k, (condition, outcome) in enumerate(tests[len(forced) :], len(forced)):
                forks.append((condition, outcome, len(waiting)))
                waiting.append({**dict(tests[:k]), condition: not outcome})
            paths.append((outputs, forks))

        merged: dict[int, Outputs] = {}
        for number, (outputs, forks) in reversed(list(enumerate(paths))):
            for condition, outcome, other in reversed(forks):
                sides = (outputs, merged[other]) if outcome else (merged[other], outputs)
                outputs = self._graph.select(condition, *sides)
            merged[number] = outputs
        return merged[0]

    def each_flip_checked(self, generic: Inputs) -> Outputs | None:
        """None if the tests turn out to be entangled."""
        self._runs_left = _MOST_PATHS
        self._conditions.clear()
        try:
            outputs = self._each_flip({}, frozenset())[0]
        except RecursionError:
            return None
        return outputs if self._holds(outputs, generic) else None

    def _each_flip(self, forced: Outcomes, outer: frozenset[int]) -> tuple[Outputs, Reach]:
        """The outputs for all outcomes of the tests that are not ``outer``."""
        self._runs_left -= 1
        if self._runs_left < 0:
            raise RecursionError
        if len(forced) > _DEEPEST:
            raise Untraceable(f"it has a loop that its input can prolong beyond {_DEEPEST} rounds")
        graph, before = self._graph, self._graph.work_left
        base, outcomes = self._path(forced)
        work = (before - graph.work_left) * len(outcomes.keys() - outer)
        if not forced and self._is_a_schedule(outcomes):
            self._be_patient()
        if work > graph.work_left:
            raise TooLong("its branches take too long to follow")
        known, zero, one = outer | outcomes.keys(), graph.constant(0), graph.constant(1)
        variants: list[tuple[int, Outputs]] = []
        flips: list[tuple[int, Reach]] = []

        def reach(test: int) -> int:
            is_reached = usual = one if test in outcomes else zero
            for applies, its_reach in flips:
                if (own := its_reach(test)) != usual:
                    joined = graph.node(
                        "where", is_reached, *((own, zero) if usual == one else (one, own))
                    )
                    is_reached = graph.node("where", applies, joined, is_reached)
            return is_reached

        for test in (k for k in outcomes if k not in outer):
            outputs, its_reach = self._each_flip({**forced, test: not outcomes[test]}, known)
            applies = graph.node("equal", test, zero) if outcomes[test] else test
            if (is_reached := reach(test)) != one:
                applies = graph.node("where", is_reached, applies, zero)
            flips.append((applies, its_reach))
            variants.append((applies, outputs))
        combiner = Combiner(graph)
        merged = [
            combiner.combine(node, tuple((c, v[k]) for c, v in variants if v[k] != node))
            for k, node in enumerate(base)
        ]
        return merged, cache(reach)

    def _be_patient(self) -> None:
        self._graph.work_left *= 1 if self._is_patient else _PATIENCE
        self._is_patient = True

    def _is_a_schedule(self, outcomes: Outcomes) -> bool:
        """Whether most tests are of time alone, as those of a list of doses are."""
        nodes = self._graph.nodes
        reads = [{nodes[k][0] for k in needed_for(nodes, {c})} for c in list(outcomes)[:20]]
        return 2 * sum("time" in names and "state" not in names for names in reads) > len(reads)

    def _holds(self, outputs: Outputs, generic: Inputs) -> bool:
        """Whether they agree with runs in which many tests are forced at once."""
        chance, conditions = random.Random(0).random, list(self._conditions)
        checks = _CHECKS * (4 if len(self._graph.nodes) < _SMALL else 1)
        shares = [0.0, 1.0, *[0.5, 0.2, 0.8] * (checks // 3)]
        draws = [{k: chance() < share for k in conditions} for share in shares]
        runs = [self._path(forced)[0] for forced in draws]
        if len(self._conditions) > len(conditions):
            return False
        values: dict[int, Any] = {k: np.array([1.0 * d[k] for d in draws]) for k in conditions}
        points, shape = _scattered(generic), (_POINTS, len(draws))
        for k in needed_for(self._graph.nodes, {*outputs, *(k for run in runs for k in run)}):
            if k not in values:
                values[k] = value_of(self._graph.nodes[k], values, points)
        for place, output in enumerate(outputs):
            nodes = [run[place] for run in runs]
            own = {k: np.broadcast_to(values[k], shape) for k in set(nodes)}
            wanted = np.stack([own[k][:, draw] for draw, k in enumerate(nodes)], axis=1)
            scale = np.abs(np.nan_to_num(wanted, posinf=0, neginf=0)).max(axis=1, keepdims=True)
            if not np.isclose(values[output], wanted, 0, 1e-11 * scale, equal_nan=True).all():
                return False
        return True


def _scattered(point: Inputs) -> Inputs:
    """That point, and others of any sign, as columns. At one alone a wrong term could vanish."""
    normal = random.Random(1).gauss

    def scatter(x: float) -> list[list[float]]:
        return [[x], *([(2 * x if k % 2 else 1) * normal(0, 2)] for k in range(1, _POINTS))]

    time, state = np.array(scatter(point[0][0])), np.array([scatter(x) for x in point[1]])
    return Inputs([time], state, *point[2:])
