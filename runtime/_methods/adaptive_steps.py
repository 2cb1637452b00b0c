"""The adaptive loop, for any `Family`.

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
from .history import History, Interpolator, Outputs, Record
from .model import Model
from .noise import Randomness
from .state import State, Table, anywhere
from .step_control import StepControl
from .switches import NO_SWITCH, Crossing, Switchings, Watch

RUNNING, FINISHED, STEP_TOO_SMALL, NOT_FINITE, CHATTERS = range(5)
_INSTANT = 1e-4  # of the step that was tried: a segment this short has made no progress
_MOST_INSTANTS = 50  # in a row, besides three for each switch


class Nodes(NamedTuple):
    """The nodes of one call, from ``first`` up to ``stop``, within the lists of the whole run."""

    first: int
    stop: int
    t: Array
    order: Array  # of the step that ends at each


class Path(NamedTuple):
    """A path at every node of the run."""

    y: Table
    f: Table
    estimate: Table  # of the local error, by the first term that the method neglects


class Stepper(State):
    family: Adams
    crossing: Crossing
    segment: int  # how many of the given segments have begun

    def leave_segment(
        self, model: Model, segments: Segments, n: int, switch: int, scale: float
    ) -> int:
        """The first half of a restart at node n. Returns the switch to be crossed, if any."""
        family = self.family
        if n == 0 or family.t == segments.end[self.segment - 1]:
            model.low, model.high = segments.low[self.segment], segments.high[self.segment]
            family.t = segments.start[self.segment]
            self.segment += 1
            return NO_SWITCH
        if model.counts.state_switches > 0 and switch != NO_SWITCH:
            self.crossing.measure(model, family, switch, scale, direction_of(segments))
        return switch

    def enter_segment(self, model: Model, switch: int, scale: float) -> None:
        """The second half, once the model has its new modes."""
        if model.counts.state_switches > 0 and switch != NO_SWITCH:
            self.crossing.jump(model, self.family, scale)
        self.family.start(model, self.family.t)

    def restart_as_noted(self, model: Model, segments: Segments, notes: Switchings, n: int) -> None:
        """Restart as the noise-free path did at node n."""
        switch, scale = NO_SWITCH, 0.0
        if model.counts.switches > 0:
            switch, scale = int(notes.crossed[n]), float(notes.time_scale[n])
        switch = self.leave_segment(model, segments, n, switch, scale)
        for i in range(model.counts.switches):
            model.modes[i] = notes.modes[n * model.counts.switches + i]
        self.enter_segment(model, switch, scale)


class Reporting(Stepper):
    history: History
    interpolator: Interpolator
    steps: int  # so far
    randomness: Randomness

    def write_outputs(
        self, model: Model, method: Method, segments: Segments, order: int, outputs: Outputs
    ) -> None:
        """Add the newest node to the history, and write the outputs up to it."""
        family, history = self.family, self.history
        if outputs.size > 0:
            if order == 0:
                history.clear(model)
            history.advance(model, family.t)
            model.copy(family.y, history.y[history.newest])
            model.copy(family.f_new, history.f[history.newest])
            direction = direction_of(segments)
            self.interpolator.write_due(
                model, history, outputs, order + 1, method.stiff, direction, 0.0
            )


class OwnGrid(Reporting):
    control: StepControl
    watch: Watch
    nodes: int  # so far
    status: int
    restarted_at: float
    instants: int  # segments in a row that made no progress


def direction_of(segments: Segments) -> float:
    return 1.0 if segments.end[0] >= segments.start[0] else -1.0


def own_grid(
    model: Model,
    state: OwnGrid,
    method: Method,
    noise: Noise,
    tolerances: Tolerances,
    segments: Segments,
    nodes: Nodes,
    notes: Switchings,
    path: Path,
    outputs: Outputs,
) -> None:
    """Choose and take the steps of one path, until ``nodes.stop``, the end, or a failure."""
    family = state.family
    while state.nodes < nodes.stop and state.status == RUNNING:
        n, order = state.nodes, 0
        if n == 0 or family.t == segments.end[state.segment - 1] or state.watch.has_crossed:
            _restart(model, state, tolerances, segments, notes)
        elif _step(model, method, noise, tolerances, state, segments.end[state.segment - 1]):
            order = family.order
            constant, difference = family.error_at(method, order)
            for c in model.components:
                path.estimate[n, c] = constant * difference[c]
        else:
            state.status = STEP_TOO_SMALL if state.control.error <= HUGE else NOT_FINITE
            break

        nodes.t[n], nodes.order[n] = family.t, order
        if model.counts.switches > 0:
            notes.time_scale[n] = state.watch.time_scale
        Record(True, path.y, path.f).write(model, n, family.y, family.f_new)
        state.write_outputs(model, method, segments, order, outputs)
        state.nodes = n + 1
        if family.t == segments.end[len(segments.end) - 1]:
            state.status = FINISHED


def _step(
    model: Model, method: Method, noise: Noise, tolerances: Tolerances, state: OwnGrid, end: float
) -> bool:
    """Try steps towards ``end`` until one is accepted. False if none can be."""
    family, control, watch = state.family, state.control, state.watch
    is_guarded = model.counts.margins + model.counts.phases > 0
    if is_guarded:
        watch.begin_step(model, family)
    while True:
        t_new = watch.target if watch.is_aiming else control.next_time(tolerances, family.t, end)
        watch.is_aiming = 0
        if t_new == family.t:
            return False
        family.set_coefficients(t_new, control.order)
        family.predict(model)
        family.correct(model, method, None)
        if not control.test_error(model, method, tolerances, family):
            control.reject()
            continue
        _add_own_noise(model, method, noise, state)
        family.complete(model, method)
        if not anywhere(model.is_finite(family.y_new) & model.is_finite(family.f_new)):
            control.error = NAN
            control.reject()
        elif is_guarded and not watch.resolves(model, family):
            control.shorten(watch.coarseness)
        elif model.counts.switches == 0 or watch.ends_well(model, family):
            break
    family.accept(model)
    control.prepare_next_step(model, method, family, watch.coarseness)
    state.steps += 1
    return True


def _add_own_noise(model: Model, method: Method, noise: Noise, state: OwnGrid) -> None:
    """A sample path that has left the shared grid makes its noise from its own local error."""
    if noise.coherent or noise.independent:
        family, randomness = state.family, state.randomness
        constant, difference = family.trial_error(method)
        randomness.prepare(model, noise, state.steps)
        for c in model.components:
            error = constant * difference[c]
            drawn = randomness.independent(state.steps, c, abs(error))
            family.y_new[c] = family.y_new[c] + (randomness.z * error if noise.coherent else drawn)


def _restart(
    model: Model, state: OwnGrid, tolerances: Tolerances, segments: Segments, notes: Switchings
) -> None:
    """Begin a segment: a given one, or one that follows a switch."""
    family, watch, n, count = state.family, state.watch, state.nodes, model.counts.switches
    is_instant = (
        watch.has_crossed and abs(family.t - state.restarted_at) < _INSTANT * watch.first_length
    )
    state.instants = state.instants + 1 if is_instant else 0
    if state.instants > _MOST_INSTANTS + 3 * count:
        state.status = CHATTERS

    switch = state.leave_segment(model, segments, n, watch.crossed, watch.time_scale)
    if count > 0:
        watch.settle(model, family.t, family.y)
        notes.crossed[n] = switch
        for i in range(count):
            notes.modes[n * count + i] = model.modes[i]
    state.enter_segment(model, switch, watch.time_scale)
    state.control.start(model, tolerances, family, segments.end[state.segment - 1])
    state.restarted_at, watch.has_crossed = family.t, 0
