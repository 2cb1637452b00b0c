"""What a run computed, in the layout of the back ends, and its statistics."""

import operator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._problem.floats import EPS, TINY, Array
from .._problem.problem import Problem, Tolerances
from .interpolant import Interpolant

_VALUES_AT_ONCE = 2**15
_LONG_ROW = 256


class Moments(NamedTuple):
    """Statistics of the finite paths, about the noise-free one. Each is (times, size, members)."""

    number: Array
    shift: Array  # the mean less the noise-free path
    norm: Array  # of the deviations from the mean; its square might underflow or overflow

    @staticmethod
    def of(paths: Array, y: Array) -> "Moments":
        count, rows, centre = (
            paths.shape[-1],
            paths.reshape(y.size, paths.shape[-1]),
            y.reshape(-1, 1),
        )
        (total, squares), ones = np.empty((2, y.size)), np.ones(count)
        buffer = np.empty((max(_VALUES_AT_ONCE // max(count, 1), 1), count))
        with np.errstate(all="ignore"):
            if count >= _LONG_ROW:  # NumPy would copy several rows to its buffer at a time
                np.setbufsize(_LONG_ROW)
            for start in range(0, y.size, len(buffer)):
                part = slice(start, start + len(buffer))
                deviations = np.subtract(rows[part], centre[part], out=buffer[: y.size - start])
                np.vecdot(deviations, ones, out=total[part])
                np.vecdot(deviations, deviations, out=squares[part])
            shift = total / max(count, 1)
            norm = np.sqrt(squares - total * shift)
            moments = np.array([np.full(y.size, float(count)), shift, norm])
            is_plain = (total * shift < 0.9 * squares) & (norm > 1e-140) & (norm < 1e140)
            hard = np.flatnonzero(~is_plain)
            for start in range(0, len(hard), len(buffer)):
                some = hard[start : start + len(buffer)]
                if (deviations := rows[some] - centre[some]).any():
                    moments[:, some] = _with_care(deviations)
        return Moments(*moments.reshape(3, *y.shape))

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets of paths together."""
        number = self.number + other.number
        with np.errstate(all="ignore"):
            gap, share = other.shift - self.shift, other.number / np.maximum(number, 1)
            norm = np.hypot(np.hypot(self.norm, other.norm), gap * np.sqrt(self.number * share))
            return Moments(number, self.shift + gap * share, norm)

    def mean(self, y: Array) -> Array:
        return np.where(self.number > 0, y + self.shift, np.nan)

    def std(self, y: Array, y0: Array, scale: float) -> Array:
        """NaN with fewer than two paths. Once y has moved, never less than its own rounding."""
        std = self.norm / np.sqrt(np.where(self.number > 1, self.number - 1, np.nan))
        rounding = min(scale, 1) * EPS * np.abs(y) * (y != y0)
        return np.asarray(np.maximum(std, rounding))


def _with_care(deviations: Array) -> tuple[Array, Array, Array]:
    """The moments of rows that have gaps, a large mean, or squares beyond the range of floats."""
    is_finite = np.isfinite(deviations)
    number = is_finite.sum(axis=1)
    shift = deviations.sum(axis=1, where=is_finite) / np.maximum(number, 1)
    centred = np.where(is_finite, deviations - shift[:, None], 0)
    scale = np.abs(centred).max(axis=1, initial=TINY)
    centred /= scale[:, None]
    return number, shift, scale * np.sqrt(np.einsum("ik,ik->i", centred, centred))


class Work(NamedTuple):
    """Of one path."""

    nfev: int = 0
    njev: int = 0
    nlu: int = 0

    def plus(self, other: "Work") -> "Work":
        return Work(*map(operator.add, self, other))

    def at_least(self, other: "Work") -> "Work":
        return Work(*map(max, self, other))


class Hit(NamedTuple):
    """An event that a path has met."""

    event: int
    path: int
    t: float
    state: Array


def hit_errors(hits: list[Hit], corrected: list[Hit]) -> list[Hit]:
    """For each hit, its counterpart less itself: the same in number, or else the nearest."""
    errors = []
    for event in sorted({hit.event for hit in hits}):
        ours, theirs = ([hit for hit in each if hit.event == event] for each in (hits, corrected))
        pairs = dict(enumerate(theirs))
        if theirs and len(ours) != len(theirs):
            a, b = (np.array([hit.t for hit in each]) for each in (ours, theirs))
            nearest = [int(np.abs(b - t).argmin()) for t in a]
            pairs = {k: theirs[j] for k, j in enumerate(nearest) if np.abs(a - b[j]).argmin() == k}
        for k, hit in enumerate(ours):
            other = pairs.get(k) or Hit(event, 0, np.nan, hit.state * np.nan)
            errors.append(hit._replace(t=other.t - hit.t, state=other.state - hit.state))
    return errors


@dataclass(slots=True)
class Result:
    """Arrays of states are (times, size, members), with one more axis for sample paths."""

    t: Array
    y: Array
    work: Work
    step: float | None = None
    nodes: tuple[Array, Array] | None = None  # adaptive: their times and orders, 0 at a restart
    # The times, orders and states of some or all of those, until the trace has been held to them.
    known_nodes: tuple[Array, Array, Array] | None = None
    tolerances: Tolerances | None = None  # with which a single member met gtol
    has_chattered: bool = False
    # By member: the time from which its switches were not followed, since that stalled the run.
    released: dict[int, float] = field(default_factory=dict)
    stopped_at: float | None = None  # by a terminal event
    corrected: Array | None = None  # y plus its estimated error
    corrected_interpolant: Interpolant | None = None
    corrected_hits: list[Hit] = field(default_factory=list)
    # By member: when it lost all its digits, or up to when gtol holds.
    lost: dict[int, float] = field(default_factory=dict)
    sensitivities: Array | None = None  # (times, numbers in args + size, size, members)
    paths: Array | None = None
    moments: Moments | None = None
    # By member: why its noise-free path failed, and how many outputs came before that.
    failures: dict[int, tuple[str, int]] = field(default_factory=dict)
    warnings: dict[int, str] = field(default_factory=dict)
    # By member: the numbers of sample paths.
    failed: dict[int, list[int]] = field(default_factory=dict)
    drifted: dict[int, list[int]] = field(default_factory=dict)
    used_bdf: Array | None = None  # adaptive: for each member, whether it did
    bdf_steps: Array | None = None  # which steps of a single member were by BDF, if any
    alone: dict[int, "Result"] = field(default_factory=dict)  # members with events or dense output
    hits: list[Hit] = field(default_factory=list)
    sample_hits: list[Hit] = field(default_factory=list)
    interpolant: Interpolant | None = None
    own_interpolants: dict[int, Interpolant] = field(
        default_factory=dict
    )  # of paths once they left the grid
    sample_interpolants: list[Interpolant] = field(
        default_factory=list
    )  # of some paths each, in order

    def copy(self) -> "Result":
        """Of a noise-free path's, for some sample paths to be added to."""
        blank: dict[str, Any] = {
            "failed": {},
            "drifted": {},
            "own_interpolants": {},
            "sample_interpolants": [],
        }
        return replace(self, warnings=dict(self.warnings), **blank)

    def has_used_bdf(self, members: int | slice = slice(None)) -> bool:
        return self.used_bdf is not None and bool(self.used_bdf[members].any())

    def warn(self, member: int, message: str) -> None:
        known = self.warnings.get(member, message)
        self.warnings[member] = known if message in known else f"{known}. Also, {message}"

    def statistics(self) -> Moments:
        if self.moments is None:
            paths = np.empty((*self.y.shape, 0)) if self.paths is None else self.paths
            self.moments = Moments.of(paths, self.y)
        return self.moments


class Description(NamedTuple):
    """What was solved, and how. It holds none of the user's functions."""

    backend: str
    method: str
    noise: str
    scale: float
    samples: int
    y0: Array
    is_complex: bool
    events: int | None

    @staticmethod
    def of(problem: Problem, backend: str) -> "Description":
        options, system = problem.options, problem.system
        events = None if options.events is None else len(options.events)
        noise = (options.noise_name, options.scale, options.samples)
        return Description(
            backend, problem.method.name, *noise, problem.y0, system.is_complex, events
        )
