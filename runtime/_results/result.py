"""What a run computed, in the layout of the back ends. A plain solve is a batch of one member."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._problem.floats import Array
from .._problem.problem import Problem, Tolerances
from .hits import Hits
from .interpolant import Interpolant
from .moments import Moments


class Nodes(NamedTuple):
    """Those of an adaptive path."""

    t: Array
    order: Array  # of the step that ends at each, and 0 at a restart
    changes: list[tuple[int, int]]  # the first node of each family's turn, and that family

    def families(self) -> Array:
        """Of each node."""
        firsts, families = np.transpose(self.changes)
        return np.asarray(families[np.searchsorted(firsts, np.arange(len(self.t)), "right") - 1])


@dataclass(slots=True)
class Outcome:
    """All of one member that is no array over the output times."""

    nodes: Nodes | None = None
    outputs: int | None = None  # how many it has reached, if it has ended early
    failure: str | None = None  # of its noise-free path
    failed_at: float | None = None
    has_chattered: bool = False
    warning: str | None = None
    stopped_at: float | None = None  # by a terminal event
    ends_at_event: bool = False  # its last output is at that time, whatever the others' is
    lost_at: float | None = None  # when it lost all its digits, or up to when gtol holds
    released_at: float | None = None  # from when its switches were not followed
    hits: Hits | None = None
    interpolant: Interpolant | None = None
    # Of the path that estimates its error:
    corrected_hits: Hits | None = None
    corrected_interpolant: Interpolant | None = None
    # Of its sample paths:
    failed: tuple[int, ...] = ()
    drifted: tuple[int, ...] = ()
    sample_hits: tuple[Hits, ...] = ()
    sample_interpolants: tuple[Interpolant, ...] = ()  # of some paths each, in order
    own_interpolants: tuple[tuple[int, Interpolant], ...] = ()  # of paths once they have diverged

    def warn(self, message: str) -> None:
        known = self.warning or message
        self.warning = known if message in known else f"{known}. Also, {message}"

    def add_samples(self, other: "Outcome") -> None:
        """Those of the same member's next paths."""
        self.failed += other.failed
        self.drifted += other.drifted
        self.sample_hits += other.sample_hits
        self.sample_interpolants += other.sample_interpolants
        self.own_interpolants += other.own_interpolants


_UNEVENTFUL = Outcome()
_BY_MEMBER = ("y", "corrected", "sensitivities")  # arrays whose axes are (times, ..., members)


@dataclass(slots=True)
class Result:
    """Arrays of states are (times, size, members), and NaN beyond a member's end.

    Those of a single member stop at its end.
    """

    t: Array
    y: Array
    work: Array  # (3, members): evaluations, Jacobians and factorisations of a path
    step: float | None = None
    outcomes: dict[int, Outcome] = field(default_factory=dict)  # of the members that have any
    used_bdf: Array | None = None  # by member, if any has
    corrected: Array | None = None  # y plus its estimated error
    sensitivities: Array | None = None  # (times, numbers in args + starts, size, members)
    paths: Array | None = None  # (times, size, members, samples)
    moments: Moments | None = None
    tolerances: Tolerances | None = None  # with which each member met gtol
    # Times, orders, states and slopes at some nodes of one member, until its trace is confirmed.
    known_nodes: tuple[Array, Array, Array, Array] | None = None

    @property
    def members(self) -> int:
        return int(self.y.shape[2])

    def outcome(self, member: int) -> Outcome:
        """A member's outcome, to be read."""
        return self.outcomes.get(member, _UNEVENTFUL)

    def __getitem__(self, member: int) -> Outcome:
        """The same, to be written."""
        if member not in self.outcomes:
            self.outcomes[member] = Outcome()
        return self.outcomes[member]

    @property
    def failures(self) -> list[int]:
        """The members whose noise-free paths have failed."""
        return [k for k, outcome in self.outcomes.items() if outcome.failure is not None]

    def times_of(self, member: int) -> Array:
        outcome = self.outcome(member)
        t = self.t if outcome.outputs is None else self.t[: outcome.outputs]
        return np.append(t[:-1], outcome.stopped_at or 0.0) if outcome.ends_at_event else t

    def has_used_bdf(self, members: int | slice = slice(None)) -> bool:
        return self.used_bdf is not None and bool(self.used_bdf[members].any())

    def end_member(self, member: int, outputs: int) -> None:
        """Drop its noise-free outputs after that many."""
        self[member].outputs = outputs
        if self.members == 1:
            self.t, self.y = self.t[:outputs], self.y[:outputs]
        else:
            self.y[outputs:, :, member] = np.nan

    def statistics(self) -> Moments:
        if self.moments is None:
            paths = np.empty((*self.y.shape, 0)) if self.paths is None else self.paths
            self.moments = Moments.of(paths, self.y)
        return self.moments

    def of_members(self, members: Array) -> "Result":
        """A copy of the noise-free part of those members."""
        part = replace(self, work=self.work[:, members], paths=None, moments=None, tolerances=None)
        for name in (*_BY_MEMBER, "used_bdf"):
            if (values := getattr(self, name)) is not None:
                setattr(part, name, values.take(members, axis=-1))
        known = ((k, self.outcomes.get(member)) for k, member in enumerate(members.tolist()))
        part.outcomes = {k: replace(x, failed=(), drifted=()) for k, x in known if x is not None}
        return part

    def put(self, members: Array | slice, part: "Result", samples: int = 0) -> None:
        """Make the part's members these. Its sample paths are the first of that many."""
        rows, numbers = len(part.t), np.arange(self.members)[members]
        for name in _BY_MEMBER:
            if (values := getattr(part, name)) is not None:
                if getattr(self, name) is None:
                    setattr(
                        self,
                        name,
                        np.full((len(self.t), *values.shape[1:-1], self.members), np.nan),
                    )
                whole = getattr(self, name)
                whole[:rows, ..., members], whole[rows:, ..., members] = values, np.nan
        if part.paths is not None:
            if self.paths is None:
                self.paths = np.full((*self.y.shape, samples or part.paths.shape[3]), np.nan)
            self.paths[:rows, :, members, : part.paths.shape[3]] = part.paths
        if part.moments is not None:
            self.moments = self.moments or Moments(*np.zeros((3, *self.y.shape)))
            for whole, values in zip(self.moments, part.moments, strict=True):
                whole[:rows, :, members] = values
        if self.used_bdf is not None or part.used_bdf is not None:
            self.used_bdf = np.zeros(self.members, bool) if self.used_bdf is None else self.used_bdf
            self.used_bdf[members] = False if part.used_bdf is None else part.used_bdf
        self.work[:, members] = part.work
        for member in numbers.tolist() if self.outcomes else ():
            self.outcomes.pop(member, None)
        self.outcomes.update((int(numbers[k]), outcome) for k, outcome in part.outcomes.items())

    def add_paths(self, member: int, part: "Result", paths: range) -> None:
        """Add those sample paths of a member, which the part has computed alone."""
        place = np.s_[: len(part.t), :, member : member + 1]
        if self.paths is not None:
            self.paths[*place, paths.start : paths.stop] = part.paths
        if self.moments is not None and part.moments is not None:
            # With fixed steps, a worker's own noise-free path may differ by its rounding.
            own = part.moments._replace(shift=part.moments.shift + (part.y - self.y[place]))
            merged = Moments(*(values[place] for values in self.moments)).merged(own)
            for values, update in zip(self.moments, merged, strict=True):
                values[place] = update
        self.work[:, member] = np.maximum(self.work[:, member], part.work[:, 0])
        if 0 in part.outcomes:
            self[member].add_samples(part[0])


class Description(NamedTuple):
    """What was solved, and how. It holds none of the user's functions."""

    backend: str
    method: str
    noise: str
    scale: float
    samples: int
    y0: Array
    is_complex: bool
    events: int | None  # how many of the user's
    resets: tuple[tuple[float, ...] | None, ...] | None  # the times of each, or None for an event
    span: tuple[float, float]
    sensitivities: tuple[str, ...]

    @staticmethod
    def of(problem: Problem, backend: str) -> "Description":
        options, system = problem.options, problem.system
        return Description(
            backend,
            problem.method.name,
            options.noise_name,
            options.scale,
            options.samples,
            problem.y0,
            system.is_complex,
            options.observed,
            options.resets.times if options.resets else None,
            problem.times.span,
            options.sensitivities,
        )
