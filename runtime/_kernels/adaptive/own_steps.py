"""The adaptive loop, for any `Family`.

A run is one list of nodes. A node of order 0 starts a segment: it repeats the time of the one
before it, if there is one, and no step leads to it.
"""

from typing import NamedTuple

from ..._problem.floats import HUGE, NAN, Array
from ..._problem.grid import Segments
from ..._problem.method import Method
from ..._problem.options import Noise
from ..._problem.problem import Tolerances
from ..history import History, Interpolator, Outputs, Record
from ..model import Model
from ..noise.local_errors import Randomness
from ..state import NO_TABLE, State, Table, Vector, anywhere, maximum, together
from .adams import Adams
from .bdf import Bdf
from .family import Family
from .saltation import Saltation
from .step_control import StepControl
from .switches import NO_SWITCH, Crossing, SwitchDetector, Switchings

RUNNING, FINISHED, STEP_TOO_SMALL, NOT_FINITE, STALLED, UNSUITED = range(6)
PATIENCE = 24  # trials that the other family would have suited, before the run asks for it
LEAST_LEFT = 250  # steps at the present pace, for which a change of family pays
_REVIEW_EVERY = 3  # rounds of the loop
_INSTANT = 1e-4  # of the step that was tried: a segment this short has made no progress
# Such a segment is a setback, as is a trial that meets NaN. This many steps make up for one.
_SETBACK = 8
MOST_LINGERINGS = 40  # more show an oscillation so small that the slack may be keeping it up
_LOOK_AHEAD = 1e-3  # of the longest possible step
_MOST_SETBACKS = 12
_DAMPINGS = 2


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
    estimate: Table  # of the local error, by its leading term. It is f's table if not wanted


class Grid(NamedTuple):
    """Room for all that a path notes as it chooses its steps."""

    nodes: Nodes
    notes: Switchings
    path: Path
    errors: Array  # of the step to each row of the path, in tolerances
    stride: int  # node n goes to row n // stride of the path

    @staticmethod
    def without_room(first: int, stop: int) -> "Grid":
        none = NO_TABLE.ravel()
        notes, path = Switchings(none, none, none), Path(NO_TABLE, NO_TABLE, NO_TABLE)
        return Grid(Nodes(first, stop, none, none), notes, path, none, 1)


class Keep(NamedTuple):
    """What a path writes besides its outputs."""

    nodes: bool
    sizes: bool = False  # of y and of the local errors
    is_sweep: bool = False  # whether it is one of many members, which may form a masked batch


class Stepper(State):
    family: Family
    crossing: Crossing
    segment: int  # how many of the given segments have begun
    end: float  # of the last of those
    origin: int  # its first node's place in the lists, where those of a sweep's members lie in turn
    length: int  # of its part of them, once that is known

    def last_of(self, nodes: Nodes) -> int:
        """The node before which to stop."""
        return min(nodes.stop, self.length) if self.length > 0 else nodes.stop

    def leave_segment(
        self, model: Model, segments: Segments, n: int, switch: int, scale: float
    ) -> int:
        """The first half of a restart at node n. Returns the switch to be crossed, if any."""
        family = self.family
        if n == 0 or family.t == self.end:
            model.low, model.high = segments.low[self.segment], segments.high[self.segment]
            family.t, self.end = segments.start[self.segment], segments.end[self.segment]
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
        switch, scale, place = NO_SWITCH, 0.0, self.origin + n
        if model.counts.switches > 0:
            switch, scale = int(notes.crossed[place]), float(notes.time_scale[place])
        switch = self.leave_segment(model, segments, n, switch, scale)
        for i in range(model.counts.switches):
            model.modes[i] = notes.modes[place * model.counts.switches + i]
        self.enter_segment(model, switch, scale)


class Reporting(Stepper):
    history: History
    interpolator: Interpolator
    steps: int  # so far
    randomness: Randomness

    def write_outputs(
        self, model: Model, method: Method, segments: Segments, order: int, outputs: Outputs
    ) -> None:
        """Write the outputs up to the newest node."""
        family, history, interpolator = self.family, self.history, self.interpolator
        direction = direction_of(segments)
        if not method.stiff:
            while interpolator.is_due(outputs, family.t, direction, 0.0):
                if order > 0:
                    family.write_output(model, outputs, interpolator.written)
                else:
                    for c in model.components:
                        outputs.y[interpolator.written, c] = family.y[c]
                interpolator.written += 1
        elif outputs.size > 0:
            if order == 0:
                history.clear(model)
            history.advance(model, family.t)
            model.copy(family.y, history.y[history.newest])
            model.copy(family.f_new, history.f[history.newest])
            interpolator.write_due(model, history, outputs, order + 1, True, direction, 0.0)


class OwnSteps(Reporting):
    control: StepControl
    detector: SwitchDetector
    saltation: Saltation
    nodes: int  # so far
    status: int
    beat: int  # rounds of the loop, counted up to the next review
    owes_review: int
    is_retrying: int  # whether the last trial was rejected
    error_sum: float  # of its steps, if it keeps sizes
    largest: Vector  # |y|, likewise
    restarted_at: float
    setbacks: int  # and crawls, in steps
    stall_delay: int  # further setbacks that the run puts up with
    dampings: int  # signs of missed growth, in the last steps that all had one
    damped_at: int  # the node at which those first became too many, or 0
    takes_over: int  # whether the next node is this family's first after the other one
    unsuited: int  # recent trials that the other family would have suited
    switch_delay: int  # what the run adds to PATIENCE
    jacobian_cost: float  # and to LEAST_LEFT


class AdamsSteps(OwnSteps):
    family: Adams


class BdfSteps(OwnSteps):
    family: Bdf


def direction_of(segments: Segments) -> float:
    return 1.0 if segments.end[0] >= segments.start[0] else -1.0


def by_adams(
    model: Model,
    state: AdamsSteps,
    method: Method,
    noise: Noise,
    keep: Keep,
    tolerances: Tolerances,
    segments: Segments,
    grid: Grid,
    outputs: Outputs,
) -> None:
    _take_steps(model, state, method, noise, keep, tolerances, segments, grid, outputs)


def by_bdf(
    model: Model,
    state: BdfSteps,
    method: Method,
    noise: Noise,
    keep: Keep,
    tolerances: Tolerances,
    segments: Segments,
    grid: Grid,
    outputs: Outputs,
) -> None:
    _take_steps(model, state, method, noise, keep, tolerances, segments, grid, outputs)


def _take_steps(
    model: Model,
    state: OwnSteps,
    method: Method,
    noise: Noise,
    keep: Keep,
    tolerances: Tolerances,
    segments: Segments,
    grid: Grid,
    outputs: Outputs,
) -> None:
    """Choose and take the steps of one path, until ``nodes.stop``, the end, or a failure."""
    family, last = state.family, segments.end[len(segments.end) - 1]
    while together(
        state.nodes < grid.nodes.stop and state.status == RUNNING, state.beat, _REVIEW_EVERY
    ):
        order, is_due = 0, state.beat == _REVIEW_EVERY - 1
        state.beat, state.owes_review = 0 if is_due else state.beat + 1, state.owes_review | is_due
        if (
            state.nodes == 0
            or family.t == state.end
            or state.takes_over | state.detector.has_crossed
        ):
            _restart(model, state, tolerances, segments)
        elif _try_step(model, method, noise, tolerances, state):
            _accept(model, method, tolerances, state)
            order = family.order
        else:
            continue

        if keep.nodes:
            _keep_node(model, method, state, order, grid)
        elif keep.sizes:
            state.error_sum += state.control.error
            for c in model.components:
                state.largest[c] = maximum(state.largest[c], abs(family.y[c]))
        state.write_outputs(model, method, segments, order, outputs)
        state.nodes += 1
        if family.t == last:
            state.status = FINISHED
        elif state.setbacks > _SETBACK * (_MOST_SETBACKS + state.stall_delay):
            state.status = STALLED
        elif order > 0 and state.unsuited >= PATIENCE + state.switch_delay:
            _ask_for_other_family(state, last)


def _ask_for_other_family(state: OwnSteps, last: float) -> None:
    t = state.family.t
    is_smooth = t != state.end and not state.detector.has_crossed
    if is_smooth and abs((last - t) / state.control.h) > LEAST_LEFT + state.jacobian_cost:
        state.status = UNSUITED


def _try_step(
    model: Model, method: Method, noise: Noise, tolerances: Tolerances, state: OwnSteps
) -> bool:
    """Whether the next trial is good. If not, prepare another, or fail."""
    family, control, detector = state.family, state.control, state.detector
    is_guarded = model.counts.margins + model.counts.phases > 0
    if is_guarded and not state.is_retrying:
        detector.begin_step(model, family)
    state.is_retrying = 1
    if is_guarded and detector.is_aiming:
        t_new, detector.is_aiming = detector.target, 0
    else:
        t_new = control.next_time(tolerances, family.t, state.end)
    if t_new == family.t:
        state.status = STEP_TOO_SMALL if control.squared_error <= HUGE else NOT_FINITE
        return False

    family.set_coefficients(t_new, control.order)
    family.predict(model)
    family.correct(model, method, tolerances)
    if control.test_error(model, method, tolerances, family):
        _add_own_noise(model, method, noise, state)
        family.complete(model, method)
        if anywhere(model.is_finite(family.y_new) & model.is_finite(family.f_new)):
            if is_guarded and not detector.resolves(model, family):
                control.shorten(detector.coarseness)
                return False
            return model.counts.switches == 0 or detector.ends_well(model, family)
        control.squared_error = NAN
    if not control.squared_error <= HUGE:
        state.setbacks += _SETBACK
    control.reject()
    return False


def _accept(model: Model, method: Method, tolerances: Tolerances, state: OwnSteps) -> None:
    family, control = state.family, state.control
    if method.is_bdf and state.damped_at == 0:
        signs = family.signs_of_missed_growth(model)
        state.dampings = state.dampings + signs if signs > 0 else 0
        state.damped_at = state.nodes if state.dampings >= _DAMPINGS else 0
    family.accept(model)
    if state.owes_review:
        is_unsuited = family.review(model, method, control.norm)
        state.unsuited = max(state.unsuited + (_REVIEW_EVERY if is_unsuited else -_REVIEW_EVERY), 0)
        state.unsuited = min(state.unsuited, PATIENCE + state.switch_delay)
    coarseness, is_review = state.detector.coarseness, state.owes_review > 0
    control.prepare_next_step(model, method, tolerances, family, coarseness, is_review)
    state.steps, state.is_retrying, state.owes_review = state.steps + 1, 0, 0
    crawl, state.detector.has_looked_ahead = state.detector.crawl, 0
    state.setbacks = max(state.setbacks + (crawl if crawl > 0 else -1), 0)


def _keep_node(model: Model, method: Method, state: OwnSteps, order: int, grid: Grid) -> None:
    family, (nodes, notes, path, errors, stride) = state.family, grid
    n, count = state.origin + state.nodes, model.counts.switches
    row = n // stride
    nodes.t[n], nodes.order[n], errors[row] = family.t, order, state.control.error
    if order > 0:
        constant, difference = family.error_at(method, order)
        for c in model.components:
            path.estimate[row, c] = constant * difference[c]
    Record(True, path.y, path.f).write(model, row, family.y, family.f_new)
    if count > 0:
        notes.time_scale[n] = state.detector.time_scale
        if order == 0:
            notes.crossed[n] = state.detector.restarted_by
            for i in range(count):
                notes.modes[n * count + i] = model.modes[i]


def _add_own_noise(model: Model, method: Method, noise: Noise, state: OwnSteps) -> None:
    """A multiple of the step's own local error, which keeps every linear invariant."""
    if noise.coherent or noise.independent:
        randomness = state.randomness
        randomness.prepare(model, noise, state.steps)
        drawn = randomness.independent(state.steps, 0, model.full(1.0))
        state.family.perturb(model, method, randomness.z if noise.coherent else drawn)


def _restart(model: Model, state: OwnSteps, tolerances: Tolerances, segments: Segments) -> None:
    """Begin a segment: a given one, or one that follows a switch."""
    family, detector, n, count = state.family, state.detector, state.nodes, model.counts.switches
    if (
        detector.has_crossed
        and abs(family.t - state.restarted_at) < _INSTANT * detector.first_length
    ):
        state.setbacks += _SETBACK

    crossed = NO_SWITCH if state.takes_over else detector.crossed
    switch = state.leave_segment(model, segments, n, crossed, detector.time_scale)
    if count > 0 and not state.takes_over:
        if model.counts.jumps:
            if n == 0:
                state.saltation.look_back(model, detector, family, state.end)
            is_start = family.t == segments.start[0]
            state.saltation.settle(model, detector, family, direction_of(segments), is_start)
        else:
            detector.settle(model, family)
    state.enter_segment(model, switch, detector.time_scale)
    state.control.start(model, tolerances, family, state.end)
    state.restarted_at, detector.has_crossed, state.takes_over = family.t, 0, 0
    state.is_retrying = 0
    detector.restarted_by = switch
    detector.lingerings = 0 if switch == NO_SWITCH else detector.lingerings + 1
    if detector.lingerings > MOST_LINGERINGS + model.counts.state_switches:
        state.setbacks += _MOST_SETBACKS * _SETBACK
    if model.counts.state_switches > 0 and switch == NO_SWITCH:
        detector.look_ahead(model, family, state.control.h, _LOOK_AHEAD * state.control.longest)
