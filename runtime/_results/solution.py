"""What `solve` returns: a view of a `Result` in the shapes that SciPy uses."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.model import EVALUATIONS, FACTORISATIONS, JACOBIANS
from .._problem.checks import per_component
from .._problem.floats import Array
from .._problem.grid import times_within
from .._problem.method import FAMILY_NAMES
from .._problem.system import as_complex, complex_std
from . import messages
from .dense import DenseOutput
from .hits import Hits
from .result import Description, Result


class Arrays:
    """The arrays that one solution and a batch have in common."""

    def __init__(self, result: Result, description: Description, members: int | slice) -> None:
        self._result, self._description = result, description
        has_switched = description.method == "adams" and result.has_used_bdf(members)
        self.method: str = "adams and bdf" if has_switched else description.method
        self.backend: str = description.backend
        self.step: float | None = result.step
        self._members = members

    @cached_property
    def nfev(self) -> int:
        """The evaluations of fun for the noise-free path, or the most of any member."""
        return self._work(EVALUATIONS) + 1  # one call checks the shape

    @cached_property
    def njev(self) -> int:
        return self._work(JACOBIANS)

    @cached_property
    def nlu(self) -> int:
        return self._work(FACTORISATIONS)

    def _work(self, kind: int) -> int:
        counts = self._result.work[kind, self._members]
        return int(counts.max() if counts.ndim else counts)

    def _select(self, values: Array) -> Array:
        """From (times, size, members, ...) to the public order of axes."""
        raise NotImplementedError

    def _public(self, values: Array) -> Array:
        selected = self._select(values)
        return as_complex(selected, -2) if self._description.is_complex else selected

    @property
    def y(self) -> Array:
        """The noise-free path, which is the classical method's answer: (dim, n)."""
        return self._public(self._result.y)

    @cached_property
    def samples(self) -> Array:
        """The random paths: (samples, dim, n). A failed path is NaN from its failure on."""
        paths = self._result.paths
        if paths is None and self._description.samples:
            raise AttributeError("the paths were not kept; solve with keep_paths=True")
        return self._public(np.empty((*self._result.y.shape, 0)) if paths is None else paths)

    @cached_property
    def mean(self) -> Array:
        """The mean of the paths that are finite at each time, or `y` if there are no samples."""
        result = self._result
        return self._public(
            result.statistics().mean(result.y) if self._description.samples else result.y
        )

    @cached_property
    def std(self) -> Array:
        """Their standard deviation, with n - 1 as divisor. NaN with fewer than two paths."""
        result, description = self._result, self._description
        std = self._select(result.statistics().std(result.y, description.y0, description.scale))
        return complex_std(std) if description.is_complex else std

    @cached_property
    def error_estimate(self) -> Array:
        """The signed estimate of the exact solution minus `y`. Needs ``estimate_error=True``."""
        if self._result.corrected is None:
            raise AttributeError("solve with estimate_error=True to have the error_estimate")
        return self._public(self._result.corrected - self._result.y)

    @property
    def dy_dargs(self) -> Array:
        """The derivatives of `y` by each number in args: (numbers, dim, n)."""
        both = self._derivatives("args")
        starts = len(self._description.y0) * ("y0" in self._description.sensitivities)
        return both[..., : both.shape[-3] - starts, :, :]

    @property
    def dy_dy0(self) -> Array:
        """And by each initial value: (dim, dim, n). Both need the option ``sensitivities``."""
        return self._derivatives("y0")[..., -len(self._description.y0) :, :, :]

    def _derivatives(self, by: str) -> Array:
        if self._result.sensitivities is None or by not in self._description.sensitivities:
            raise AttributeError(f"solve with sensitivities=True to have the derivatives by {by}")
        return self._select(np.moveaxis(self._result.sensitivities, 1, -1))

    def quantile(self, q: ArrayLike) -> Array:
        """Quantiles of the paths that are finite at each time. The axes of q come first."""
        if self._description.is_complex:
            raise TypeError(
                "complex paths have no quantiles; take those of samples.real or abs(samples)"
            )
        if not self._description.samples or self._result.paths is None:
            raise ValueError("quantiles need paths: solve with samples > 0 and keep_paths=True")
        levels = np.asarray(q, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1, got {q!r}")
        lost = np.isnan(self.samples)
        if not lost.any():
            return np.asarray(np.quantile(self.samples, levels, axis=-3))
        nowhere = lost.all(axis=-3)
        filled = np.where(np.expand_dims(nowhere, -3), 0, self.samples)
        return np.where(nowhere, np.nan, np.nanquantile(filled, levels, axis=-3))


class Solution(Arrays):
    """The answer of `solve`. ``success`` is false if the noise-free path or any other failed."""

    def __init__(self, result: Result, description: Description, member: int) -> None:
        super().__init__(result, description, member)
        self._member, outcome = member, result.outcome(member)
        self._outcome = outcome
        self.t: Array = result.times_of(member)
        self.success: bool = outcome.failure is None and not outcome.failed
        self.status: int = -1 if not self.success else 0 if outcome.stopped_at is None else 1

    def _select(self, values: Array) -> Array:
        return values[: len(self.t), :, self._member].T

    @property
    def message(self) -> str:
        """How the run ended, with any warning."""
        return messages.summary(self._result, self._description, self._member)

    @property
    def failed_paths(self) -> Array:
        """The numbers of the paths that stopped being finite."""
        return np.array(self._outcome.failed, dtype=int)

    @property
    def drifted_paths(self) -> Array:
        """The numbers of the paths that drifted so far that they took steps of their own."""
        return np.array(self._outcome.drifted, dtype=int)

    @property
    def grid(self) -> Array | None:
        """The times that adaptive steps went through."""
        nodes = self._outcome.nodes
        return nodes and np.append(nodes.t[0], nodes.t[nodes.order > 0])

    @property
    def orders(self) -> Array | None:
        """The order of each adaptive step."""
        nodes = self._outcome.nodes
        return nodes and np.asarray(nodes.order[nodes.order > 0], dtype=int)

    @property
    def methods(self) -> Array | None:
        """The family of each adaptive step: "adams" or "bdf"."""
        nodes = self._outcome.nodes
        return nodes and np.take(FAMILY_NAMES, nodes.families()[nodes.order > 0])

    @cached_property
    def sol(self) -> DenseOutput | None:
        """With ``dense_output=True``, the solution as a function of time."""
        if self._outcome.interpolant is None:
            return None
        return DenseOutput(self._outcome, self._description, self._member)

    @cached_property
    def _hits(self) -> list[Hits] | None:
        return self._by_event(self._outcome.hits)

    @cached_property
    def _hit_errors(self) -> list[Hits] | None:
        if self._result.corrected is None:
            raise AttributeError("solve with estimate_error=True to have the errors of events")
        corrected = self._by_event(self._outcome.corrected_hits)
        return self._hits and list(map(Hits.errors, self._hits, corrected or ()))

    @cached_property
    def _sample_hits(self) -> list[Hits] | None:
        parts = self._outcome.sample_hits
        return self._by_event(Hits.joined(parts) if parts else None)

    def _by_event(self, hits: Hits | None) -> list[Hits] | None:
        count = self._description.events
        return None if count is None else self._by_function(hits)[:count]

    def _by_function(self, hits: Hits | None) -> list[Hits]:
        """The user's events, and then the triggers of resets."""
        hits, description = hits or Hits.none(len(self._description.y0)), self._description
        count = (description.events or 0) + (description.resets or ()).count(None)
        return hits.grouped(hits.event, count)

    @property
    def t_resets(self) -> list[Array] | None:
        """For each pair in ``resets``, the times at which it changed the noise-free path."""
        if self._description.resets is None:
            return None
        outcome, (start, end) = self._outcome, self._description.span
        end = next(t for t in (outcome.failed_at, outcome.stopped_at, end) if t is not None)
        triggers = iter(self._by_function(outcome.hits)[self._description.events or 0 :])
        return [
            next(triggers).t
            if times is None
            else np.array(sorted(times_within((start, end), times), reverse=end < start))
            for times in self._description.resets
        ]

    @property
    def t_resets_error(self) -> list[Array] | None:
        """The exact times minus `t_resets`, by the estimate. NaN for a reset that it lacks."""
        if self._result.corrected is None:
            raise AttributeError("solve with estimate_error=True to have the errors of resets")
        if self._description.resets is None:
            return None
        own, corrected = map(self._by_function, (self._outcome.hits, self._outcome.corrected_hits))
        errors = iter(list(map(Hits.errors, own, corrected))[self._description.events or 0 :])
        pairs = zip(self._description.resets, self.t_resets or (), strict=True)
        return [next(errors).t if times is None else 0 * t for times, t in pairs]

    def _states(self, hits: Hits) -> Array:
        return as_complex(hits.y, -1) if self._description.is_complex else hits.y

    @property
    def t_events(self) -> list[Array] | None:
        """For each event function, the times of its events on the noise-free path."""
        return None if self._hits is None else [hits.t for hits in self._hits]

    @property
    def y_events(self) -> list[Array] | None:
        """The states there: (events, dim)."""
        return None if self._hits is None else list(map(self._states, self._hits))

    @property
    def t_events_error(self) -> list[Array] | None:
        """The exact times minus `t_events`, by the estimate. NaN for an event that it lacks."""
        return None if self._hit_errors is None else [hits.t for hits in self._hit_errors]

    @property
    def y_events_error(self) -> list[Array] | None:
        """The same for `y_events`."""
        return None if self._hit_errors is None else list(map(self._states, self._hit_errors))

    @property
    def sample_t_events(self) -> list[Array] | None:
        """Each path's own event times: (samples, events), with NaN where a path had fewer."""
        events, paths = self._sample_hits, self._description.samples
        return None if events is None else [hits.by_path(hits.t, paths) for hits in events]

    @property
    def sample_y_events(self) -> list[Array] | None:
        """The states there: (samples, events, dim)."""
        events, paths = self._sample_hits, self._description.samples
        return None if events is None else [x.by_path(self._states(x), paths) for x in events]

    def horizon(self, tolerance: ArrayLike | None = None) -> float:
        """The first time in `t` at which the spread exceeds the tolerance, or infinity if none.

        The tolerance is a number, or one for each component, with ``inf`` for those to ignore.
        The spread is `std`, or without samples the size of `error_estimate`. With no tolerance,
        it is the time from which that estimate leaves the answer no correct digit.
        """
        if tolerance is None:
            if self._result.corrected is None:
                raise ValueError("give a tolerance, or solve with estimate_error=True")
            return self._end_of_trust() if self._outcome.lost_at is None else self._outcome.lost_at
        limits = per_component("tolerance", np.asarray(tolerance, dtype=float), len(self.y))
        if not (limits >= 0).all():
            raise ValueError(f"tolerance must be zero or positive, got {tolerance!r}")
        beyond = ~(self._spread() <= limits[:, None]).all(axis=0)
        if beyond.any():
            return float(self.t[beyond.argmax()])
        return self._end_of_trust()

    def _end_of_trust(self) -> float:
        if self._outcome.failure is not None and len(self.t):
            return float(self.t[-1])
        return -np.inf if len(self.t) and self.t[-1] < self.t[0] else np.inf

    def _spread(self) -> Array:
        if self._description.samples > 1:
            return self.std
        if self._result.corrected is None:
            raise ValueError("there is no spread: solve with samples > 1 or estimate_error=True")
        return np.abs(self.error_estimate)

    def __repr__(self) -> str:
        description = self._description
        steps = "adaptive steps" if self.step is None else f"step {self.step:g}"
        paths = (
            f"{description.samples} {description.noise} paths"
            if description.samples
            else "no samples"
        )
        lines = [
            f"Solution: {self.method}, {steps}, {paths}, {self.backend} back end",
            self.message,
        ]
        if len(self.t):
            lines.append(
                f"t: {len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}; nfev: {self.nfev}"
            )
            ends = [("y", self.y, 8), *([("std", self.std, 2)] if description.samples > 1 else [])]
            if self._result.corrected is not None:
                ends.append(("error_estimate", self.error_estimate, 2))
            for name, values, digits in ends:
                shown = ", ".join(f"{x:.{digits}g}" for x in values[:6, -1])
                lines.append(f"{name} at the end: [{shown}{', ...' * (len(values) > 6)}]")
        return "\n  ".join(lines)
