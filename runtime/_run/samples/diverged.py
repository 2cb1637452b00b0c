"""Samples that take steps of their own, from the start or from where they have diverged."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._backends.backend import MODEL, Backend
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.hits import Hits
from ..._results.interpolant import Interpolant
from ..._results.result import Result
from ..driver import Driver
from ..error import checks
from ..events import LOCATOR, zeros_among
from ..families import OWN
from ..further import Limits
from ..progress import Report, part_of

_MOST_AT_ONCE = 4096  # paths, so that their states stay in the processor's cache
_MOST_VALUES = 2**22  # in the Jacobians or the stored steps of those


class Diverged(NamedTuple):
    """Such samples, with one entry for each."""

    member: Array
    path: Array  # among those of its member in this part
    z: Array
    node: Array  # from which it goes on
    t: Array  # there
    y: Array  # (samples, size)

    def chosen(self, which: Array | slice) -> "Diverged":
        return Diverged(*(values[which] for values in self))


def start_samples(problem: Problem, backend: Backend, samples: Diverged) -> Driver:
    """A driver whose members are those samples. The problem must have been chosen for them."""
    problem = replace(problem, y0=samples.y.T, limits=problem.limits._replace(first_step=0.0))
    numbers, problem.paths = problem.paths.start + samples.path, range(0)
    driver = Driver(
        problem, backend, keeps_steps=problem.options.dense_output, noise=problem.options.noise
    )
    state, times, sign = driver.state, problem.times, problem.times.direction
    state[OWN.family.t], state[OWN.steps] = samples.t, samples.node
    state[OWN.randomness.z], state[MODEL.path] = samples.z[:, None], numbers[:, None]
    ends = sign * np.array(times.segments.end[:-1])
    state[OWN.segment] = ends.searchsorted(sign * samples.t, "right") * (samples.node > 0)
    state[OWN.interpolator.written] = (sign * driver.outputs.t).searchsorted(sign * samples.t)
    return driver


@dataclass
class Samples:
    """The sample paths of some members, as they are put together."""

    problem: Problem
    values: Array  # (times, size, members, paths)
    has_failed: Array  # (members, paths)
    # If there are events or dense output, there is one member.
    hits: Hits | None = None
    interpolants: list[Interpolant] = field(default_factory=list)
    own_interpolants: list[tuple[int, Interpolant]] = field(default_factory=list)

    def take_own_steps(
        self, backend: Backend, limits: Limits, samples: Diverged, report: Report
    ) -> None:
        """Replace those paths from their nodes on."""
        size, count = self.problem.system.size, len(samples.t)
        weight = size * max(size, 1024 * self.problem.options.dense_output)
        most = min(max(_MOST_VALUES // weight, 1), _MOST_AT_ONCE)
        for first in range(0, count, most):
            some = samples.chosen(slice(first, first + most))
            own = limits.of_members(some.member)
            driver = start_samples(own.pose(self.problem.of_members(some.member)), backend, some)
            own.impose(driver)
            self._carry_over_events(driver, some)
            starts = driver.state[OWN.interpolator.written].copy()
            driver.run(part_of(report, first / count, len(some.t) / count))
            self._replace(driver, some, starts)
            self.has_failed[some.member, some.path] = ~own.have_arrived(driver)

    def _carry_over_events(self, driver: Driver, samples: Diverged) -> None:
        """Drop their later hits, and count the earlier ones towards their terminal events."""
        if self.hits is None:
            return
        sign, starts = self.problem.times.direction, np.full(self.values.shape[3], np.nan)
        starts[samples.path] = samples.t
        is_later = (self.hits.t - starts[self.hits.path]) * sign > 0
        is_later |= starts[self.hits.path] == self.problem.times.span[0]
        hits = self.hits = self.hits.chosen(~is_later)
        terminal = np.array([event.terminal for event in self.problem.options.events or ()])
        counts = np.zeros((len(starts), len(terminal)))
        np.add.at(counts, (hits.path, hits.event), 1)
        left = terminal - counts[samples.path]
        driver.state[LOCATOR.until_terminal] = left[..., None]
        driver.state[LOCATOR.has_ended] = ((left <= 0) & (terminal > 0)).any(axis=1, keepdims=True)

    def _replace(self, driver: Driver, samples: Diverged, starts: Array) -> None:
        rows = np.arange(len(self.values))[:, None, None]
        place = np.s_[..., samples.member, samples.path]
        own = np.where(rows < driver.state[OWN.interpolator.written], driver.outputs.y, np.nan)
        self.values[place] = np.where(rows < starts, self.values[place], own)
        if self.hits is not None:
            hits = zeros_among(Hits.joined(driver.hits()))
            self.hits = Hits.joined([self.hits, hits._replace(path=samples.path[hits.path])])
        for k, nodes in enumerate(driver.nodes() if driver.store.is_kept else ()):
            number = self.problem.paths[samples.path[k]]
            self.own_interpolants.append((number, driver.interpolant(k, nodes)))

    def add_to(self, result: Result, drifting: Diverged | None = None) -> None:
        """List the paths that failed, and which of the ``drifting`` ones have gone far."""
        problem = self.problem
        values = self.values[: len(result.t)]
        first = self.problem.paths.start
        for k, outcome in result.outcomes.items():
            if outcome.outputs is not None:
                values[outcome.outputs :, :, k] = np.nan
        if problem.options.needs_nodes:
            outcome, hits = result[0], self.hits
            outcome.sample_hits = () if hits is None else (hits._replace(path=hits.path + first),)
            outcome.sample_interpolants = tuple(self.interpolants)
            outcome.own_interpolants = tuple(self.own_interpolants)
        if self.has_failed.any():
            failed = values[:, :, self.has_failed]
            is_finite = np.isfinite(failed).all(axis=1, keepdims=True)
            values[:, :, self.has_failed] = np.where(is_finite, failed, np.nan)
        for k in np.flatnonzero(self.has_failed.any(axis=1)).tolist():
            result[k].failed = tuple((first + np.flatnonzero(self.has_failed[k])).tolist())
        if drifting is not None and len(drifting.t):
            members, paths = drifting.member, drifting.path
            distance = np.abs(values[..., members, paths] - result.y[..., members])
            is_far = (distance > checks.limits(problem, result.y, checks.FAR)[:, members]).any(
                axis=(0, 1)
            )
            is_far &= ~self.has_failed[members, paths]
            for k in set(members[is_far].tolist()).difference(result.failures):
                result[k].drifted = tuple((first + paths[is_far & (members == k)]).tolist())
        result.paths = values
        if not problem.options.keep_paths:
            result.statistics()
            result.paths = None
