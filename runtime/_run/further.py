"""The limits of the paths that follow a noise-free one: its second solve and its samples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.result import Result
from .driver import Driver
from .families import OWN

_NODES_A_NODE = 20  # of the noise-free path, that a further one may take
_SPARE_NODES = 2000


class Limits(NamedTuple):
    """The output times of such paths, and by member their ends and budget of steps."""

    output_times: Array
    needed_until: Array  # the noise-free path's end. A path that gets no further has failed
    ends: Array  # later than that after a terminal event, as each path seeks its own
    most_nodes: Array

    @staticmethod
    def after(first: Driver, result: Result) -> "Limits":
        span, t_eval = first.problem.times.span, first.problem.times.clipped_t_eval
        reached, counts = first.state[OWN.family.t], first.counts
        needed, ends = reached.copy(), reached.copy()
        most_nodes = _NODES_A_NODE * counts + _SPARE_NODES
        for k, outcome in result.outcomes.items():
            if outcome.stopped_at is not None:
                needed[k] = outcome.stopped_at
                ends[k] = min(max(2 * ends[k] - span[0], min(span)), max(span))
            elif outcome.failure is not None:  # there another path may creep on without end
                most_nodes[k] = counts[k] + _SPARE_NODES
        return Limits(
            result.t if t_eval is None else t_eval[: len(result.t)], needed, ends, most_nodes
        )

    def of_members(self, members: Array) -> "Limits":
        return Limits(self.output_times, *(values[members] for values in self[1:]))

    def pose(self, problem: Problem) -> Problem:
        """The problem of such paths. Past a terminal event, fun may be undefined."""
        further = problem.with_outputs(self.output_times)
        further.ends = self.ends
        if problem.options.has_terminal_event and not problem.system.is_lenient:
            further.system = replace(problem.system, is_lenient=True)
        return further

    def impose(self, driver: Driver) -> None:
        driver.state[OWN.needed_until] = self.needed_until
        driver.state[OWN.most_nodes] = self.most_nodes

    def have_arrived(self, driver: Driver) -> Array:
        """By member: whether it got as far as it must, or to a terminal event of its own."""
        sign = driver.problem.times.direction
        has_arrived = np.asarray((driver.state[OWN.family.t] - self.needed_until) * sign >= 0)
        has_arrived[list(driver.ended_at())] = True
        return has_arrived
