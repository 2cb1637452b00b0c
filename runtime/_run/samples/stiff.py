"""The sample paths of adaptive members that have met stiffness, or have resets.

No path can share the noise-free path's steps here: one that is late reaches a relaxation jump where
the steps are long, or has its reset at another time. So coherent paths are blends of that path and
the second solve, and independent paths take steps of their own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._backends.backend import Backend
from ..._kernels.noise.normals import LARGEST_NORMAL, path_normals
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.blend import Alignment, Blend, aligned, aligned_at_resets
from ..._results.hits import Hits
from ..._results.result import Nodes, Result
from ..driver import Driver
from ..error import checks
from ..events import Search, zeros_among
from ..further import Limits
from ..progress import Report
from ..resets import time_pairs
from .diverged import Diverged, Samples

_NEGLIGIBLE = 1000  # atol
_VALUES_AT_ONCE = 2**17


@dataclass
class StiffSamples:
    """The noise-free paths with their errors, as plain data for samples anywhere."""

    noise_free: Result
    limits: Limits
    alignments: list[Alignment]  # by member, if the noise is coherent
    errors: Array  # at the output times, likewise

    @classmethod
    def of(
        cls,
        first: Driver,
        nodes: list[Nodes],
        second: Result | None,
        members: Array,
        result: Result,
        limits: Limits,
    ) -> Self:
        problem, alignments = first.problem, list[Alignment]()
        if second is None or not problem.options.noise.coherent:
            return cls(result, limits, [], np.zeros(0))
        largest_z = LARGEST_NORMAL * max(problem.options.scale, 1)
        for k in members.tolist():
            better = second[k].interpolant
            negligible = _NEGLIGIBLE * problem.of_member(k).tolerances.atol
            assert better is not None
            own = first.interpolant(k, nodes[k])
            if problem.options.reset_count:
                hits = result.outcome(len(alignments)).hits, second[k].hits
                alignments.append(aligned_at_resets(own, better, *time_pairs(problem, *hits)))
            else:
                alignments.append(aligned(own, better, negligible, largest_z))
        return cls(result, limits, alignments, second.y[..., members] - result.y)

    def take(self, problem: Problem, backend: Backend, report: Report) -> Result:
        """The result with the problem's sample paths."""
        result, options = self.noise_free.of_members(np.arange(problem.members)), problem.options
        shape = problem.members, len(problem.paths)
        samples = Samples(
            problem, result.y[..., None].repeat(shape[1], axis=3), np.zeros(shape, bool)
        )
        samples.hits = Hits.none(problem.system.size) if options.events else None
        drifting = None
        if options.noise.coherent:
            drifting = self._blend(
                samples, backend, options.scale * path_normals(problem.key, problem.paths)
            )
            samples.take_own_steps(backend, self.limits, drifting, report)
        elif options.noise.independent:
            member, path = np.indices(shape).reshape(2, -1)
            y0, start = np.broadcast_to(problem.y0, result.y.shape[1:]).T, problem.times.span[0]
            z, t = np.full(len(path), options.scale), np.full(len(path), start)
            samples.take_own_steps(
                backend, self.limits, Diverged(member, path, z, 0 * path, t, y0[member]), report
            )
            samples.interpolants = [own for _, own in samples.own_interpolants]
        else:
            hits, interpolant = result.outcome(0).hits, result.outcome(0).interpolant
            samples.hits = hits and Hits.joined([_of_path(hits, k) for k in range(shape[1])])
            samples.interpolants = [interpolant] * shape[1] if interpolant else []
        samples.add_to(result, drifting)
        return result

    def _blend(self, samples: Samples, backend: Backend, z: Array) -> Diverged:
        """Fill in the coherent paths. Returns those that must go on by their own steps."""
        problem, times, strays = samples.problem, self.limits.output_times, []
        samples.values += self.errors[..., None] * z
        for member, alignment in enumerate(self.alignments):
            _shift(alignment, z, times, samples.values[:, :, member])
            # At each node, the largest z of the paths that have stayed near so far.
            with np.errstate(all="ignore"):
                limits = checks.limits(problem.of_member(member), alignment.u.y, checks.MEANINGLESS)
                room = np.where(alignment.gap == 0, np.inf, limits / np.abs(alignment.gap))
            largest_z = np.minimum.accumulate(np.nan_to_num(room, nan=0.0).min(axis=(1, 2)))
            goes_on = ~(largest_z[-1] > np.abs(z))
            if problem.options.dense_output or problem.options.observed:
                goes_on |= self._observe(samples, backend, list(map(alignment.path, z)))
            for path in np.flatnonzero(goes_on).tolist():
                node = max(int((largest_z > abs(z[path])).sum()) - 1, 0)
                node *= not problem.options.reset_count  # the events need their history
                blend = alignment.path(z[path])
                strays.append((member, path, z[path], node, blend.t[node], blend.y[node, :, 0]))
        return Diverged(*map(np.array, zip(*strays, strict=True) if strays else [()] * 6))

    def _observe(self, samples: Samples, backend: Backend, blends: list[Blend]) -> Array:
        """Keep their interpolants and events. Returns which are late for a terminal event."""
        problem, is_late = samples.problem, np.zeros(len(blends), bool)
        samples.interpolants += blends * problem.options.dense_output
        if problem.options.observed:
            hits, has_stopped = [], self.noise_free.outcome(0).stopped_at is not None
            for path, blend in enumerate(blends):
                search = Search(problem, backend, 1)
                search.feed(blend)
                hits.append(_of_path(zeros_among(search.hits), path))
                is_late[path] = has_stopped and np.isnan(search.ended_at[0])
            samples.hits = Hits.joined(hits)
        return is_late


def _of_path(hits: Hits, path: int) -> Hits:
    return hits._replace(path=np.full(len(hits.t), path))


def _shift(alignment: Alignment, z: Array, times: Array, values: Array) -> None:
    """Write the outputs at which the paths are shifted in time."""
    if alignment.shift.any():
        after, theta = alignment.u.steps_at(times)
        is_shifted = ((alignment.shift[after - 1] != 0) & (theta < 1)) | (
            alignment.shift[after] != 0
        )
        rows = np.flatnonzero(is_shifted)
        width = max(_VALUES_AT_ONCE // (len(rows) * values.shape[1] + 1), 1)
        for first in range(0, len(z) if len(rows) else 0, width):
            paths = slice(first, first + width)
            values[rows, :, paths] = alignment.paths_at(z[paths], times[rows])
