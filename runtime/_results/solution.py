"""What `solve` returns: a view of a `Result` in the shapes that SciPy uses."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem.checks import per_component
from .._problem.floats import Array
from .._problem.system import as_complex, complex_std
from . import messages
from .dense import DenseOutput
from .result import Description, Hit, Result, hit_errors


class Arrays:
    """The arrays that one solution and a batch have in common."""

    def __init__(self, result: Result, description: Description, members: int | slice) -> None:
        self._result, self._description = result, description
        has_switched = description.method == "adams" and result.has_used_bdf(members)
        self.method: str = "adams and bdf" if has_switched else description.method
        self.backend: str = description.backend
        self.step: float | None = result.step
        self.nfev: int = result.work.nfev + 1  # one call checks the shape
        self.njev: int = result.work.njev
        self.nlu: int = result.work.nlu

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
        return self._derivatives()[..., : -len(self._description.y0), :, :]

    @property
    def dy_dy0(self) -> Array:
        """And by each initial value: (dim, dim, n). Both need ``sensitivities=True``."""
        return self._derivatives()[..., -len(self._description.y0) :, :, :]

    def _derivatives(self) -> Array:
        if self._result.sensitivities is None:
            raise AttributeError("solve with sensitivities=True to have the derivatives")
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
        self._member = member
        failure = result.failures.get(member)
        self.t: Array = result.t if failure is None else result.t[: failure[1]]
        self.success: bool = failure is None and member not in result.failed
        self.status: int = -1 if not self.success else 0 if result.stopped_at is None else 1

    def _select(self, values: Array) -> Array:
        return values[: len(self.t), :, self._member].T

    @property
    def message(self) -> str:
        """How the run ended, with any warning."""
        return messages.summary(self._result, self._description, self._member)

    @property
    def failed_paths(self) -> Array:
        """The numbers of the paths that stopped being finite."""
        return np.array(self._result.failed.get(self._member, []), dtype=int)

    @property
    def drifted_paths(self) -> Array:
        """The numbers of the paths that drifted so far that they took steps of their own."""
        return np.array(self._result.drifted.get(self._member, []), dtype=int)

    @property
    def grid(self) -> Array | None:
        """The times that adaptive steps went through."""
        if self._result.nodes is None:
            return None
        t, order = self._result.nodes
        return np.append(t[0], t[order > 0])

    @property
    def orders(self) -> Array | None:
        """The order of each adaptive step."""
        if self._result.nodes is None:
            return None
        order = self._result.nodes[1]
        return np.asarray(order[order > 0], dtype=int)

    @property
    def methods(self) -> Array | None:
        """The family of each adaptive step: "adams" or "bdf"."""
        orders = self.orders
        if orders is None:
            return None
        steps = self._result.bdf_steps
        return np.where(orders < 0 if steps is None else steps[: len(orders)], "bdf", "adams")

    @cached_property
    def sol(self) -> DenseOutput | None:
        """With ``dense_output=True``, the solution as a function of time."""
        return (
            None
            if self._result.interpolant is None
            else DenseOutput(self._result, self._description)
        )

    @property
    def t_events(self) -> list[Array] | None:
        """For each event function, the times of its events on the noise-free path."""
        return self._events(self._result.hits, 1, "t", 0)

    @property
    def y_events(self) -> list[Array] | None:
        """The states there: (events, dim)."""
        return self._events(self._result.hits, 1, "state", 0)

    @property
    def t_events_error(self) -> list[Array] | None:
        """The exact times minus `t_events`, by the estimate. NaN for an event that it lacks."""
        return self._event_errors("t")

    @property
    def y_events_error(self) -> list[Array] | None:
        """The same for `y_events`."""
        return self._event_errors("state")

    def _event_errors(self, field: str) -> list[Array] | None:
        if self._result.corrected is None:
            raise AttributeError("solve with estimate_error=True to have the errors of events")
        return self._events(hit_errors(self._result.hits, self._result.corrected_hits), 1, field, 0)

    @property
    def sample_t_events(self) -> list[Array] | None:
        """Each path's own event times: (samples, events), with NaN where a path had fewer."""
        return self._events(self._result.sample_hits, self._description.samples, "t", slice(None))

    @property
    def sample_y_events(self) -> list[Array] | None:
        """The states there: (samples, events, dim)."""
        return self._events(
            self._result.sample_hits, self._description.samples, "state", slice(None)
        )

    def _events(self, hits: list[Hit], paths: int, field: str, which: Any) -> list[Array] | None:
        if self._description.events is None:
            return None
        lists: list[list[list[Any]]] = [
            [[] for _ in range(paths)] for _ in range(self._description.events)
        ]
        for hit in hits:
            lists[hit.event][hit.path].append(getattr(hit, field))
        tables = []
        for rows in lists:
            shape = () if field == "t" else (len(self._description.y0),)
            table = np.full((paths, max(map(len, rows), default=0), *shape), np.nan)
            for path, row in enumerate(rows):
                table[path, : len(row)] = np.reshape(row, (len(row), *shape))
            tables.append(
                (as_complex(table, -1) if shape and self._description.is_complex else table)[which]
            )
        return tables

    def horizon(self, tolerance: ArrayLike | None = None) -> float:
        """The first time in `t` at which the spread exceeds the tolerance, or infinity if none.

        The tolerance is a number, or one for each component, with ``inf`` for those to ignore.
        The spread is `std`, or without samples the size of `error_estimate`. With no tolerance,
        it is the time from which that estimate leaves the answer no correct digit.
        """
        if tolerance is None:
            if self._result.corrected is None:
                raise ValueError("give a tolerance, or solve with estimate_error=True")
            return self._result.lost.get(self._member, self._end_of_trust())
        limits = per_component("tolerance", np.asarray(tolerance, dtype=float), len(self.y))
        if not (limits >= 0).all():
            raise ValueError(f"tolerance must be zero or positive, got {tolerance!r}")
        beyond = ~(self._spread() <= limits[:, None]).all(axis=0)
        if beyond.any():
            return float(self.t[beyond.argmax()])
        return self._end_of_trust()

    def _end_of_trust(self) -> float:
        if self._member in self._result.failures and len(self.t):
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
