"""Turn the signs of trouble that a fixed-step run has gathered into warnings."""

import numpy as np

from ..._backends.backend import Paths
from ..._kernels.fixed.fixed_steps import NoiseFree
from ..._kernels.state import names_of
from ..._problem.grid import Segment
from ..._problem.problem import Problem
from ..._results.result import Result
from . import stability

FIXED = names_of(NoiseFree)
_MOST_DIAGNOSED = 20  # members of a batch; each diagnosis calls fun in Python
_GROWTH_CHECKS = 8  # outputs of a member
_LEAST_UNSTABLE, _LEAST_GROWTH = 1e-9, 0.5  # of hλ
_SIGNS = (FIXED.monitor.rough_since, FIXED.short_segments.stiffness)
_IMPLICIT_SIGNS = (*_SIGNS, FIXED.newton.growth_bound, FIXED.monitor.collapsed_after)


def has_signs(problem: Problem, paths: Paths) -> bool:
    names = _IMPLICIT_SIGNS if problem.method.implicit else _SIGNS
    return any(any(paths.numbers(name)) for name in names)


class Signs:
    """Each method gives warnings by member."""

    def __init__(
        self, problem: Problem, paths: Paths, result: Result, stopped_at: float | None
    ) -> None:
        assert problem.times.grid is not None
        self._problem, self._paths, self._grid = problem, paths, problem.times.grid
        self._result, self._stopped_at = result, stopped_at

    def warnings(self, jumps: dict[int, float]) -> dict[int, str]:
        """The most telling one for each member."""
        found = self._transients() | self._short_segments() | self._damped_growth()
        found |= self._rough_errors()
        for member, t in jumps.items():
            if self._precedes_the_end(t):
                found[member] = (
                    f"fun jumps at t = {t:g}, so the step is too coarse there and the error bars "
                    f"are unreliable near t = {t:g} and after. Leave out the step for adaptive "
                    "ones, name the time in discontinuities, or use a much smaller step"
                )
        return found

    def _precedes_the_end(self, t: float) -> bool:
        return (
            self._stopped_at is None or (t - self._stopped_at) * self._problem.times.direction <= 0
        )

    def _place(self, steps: int, segment: Segment) -> float:
        return min(max(self._grid.time_after(steps), segment.low), segment.high)

    def _rough_errors(self) -> dict[int, str]:
        since = self._paths.get(FIXED.monitor.rough_since)
        y = self._paths.get(FIXED.monitor.rough_y)
        warnings = {}
        for rank, member in enumerate(np.flatnonzero(since).tolist()):
            segment = self._grid.segment_of(int(since[member]))
            t = self._place(int(since[member]) - 1, segment)
            if self._precedes_the_end(t) and rank < _MOST_DIAGNOSED:
                warnings[member] = stability.roughness(
                    self._problem, member, t, y[:, member], segment
                )
            elif self._precedes_the_end(t):
                warnings[member] = f"the step is unstable or too coarse near t = {t:g}"
        return warnings

    def _transients(self) -> dict[int, str]:
        """A transient that is over within a step spoils the error bars, though not the answer."""
        options = self._problem.options
        if not (options.estimate_error or any(options.noise)):
            return {}
        after, y = map(self._paths.get, (FIXED.monitor.collapsed_after, FIXED.monitor.collapsed_y))
        warnings = {}
        for rank, member in enumerate(np.flatnonzero(after).tolist()):
            segment = self._grid.segment_of(int(after[member]))
            warning: str | None = f"the step is too coarse for a transient at t = {segment.start:g}"
            if rank < _MOST_DIAGNOSED:
                t = self._place(int(after[member]), segment)
                warning = stability.transient(self._problem, member, t, y[:, member], segment)
            if warning and self._precedes_the_end(segment.start):
                warnings[member] = warning
        return warnings

    def _short_segments(self) -> dict[int, str]:
        """Look closely at the stiffest members. Any stiffer than an unstable one is unstable."""
        short = FIXED.short_segments
        stiffness, earlier, y = map(
            self._paths.get, (short.stiffness, short.earlier_steps, short.y)
        )
        ranked = [k for k in np.argsort(-stiffness).tolist() if stiffness[k] > _LEAST_UNSTABLE]
        # Some from each level of stiffness, to tell where the instability begins.
        chosen = {
            *ranked[: _MOST_DIAGNOSED // 2],
            *ranked[:: 2 * len(ranked) // _MOST_DIAGNOSED + 1],
        }
        warnings: dict[int, str] = {}
        is_unstable = False
        for member in reversed(ranked):
            segment = self._grid.segment_of(int(earlier[member]) + 1)
            t = self._place(segment.earlier_steps, segment)
            warning = f"the step is unstable near t = {t:g}" if is_unstable else None
            if member in chosen:
                warning = stability.instability(self._problem, member, t, y[:, member], segment)
                is_unstable = warning is not None
            if warning and self._precedes_the_end(t):
                warnings[member] = warning
        return warnings

    def _damped_growth(self) -> dict[int, str]:
        """An implicit method damps a mode that grows or turns much within one step."""
        result = self._result
        problem, bounds = self._problem, self._paths.get(FIXED.newton.growth_bound)
        ranked = [k for k in np.argsort(-bounds).tolist() if bounds[k] > _LEAST_GROWTH]
        rows = np.unique(
            np.linspace(0, len(result.t) - 1, min(len(result.t), _GROWTH_CHECKS)).astype(int)
        )
        warnings = {}
        for member in ranked[:_MOST_DIAGNOSED]:
            start = (problem.times.span[0], problem.y0[:, member % problem.y0.shape[1]])
            for t, y in (
                start,
                *zip(result.t[rows].tolist(), result.y[rows, :, member], strict=True),
            ):
                segment = self._grid.segment_at(t)
                t = min(max(t, segment.low), segment.high)
                if np.isfinite(y).all() and (
                    warning := stability.damping(problem, member, t, y, segment.h)
                ):
                    warnings[member] = warning
                    break
            else:
                segment, y0 = self._grid.segments[0], start[1]
                sizes = np.fmax(
                    np.fmax.reduce(np.abs(result.y[..., member]), initial=0), np.abs(y0)
                )
                t, sizes = self._place(0, segment), sizes + 1e-6 * sizes.max()
                if warning := stability.damped_oscillation(
                    problem, member, t, y0, segment.h, sizes
                ):
                    warnings[member] = warning
        return warnings
