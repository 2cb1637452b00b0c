"""The adaptive loop, for any `Family`, and the paths that follow the grid that it finds.

A run is one list of nodes. A node of order 0 starts a segment: it repeats the time of the one
before it, if there is one, and no step leads to it.
"""

from typing import NamedTuple

from .._problem.floats import HUGE, NAN, Array
from .._problem.grid import Segments
from .._problem.method import Method
from .._problem.options import Noise
from .._problem.problem import Tolerances
from .adams import Adams
from .family import Family
from .history import History, Interpolator, Outputs, Record
from .model import Model
from .noise import LocalErrors, Randomness
from .state import Lanes, State, Table, Vector, anywhere, maximum
from .step_control import ErrorNorm, StepControl

RUNNING, FINISHED, STEP_TOO_SMALL, NOT_FINITE = range(4)


class Nodes(NamedTuple):
    """The nodes of one call, from ``first`` up to ``stop``, within the lists of the whole run."""

    first: int
    stop: int
    t: Array
    order: Array  # of the step that ends at each


class Path(NamedTuple):
    """The noise-free path at every node of the run."""

    y: Table
    f: Table
    estimate: Table  # of the local error, by the first term that the method neglects


class Stepper(State):
    family: Adams
    segment: int  # how many have begun

    def start_segment(self, model: Model, segments: Segments, t: float) -> None:
        model.low, model.high = segments.low[self.segment], segments.high[self.segment]
        self.segment += 1
        self.family.start(model, t)


class _Paths(Stepper):
    history: History
    interpolator: Interpolator


class NoiseFree(_Paths):
    control: StepControl
    nodes: int  # so far
    status: int


class Perturbed(_Paths):
    steps: int  # so far
    randomness: Randomness
    noise: Vector  # of the step that is being taken
    norm: ErrorNorm
    worst_error: Lanes  # of any step so far, in units of the tolerance


def noise_free(
    model: Model,
    state: NoiseFree,
    method: Method,
    tolerances: Tolerances,
    segments: Segments,
    nodes: Nodes,
    path: Path,
    outputs: Outputs,
) -> None:
    """Choose and take the steps of one path, until ``nodes.stop``, the end, or a failure."""
    family, control = state.family, state.control
    while state.nodes < nodes.stop and state.status == RUNNING:
        n, order = state.nodes, 0
        if n == 0 or family.t == segments.end[state.segment - 1]:
            state.start_segment(model, segments, segments.start[state.segment])
            control.start(model, tolerances, family, segments.end[state.segment - 1])
        elif _step(model, method, tolerances, family, control, segments.end[state.segment - 1]):
            order = family.order
            constant, difference = family.error_at(method, order)
            for c in model.components:
                path.estimate[n, c] = constant * difference[c]
        else:
            state.status = STEP_TOO_SMALL if control.error <= HUGE else NOT_FINITE
            break

        nodes.t[n], nodes.order[n] = family.t, order
        Record(True, path.y, path.f).write(model, n, family.y, family.f_new)
        _write_outputs(model, method, state, segments, order, outputs)
        state.nodes = n + 1
        if family.t == segments.end[len(segments.end) - 1]:
            state.status = FINISHED


def _step(
    model: Model,
    method: Method,
    tolerances: Tolerances,
    family: Family,
    control: StepControl,
    end: float,
) -> bool:
    """Try steps towards ``end`` until one is accepted. False if they become too small first."""
    while True:
        t_new = control.next_time(tolerances, family.t, end)
        if t_new == family.t:
            return False
        family.set_coefficients(t_new, control.order)
        family.predict(model)
        family.correct(model, method, None)
        if control.test_error(model, method, tolerances, family):
            family.complete(model, method)
            if anywhere(model.is_finite(family.y_new) & model.is_finite(family.f_new)):
                break
            control.error = NAN
        control.reject()
    family.accept(model)
    control.prepare_next_step(model, method, family)
    return True


def perturbed(
    model: Model,
    state: Perturbed,
    method: Method,
    noise: Noise,
    tolerances: Tolerances,
    segments: Segments,
    nodes: Nodes,
    errors: LocalErrors,
    outputs: Outputs,
    record: Record,
) -> None:
    """Take the noise-free path's steps at its orders, with noise in each."""
    family = state.family
    for n in range(nodes.first, nodes.stop):
        t, order, row = float(nodes.t[n]), int(nodes.order[n]), n - nodes.first
        if order == 0:
            state.start_segment(model, segments, t)
        else:
            state.randomness.prepare(model, noise, state.steps)
            if noise.coherent or noise.independent:
                for c in model.components:
                    state.noise[c] = state.randomness.from_errors(
                        noise, errors, row, state.steps, c
                    )
            family.set_coefficients(t, order)
            family.predict(model)
            family.correct(model, method, state.noise)
            family.complete(model, method)
            state.norm.scale(model, tolerances, family.y, family.y_new)
            family.accept(model)
            constant, difference = family.error_at(method, order)
            error = state.norm.of(model, constant, difference)
            state.worst_error = maximum(error, state.worst_error)
            state.steps += 1
        record.write(model, row, family.y, family.f_new)
        _write_outputs(model, method, state, segments, order, outputs)


def _write_outputs(
    model: Model, method: Method, state: _Paths, segments: Segments, order: int, outputs: Outputs
) -> None:
    """Add the newest node to the history, and write the outputs up to it."""
    family, history = state.family, state.history
    if outputs.size > 0:
        if order == 0:
            history.clear(model)
        history.advance(model, family.t)
        model.copy(family.y, history.y[history.newest])
        model.copy(family.f_new, history.f[history.newest])
        direction = 1.0 if segments.end[0] >= segments.start[0] else -1.0
        state.interpolator.write_due(
            model, history, outputs, order + 1, method.stiff, direction, 0.0
        )
