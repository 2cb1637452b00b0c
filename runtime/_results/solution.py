"""What `solve` and `solve_batch` return: views of an `Outcome` in the shapes that SciPy uses."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._problem.job import Job
from .._problem.options import per_component
from .._problem.system import Array, as_complex, complex_std
from .._run.events import Hit
from .dense import DenseOutput
from .result import Outcome

_MOST_NAMED = 10


class Run(NamedTuple):
    """An outcome with the facts of its job. It holds none of the user's functions."""

    outcome: Outcome
    backend: str
    method: str
    noise: str
    scale: float
    samples: int
    y0: Array
    is_complex: bool
    events: int | None

    @staticmethod
    def of(job: Job, outcome: Outcome, backend: str) -> "Run":
        options = job.options
        events = None if options.events is None else len(options.events)
        noise = (options.noise, options.scale, options.samples)
        return Run(outcome, backend, job.scheme.name, *noise, job.y0, job.system.is_complex, events)


def warnings_of(run: Run) -> list[str]:
    """One warning of each kind, however many members share it."""
    outcome, messages = run.outcome, []
    drift = {
        member: _drift_message(paths, run.samples) for member, paths in outcome.drifted.items()
    }
    for by_member in (outcome.warnings, drift):
        if by_member:
            members = sorted(by_member)
            where = f" (in members {_listed(members)})" if outcome.y.shape[2] > 1 else ""
            messages.append(by_member[members[0]] + where)
    return messages


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:_MOST_NAMED])) + (", ..." if numbers[_MOST_NAMED:] else "")


def _drift_message(paths: list[int], samples: int) -> str:
    return (
        f"{len(paths)} of {samples} paths ({_listed(paths)}) drifted so far from the noise-free "
        "one that its steps no longer suit them. Tighten the tolerances, or shorten the span"
    )


class _Result:
    """The arrays that one solution and a batch have in common."""

    def __init__(self, run: Run) -> None:
        self._run, self._outcome = run, run.outcome
        self.method: str = run.method
        self.backend: str = run.backend
        self.step: float | None = run.outcome.step
        self.nfev: int = run.outcome.nfev + 1  # one call checks the shape

    def _select(self, values: Array) -> Array:
        """From (times, size, members, ...) to the public order of axes."""
        raise NotImplementedError

    def _public(self, values: Array) -> Array:
        selected = self._select(values)
        return as_complex(selected, -2) if self._run.is_complex else selected

    @property
    def y(self) -> Array:
        """The noise-free path, which is the classical method's answer: (dim, n)."""
        return self._public(self._outcome.y)

    @cached_property
    def samples(self) -> Array:
        """The random paths: (samples, dim, n). A failed path is NaN from its failure on."""
        paths = self._outcome.paths
        if paths is None and self._run.samples:
            raise AttributeError("the paths were not kept; solve with keep_paths=True")
        return self._public(np.empty((*self._outcome.y.shape, 0)) if paths is None else paths)

    @cached_property
    def mean(self) -> Array:
        """The mean of the paths that are finite at each time, or `y` if there are no samples."""
        outcome = self._outcome
        return self._public(
            outcome.statistics().mean(outcome.y) if self._run.samples else outcome.y
        )

    @cached_property
    def std(self) -> Array:
        """Their standard deviation, with n - 1 as divisor. NaN with fewer than two paths."""
        outcome, run = self._outcome, self._run
        std = self._select(outcome.statistics().std(outcome.y, run.y0, run.scale))
        return complex_std(std) if run.is_complex else std

    @cached_property
    def error_estimate(self) -> Array:
        """The signed estimate of the exact solution minus `y`. Needs ``estimate_error=True``."""
        if self._outcome.probe is None:
            raise AttributeError("solve with estimate_error=True to have the error_estimate")
        return self._public(self._outcome.probe - self._outcome.y)

    def quantile(self, q: ArrayLike) -> Array:
        """Quantiles of the paths that are finite at each time. The axes of q come first."""
        if self._run.is_complex:
            raise TypeError(
                "complex paths have no quantiles; take those of samples.real or abs(samples)"
            )
        if not self._run.samples or self._outcome.paths is None:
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


class Solution(_Result):
    """The answer of `solve`. ``success`` is false if the noise-free path or any other failed."""

    def __init__(self, run: Run, member: int) -> None:
        super().__init__(run)
        outcome, self._member = run.outcome, member
        failure = outcome.failures.get(member)
        self.t: Array = outcome.t if failure is None else outcome.t[: failure[1]]
        self.success: bool = failure is None and member not in outcome.failed
        self.status: int = -1 if not self.success else 0 if outcome.stopped_at is None else 1

    def _select(self, values: Array) -> Array:
        return values[: len(self.t), :, self._member].T

    @property
    def message(self) -> str:
        """How the run ended, with any warning."""
        outcome, member = self._outcome, self._member
        if member in outcome.failures:
            text = outcome.failures[member][0]
        elif outcome.stopped_at is not None:
            text = f"A terminal event ended the run at t = {outcome.stopped_at:.10g}."
        else:
            text = "The solver reached the end of the span."
        if failed := outcome.failed.get(member):
            text += f" {len(failed)} of {self._run.samples} paths ({_listed(failed)}) failed"
            if (
                outcome.paths is not None
                and (lost := np.isnan(self.samples[failed]).any(axis=(0, 1))).any()
            ):
                text += f", the first by t = {self.t[lost][0]:g}"
            text += ": they blew up, left the domain of fun, or were unstable at this step."
        if member in outcome.warnings:
            text += f" Warning: {outcome.warnings[member]}."
        if member in outcome.drifted:
            text += f" Warning: {_drift_message(outcome.drifted[member], self._run.samples)}."
        return text

    @property
    def failed_paths(self) -> Array:
        """The numbers of the paths that stopped being finite."""
        return np.array(self._outcome.failed.get(self._member, []), dtype=int)

    @property
    def drifted_paths(self) -> Array:
        """The numbers of the paths for which the adaptive steps were far too long."""
        return np.array(self._outcome.drifted.get(self._member, []), dtype=int)

    @property
    def grid(self) -> Array | None:
        """The times that adaptive steps went through."""
        return None if self._outcome.grid is None else self._outcome.grid[:, 0]

    @property
    def orders(self) -> Array | None:
        """The order of each adaptive step."""
        return None if self._outcome.grid is None else self._outcome.grid[1:, 1].astype(int)

    @cached_property
    def sol(self) -> DenseOutput | None:
        """With ``dense_output=True``, the solution as a function of time."""
        run = self._run
        return (
            DenseOutput(run.outcome, run.y0, run.scale, run.is_complex)
            if run.outcome.curves
            else None
        )

    @property
    def t_events(self) -> list[Array] | None:
        """For each event function, the times of its events on the noise-free path."""
        return self._events(self._outcome.hits, 1, "t", 0)

    @property
    def y_events(self) -> list[Array] | None:
        """The states there: (events, dim)."""
        return self._events(self._outcome.hits, 1, "state", 0)

    @property
    def sample_t_events(self) -> list[Array] | None:
        """Each path's own event times: (samples, events), with NaN where a path had fewer."""
        return self._events(self._outcome.sample_hits, self._run.samples, "t", slice(None))

    @property
    def sample_y_events(self) -> list[Array] | None:
        """The states there: (samples, events, dim)."""
        return self._events(self._outcome.sample_hits, self._run.samples, "state", slice(None))

    def _events(self, hits: list[Hit], paths: int, field: str, which: Any) -> list[Array] | None:
        if self._run.events is None:
            return None
        lists: list[list[list[Any]]] = [[[] for _ in range(paths)] for _ in range(self._run.events)]
        for hit in hits:
            lists[hit.event][hit.path].append(getattr(hit, field))
        tables = []
        for rows in lists:
            shape = () if field == "t" else (len(self._run.y0),)
            table = np.full((paths, max(map(len, rows), default=0), *shape), np.nan)
            for path, row in enumerate(rows):
                table[path, : len(row)] = np.reshape(row, (len(row), *shape))
            tables.append(
                (as_complex(table, -1) if shape and self._run.is_complex else table)[which]
            )
        return tables

    def horizon(self, tolerance: ArrayLike) -> float:
        """The first time in `t` at which the spread exceeds the tolerance, or infinity if none.

        The tolerance is a number, or one for each component, with ``inf`` for those to ignore.
        The spread is `std`, or without samples the size of `error_estimate`.
        """
        limits = per_component("tolerance", np.asarray(tolerance, dtype=float), len(self.y))
        if not (limits >= 0).all():
            raise ValueError(f"tolerance must be zero or positive, got {tolerance!r}")
        beyond = ~(self._spread() <= limits[:, None]).all(axis=0)
        if beyond.any():
            return float(self.t[beyond.argmax()])
        if self._member in self._outcome.failures and len(self.t):
            return float(self.t[-1])
        return -np.inf if len(self.t) and self.t[-1] < self.t[0] else np.inf

    def _spread(self) -> Array:
        if self._run.samples > 1:
            return self.std
        if self._outcome.probe is None:
            raise ValueError("there is no spread: solve with samples > 1 or estimate_error=True")
        return np.abs(self.error_estimate)

    def __repr__(self) -> str:
        run = self._run
        steps = "adaptive steps" if self.step is None else f"step {self.step:g}"
        paths = f"{run.samples} {run.noise} paths" if run.samples else "no samples"
        lines = [
            f"Solution: {self.method}, {steps}, {paths}, {self.backend} back end",
            self.message,
        ]
        if len(self.t):
            lines.append(
                f"t: {len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}; nfev: {self.nfev}"
            )
            ends = [("y", self.y, 8), *([("std", self.std, 2)] if run.samples > 1 else [])]
            if self._outcome.probe is not None:
                ends.append(("error_estimate", self.error_estimate, 2))
            for name, values, digits in ends:
                shown = ", ".join(f"{x:.{digits}g}" for x in values[:6, -1])
                lines.append(f"{name} at the end: [{shown}{', ...' * (len(values) > 6)}]")
        return "\n  ".join(lines)


class Batch(_Result):
    """The answer of `solve_batch`. Its arrays have one more axis, in front, for the members.

    ``batch[k]`` is member k's `Solution`. A failed member is NaN from its failure on.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.t: Array = run.outcome.t
        self.failed_members: Array = np.array(
            sorted({*run.outcome.failures, *run.outcome.failed}), dtype=int
        )
        self.success: bool = not len(self.failed_members)
        self.status: int = 0 if self.success else -1

    def _select(self, values: Array) -> Array:
        return values.transpose(*range(2, values.ndim), 1, 0)

    @property
    def message(self) -> str:
        """How the run ended."""
        if self.success:
            return " ".join(["Every member reached the end of the span.", *warnings_of(self._run)])
        failed = self.failed_members.tolist()
        first = self[failed[0]].message
        return (
            f"{len(failed)} of {len(self)} members ({_listed(failed)}) failed. The first: {first}"
        )

    def __len__(self) -> int:
        return int(self._outcome.y.shape[2])

    def __getitem__(self, member: int) -> Solution:
        return Solution(self._run, range(len(self))[member.__index__()])

    def __iter__(self) -> Iterator[Solution]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        head = f"Batch of {len(self)}: {self.method}, {self._run.samples} paths each"
        return f"{head}, {self.backend} back end\n  {self.message}"
