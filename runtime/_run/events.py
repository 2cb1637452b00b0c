"""The Python side of the event locator: set it up, take its hits, and search known steps."""

import numpy as np

from .._backends.backend import Backend, Paths
from .._kernels.events import EventSearch, KnownSteps, along_steps
from .._kernels.state import names_of
from .._problem.floats import Array
from .._problem.problem import Problem
from .._results.hits import Hits
from .._results.interpolant import Interpolant
from .._results.result import Outcome

_SEARCH = names_of(EventSearch)
LOCATOR = _SEARCH.events  # every state that has one calls it so


def set_up_locator(paths: Paths, problem: Problem) -> None:
    events = problem.options.events or ()
    rows = [(k + 1, x.direction, x.terminal, x.reset) for k, x in enumerate(events)]
    names = LOCATOR.number, LOCATOR.direction, LOCATOR.until_terminal, LOCATOR.reset
    for name, values in zip(names, np.array(rows).T[..., None], strict=True):
        paths.set(name, values)
    paths.set(LOCATOR.first_time, problem.times.span[0])


def take_hits(paths: Paths) -> Hits | None:
    """Empty the locator. A hit's path is its lane, and its event is negative where g turns NaN."""
    counts = paths.by_block(LOCATOR.hits)
    if not (rows := max(counts.tolist())):
        return None
    counts[:] = 0
    numbers = paths.get(LOCATOR.hit_number)[:rows]
    row, lane = numbers.nonzero()
    t, y = paths.get(LOCATOR.hit_t)[row, lane], paths.get(LOCATOR.hit_y)[row, :, lane]
    paths.set(LOCATOR.hit_number, np.zeros((1, 1)))
    return Hits(numbers[row, lane].astype(int) - 1, lane, t, y)


def zeros_among(hits: Hits) -> Hits:
    return hits if hits.event.min(initial=0) >= 0 else hits.chosen(hits.event >= 0)


def add_hits(problem: Problem, member: int, hits: Hits, outcome: Outcome) -> None:
    """Those of a noise-free path. If a function was undefined, raise its own error or warn."""
    outcome.hits = zeros_among(hits)
    if outcome.hits is not hits:
        code, _, t, y = (values[hits.event.argmin()] for values in hits)
        index, events = -code - 2, problem.options.events or ()
        with np.errstate(all="ignore"):
            events[index].value(float(t), problem.system.unpack(y), problem.args_of(member))
        outcome.warn(f"event function {index} is NaN at t = {t:g}, so later events may be missed")


class Search:
    """Finds the events of one member's paths along steps that they did not choose themselves."""

    def __init__(self, problem: Problem, backend: Backend, lanes: int) -> None:
        self._paths = backend.paths(problem, along_steps, (problem.method,), range(lanes))
        set_up_locator(self._paths, problem)
        self._hits = [Hits.none(problem.system.size)]

    def feed(self, chunk: Interpolant) -> None:
        """Search up to the end of the next nodes."""
        terms = np.where(chunk.earlier > 0, chunk.terms, 1.0)
        y, f = (np.ascontiguousarray(values) for values in (chunk.y, chunk.f))
        steps = KnownSteps(0, len(terms), chunk.t, terms, chunk.from_y * 1.0, y, f)
        self._paths.set(_SEARCH.node, 0)
        while True:
            self._paths.run(steps)
            if (hits := take_hits(self._paths)) is None:
                return
            self._hits.append(hits)

    @property
    def hits(self) -> Hits:
        return Hits.joined(self._hits)

    @property
    def ended_at(self) -> Array:
        """By lane: the time of its terminal event, or NaN."""
        return np.where(
            self._paths.get(LOCATOR.has_ended), self._paths.get(LOCATOR.ended_at), np.nan
        )

    @property
    def reached(self) -> Array:
        """By lane: the last node at which it was finite."""
        return self._paths.get(_SEARCH.reached)
